import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env._settings import builtin_configs
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.agents.sb3.model import TrainingEnv, build_model
from cislunar_env.envs import load_task


@pytest.mark.parametrize("name", builtin_configs("recipe"))
def test_every_shipped_recipe_builds_and_steps(name):
    recipe = load_recipe(name, num_envs=2, batch_size=16, buffer_size=100)
    env = TrainingEnv(load_task(recipe.task), recipe)
    model = build_model(env, recipe, 0)
    assert np.isfinite(env.step(model.predict(env.reset())[0])[0]).all()


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"total_step": 5}, "did you mean 'total_steps'"),
        ({"algorithm": "dqn"}, "algorithm"),
        ({"env": {"u_max_m_s2": 1.0}}, "unknown training setting"),
        ({"design": {"residual_on": "os:getcwd"}}, "unknown baseline"),
        ({"design": {"steering": True}, "imitation": {}}, "only one of"),
        ({"noise": "auto"}, 'noise cannot be "auto": only total_steps'),
    ],
)
def test_a_bad_recipe_names_its_cause(overrides, cause):
    with pytest.raises(InputError, match=cause):
        load_recipe("ppo", **overrides)


def test_a_recipe_changes_only_its_own_keys_of_the_one_that_it_is_based_on(tmp_path):
    (path := tmp_path / "mine.toml").write_text('based_on = "ppo-kalman"\n[env]\nShaping = 0.5\n')
    base = load_recipe("ppo-kalman")
    assert load_recipe(path) == base.replace(name="mine", env=base.env | {"shaping": 0.5})
    path.write_text('based_on = "mine.toml"\n')
    with pytest.raises(InputError, match="based_on"):
        load_recipe(path)


@pytest.mark.parametrize(
    ("name", "task", "design", "remembers"),
    [
        ("ppo", "halo", {}, False),
        ("ppo", "halo-ops", {}, True),
        ("ppo", "halo-ops", {"history": 0}, False),
        ("ppo", "halo-ops", {"steering": True}, False),
        ("ppo-kalman", "halo-ops", {}, False),
    ],
)
def test_an_agent_gets_a_history_only_where_it_needs_its_own_memory(name, task, design, remembers):
    assert bool(load_recipe(name, task=task, design=design).design.history) == remembers


@pytest.mark.parametrize(("task", "multiplier"), [("halo", 155), ("nrho-ops", 2.19)])
def test_the_horizon_is_eight_e_foldings_of_the_unstable_mode(task, multiplier):
    horizon = load_recipe("ppo", task=task).horizon_revolutions
    assert horizon * np.log(multiplier) == pytest.approx(8, rel=0.05)


def test_a_stable_orbit_gets_a_finite_horizon(tmp_path):
    (path := tmp_path / "dro.toml").write_text('[orbit]\nfamily = "DRO"\njacobi = 2.95\n')
    assert load_recipe("ppo", task=str(path)).horizon_revolutions == 16
