import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from cislunar_env.agents import load_policy
from cislunar_env.baselines import SafetyFilter, SafetyWrapper
from cislunar_env.control import BatchPolicy
from cislunar_env.envs import load_task
from cislunar_env.evaluation.rollout import fly

TASKS = ["halo-ops", "nrho-ops", "halo-ephemeris", "gateway", "halo-faults"]


class Reckless(BatchPolicy):
    def act(self, observations, memory, starts):
        random = memory.setdefault("random", np.random.default_rng(0))
        return random.uniform(-1, 1, (len(observations), 3))


def shorter(name):
    return load_task(name, revolutions=load_task(name).config.revolutions // 3)


@pytest.mark.parametrize("name", TASKS)
def test_behind_it_coasting_and_random_actions_hold_the_orbit(name):
    task = shorter(name)
    for policy in (load_policy("coast", task), Reckless(task)):
        alone, guarded = (fly(p, task, range(12))[0] for p in (policy, SafetyFilter(policy, task)))
        assert guarded.is_success.all() and not alone.is_success.all()
        assert guarded.interventions.sum() > 0 == alone.interventions.sum()


@pytest.mark.parametrize("name", TASKS)
def test_a_good_agent_pays_little_for_it(name):
    agent = load_policy("pretrained", task := shorter(name))
    alone, guarded = (fly(p, task, range(32))[0] for p in (agent, SafetyFilter(agent, task)))
    assert guarded.delta_v_m_s.mean() < 1.08 * alone.delta_v_m_s.mean()
    untouched = guarded.interventions == 0
    assert np.array_equal(guarded.delta_v_m_s[untouched], alone.delta_v_m_s[untouched])


def test_one_can_train_behind_it(cislunar, tiny):
    env = SafetyWrapper(gymnasium.make("cislunar/HaloOps-v0", revolutions=4))
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(env, skip_render_check=True)
    env.reset(seed=0)
    *_, (_, _, _, truncated, info) = (env.step(np.zeros(3)) for _ in range(256))
    assert truncated and info["is_success"] and info["interventions"] > 0
    (run,) = cislunar("train", tiny, "--set", "design.safety_filter=true", "--json").json
    assert "safety filter" in run["method"] and run["validation_success_rate"] == 1


def test_compare_counts_its_interventions(cislunar):
    given = "--task", "gateway", "--episodes", 8, "--workers", 1, "--safety-filter", "--json"
    (row,) = cislunar("compare", "coast", *given).json["policies"]
    assert row["success_rate"]["value"] == 1 and row["interventions"] >= 8
    assert row["burns"]["value"] == row["interventions"] / 8
    assert row["p99_delta_v_m_s_per_year"]["value"] > row["delta_v_m_s_per_year"]["value"]
