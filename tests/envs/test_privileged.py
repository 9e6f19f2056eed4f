"""What a critic may see, and an observation with nothing from the Floquet modes."""

import numpy as np
import pytest

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.envs import (
    StationKeepingEnv,
    StationKeepingVecEnv,
    StationKeepingVectorEnv,
    load_task,
)
from cislunar_env.envs.supervision import Supervisor, supervised
from cislunar_env.evaluation import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:.*is flown as")
ACTIONS = np.random.default_rng(0).uniform(-0.5, 0.5, (12, 4, 3))


def test_both_batches_report_the_true_state_of_the_single_environment():
    task = load_task("halo-faults")
    single, batch = StationKeepingEnv(task), StationKeepingVectorEnv(4, task, privileged=True)
    (for_sb3 := StationKeepingVecEnv(task, 4, privileged=True)).seed(0)
    for_sb3.reset()
    truths = [(single.reset(seed=2)[1], batch.reset(seed=0)[1], for_sb3.reset_infos[2])]
    for actions in ACTIONS:
        truths.append(
            (single.step(actions[2])[4], batch.step(actions)[4], for_sb3.step(actions)[3][2])
        )
    for alone, together, own in truths:
        assert (alone["state"] == together["state"][2]).all() and together["_state"].all()
        assert (alone["state"] == own["state"]).all()


def test_it_reports_the_drawn_thruster_and_orbit():
    task = load_task("halo-family", split="test", thrust_scale_error=0.1, thrust_magnitude_error=0)
    envs = StationKeepingVectorEnv(4, task, privileged=True)
    _, info = envs.reset(seed=0)
    rewards = envs.step(np.tile([1.0, 0, 0], (4, 1)))[1]
    assert -rewards == pytest.approx(info["thrust_gain"] * 1e-5 * task.step_days * 86400, rel=0.01)
    assert (info["orbit"] == evaluate(load_policy("coast", task), task, range(4)).orbit).all()


def test_at_a_restart_the_truth_of_each_observation_goes_with_it():
    task = load_task("halo", revolutions=1 / 64, insertion_position_km=10)
    envs = StationKeepingVectorEnv(4, task, autoreset_mode="SameStep", privileged=True)
    envs.reset(seed=0)
    observations, *_, info = envs.step(ACTIONS[0])
    assert info["deviation"] == pytest.approx(observations[:, :6], rel=1e-6)
    assert info["final_info"]["deviation"] == pytest.approx(
        np.stack(info["final_obs"])[:, :6], 1e-6
    )


def test_it_is_off_by_default_and_refused_in_the_division_plain(halo):
    envs = StationKeepingVectorEnv(4, halo)
    assert envs.reset(seed=0)[1] == envs.step(ACTIONS[0])[4] == {}
    with supervised(Supervisor(halo, 10, 0, ())), pytest.raises(InputError, match="privileged"):
        StationKeepingVectorEnv(4, halo, privileged=True)


@pytest.mark.parametrize("name", ["halo", "gateway", "halo-recovery", "halo-family"])
def test_without_floquet_features_only_those_entries_change_and_baselines_fly_alike(name):
    changes = {"revolutions": 3} | ({"split": "train"} if name == "halo-family" else {})
    whole, blanked = (load_task(name, floquet_features=on, **changes) for on in (True, False))
    seen = [StationKeepingVectorEnv(4, task).reset(seed=0)[0] for task in (whole, blanked)]
    expected, parts = seen[0].copy(), whole.observation_parts
    for part in ("modes", "unstable", "push"):
        expected[:, parts[part]] = 0
    if "orbit" in parts:
        expected[:, -2:] = 0
    assert (seen[1] == expected).all() and (seen[0] != expected).any()
    costs = [evaluate(load_policy("lqg", t), t, range(3)).delta_v_m_s for t in (whole, blanked)]
    assert (costs[0] == costs[1]).all()


def test_an_agent_that_reads_the_modes_is_refused_without_them():
    with pytest.raises(InputError, match="floquet_features"):
        load_policy("ppo", load_task("halo", floquet_features=False))
