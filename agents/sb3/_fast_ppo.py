"""Stable-Baselines3's PPO, with its two inner loops in NumPy.

On networks this small, torch spends most of its time in tanh, autograd, distribution objects and
the buffer's indexing. These loops do the same arithmetic, on the model's own tensors and with the
same random numbers, so the model saves, loads and predicts as any other does.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from stable_baselines3 import PPO

from cislunar_env._arrays import Array
from cislunar_env.agents._network import backward, forward
from cislunar_env.agents.sb3._lean_adam import LeanAdam

_HALF_LOG_2_PI = 0.5 * math.log(2 * math.pi)
_ADAM_EPSILON = 1e-5  # Stable-Baselines3's own choice
_LOSS_TAGS = "policy_gradient_loss", "value_loss", "approx_kl", "clip_fraction"


def _fresh_gradient(parameter: torch.Tensor) -> Array:
    """A view of a new gradient, which the optimiser sees unless the parameter is held still."""
    gradient = torch.zeros_like(parameter)
    parameter.grad = gradient if parameter.requires_grad else None
    return gradient.numpy()


class _Network:
    """Views of a tanh network's weights and of their gradients."""

    def __init__(self, modules: list[Any]) -> None:
        linear = [module for module in modules if isinstance(module, torch.nn.Linear)]
        self._is_learning = linear[0].weight.requires_grad
        self._layers = [(m.weight.detach().numpy(), m.bias.detach().numpy()) for m in linear]
        self._gradients = [(_fresh_gradient(m.weight), _fresh_gradient(m.bias)) for m in linear]
        self._activations: list[Array] = []

    def forward(self, inputs: Array) -> Array:
        self._activations = forward(self._layers, inputs)
        return self._activations[-1]

    def backward(self, by_outputs: Array) -> None:
        """Set the gradients, from the loss's gradient by the last outputs."""
        if self._is_learning:
            for by_weight, by_bias in self._gradients:
                by_weight[:] = by_bias[:] = 0
            backward(self._layers, self._activations, by_outputs, self._gradients)


class _Samples(NamedTuple):
    """Steps of a rollout, under the names that its buffer has for them."""

    observations: Array
    actions: Array
    log_probs: Array
    advantages: Array
    returns: Array


def _log_probability(noise: Array, log_std: Array) -> Array:
    """Of actions that lie `noise` standard deviations from the mean."""
    return -0.5 * np.einsum("ki,ki->k", noise, noise) - (log_std + _HALF_LOG_2_PI).sum()


class _ActorCritic:
    """Views of a policy's parameters, and PPO's loss on them."""

    def __init__(self, policy: Any) -> None:
        self.actor = _Network([*policy.mlp_extractor.policy_net, policy.action_net])
        self.critic = _Network([*policy.mlp_extractor.value_net, policy.value_net])
        self.log_std = policy.log_std.detach().numpy()
        self._by_log_std = _fresh_gradient(policy.log_std)
        learning = [parameter for parameter in policy.parameters() if parameter.grad is not None]
        self._gradients = [parameter.grad.numpy().reshape(-1) for parameter in learning]

    def set_gradients(self, batch: _Samples, clip: float, value_weight: float) -> list[Array]:
        """Of the mean of -min(r A, clip(r) A) + value_weight (V - return)^2.

        r is the ratio of an action's new probability to its old one, and A its normalised
        advantage. Returns each sample's part in the `_LOSS_TAGS`.
        """
        count = len(batch.actions)
        advantages = batch.advantages[:, 0]
        if count > 1:
            advantages = (advantages - advantages.mean()) / (advantages.std(ddof=1) + 1e-8)
        noise = (batch.actions - self.actor.forward(batch.observations)) * np.exp(-self.log_std)
        log_ratio = _log_probability(noise, self.log_std) - batch.log_probs[:, 0]
        ratio = np.exp(log_ratio)
        plain = advantages * ratio
        clipped = advantages * ratio.clip(1 - clip, 1 + clip)
        by_log_ratio = plain * (plain <= clipped) / -count
        self._by_log_std[:] = by_log_ratio @ (noise * noise - 1)
        self.actor.backward(by_log_ratio[:, None] * noise * np.exp(-self.log_std))

        misses = self.critic.forward(batch.observations) - batch.returns
        self.critic.backward(misses * (2 * value_weight / count))
        policy_loss = -np.minimum(plain, clipped)
        return [policy_loss, misses[:, 0] ** 2, ratio - 1 - log_ratio, np.abs(ratio - 1) > clip]

    def clip_gradients(self, largest_norm: float) -> None:
        norm = math.sqrt(sum(float(gradient @ gradient) for gradient in self._gradients)) + 1e-6
        if norm > largest_norm:
            for gradient in self._gradients:
                gradient *= largest_norm / norm


class FastPPO(PPO):
    """For an MlpPolicy with tanh, a Box of actions, and PPO's default loss."""

    def _setup_model(self) -> None:
        self.policy_kwargs = {"optimizer_kwargs": {"eps": _ADAM_EPSILON}} | self.policy_kwargs
        self.policy_kwargs["optimizer_class"] = LeanAdam
        super()._setup_model()
        del self.policy_kwargs["optimizer_class"]  # so a saved model loads without this package

    def collect_rollouts(
        self, env: Any, callback: Any, rollout_buffer: Any, n_rollout_steps: int
    ) -> bool:
        policy, buffer = _ActorCritic(self.policy), rollout_buffer
        buffer.reset()
        callback.on_rollout_start()
        for step in range(n_rollout_steps):
            inputs: Any = self._last_obs
            noise = torch.randn(buffer.actions.shape[1:]).numpy()
            actions = policy.actor.forward(inputs) + noise * np.exp(policy.log_std)
            new_obs, rewards, dones, infos = env.step(actions.clip(-1, 1))
            self.num_timesteps += env.num_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
            ended = np.flatnonzero(dones)
            self._update_info_buffer([infos[i] for i in ended], dones[ended])
            if cut := [i for i in ended if infos[i].get("TimeLimit.truncated")]:
                last = np.array([infos[i]["terminal_observation"] for i in cut])
                rewards[cut] += self.gamma * policy.critic.forward(last)[:, 0]
            buffer.observations[step] = inputs
            buffer.actions[step] = actions
            buffer.rewards[step] = rewards
            buffer.episode_starts[step] = self._last_episode_starts
            buffer.values[step] = policy.critic.forward(inputs)[:, 0]
            buffer.log_probs[step] = _log_probability(noise, policy.log_std)
            self._last_obs, self._last_episode_starts = new_obs, dones
        buffer.pos, buffer.full = n_rollout_steps, True
        last_values = torch.from_numpy(policy.critic.forward(new_obs))
        buffer.compute_returns_and_advantage(last_values, dones)
        callback.on_rollout_end()
        return True

    def train(self) -> None:
        optimiser: Any = self.policy.optimizer
        self._update_learning_rate(optimiser)
        clip = self.clip_range(self._current_progress_remaining)  # type: ignore[operator]
        policy, buffer = _ActorCritic(self.policy), self.rollout_buffer
        columns = [buffer.swap_and_flatten(getattr(buffer, name)) for name in _Samples._fields]
        losses = []
        for _ in range(self.n_epochs):
            order = np.random.permutation(len(columns[0]))
            for first in range(0, len(order), self.batch_size):
                chosen = order[first : first + self.batch_size]
                batch = _Samples(*(column.take(chosen, axis=0) for column in columns))
                parts = policy.set_gradients(batch, clip, self.vf_coef)
                policy.clip_gradients(self.max_grad_norm)
                optimiser.lean_step()
                if first == 0:  # one batch an epoch is enough for the logs
                    losses.append(np.mean(parts, axis=1))
            self._n_updates += 1
        self._log(np.mean(losses, axis=0), policy.log_std)

    def _log(self, losses: Array, log_std: Array) -> None:
        buffer = self.rollout_buffer
        logged = dict(zip(_LOSS_TAGS, losses, strict=True))
        logged["std"] = np.exp(log_std).mean()
        logged["entropy_loss"] = -(log_std + 0.5 + _HALF_LOG_2_PI).sum()
        logged["explained_variance"] = 1 - buffer.advantages.var() / (buffer.returns.var() + 1e-30)
        for tag, value in logged.items():
            self.logger.record(f"train/{tag}", float(value))
