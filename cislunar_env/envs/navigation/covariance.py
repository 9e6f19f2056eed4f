"""The error of a navigation fix at each node, under a full covariance or a delay.

Under a delay, the tracking data end some time before the fix is due. That solution is flown on to
then under the commanded thrust, so it misses whatever else acts in between.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.envs.reference.model import Model, rotations
from cislunar_env.envs.settings.config import TaskConfig
from cislunar_env.envs.settings.groups import NavigationSettings

_SAMPLES = 12  # of a part of a step, for what SRP does in it


class DelayedStep(NamedTuple):
    """One of the steps between the cut-off and the fix. Each field has an entry for the fix's node.

    Attributes:
        nodes: Where that step starts.
        cut_off: The share of it that lies before the cut-off. At 1, none of it counts.
        onward: The transition matrix from its end to the fix.
        sun_turned: The Sun's turn from its start to the fix.
    """

    nodes: Array
    cut_off: Array
    onward: Array
    sun_turned: Array


def has_correlated_fixes(config: TaskConfig) -> bool:
    navigation = config.navigation
    return bool(navigation.navigation_covariance_km_m_s or navigation.navigation_delay_hours)


def delayed_steps(model: Model, delay_s: float) -> list[DelayedStep]:
    """For a fix at each node, the steps that its delay reaches into, the latest first."""
    nodes, left_s = np.arange(len(model)), np.full(len(model), delay_s)
    onward, sun_turned, steps = np.tile(np.eye(6), (len(model), 1, 1)), np.zeros(len(model)), []
    while (left_s > 0).any():
        nodes = model.ahead(nodes, -1)
        sun_turned = sun_turned + model.sun_turns[nodes]
        cut_off = np.clip(1 - left_s / model.durations_s[nodes], 0, 1)
        steps.append(DelayedStep(nodes, cut_off, onward, sun_turned))
        onward = onward @ _to_end(model, nodes, cut_off)
        left_s = left_s - model.durations_s[nodes]
    return steps


def _to_end(model: Model, nodes: Array, shares: Array) -> Array:
    """The transition matrices from part of the way through these steps to their ends."""
    return model.state_matrices[nodes] @ np.linalg.inv(model.partway(nodes, shares)[1])


def missed_srp(model: Model, delay_s: float) -> Array:
    """G[k], such that a fix at node k misses G[k] s of what the model's s has done."""
    missed = np.zeros((len(model), 6, 2))
    for nodes, cut_off, onward, sun_turned in delayed_steps(model, delay_s):
        lengths = (model.durations[nodes] * (1 - cut_off) / _SAMPLES)[:, None, None]
        for sample in range(_SAMPLES):
            shares = cut_off + (1 - cut_off) * (sample + 0.5) / _SAMPLES
            turned_back = rotations(shares * model.sun_turns[nodes] - sun_turned)
            missed += onward @ _to_end(model, nodes, shares)[:, :, 3:5] @ turned_back * lengths
    return missed


@functools.lru_cache(maxsize=8)
def with_fix_spreads(model: Model, navigation: NavigationSettings) -> Model:
    """The model, whose nodes also hold a square root of the covariance of a fix there."""
    units = np.repeat([model.system.length_unit_km, model.system.velocity_unit_m_s], 3)
    sigmas = np.repeat([navigation.navigation_position_km, navigation.navigation_velocity_m_s], 3)
    root = np.diag(sigmas)
    if navigation.navigation_covariance_km_m_s:
        root = np.linalg.cholesky(navigation.navigation_covariance_km_m_s)
    spreads = root / units[:, None]
    if steps := delayed_steps(model, navigation.navigation_delay_hours * 3600):
        earliest = steps[-1]
        spreads = earliest.onward @ _to_end(model, earliest.nodes, earliest.cut_off) @ spreads
    nodes = model._nodes.copy()
    nodes["fix_spread"] = spreads
    return dataclasses.replace(model, _nodes=nodes)


def check_delay(config: TaskConfig, model: Model, fix_interval: int) -> None:
    """The data of one fix must end after the fix before it is due."""
    if not (delay_hours := config.navigation.navigation_delay_hours):
        return
    steps = model.ahead(np.arange(len(model))[:, None], np.arange(min(fix_interval, len(model))))
    durations_s = model.durations_s[steps]
    shortest_s = durations_s[durations_s.all(axis=1)].sum(axis=1).min(initial=np.inf)
    shortest_hours = shortest_s * fix_interval / steps.shape[1] / 3600
    if delay_hours > shortest_hours:
        raise InputError(
            f"navigation_delay_hours ({delay_hours:g}) is longer than the {shortest_hours:.4g} "
            "hours between two fixes: lower it, or raise navigation_interval_days"
        )
