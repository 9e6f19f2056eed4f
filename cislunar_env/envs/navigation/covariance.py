"""The error of a navigation fix at each node, under a full covariance or a delay.

Under a delay, the tracking data end some time before the fix is due. That solution is flown on to
then under the commanded thrust, so it misses whatever else acts in between.

A delay may cover thousands of steps. So stretches of 1, 2, 4, ... steps are each joined from two of
the one before, and a delay is joined from a few of those.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.envs.reference.model import Model, rotations
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.envs.settings.groups import NavigationSettings

_SAMPLES = 12  # of a part of a step, for what SRP does in it


class Stretch(NamedTuple):
    """What happens to a deviation over a time. Each field has an entry for each of many such times.

    Attributes:
        transition: The transition matrix.
        srp: What the model's s adds, for s as it is at the end.
        noise: The covariance that is added.
        sun_turn: How far the Sun turns.
    """

    transition: Array
    srp: Array
    noise: Array
    sun_turn: Array

    def at(self, places: Array) -> "Stretch":
        return Stretch(*(field[places] for field in self))

    def after(self, earlier: "Stretch") -> "Stretch":
        """The two as one."""
        onward = self.transition
        return Stretch(
            onward @ earlier.transition,
            self.srp + onward @ earlier.srp @ rotations(-self.sun_turn),
            self.noise + onward @ earlier.noise @ onward.mT,
            self.sun_turn + earlier.sun_turn,
        )


RestOfStep = Callable[
    [Array, Array], Stretch
]  # from nodes, and the share of each step that is gone


def has_correlated_fixes(config: TaskConfig) -> bool:
    navigation = config.navigation
    return bool(navigation.navigation_covariance_km_m_s or navigation.navigation_delay_hours)


def _to_end(model: Model, nodes: Array, shares: Array) -> Array:
    """The transition matrices from part of the way through these steps to their ends."""
    return model.state_matrices[nodes] @ np.linalg.inv(model.partway(nodes, shares)[1])


def _undisturbed(transition: Array) -> Stretch:
    count = len(transition)
    return Stretch(transition, np.zeros((count, 6, 2)), np.zeros((count, 6, 6)), np.zeros(count))


def under_srp(model: Model, nodes: Array, shares: Array) -> Stretch:
    """From part of the way through these steps to their ends, with what SRP does meanwhile."""
    stretch, turns = _undisturbed(_to_end(model, nodes, shares)), model.sun_turns[nodes]
    lengths = (model.durations[nodes] * (1 - shares) / _SAMPLES)[:, None, None]
    for sample in range(_SAMPLES):
        middles = shares + (1 - shares) * (sample + 0.5) / _SAMPLES
        turned_back = rotations(middles * turns - turns)
        stretch.srp[:] += _to_end(model, nodes, middles)[:, :, 3:5] @ turned_back * lengths
    return stretch._replace(sun_turn=turns * (1 - shares))


def _times_before_s(model: Model, most_steps: float, most_s: float) -> list[Array]:
    """[k][node]: how long the 2**k steps before each node take, until one limit is passed."""
    nodes = np.arange(len(model))
    times_s = [model.durations_s[model.ahead(nodes, -1)]]
    while 2 ** len(times_s) <= most_steps and times_s[-1].min() < most_s:
        earlier = model.ahead(nodes, -(2 ** (len(times_s) - 1)))
        times_s.append(times_s[-1] + times_s[-1][earlier])
    return times_s


def _whole_steps(model: Model, delay_s: float) -> tuple[Array, Array]:
    """For a fix at each node: the whole steps that its delay covers, and the time left over."""
    nodes, steps = np.arange(len(model)), np.zeros(len(model), int)
    left_s = np.full(len(model), delay_s)
    for power, times_s in reversed(list(enumerate(_times_before_s(model, np.inf, delay_s)))):
        next_s = times_s[model.ahead(nodes, -steps)]
        fits = next_s < left_s
        steps, left_s = steps + fits * 2**power, left_s - fits * next_s
    return steps, left_s


def over_delay(model: Model, delay_s: float, rest_of_step: RestOfStep) -> Stretch:
    """For a fix at each node: the stretch from the end of its tracking data to that node."""
    nodes = np.arange(len(model))
    whole = _undisturbed(np.tile(np.eye(6), (len(model), 1, 1)))
    if not delay_s:
        return whole
    steps, left_s = _whole_steps(model, delay_s)
    for power in range(int(steps.max()).bit_length()):
        if power == 0:
            block = rest_of_step(model.ahead(nodes, -1), np.zeros(len(model)))
        else:
            block = block.after(block.at(model.ahead(nodes, -(2 ** (power - 1)))))
        takes = np.flatnonzero(steps & 2**power)
        reached = model.ahead(takes, -(steps[takes] % 2**power))
        for field, longer in zip(whole, whole.at(takes).after(block.at(reached)), strict=True):
            field[takes] = longer
    earliest = model.ahead(nodes, -steps - 1)
    cut_offs = np.clip(1 - left_s / model.durations_s[earliest], 0, 1)
    return whole.after(rest_of_step(earliest, cut_offs))


@functools.lru_cache(maxsize=8)
def with_fix_spreads(model: Model, navigation: NavigationSettings) -> Model:
    """The model, whose nodes also hold a square root of the covariance of a fix there."""
    units = np.repeat([model.system.length_unit_km, model.system.velocity_unit_m_s], 3)
    sigmas = np.repeat([navigation.navigation_position_km, navigation.navigation_velocity_m_s], 3)
    root = np.diag(sigmas)
    if navigation.navigation_covariance_km_m_s:
        root = np.linalg.cholesky(navigation.navigation_covariance_km_m_s)

    def coasting(nodes: Array, shares: Array) -> Stretch:
        return _undisturbed(_to_end(model, nodes, shares))

    delay = over_delay(model, navigation.navigation_delay_hours * 3600, coasting)
    nodes = model._nodes.copy()
    nodes["fix_spread"] = delay.transition @ (root / units[:, None])
    return dataclasses.replace(model, _nodes=nodes)


def check_delay(config: TaskConfig, model: Model, fix_interval: int) -> None:
    """The data of one fix must end after the fix before it is due."""
    if not (delay_hours := config.navigation.navigation_delay_hours):
        return
    fixes = np.arange(0 if model.is_periodic else fix_interval, len(model))
    between_s = np.zeros(len(fixes))
    for power, times_s in enumerate(_times_before_s(model, fix_interval, np.inf)):
        if fix_interval & 2**power:
            between_s += times_s[model.ahead(fixes, -(fix_interval % 2**power))]
    shortest_hours = between_s.min(initial=np.inf) / 3600
    if delay_hours > shortest_hours * (1 + 1e-12):
        raise InputError(
            f"navigation_delay_hours ({delay_hours:g}) is longer than the {shortest_hours:.4g} "
            "hours between two fixes: lower it, or raise navigation_interval_days"
        )
