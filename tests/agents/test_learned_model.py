"""The learner that is given no model finds the true one, from a few parts of its observations."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3.common.logger import Logger

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.agents.learned_model import polynomial
from cislunar_env.agents.learned_model.briefing import Briefing
from cislunar_env.agents.learned_model.knowledge import Knowledge
from cislunar_env.agents.learned_model.pilot import routes_of
from cislunar_env.agents.learned_model.regression import Sums, most_probable
from cislunar_env.agents.learned_model.surrogate import LearnedTask
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.agents.run import Run
from cislunar_env.agents.trainer import advance
from cislunar_env.control import Pipeline
from cislunar_env.envs import StationKeepingVectorEnv, load_task
from cislunar_env.envs.core import Core
from cislunar_env.envs.supervision import StatedTask
from cislunar_env.evaluation import evaluate
from cislunar_env.orbits.spec import OrbitSpec

FROM_THE_MODEL = "modes", "unstable", "push"


def recipe_for(steps, rounds=3):
    return load_recipe("learned-model", total_steps=steps, checkpoints=rounds)


def learned(task, steps, rounds=3):
    recipe = recipe_for(steps, rounds)
    learner = recipe.record.learner(task, recipe, 0, None)
    for done in range(recipe.rounds):
        learner.learn_round(done, Logger(None, []), lambda steps: None)
    assert 0.97 * steps < learner.steps <= steps
    return learner.layers()


def agent(task, layers):
    recipe = recipe_for(1000)
    return Pipeline(*recipe.record.pipeline_parts(task, recipe, layers, task))


def surrogate(task, layers):
    briefing, knowledge = Briefing.of(task), Knowledge.of(layers)
    return LearnedTask(briefing, knowledge, routes_of(briefing, knowledge))


def against_the_mpc(task, layers, episodes=8):
    policies = agent(task, layers), load_policy("mpc", task)
    own, mpc = (evaluate(policy, task, range(episodes)) for policy in policies)
    assert own.is_success.all()
    return own.score_m_s.mean() / mpc.score_m_s.mean()


@pytest.fixture(scope="module")
def operational():
    task = load_task("halo-ops", revolutions=4)
    return task, learned(task, 20_000)


def test_it_finds_the_unstable_mode_and_the_sizes_of_the_errors(operational):
    task, layers = operational
    found = surrogate(task, layers)
    assert found.model.growth.prod() == pytest.approx(task.model.growth.prod(), rel=2e-3)
    observations, _ = StationKeepingVectorEnv(32, task).reset(seed=0)
    own = found.model.unstable_directions[found.inputs(Briefing.of(task).read(observations)).nodes]
    true = task.model.unstable_directions[task.model.node(observations)]
    assert np.abs((own * true).sum(axis=1) / np.linalg.norm(true, axis=1)).min() > 0.9999
    for key in ("navigation_position_km", "navigation_velocity_m_s", "solar_pressure_m_s2"):
        assert getattr(found.config, key) == pytest.approx(getattr(task.config, key), rel=0.06)
    assert found.scaled.fix_interval == task.scaled.fix_interval
    assert not Knowledge.of(layers).errors.process_noise.any()


def test_it_comes_near_the_mpc(operational):
    assert against_the_mpc(*operational) < 1.1


def test_neither_learning_nor_flying_reads_what_comes_from_the_model(operational, monkeypatch):
    task, layers = operational
    flown, step, reset = evaluate(agent(task, layers), task, range(2)), Core.step, Core.reset

    def blanked(observations):
        for name in FROM_THE_MODEL:
            observations[:, task.observation_parts[name]] = 0
        return observations

    monkeypatch.setattr(Core, "reset", lambda *given: blanked(reset(*given)))
    monkeypatch.setattr(Core, "step", lambda *a: (blanked((out := step(*a))[0]), *out[1:]))
    again = learned(task, 20_000)
    assert pickle.dumps(again) == pickle.dumps(layers)
    assert (evaluate(agent(task, again), task, range(2)).score_m_s == flown.score_m_s).all()


def test_its_briefing_needs_only_what_the_division_plain_gives_and_no_orbit():
    briefing = Briefing.of(StatedTask(load_task("gateway")))
    kinds = {type(value).__name__ for value in vars(briefing).values()}
    assert kinds <= {"dict", "ThrusterSettings", "float", "int", "str", "bool"}
    assert briefing == Briefing.of(load_task("gateway", navigation_position_km=5))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:navigation_interval_days")
def test_it_learns_a_system_of_another_mass_ratio():
    units = {"length_unit_km": 300_000, "time_unit_s": 350_000}
    orbit = OrbitSpec(family="L1-lyapunov", period=2.75, mass_ratio=0.03, **units)
    task = load_task("halo-ops", orbit=orbit, revolutions=4)
    layers = learned(task, 20_000)
    assert task.system.mass_ratio == 0.03
    growth = surrogate(task, layers).model.growth.prod()
    assert growth == pytest.approx(task.model.growth.prod(), rel=0.01)
    assert against_the_mpc(task, layers) < 1.2


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "changes", "most"),
    [
        ("halo", {}, 1.3),
        ("nrho-ops", {"revolutions": 20}, 1.3),
        ("gateway", {}, 1.3),
        ("halo-recovery", {}, 1.1),
    ],
)
def test_one_recipe_serves_a_gate_a_perilune_real_dates_and_a_recovery(name, changes, most):
    task = load_task(name, **changes)
    assert against_the_mpc(task, learned(task, 50_000, 4), 16) < most


@pytest.mark.long
def test_on_an_orbit_that_it_never_met_it_builds_a_route_whatever_the_batch():
    task = load_task("halo-family", split="test", revolutions=4)
    policy = load_policy("learned-model", task)
    together = evaluate(policy, task, range(4))
    assert together.is_success.all()
    assert len(policy.law.pilot._routes) > 1
    alone = evaluate(copy.deepcopy(load_policy("learned-model", task)), task, [3])
    assert alone.score_m_s[0] == together.score_m_s[3]


@pytest.mark.long
def test_a_run_resumes_to_the_same_agent(tmp_path):
    config, recipe = load_task("halo-ops", revolutions=2).config, recipe_for(4000)
    recipe = recipe.replace(validation_episodes=2)
    for name, stops in (("whole", [None]), ("parts", [1, 1, 1])):
        run = Run(tmp_path / name, config, recipe, 0).begun_in(tmp_path / name)
        for rounds in stops:
            advance(run, rounds)
    whole, parts = (load_policy(tmp_path / name, config) for name in ("whole", "parts"))
    assert whole.weights.checksum == parts.weights.checksum
    assert whole.track == "observation"


def test_rounds_grow_from_the_first_to_the_budget():
    assert recipe_for(100_000, 5).round_ends == [1000, 3162, 10_000, 31_623, 100_000]
    assert recipe_for(100_000, 1).round_ends == [100_000]
    assert recipe_for(500, 5).round_ends == [500]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"hidden": [8]}, "remove hidden"),
        ({"env": {"shaping": 1.0}}, "remove env"),
        ({"design": {"kalman_filter": True}}, "remove design"),
        ({"planner": {"horizon": 3}}, "horizon_days"),
    ],
)
def test_a_setting_that_it_cannot_use_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        load_recipe("learned-model", **changes)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 1000), st.sampled_from(polynomial.TERM_COUNTS))
def test_the_compiled_polynomial_is_the_one_that_was_fitted(seed, count):
    random = np.random.default_rng(seed)
    coefficients, variables = random.normal(size=(count, 6)), random.normal(size=(4 * count, 9))
    inputs = polynomial.terms(variables, count)
    fitted = most_probable(Sums.of(inputs, inputs @ coefficients), polynomial.TERM_GROUPS[:count])
    motion = polynomial.PolynomialMotion.of(fitted[None], np.array([np.inf]))
    flown = motion.fly(0, variables[:, :6], variables[:, 6:])
    assert flown == pytest.approx(inputs @ coefficients, abs=1e-5)
