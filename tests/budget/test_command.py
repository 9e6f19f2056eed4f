"""`cislunar budget`, and the other things that a mission's review asks for."""

import csv
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from oem import OrbitEphemerisMessage

from cislunar_env import InputError
from cislunar_env.agents import load_policy
from cislunar_env.baselines import MPC
from cislunar_env.budget import outages, uncontrolled
from cislunar_env.envs import load_task
from cislunar_env.envs.core import Core
from cislunar_env.evaluation import evaluate
from cislunar_env.evaluation.rollout import fly_for

pytestmark = pytest.mark.filterwarnings("ignore:.*is flown as")
CRAFT = "--set", "mass_kg=180", "--set", "specific_impulse_s=1400"
SHORT = "--task", "halo-ops", "--set", "revolutions=3", "--episodes", 12, "--workers", 1


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(outages, "LENGTHS_DAYS", (1, 20))
    monkeypatch.setattr(outages, "EPISODES", 16)
    monkeypatch.setattr(uncontrolled, "EPISODES", 16)


def test_the_page_gives_the_missions_cost_and_its_trades(cislunar, brief):
    varied = "--vary", "navigation_position_km=1,3", "--vary", "name=a,<b>"
    found = cislunar("budget", *SHORT, *CRAFT, *varied, "--out", "out", "--json").json
    assert found == json.loads(Path("out/budget.json").read_text())
    task = load_task("halo-ops", revolutions=3)
    flown_m_s = evaluate(load_policy("lqg", task), task, range(12)).delta_v_m_s
    assert found["delta_v_m_s"]["value"] == pytest.approx(flown_m_s.mean())
    rocket_kg = 180 * (1 - np.exp(-flown_m_s / 1400 / 9.80665))
    assert found["propellant_kg"]["value"] == pytest.approx(rocket_kg.mean())
    told = load_task(task, navigation_position_km=3)
    same, _, worse, _ = found["trades"]
    assert same["difference_m_s"]["value"] == 0
    assert worse["settings"] == {"navigation_position_km": 3, "name": "a"}
    told_m_s = evaluate(load_policy("lqg", told), told, range(12)).delta_v_m_s
    assert worse["delta_v_m_s"]["value"] == pytest.approx(told_m_s.mean())
    assert [row["return_rate"]["value"] > 0.9 for row in found["outages"]] == [True, False]
    assert found["longest_outage_days"] == 1 and found["eclipses"] == []
    page = Path("out/budget.html").read_text()
    assert "&lt;b&gt;" in page and "<b>" not in page
    assert all(words in page for words in ("(too few)", "was not tuned again", "has no dates"))


def test_a_percentile_of_survivors_says_so(cislunar, brief):
    done = cislunar("budget", "lqr", *SHORT, "--set", "corridor_km=55", "--out", "out")
    endings = json.loads(Path("out/budget.json").read_text())["endings"]
    assert 0 < endings["corridor"] < 12
    said = " ".join(done.out.split())
    assert "survivors)" in said and f"{endings['corridor']} left the corridor" in said


@pytest.mark.long
def test_it_continues_after_an_interruption(cislunar, brief, monkeypatch):
    def interrupt(*given):
        raise KeyboardInterrupt

    command = "budget", *SHORT, "--out", "out", "--json"
    with monkeypatch.context() as patch:
        patch.setattr("cislunar_env.budget.study.margins", interrupt)
        assert "run it again to continue" in cislunar(*command).err
    for flying in ("evaluate", "fly_for"):
        monkeypatch.setattr(f"cislunar_env.evaluation.ranking.entrant.{flying}", interrupt)
    assert cislunar(*command).json["success_rate"]["value"] == 1


@pytest.mark.long
def test_on_real_dates_it_lists_the_eclipses(cislunar, brief):
    found = cislunar("budget", "--task", "gateway", "--episodes", 8, "--workers", 2, "--json").json
    assert found["policy"] == "x-axis-crossing" and found["margins"] is None
    assert {event["body"] for event in found["eclipses"]} == {"moon"}
    assert (
        found["uncontrolled"]["impact_rate"]["high"] > found["uncontrolled"]["impact_rate"]["low"]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--vary", "corridor_km"], "KEY=A,B,C"),
        (["--vary", "corridor_km=200,200"], "twice"),
        (["--vary", "corridor=200,300"], "corridor"),
        (["--vary", "corridor_km=200,-1"], "corridor_km"),
        (["--vary", "name=a", "--vary", "revolutions=1", "--vary", "z_th_km=0"], "at most 2"),
        (["--retune"], "--retune needs --vary"),
        (["--safe-side-km", 5], "name the policy mpc"),
    ],
)
def test_a_mistake_is_refused_before_anything_flies(cislunar, options, cause):
    assert cislunar("budget", *SHORT, *options).refused(cause)
    assert not list(Path().rglob("*.json"))


def test_impacts_after_a_loss_of_control_agree_with_scipy(scipy_flow):
    task = load_task(
        "halo", orbit={"family": "L2-halo-north", "amplitude_km": 5000.0}, random_phase=True
    )
    (core := Core(task, 48)).reset(range(48))
    has_hit = uncontrolled.hit_within_a_year(task, core.episodes)
    assert 0.1 < has_hit.mean() < 0.5
    core.widen(np.inf)
    while not (struck := core.episodes["failed"]).any():  # up to the first impact of all
        before = core.episodes.copy()
        core.step(np.zeros((48, 3)))
    state, step, radii = before["state"][struck.argmax()], task.model.durations[0] / 50, []
    for _ in range(50):
        state = scipy_flow(task.system, state, 0, step)
        radii.append(np.linalg.norm(state[:3] - [1 - task.system.mass_ratio, 0, 0]))
    assert has_hit[struck].all() and min(radii) * task.system.length_unit_km < 1750


def test_on_the_safe_side_a_loss_of_control_leads_away_from_the_moon_at_a_price():
    task, outward, costs_m_s = load_task("halo-ops", revolutions=6), [], []
    for policy in (MPC(task), MPC(task, safe_side_km=15)):
        last = fly_for(policy, task, range(24), 200 + 7 * np.arange(24), None).episodes
        assert not last["failed"].any()
        deviations = last["state"] - task.model.states[last["node"]]
        later = task.model.fly(last["node"], deviations, steps=128)
        later += task.model.states[task.model.ahead(last["node"], 128)]
        outward.append(np.mean(np.linalg.norm(later[:, :3] - [0.988, 0, 0], axis=1) > 0.25))
        costs_m_s.append(last["delta_v_m_s"].mean())
    assert outward[0] < 0.75 < 0.95 < outward[1] and costs_m_s[1] > costs_m_s[0]
    with pytest.raises(InputError, match="changes side"):
        MPC("nrho-ops", safe_side_km=5)


def test_a_plan_lists_each_manoeuvre(cislunar):
    assert (
        cislunar("export", "floquet-lqr", "--task", "capstone-like", "--out", "plan.csv").status
        == 0
    )
    rows = list(csv.DictReader(Path("plan.csv").read_text().splitlines()))
    task = load_task("capstone-like")
    flown, craft = evaluate(load_policy("floquet-lqr", task), task, [0]), task.config.spacecraft

    def column(*names):
        return np.array([[float(row[name]) for name in names] for row in rows])

    sizes_m_s = column("delta_v_m_s")[:, 0]
    assert len(rows) == flown.burns[0] and sizes_m_s.sum() == pytest.approx(flown.delta_v_m_s[0])
    for frame in ("", "icrf_"):
        vectors = column(*(f"delta_v_{frame}{axis}_m_s" for axis in "xyz"))
        assert np.linalg.norm(vectors, axis=1) == pytest.approx(sizes_m_s)
    assert column("propellant_kg").sum() == pytest.approx(craft.propellant_kg(sizes_m_s.sum()))
    assert column("duration_s")[:, 0] == pytest.approx(sizes_m_s * 25 / 1.0)
    assert [row["epoch_utc"] for row in rows] == sorted(row["epoch_utc"] for row in rows)
    assert cislunar("export", "--out", "other.csv").refused("name the policy")


@pytest.mark.long
def test_an_exported_trajectory_stops_at_an_impact(cislunar):
    Path("wild.toml").write_text(
        'orbit = "NRHO"\nrevolutions = 6\nsteps_per_revolution = 1\ncorridor_km = 1e6\n'
        'deviation_norm = "position"\ninsertion_velocity_m_s = 20.0\nactuator = "impulse"\n'
        '[ephemeris]\nepoch = "2027-01-07T15:30:59.539Z"\n'
    )
    flown = evaluate(load_policy("coast", "wild.toml"), "wild.toml", range(32))
    seed = flown.seed[flown.ending == "impact"][0]
    done = cislunar("export", "coast", "--task", "wild.toml", "--seed", seed, "--out", "hit.oem")
    assert "hit the Moon" in done.err and "hit the Moon" in Path("hit.oem").read_text()
    radii_km = [
        np.linalg.norm(own.position) for own in OrbitEphemerisMessage.open("hit.oem").states
    ]
    assert radii_km[-1] == pytest.approx(min(radii_km)) == pytest.approx(1737.1, abs=5)


@pytest.mark.long
def test_a_written_task_is_short_and_grouped_and_keeps_its_reference_beside_it(cislunar):
    dates = (
        "--epoch",
        "2027-03-01",
        "--days",
        60,
        "--conditions",
        "capstone-like",
        "--moon-degree",
        2,
    )
    assert cislunar("orbit", "NRHO", *dates, "--write-task", "mine.toml").status == 0
    text = Path("mine.toml").read_text()
    tables = [key for key, value in tomllib.loads(text).items() if isinstance(value, dict)]
    assert tables[0] == "spacecraft" and len(text.splitlines()) < 100
    assert "mass_kg = 25.0  # The mass." in text
    assert len(load_task("mine.toml").config.ephemeris.nodes) > 20
    Path("mine-reference.csv").write_text("1,2\n")
    with pytest.raises(InputError, match=r"line 1 of mine-reference\.csv"):
        load_task("mine.toml")
    Path("mine-reference.csv").unlink()
    with pytest.raises(InputError, match="keep both together"):
        load_task("mine.toml")
