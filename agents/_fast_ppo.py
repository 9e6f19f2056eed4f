"""Stable-Baselines3's PPO, with its two inner loops in NumPy.

On networks this small, torch spends most of its time in tanh, autograd, distribution objects and
the buffer's indexing. These loops do the same arithmetic, on the model's own tensors and with the
same random numbers, so the model saves, loads and predicts as any other does.
"""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO

from cislunar_env._arrays import Array
from cislunar_env.control.activation import add_and_squash, unsquash

_HALF_LOG_2_PI = 0.5 * math.log(2 * math.pi)


class _Network:
    """Views of a tanh network's weights and of their gradients."""

    def __init__(self, modules: list[Any]) -> None:
        linear = [module for module in modules if isinstance(module, torch.nn.Linear)]
        self.trained = linear[0].weight.requires_grad
        self._layers = [(m.weight.detach().numpy(), m.bias.detach().numpy()) for m in linear]
        self._slopes = [(_slope(m.weight), _slope(m.bias)) for m in linear]
        self._activations: list[Array] = []

    def forward(self, x: Array) -> Array:
        self._activations = []
        for depth, (weight, bias) in enumerate(self._layers, 1):
            self._activations.append(x)
            x = x @ weight.T
            if depth < len(self._layers):
                add_and_squash(x, bias)
            else:
                x += bias
        return x

    def backward(self, slope: Array) -> None:
        """From the loss's slope by the last outputs."""
        ones = np.ones(len(slope), np.float32)
        for depth in reversed(range(len(self._layers) * self.trained)):
            x, (by_weight, by_bias) = self._activations[depth], self._slopes[depth]
            np.matmul(slope.T, x, out=by_weight)
            np.matmul(ones, slope, out=by_bias)
            if depth:
                slope = np.dot(slope, self._layers[depth][0])
                unsquash(slope, x)


def _slope(parameter: torch.Tensor) -> Array:
    """A fresh gradient, which the optimiser sees unless the parameter is held still."""
    slope = torch.zeros_like(parameter)
    parameter.grad = slope if parameter.requires_grad else None
    return slope.numpy()


def _log_probability(scaled: Array, log_std: Array) -> Array:
    return -0.5 * np.einsum("ki,ki->k", scaled, scaled) - (log_std + _HALF_LOG_2_PI).sum()


class FastPPO(PPO):
    """For an MlpPolicy with tanh, a Box of actions, and PPO's default loss."""

    def _networks(self) -> tuple[_Network, _Network, Array]:
        policy: Any = self.policy
        actor = _Network([*policy.mlp_extractor.policy_net, policy.action_net])
        critic = _Network([*policy.mlp_extractor.value_net, policy.value_net])
        return actor, critic, policy.log_std.detach().numpy()

    def collect_rollouts(
        self, env: Any, callback: Any, rollout_buffer: Any, n_rollout_steps: int
    ) -> bool:
        (actor, critic, log_std), buffer = self._networks(), rollout_buffer
        buffer.reset()
        callback.on_rollout_start()
        for step in range(n_rollout_steps):
            inputs: Any = self._last_obs
            noise = torch.randn(buffer.actions.shape[1:]).numpy()
            actions = actor.forward(inputs) + noise * np.exp(log_std)
            new_obs, rewards, dones, infos = env.step(actions.clip(-1, 1))
            self.num_timesteps += env.num_envs
            callback.update_locals(locals())
            if not callback.on_step():
                return False
            ended = np.flatnonzero(dones)
            self._update_info_buffer([infos[i] for i in ended], dones[ended])
            if cut := [i for i in ended if infos[i].get("TimeLimit.truncated")]:
                last = np.array([infos[i]["terminal_observation"] for i in cut])
                rewards[cut] += self.gamma * critic.forward(last)[:, 0]
            buffer.observations[step], buffer.actions[step], buffer.rewards[step] = (
                inputs,
                actions,
                rewards,
            )
            buffer.episode_starts[step], buffer.values[step] = (
                self._last_episode_starts,
                critic.forward(inputs)[:, 0],
            )
            buffer.log_probs[step] = _log_probability(noise, log_std)
            self._last_obs, self._last_episode_starts = new_obs, dones
        buffer.pos, buffer.full = n_rollout_steps, True
        buffer.compute_returns_and_advantage(torch.from_numpy(critic.forward(new_obs)), dones)
        callback.on_rollout_end()
        return True

    def train(self) -> None:
        self._update_learning_rate(self.policy.optimizer)
        buffer, clip = self.rollout_buffer, self.clip_range(self._current_progress_remaining)  # type: ignore[operator]
        (actor, critic, log_std), by_log_std = self._networks(), _slope(self.policy.log_std)
        slopes = [
            p.grad.numpy().reshape(-1) for p in self.policy.parameters() if p.grad is not None
        ]
        names = "observations", "actions", "log_probs", "advantages", "returns"
        columns = [buffer.swap_and_flatten(getattr(buffer, name)) for name in names]
        tallies = []
        for _ in range(self.n_epochs):
            order = np.random.permutation(len(columns[0]))
            for first in range(0, len(order), self.batch_size):
                chosen = order[first : first + self.batch_size]
                inputs, actions, before, advantages, returns = (
                    c.take(chosen, axis=0) for c in columns
                )
                count, advantages = len(chosen), advantages[:, 0]
                if count > 1:
                    advantages = (advantages - advantages.mean()) / (advantages.std(ddof=1) + 1e-8)
                scaled = (actions - actor.forward(inputs)) * np.exp(-log_std)
                change = _log_probability(scaled, log_std) - before[:, 0]
                ratio = np.exp(change)
                plain, clipped = advantages * ratio, advantages * ratio.clip(1 - clip, 1 + clip)
                by_change = plain * (plain <= clipped) / -count
                by_log_std[:] = by_change @ (scaled * scaled - 1)
                actor.backward(by_change[:, None] * scaled * np.exp(-log_std))
                misses = critic.forward(inputs) - returns
                critic.backward(misses * (2 * self.vf_coef / count))
                norm = math.sqrt(sum(float(slope @ slope) for slope in slopes))
                for slope in slopes if norm + 1e-6 > self.max_grad_norm else ():
                    slope *= self.max_grad_norm / (norm + 1e-6)
                self.policy.optimizer.step()
                if not first:  # one batch an epoch is enough for the logs
                    surrogate, beyond = np.minimum(plain, clipped), np.abs(ratio - 1) > clip
                    tallies.append(
                        np.mean([-surrogate, misses[:, 0] ** 2, ratio - 1 - change, beyond], axis=1)
                    )
            self._n_updates += 1
        tags = "policy_gradient_loss", "value_loss", "approx_kl", "clip_fraction"
        logged = dict(zip(tags, np.mean(tallies, axis=0), strict=True))
        logged |= {
            "std": np.exp(log_std).mean(),
            "entropy_loss": -(log_std + 0.5 + _HALF_LOG_2_PI).sum(),
        }
        logged |= {
            "explained_variance": 1 - buffer.advantages.var() / (buffer.returns.var() + 1e-30)
        }
        for tag, value in logged.items():
            self.logger.record(f"train/{tag}", float(value))
