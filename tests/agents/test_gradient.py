import dataclasses
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cislunar_env.agents import load_policy, trainer
from cislunar_env.agents._tensors import load_tensors
from cislunar_env.agents.agent import Agent
from cislunar_env.agents.design import Design
from cislunar_env.agents.gradient import _calibration
from cislunar_env.agents.gradient.gains import first_layers
from cislunar_env.agents.gradient.learner import Backpropagation
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.agents.run import Run
from cislunar_env.envs import load_task
from cislunar_env.evaluation import evaluate

SMALL = {"total_steps": 6000, "checkpoints": 3, "num_envs": 8, "validation_episodes": 4}


SMOOTH = {"z_th_km": 0, "u_min_m_s2": 1e-11, "revolutions": 0.4}
UNFILTERED = SMOOTH | {
    "insertion_position_km": 10,
    "insertion_velocity_m_s": 0.01,
    "solar_pressure_m_s2": 1e-9,
}
# The adjoint holds the thruster's errors still, so they are left out here.
FILTERED = SMOOTH | {"thrust_magnitude_error": 0, "thrust_direction_error_deg": 0}
FAR = {"drift_min_km": 500, "drift_max_km": 500}


@pytest.mark.parametrize(
    ("name", "settings", "design"),
    [
        ("halo", UNFILTERED, {"computed_burn": True}),
        ("halo", UNFILTERED, {"computed_burn": False}),
        ("halo-ops", FILTERED, {"kalman_filter": True}),
        ("halo-ephemeris", FILTERED, {"kalman_filter": True}),
        ("halo-recovery", FILTERED | FAR, {"kalman_filter": True}),
        ("halo-ops", FILTERED, {"kalman_filter": True, "any_orbit": True, "tracking_km": 10}),
    ],
)
@pytest.mark.long
def test_the_adjoint_matches_finite_differences_where_the_cost_is_smooth(name, settings, design):
    task, random = load_task(name, **settings), np.random.default_rng(0)

    def noise(size):
        return [
            [random.normal(0, size, a.shape) for a in layer]
            for layer in first_layers(task, Design(**design), (8,), 0)
        ]

    def flown(by):
        layers = [
            tuple((a + by * d).astype(np.float32) for a, d in zip(*pair, strict=True))
            for pair in zip(point, direction, strict=True)
        ]
        agent = Backpropagation(task, Design(**design), layers)
        return agent.gradient(task, range(16), blind_share=0.0)

    point, direction = noise(0.1), noise(1.0)
    ahead, behind = (flown(by)[1]["delta_v_m_s"].sum() for by in (1e-4, -1e-4))
    pairs = zip(flown(0)[0], direction, strict=True)
    predicted = sum((a * d).sum() for pair in pairs for a, d in zip(*pair, strict=True))
    assert abs(predicted) > 0.1
    assert predicted == pytest.approx((ahead - behind) / 2e-4, rel=0.02)


@pytest.mark.long
def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    variations = [{"revolutions": 1}, {"revolutions": 2, "thrust_scale": 0.9}]
    recipe, task = (
        load_recipe("gradient", variations=variations, **SMALL),
        load_task("halo-ops", revolutions=2),
    )
    whole, broken = runs = [Run(tmp_path / name, task.config, recipe, 5) for name in "ab"]
    for run, rounds in zip(runs, (None, 1), strict=True):
        run.create()
        trainer.advance(run, rounds)
    trainer.advance(Run.open(broken.folder))
    np.testing.assert_equal(*(load_tensors(run.checkpoint, "checkpoint")[0] for run in runs))
    log = EventAccumulator(str(broken.folder / "tensorboard/gradient")).Reload()
    steps = [point.step for point in log.Scalars("eval/score_m_s")]
    assert steps == sorted(set(steps)) and {0, 2000, 4000, 6000} < set(steps)
    assert "learned by gradient" in load_policy(whole.folder, task).method


@pytest.mark.long
def test_it_learns_to_hold_gateway_which_its_base_burn_alone_loses(cislunar):
    given = "--steps", 60_000, "--set", "num_envs=16", "--set", "checkpoints=1"
    given += "--set", "validation_episodes=8"
    assert cislunar("train", "gradient", "--task", "gateway", *given, "--out", "run").status == 0
    curve = EventAccumulator("run/tensorboard/gradient").Reload().Scalars("eval/success_rate")
    flown = evaluate(load_policy("run", "gateway"), "gateway", range(64))
    assert curve[0].value < 0.5 and flown.is_success.mean() > 0.8


@pytest.mark.long
def test_it_trains_on_every_kind_of_orbit(orbit_kind):
    task = load_task(
        "halo-ops",
        orbit=orbit_kind[0] | {"secondary_radius_km": 1.0},
        revolutions=1,
        steps_per_revolution=33,
        deviation_norm="position",
    )
    design = Design(kalman_filter=True)
    agent = Backpropagation(task, design, first_layers(task, design, (8,), 0))
    (*_, (by_last_weight, _)), _ = agent.gradient(task, range(8))
    assert np.isfinite(by_last_weight).all() and by_last_weight.any()


def test_settings_of_other_algorithms_are_refused(cislunar):
    assert cislunar("train", "gradient", "--residual-on", "lqr").refused("takes no")
    assert cislunar("train", "gradient", "--set", "variations=[{u_max_m_s2=1}]").refused("u_max")
    assert cislunar("train", "gradient", "--set", "variations=[{thrust_scale=-1}]").refused(
        "thrust_scale"
    )
    assert not Path("runs").exists()


@pytest.mark.long
def test_calibration_mends_a_dead_zone_that_is_far_too_wide():
    task = load_task("halo-ops", revolutions=6)
    weights = load_policy("pretrained", task).weights
    shifts = {"gain": 0, "edge": 1.2, "tilt": 0, "sideways": 0}
    spoiled = _calibration._shifted(weights.layers, shifts)
    recipe = weights.recipe.replace(calibration_episodes=16)
    agents = (
        Agent(task, dataclasses.replace(weights, layers=layers))
        for layers in (weights.layers, spoiled, recipe.record.finished(task, recipe, spoiled))
    )
    good, bad, mended = (evaluate(agent, task, range(128)).score_m_s.mean() for agent in agents)
    assert bad > 1.04 * good and mended - good < (bad - good) / 2
