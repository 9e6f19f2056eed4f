"""Batched steps that torch can differentiate.

Every value comes from the compiled core, as in the other environments. Each is tied to a torch
expression that has its derivatives: the transition matrices of that very step.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cislunar_env._arrays import Array
from cislunar_env.envs.core import Core
from cislunar_env.envs.interfaces._single import FixedTask
from cislunar_env.envs.kernels._actuator import encode_actions
from cislunar_env.envs.kernels._delivery import delivery_jacobians
from cislunar_env.envs.loading import TaskSource, load_task, without_aids
from cislunar_env.envs.records import (
    COAST_BELOW,
    PHASE,
    SQUASH_KNEE,
    SQUASH_SCALE,
    SUN,
    UNSTABLE_SCALE,
)
from cislunar_env.envs.reference.model import Linearisation


class Step(NamedTuple):
    observation: Tensor
    reward: Tensor
    terminated: Tensor
    truncated: Tensor


def _pinned(value: Array, like: Tensor) -> Tensor:
    """This value, with the derivatives of `like`."""
    return torch.tensor(value, dtype=torch.float64) + (like - like.detach())


def _times(matrices: Array, vectors: Tensor) -> Tensor:
    return (torch.tensor(np.nan_to_num(matrices)) @ vectors[:, :, None])[:, :, 0]


def _squashed(vectors: Tensor) -> Tensor:
    lengths = vectors.norm(dim=1, keepdim=True).clamp(min=1e-100)
    return vectors * (SQUASH_SCALE * torch.asinh(lengths / SQUASH_KNEE) / lengths)


class DifferentiableEnv:
    """A batch of episodes whose observations, rewards and true `deviation` carry gradients.

    Tensors are float64, on the CPU. An episode that is over stands still, with no reward, until the
    next `reset`. The smallest thrust, the restart gate and the corridor are thresholds, and have no
    gradient, so add a penalty of your own on `deviation`. The training aids are off.

    Args:
        config: The name of a built-in task, the path of a task file, or a `Task`.
        num_envs: How many episodes run side by side.
        **overrides: Task settings to change.

    Example:
        >>> import torch
        >>> env = DifferentiableEnv("halo-ops", 4)
        >>> observations = env.reset(seed=0)
        >>> actions = torch.full((4, 3), 0.3, requires_grad=True)
        >>> observations, rewards, terminated, truncated = env.step(actions)
        >>> rewards.sum().backward()
        >>> bool((actions.grad < 0).all())  # more thrust costs more fuel
        True
    """

    task = FixedTask()

    def __init__(self, config: TaskSource, num_envs: int = 1, **overrides: Any) -> None:
        self.task = without_aids(load_task(config, **overrides))
        self._core = Core(self.task, num_envs)
        self.num_envs, self._seen = self._core.count, self._core.new_observations()
        self.single_observation_space, self.single_action_space = self.task._spaces()
        self.deviation = self._estimate = torch.zeros(self.num_envs, 6, dtype=torch.float64)

    @property
    def over(self) -> Tensor:
        """Whether each episode has ended."""
        return torch.tensor(self._core.episodes["over"].copy())

    def reset(self, seed: int | None = None, deviation: Tensor | None = None) -> Tensor:
        """Start new episodes, and return their observations.

        Args:
            seed: Environment i plays the episode of `seed + i`.
            deviation: The true nondimensional deviation to start from, in place of the task's own.
        """
        seeds = [None] * self.num_envs if seed is None else range(seed, seed + self.num_envs)
        options = None if deviation is None else {"deviation": deviation.detach().numpy()}
        self._seen = self._core.reset(seeds, options)
        start = 0 * self.deviation.detach() + (0 if deviation is None else deviation)
        return self._observe(start, start)

    def detach(self) -> Tensor:
        """Cut the graph here, for truncated backpropagation, and return the observation."""
        return self._observe(self.deviation.detach(), self._estimate.detach())

    def step(self, actions: Tensor) -> Step:
        """Take a step, and return the observations, the rewards, terminated and truncated.

        Args:
            actions: The task's actions, of shape (num_envs, 3). One that coasts has no gradient.
        """
        given = self._core.checked_actions(
            torch.as_tensor(actions).detach().numpy(), (self.num_envs, 3)
        )
        clipped, scaled = torch.as_tensor(actions).double().clamp(-1, 1), self.task.scaled
        length = clipped.norm(dim=1, keepdim=True)
        level = (length.clamp(max=1) - COAST_BELOW) / (1 - COAST_BELOW)
        size = (
            scaled.weakest_control
            * (math.log(scaled.strongest_control / scaled.weakest_control) * level).exp()
        )
        return self._step(
            given, clipped / length.clamp(min=COAST_BELOW) * size * (length >= COAST_BELOW)
        )

    def step_controls(self, controls: Tensor) -> Step:
        """Take a step as `step` does, with controls in place of actions.

        Args:
            controls: The model's nondimensional u, of shape (num_envs, 3). A control above the
                strongest is cut to it. One below the weakest is not delivered, but its gradient
                passes straight through, so that a policy can learn to start burning.
        """
        given = self._core.checked_actions(controls.detach().numpy(), (self.num_envs, 3))
        excess = controls.double().norm(dim=1, keepdim=True) / self.task.scaled.strongest_control
        actions = np.empty_like(given)  # float32 would be too coarse for finite differences
        encode_actions(self.task._rules, 1.0, given, actions)
        return self._step(actions, controls.double() / excess.clamp(min=1))

    def _step(self, actions: Array, commands: Tensor) -> Step:
        core, task, model = self._core, self.task, self.task.model
        before, after = core.episodes.copy(), core.episodes
        nodes, flying = before["node"], torch.tensor(~before["over"])[:, None]
        seen, rewards, terminated, truncated, _ = core.step(actions)
        self._seen = np.where(before["over"][:, None], self._seen, seen)
        commands = commands * flying * torch.tensor(before["gate_open"].copy())[:, None]
        commanded = task.control_from_action(actions) * after["thrusting"][:, None]
        jacobians = np.tile(np.eye(3), (self.num_envs, 1, 1))
        delivery_jacobians(task._rules, task._faults, before, commanded, jacobians)
        delivered = _times(jacobians, commands)
        delivered = _pinned(
            np.where(after["thrusting"][:, None], after["control"], delivered.detach()), delivered
        )

        def flown(linear: Linearisation, start: Tensor, control: Tensor) -> Tensor:
            end = _times(linear.state_matrices, start) + _times(linear.control_matrices, control)
            return torch.where(flying, end, start)

        true_step = core.true_jacobians(before, after["control"])
        deviation = estimate = flown(true_step, self.deviation, delivered)
        if (stale := task.fix_age(self._seen) > 0).any():
            believed = before["estimate"] - model.states[nodes]
            own = flown(model.jacobians(nodes, believed, commanded), self._estimate, commands)
            estimate = torch.where(torch.tensor(stale)[:, None], own, deviation)
        cost_m_s = delivered.norm(dim=1) * torch.tensor(model.delta_v_prices_m_s[nodes])
        ends = torch.tensor(terminated), torch.tensor(truncated)
        return Step(self._observe(deviation, estimate), _pinned(rewards, -cost_m_s), *ends)

    def _observe(self, deviation: Tensor, estimate: Tensor) -> Tensor:
        task, episodes, model = self.task, self._core.episodes, self.task.model
        nodes, unit = episodes["node"], task.scaled.observation_unit
        self.deviation = _pinned(episodes["state"] - model.states[nodes], deviation)
        self._estimate = z = _pinned(episodes["estimate"] - model.states[nodes], estimate)
        modes = _times(model.to_modes[nodes], z)
        unstable = UNSTABLE_SCALE * torch.asinh(modes[:, :1] / task.unstable_knee)
        distance = z[:, : task.scaled.norm_size].norm(dim=1, keepdim=True)
        steady = torch.tensor(self._seen, dtype=torch.float64)
        sized = [part / unit for part in (z, modes, distance)]
        if task.config.is_recovery:
            sized = [_squashed(part) for part in sized]
        parts = [*sized[:2], steady[:, PHASE : PHASE + 4], sized[2], unstable]
        parts += [unstable * torch.tensor(model.push_directions[nodes]), steady[:, SUN:]]
        return _pinned(self._seen, torch.cat(parts, dim=1))
