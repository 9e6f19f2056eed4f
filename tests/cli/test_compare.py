import csv
import json
import re
from pathlib import Path

import numpy as np
import pytest

from cislunar_env.cli._brief import against_reference

QUICK = ("--episodes", 8, "--workers", 1)


def rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_with_no_policies_it_ranks_the_baselines_and_shipped_agents(cislunar):
    summary = cislunar("compare", *QUICK, "--json").json
    ranks = {row["name"]: row["rank"] for row in summary["policies"]}
    assert set(ranks) == {"coast", "lqr", "floquet-lqr", "tuned-lqr", "ppo", "pretrained"}
    assert (ranks["pretrained"], ranks["coast"]) == (1, 6)
    folder = Path("runs/compare-halo")
    assert json.loads((folder / "results.json").read_text()) == summary
    best, episodes = (
        summary["policies"][0],
        [r for r in rows(folder / "episodes.csv") if r["policy"] == "pretrained"],
    )
    cost, optimum = (
        np.mean([float(row[key]) for row in episodes]) for key in ("delta_v_m_s", "optimum_m_s")
    )
    assert (best["delta_v_m_s"]["value"], best["times_optimum"]["value"]) == pytest.approx(
        (cost, cost / optimum)
    )
    assert best["score_m_s"]["value"] == pytest.approx(
        np.mean([float(r["score_m_s"]) for r in episodes])
    )
    assert len(summary["pairs"]) == 15 and summary["failure_charge_m_s"] == 20
    assert cislunar("show", folder, "--json").json == summary
    assert best["delta_v_m_s_per_year"]["value"] == pytest.approx(cost * 365.25 / 139.256, rel=1e-4)
    page = (folder / "report.html").read_text()
    assert page.count("data:image/png;base64,") == 5 and "Paired differences" in page
    unfolded = page.partition("<details>")[0]
    assert f"{best['name']} ranks first" in unfolded
    assert unfolded.count("<img") == 1 and "<table" not in unfolded
    worst = max(episodes, key=lambda row: float(row["score_m_s"]))
    assert f"seed {worst['seed']}, held" in page
    for row in summary["policies"]:
        assert sum(row["score_parts_m_s"].values()) == pytest.approx(row["score_m_s"]["value"])
    assert not re.search(r'(src|href)="(?!data:)', page)


def test_it_prints_one_narrow_table_unless_it_is_asked_for_the_details(cislunar):
    printed = cislunar("compare", *QUICK).out
    lines = printed.splitlines()
    assert len(lines) <= 20 and max(map(len, lines)) <= 100
    assert printed.count("score m/s") == 1 and "pretrained ranks first" in printed
    for row in json.loads(Path("runs/compare-halo/results.json").read_text())["policies"]:
        (line,) = (line for line in lines if line.split()[1:3] == [row["name"], row["track"]])
        assert f"{row['score_m_s']['value']:.3f} [" in line
        assert f" {100 * row['success_rate']['value']:.1f} " in line


@pytest.mark.parametrize(
    ("agent", "words"), [("ppo", "beats"), ("lqr", "ties with"), ("coast", "loses to")]
)
def test_the_benchmarks_verdict_is_what_the_interval_supports(cislunar, agent, words):
    arguments = "--episodes", 48, "--workers", 1, "--no-optimum"
    summary = cislunar("compare", agent, "floquet-lqr", *arguments, "--json").json
    assert f"{words} the paper's LQR" in against_reference(summary, agent)


def test_a_noisy_task_shows_a_floor_for_an_optimum_and_takes_overrides(cislunar):
    arguments = ("compare", "floquet-lqr", "--task", "halo-ops", "--set", "revolutions=2", *QUICK)
    printed = cislunar(*arguments, "--details").out
    assert "optimum" not in printed and "halo-ops, revolutions=2.0: 8 episodes" in printed
    assert "x floor" in printed and "peak km at step ends" in printed
    usual, worse = (
        cislunar(*arguments, "--set", f"navigation_velocity_m_s={size}", "--json").json
        for size in (0.01, 0.05)
    )
    assert (
        worse["policies"][0]["delta_v_m_s"]["value"]
        > 1.5 * usual["policies"][0]["delta_v_m_s"]["value"]
    )
    assert 0 < usual["floor_m_s"]["value"] < worse["floor_m_s"]["value"]
    assert sorted(path.name for path in Path("runs").iterdir()) == [
        "compare-halo-ops",
        "compare-halo-ops-2",
        "compare-halo-ops-3",
    ]


@pytest.mark.long
def test_a_users_function_and_class_enter_and_worker_processes_change_nothing(cislunar):
    Path("my_rules.py").write_text(
        "import numpy as np\n"
        "def damp(craft):\n"
        "    return -4e-11 * craft.position_error_m - 1e-5 * craft.velocity_error_m_s\n"
        "class Idle:\n"
        "    def __init__(self, task): pass\n"
        "    def predict(self, seen, state=None, episode_start=None, deterministic=True):\n"
        "        return np.zeros((len(seen), 3)), None\n"
    )
    arguments = (
        "compare",
        "my_rules:damp",
        "my_rules:Idle",
        "--episodes",
        40,
        "--set",
        "revolutions=3",
        "--no-optimum",
    )
    here, there = (cislunar(*arguments, "--workers", n, "--out", n, "--json").json for n in (1, 2))
    assert rows("1/episodes.csv") == rows("2/episodes.csv")
    assert [row["name"] for row in here["policies"]] == ["my_rules:damp", "my_rules:Idle"]
    assert there["policies"][0]["paired_episodes"] > 30


def test_a_random_seed_is_fresh_recorded_and_repeatable(cislunar):
    arguments = ("compare", "lqr", "--set", "revolutions=3", "--no-optimum", *QUICK, "--json")
    first, second = (cislunar(*arguments, "--seed", "random").json for _ in range(2))
    assert first["random_seed"] and first["first_seed"] != second["first_seed"]
    again = cislunar(*arguments, "--seed", first["first_seed"]).json
    assert again["policies"][0]["score_m_s"] == first["policies"][0]["score_m_s"]
    assert not again["random_seed"]


def test_users_text_stays_text(cislunar):
    name = "=<b>[red]$x_$.toml"
    Path(name).write_text("[weights]\nalpha = 1.0\n")
    Path("task.toml").write_text(
        'name = "<script>../$\\\\bad$[/x]"\norbit = "C1"\nrevolutions = 3\n'
    )
    outcome = cislunar("compare", name, "--task", "task.toml", *QUICK, "--no-optimum")
    assert name in outcome.out and "[/x]" in outcome.out
    (folder,) = Path("runs").iterdir()
    assert rows(folder / "episodes.csv")[0]["policy"] == f"'{name}"
    page = (folder / "report.html").read_text()
    assert "&lt;script&gt;" in page and "<script>" not in page and "<b>" not in page


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["compare", "lqrr"], "did you mean 'lqr'"),
        (["compare", "--task", "hallo"], "did you mean 'halo'"),
        (["compare", "--set", "z_th=5"], "did you mean 'z_th_km'"),
        (["compare", "--set", "z_th_km"], "KEY=VALUE"),
        (["compare", "--set", "shaping=1"], "training aid"),
        (["compare", "--episodes", "0"], "--episodes"),
        (["compare", "--seed", 2**40], "kept for tuning"),
        (["compare", "--seed", "-1"], "or the word random"),
        (["show", "nowhere"], "cannot read"),
        (["compare", "."], "not a run folder"),
        (["compare", "--nope"], "--nope"),
        (["train", "pppo"], "did you mean 'ppo'"),
        (["train", "--seeds", "a,b"], "--seeds takes"),
        (["train", "--set", "env.shaping=-1"], "negative"),
        (["train", "--resume", "nowhere"], "not a run folder"),
        (["orbit", "missing.csv"], "cannot read"),
        (["orbit"], "name an orbit"),
        (["speed", "--only", "thread"], "did you mean 'threads'"),
        (["frobnicate"], "frobnicate"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing_behind(cislunar, arguments, cause):
    outcome = cislunar(*arguments)
    assert outcome.refused(cause) and outcome.err.count("\n") == 1
    assert not list(Path().iterdir())


@pytest.mark.parametrize("command", ["compare", "train", "benchmark", "reproduce"])
def test_an_existing_folder_is_never_overwritten(cislunar, command):
    Path("mine").mkdir()
    Path("mine/results.json").write_text("precious")
    assert cislunar(command, "--out", "mine").refused("already exists")
    assert [path.read_text() for path in Path("mine").iterdir()] == ["precious"]


def test_a_biased_thruster_alone_gets_a_filter_and_a_limit(cislunar):
    changes = "--set", "thrust_scale_error=0.05", "--set", "revolutions=4"
    summary = cislunar("compare", "mpc", "ppo", *changes, *QUICK, "--json").json
    rows = {row["name"]: row for row in summary["policies"]}
    assert "Kalman filter" in rows["mpc"]["method"]
    assert 0 < summary["optimum_m_s"]["value"] < rows["mpc"]["score_m_s"]["value"]
    assert (rows["mpc"]["classical"], rows["ppo"]["classical"]) == (True, False)
