import re
import warnings
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3.common.logger import Logger

from cislunar_env import InputError
from cislunar_env._settings import builtin_configs
from cislunar_env.agents.algorithms import ALGORITHMS
from cislunar_env.agents.gradient.fine_tuning import with_start
from cislunar_env.agents.recipe import Recipe, load_recipe
from cislunar_env.envs import load_task


def shipped_recipes():
    """Each algorithm's own recipe, and as long cases the rest, which load every task."""
    return [
        pytest.param(name, marks=() if name in ALGORITHMS else pytest.mark.long)
        for name in builtin_configs("recipe")
    ]


@pytest.mark.filterwarnings("ignore:.* has no effect with the algorithm")
@pytest.mark.parametrize("name", shipped_recipes())
def test_every_shipped_recipe_builds_its_own_learner_which_learns(name):
    with warnings.catch_warnings(action="error"):
        load_recipe(name)
    tiny = {"batch_size": 8, "buffer_size": 100, "learning_starts": 8, "rollout_steps": 8}
    steps = 1000 if name.startswith("learned-model") else 32  # it must see a whole revolution
    recipe, _ = with_start(load_recipe(name, num_envs=2, total_steps=steps, checkpoints=1, **tiny))
    task = load_task(recipe.task)
    learner = recipe.record.learner(task, recipe.replace(imitation=None), 0, None)
    model_name = type(getattr(learner, "model", learner)).__name__.lower()
    assert recipe.algorithm.replace("-", "") in model_name
    before = learner.layers()
    learner.learn_round(0, Logger(None, []), lambda steps: None)
    after = learner.layers()
    assert all(np.isfinite(weight).all() for weight, _ in after)
    assert after and not (before and np.array_equal(before[-1][0], after[-1][0]))


def test_a_key_of_another_algorithm_gets_a_warning_unless_it_is_at_its_default():
    with pytest.warns(
        UserWarning, match="buffer_size has no effect .* ppo: it belongs to td3, sac"
    ):
        recipe = load_recipe("ppo", buffer_size=7)
    assert "buffer_size" not in recipe.plain() and recipe.plain()["rollout_steps"] == 32
    with warnings.catch_warnings(action="error"):
        assert load_recipe("ppo", buffer_size=500_000, variations=[]) == recipe
    assert recipe.replace(epochs=9).own.epochs == 9 and Recipe(**recipe.plain()) == recipe


def test_nothing_branches_on_an_algorithms_name():
    root = Path(__file__).parents[2]
    sources = [*root.glob("agents/**/*.py"), *root.glob("cislunar_env/*/*.py")]
    branch = re.compile(r"algorithm (==|!=|in|not in) [\"(]|isinstance\(model, ")
    assert len(sources) > 100
    assert [path.name for path in sources if branch.search(path.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"total_step": 5}, "did you mean 'total_steps'"),
        ({"algorithm": "dqn"}, "unknown algorithm"),
        ({"env": {"u_max_m_s2": 1.0}}, "unknown training setting"),
        ({"design": {"residual_on": "os:getcwd"}}, "unknown baseline"),
        ({"design": {"steering": True}, "imitation": {}}, "only one of"),
        ({"calibration_episodes": 4}, "belongs to gradient"),
        ({"algorithm": "trpo", "imitation": {}}, "TRPO cannot start by imitation"),
        ({"algorithm": "tqc", "quantiles": 2}, "fewer than quantiles"),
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
        ("recurrent-ppo", "halo-ops", {}, False),
    ],
)
def test_an_agent_gets_a_history_only_where_it_needs_its_own_memory(name, task, design, remembers):
    assert bool(load_recipe(name, task=task, design=design).design.history) == remembers


@pytest.mark.parametrize(("task", "multiplier"), [("halo", 155), ("nrho-ops", 2.19)])
def test_the_horizon_is_eight_e_foldings_of_the_unstable_mode(task, multiplier):
    horizon = load_recipe("ppo", task=task).own.horizon_revolutions
    assert horizon * np.log(multiplier) == pytest.approx(8, rel=0.05)


def test_a_stable_orbit_gets_a_finite_horizon(tmp_path):
    (path := tmp_path / "dro.toml").write_text('[orbit]\nfamily = "DRO"\njacobi = 2.95\n')
    assert load_recipe("ppo", task=str(path)).own.horizon_revolutions == 16
