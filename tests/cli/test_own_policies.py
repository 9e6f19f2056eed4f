"""Policies as people write them."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from cislunar_env.agents import load_policy
from cislunar_env.envs import StationKeepingEnv
from cislunar_env.evaluation import evaluate

QUICK = ("--episodes", 8, "--no-optimum", "--set", "revolutions=1", "--task", "halo-ops", "--json")
MODULE = """
import random
import threading
import types

import numpy as np
import torch

GAINS = np.zeros((3, 24), np.float32)
GAINS[:, 18:21] = 0.7 * np.eye(3)
linear = torch.nn.Linear(24, 3, bias=False)
linear.weight.data = torch.tensor(GAINS)
network = torch.nn.Sequential(linear, torch.nn.Dropout(0.5))


class Plain:
    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        return self.act(observations), None

    def act(self, observations):
        return observations @ GAINS.T


class WithGrad(Plain):
    def act(self, observations):
        return linear(torch.tensor(observations))


class Locked(Plain):
    def __init__(self, task):
        self.lock = threading.Lock()


def of_tensor(x):
    return linear(x)


class Session:
    # As ONNX Runtime's, exported for one observation.
    lock = threading.Lock()

    def get_inputs(self):
        return [types.SimpleNamespace(name="x", type="tensor(float)", shape=[1, 24])]

    def run(self, names, inputs):
        return [inputs["x"].reshape(1, 24) @ GAINS.T]


locked, session = Locked(None), Session()


class Sampling(Plain):
    def act(self, observations):
        noise = np.random.normal(size=3) + torch.randn(3).numpy() + random.random()
        return super().act(observations) + 0.1 * noise


class NoState(Plain):
    def predict(self, observations, **more):
        return self.act(observations)


class LateNan(Plain):
    calls = 0

    def act(self, observations):
        self.calls += 1
        actions = super().act(observations)
        actions[5:6] = np.nan if self.calls == 12 else actions[5:6]
        return actions


class Raising(Plain):
    unlucky = None

    def act(self, observations):
        if (observations[:, 0] == np.float32(self.unlucky)).any():
            raise KeyError("lost")
        return super().act(observations)


class Unbuildable(Plain):
    def __init__(self, task):
        1 / 0
"""


@pytest.fixture
def mine(cislunar, monkeypatch):
    Path("mine.py").write_text(MODULE)
    monkeypatch.syspath_prepend(Path.cwd())
    yield __import__("mine")
    del sys.modules["mine"]


def scores(summary):
    return {row["name"]: row["score_m_s"]["value"] for row in summary["policies"]}


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.long
def test_every_form_of_one_law_gets_its_score(cislunar, mine, workers):
    forms = ["Plain", "network", "WithGrad", "Locked", "locked", "of_tensor", "session"]
    names = [f"mine:{form}" for form in forms]
    found = scores(cislunar("compare", *names, *QUICK, "--workers", workers).json)
    assert [found[name] for name in names] == pytest.approx([found["mine:Plain"]] * 7, rel=1e-5)
    assert mine.network.training, "its mode is put back"


def test_a_policy_that_samples_repeats_from_the_seed_and_leaves_the_generators_alone(mine):
    flights = []
    for outside_seed in (1, 2):
        np.random.seed(outside_seed)
        flights.append(evaluate(load_policy("mine:Sampling", "halo"), "halo-ops", range(2)))
        assert np.random.random() == np.random.RandomState(outside_seed).random()
    assert np.array_equal(flights[0].delta_v_m_s, flights[1].delta_v_m_s)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("NoState", ["step 1 of seed 0", "return (actions, state)"]),
        ("LateNan", ["step 12 of seed 5", "NaN"]),
        ("Raising", ["step 1 of seed 3", "KeyError: 'lost'", "in act()", "mine.py"]),
    ],
)
def test_a_policy_that_breaks_is_named_and_the_others_are_kept(cislunar, mine, name, words):
    mine.Raising.unlucky = StationKeepingEnv("halo-ops").reset(seed=3)[0][0]
    outcome = cislunar("compare", f"mine:{name}", "lqr", *QUICK, "--workers", 1, "--out", "kept")
    assert outcome.refused(f"mine:{name}", *words)
    kept = json.loads(Path("kept/results.json").read_text())
    assert list(scores(kept)) == ["lqr"] and list(kept["errors"]) == [f"mine:{name}"]
    assert f"mine:{name}" in Path("kept/report.html").read_text()


def test_with_nothing_to_keep_no_folder_is_left(cislunar, mine):
    assert cislunar("compare", "mine:Unbuildable", *QUICK).refused("Unbuildable", "ZeroDivision")
    assert not Path("runs").exists()
