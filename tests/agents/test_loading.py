import pickle

import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env.agents import _tensors, load_policy
from cislunar_env.agents.loading import SHIPPED
from cislunar_env.agents.recipe import load_recipe
from cislunar_env.envs import load_task
from cislunar_env.evaluation import evaluate

AGENTS = [
    ("ppo", "halo", 0.55),
    ("ppo", "halo-elliptic", 0.55),
    ("ppo", "halo-ops", 2.2),
    ("ppo", "nrho-ops", 1.1),
    ("ppo", "halo-ephemeris", 2.3),
    ("ppo", "gateway", 1.15),
    ("ppo", "halo-faults", 3.2),
    ("ppo-kalman", "halo-ops", 1.25),
    ("ppo-kalman", "nrho-ops", 0.42),
    ("ppo-kalman", "halo-ephemeris", 1.35),
    ("ppo-kalman", "gateway", 1.17),
    ("ppo-kalman", "halo-faults", 2.2),
    ("gains", "halo", 0.50),
    ("pretrained", "halo", 0.36),
    ("pretrained", "halo-elliptic", 0.36),
    ("pretrained", "halo-ops", 1.14),
    ("pretrained", "nrho-ops", 0.29),
    ("pretrained", "halo-ephemeris", 1.21),
    ("pretrained", "gateway", 1.05),
    ("pretrained", "halo-faults", 1.95),
    ("pretrained", "halo-recovery", 20),
    ("ppo", "halo-recovery", 25),
    ("ppo-kalman", "halo-recovery", 24),
    ("pretrained", "halo-family", 2.5),
    ("learned-model", "halo", 0.40),
    ("learned-model", "halo-ops", 1.17),
    ("learned-model", "nrho-ops", 0.31),
    ("learned-model", "gateway", 1.12),
    ("learned-model", "halo-recovery", 20),
]


@pytest.mark.parametrize(("name", "task", "most_m_s"), AGENTS)
@pytest.mark.long
def test_shipped_agents_are_small_match_their_recipe_and_hold_the_orbit(name, task, most_m_s):
    agent = load_policy(f"{name}-{task}" if name == "gains" else name, task)
    assert (SHIPPED / f"{name}-{task}.safetensors").stat().st_size < 2**20
    assert agent.weights.recipe == load_recipe(agent.weights.recipe.name, task=task)
    flown = evaluate(agent, task, range(100 if name == "learned-model" else 300))
    fails_more_often = name.startswith("ppo") and task != "halo"  # up to 2% on the leaderboard
    assert flown.is_success.mean() >= (0.96 if fails_more_often else 0.99)
    tracks = {"ppo": "observation", "learned-model": "observation", "ppo-kalman": "estimate"}
    assert agent.track == tracks.get(name, "model")
    assert flown.delta_v_m_s[flown.is_success].mean() <= most_m_s


def test_a_run_that_a_builtin_name_hides_is_pointed_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ppo" / "seed0").mkdir(parents=True)
    (tmp_path / "ppo" / "seed0" / "run.json").touch()
    with pytest.warns(UserWarning, match=r"write \./ppo"):
        assert load_policy("ppo", "halo").weights.recipe.name == "ppo-halo"


def test_with_nothing_to_estimate_the_two_ppo_agents_are_one():
    plain, filtered = (load_policy(name, "halo") for name in ("ppo", "ppo-kalman"))
    assert plain.weights.checksum == filtered.weights.checksum


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data, _: data[: len(data) // 2], "truncated or damaged"),
        (lambda data, _: b"", "truncated or damaged"),
        (lambda data, _: data[:-4] + b"\1\2\3\4", "checksum"),
        (lambda data, marker: pickle.dumps(Trap(marker)), "truncated or damaged"),
    ],
)
def test_a_damaged_weight_file_is_refused_and_never_run(tmp_path, damage, cause):
    path, marker = tmp_path / "policy.safetensors", tmp_path / "ran"
    path.write_bytes(damage((SHIPPED / "ppo-halo.safetensors").read_bytes(), marker))
    with pytest.raises(InputError, match=cause):
        load_policy(path, "halo")
    assert not marker.exists()


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    path = tmp_path / "new.safetensors"
    _tensors.save_tensors(path, "policy", {"weight": np.zeros(1)}, {"format_version": 99})
    with pytest.raises(InputError, match="format version 99"):
        load_policy(path, "halo")


@pytest.mark.parametrize(
    ("name", "task", "cause"),
    [
        ("ppo-halo", "halo-ops", "layout does not fit.*fix_age, sun"),
        ("floquet", "halo", "did you mean 'floquet-lqr'"),
        ("no_such_module:f", "halo", "No module named 'no_such_module'"),
        ("math:pi", "halo", "not a function"),
        ("gone.safetensors", "halo", "does not exist"),
    ],
)
def test_a_policy_that_cannot_fly_names_its_cause(name, task, cause):
    with pytest.raises(InputError, match=cause):
        load_policy(name, task)


def test_pretrained_follows_overrides_but_not_another_orbit():
    assert (
        load_policy("pretrained", load_task("halo-ops", thrust_scale=0.9)).weights.task["name"]
        == "halo-ops"
    )
    with pytest.warns(UserWarning, match="trained on 'halo-family' may fly badly"):
        load_policy("pretrained", load_task("halo", orbit="NRHO"))
    with pytest.raises(InputError, match="no ppo-kalman agent"):
        load_policy("ppo-kalman", load_task("halo-ops", orbit="NRHO"))
