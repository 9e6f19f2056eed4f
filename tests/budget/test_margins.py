"""The margins of a linear loop, against flights just inside them and just outside."""

import math

import numpy as np
import pytest

from cislunar_env.agents import load_policy
from cislunar_env.budget.margins import margins
from cislunar_env.control import (
    LinearLaw,
    LQRWeights,
    Pipeline,
    filter_if_needed,
    held_thrust_gains,
)
from cislunar_env.envs import StationKeepingEnv, load_task

LINEAR = {"u_min_m_s2": 1e-14, "u_max_m_s2": 1e-3, "revolutions": 40, "steps_per_revolution": 16}
QUIET = {"thrust_magnitude_error": 0, "thrust_direction_error_deg": 0, "solar_pressure_m_s2": 0}
NEAR = 0.12  # the share of a margin by which the flights lie inside it and outside
pytestmark = pytest.mark.filterwarnings("ignore:.*is flown as", "ignore:.*has no effect")


def late_growth(policy, scale=1.0, delay_steps=0.0):
    """Of the deviation over the second half of a flight, with almost no error of navigation."""
    exact = {"navigation_position_km": 1e-12, "navigation_velocity_m_s": 0}
    start = {"insertion_position_km": 1e-3, "insertion_velocity_m_s": 0, "random_phase": False}
    task = load_task(policy.task, **exact, **start, thrust_scale=scale)
    env, state, (part, whole) = StationKeepingEnv(task), None, math.modf(delay_steps)
    (observation, _), waiting, sizes = env.reset(seed=0), [np.zeros(3)] * (int(whole) + 1), []
    for _ in range(task.config.steps):
        action, state = policy.predict(observation, state)
        waiting = [task.control_from_action(action), *waiting[: int(whole) + 1]]
        late = (1 - part) * waiting[-2] + part * waiting[-1]
        observation, _, failed, _, info = env.step(task.action_from_control(late))
        if failed:
            return math.inf
        sizes.append(
            np.linalg.norm(info["state"] - task.model.states[task.model.node(observation)])
        )
    return max(sizes[-64:]) / max(sizes[256:320])


def controller(is_filtered, **settings):
    task = load_task("halo-ops", **LINEAR | QUIET | settings)
    law = LinearLaw(task, held_thrust_gains(task.model, LQRWeights()))
    return Pipeline(law, filter_if_needed(task, is_filtered))


@pytest.mark.parametrize("is_filtered", [False, True])
def test_a_thrust_just_inside_its_margins_holds_and_one_just_outside_does_not(is_filtered):
    policy = controller(is_filtered)
    found = margins(policy)
    for key in ("least_thrust_scale", "most_thrust_scale"):
        inside, outside = (1 + (found[key] - 1) * (1 + side * NEAR) for side in (-1, 1))
        assert late_growth(policy, inside) < 3 < late_growth(policy, outside), (key, found)


def test_a_delay_just_inside_its_margin_holds_and_one_just_outside_does_not():
    policy = controller(False, navigation_interval_days=0.1)
    delay_steps = margins(policy)["longest_delay_hours"] / 24 / policy.task.step_days
    inside, outside = (delay_steps * (1 + side * NEAR) for side in (-1, 1))
    assert late_growth(policy, delay_steps=inside) < 3 < late_growth(policy, delay_steps=outside)


def test_a_loop_that_is_unstable_or_not_linear_has_none(halo):
    assert margins(load_policy("ppo", halo)) is None
    idle = margins(Pipeline(LinearLaw(halo, np.zeros((64, 3, 6)))))
    assert idle == {"growth_per_revolution": pytest.approx(155.4, abs=0.1), "is_stable": False}
