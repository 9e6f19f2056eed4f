import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from cislunar_env.evaluation.ranking import entrant
from cislunar_env.reports.names import short_names
from cislunar_env.studies import comparing, leaderboard, trials

SMALL = "leaderboard", "--task", "gateway", "--episodes", 4, "--workers", 1, "--out", "board"
OWN = """
import numpy as np

class Weak:
    method = "<b>mine</b> |\\n[x](y) `z`"

    def __init__(self, task):
        if not task.config.impulsive:
            raise ValueError("it needs impulses")

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full((len(observation), 3), 0.2), None
"""


@pytest.fixture
def no_pictures(monkeypatch):
    """They take most of the time, and the first test draws them all."""
    monkeypatch.setattr("cislunar_env.reports.leaderboard.animation", lambda *given: b"")
    monkeypatch.setattr("cislunar_env.reports.results.report_figures", lambda *given: [])


def scores(board):
    return {row["name"]: row["score_m_s"]["value"] for row in board["tasks"]["gateway"]["policies"]}


@pytest.mark.long
def test_it_continues_after_an_interruption_and_adds_a_users_row(cislunar, monkeypatch):
    flights, evaluate = [], entrant.evaluate

    def counted(*arguments):
        with Path("count").open("a") as file:
            file.write("x")
        if len(Path("count").read_text()) == 4:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(entrant, "evaluate", counted)
    stopped = cislunar(*SMALL, "--no-trials")
    assert stopped.status == 130
    board = cislunar(*SMALL, "--no-trials", "--json").json
    flights.append(len(Path("count").read_text()))
    Path("own_board.py").write_text(OWN)
    next(Path("board/flights").iterdir()).write_bytes(b"damaged")
    larger = cislunar(*SMALL, "own_board:Weak", "--no-trials", "--json").json
    flights.append(len(Path("count").read_text()))
    assert flights == [len(scores(board)) + 1, len(scores(board)) + 3]
    assert scores(board).items() < scores(larger).items()
    assert {"x-axis-crossing", "mpc", "lqg", "pretrained"} < set(scores(board))
    alone = cislunar("compare", "mpc", *SMALL[1:-2], "--json").json
    assert alone["policies"][0]["score_m_s"]["value"] == scores(board)["mpc"]
    page = Path("board/leaderboard.md").read_text()
    assert f"{scores(board)['mpc']:.3f}" in page
    assert r"&lt;b&gt;mine&lt;/b&gt; \| [x\](y) \`z\`" in page
    assert json.loads(Path("board/leaderboard.json").read_text()) == larger
    with Image.open("board/episode.gif") as animation:
        assert animation.n_frames > 20
    assert cislunar(*SMALL, "--seed", 9).refused("4 episodes from seed 0")


def test_a_policy_joins_only_the_tasks_that_it_can_fly(cislunar):
    Path("own_fit.py").write_text(OWN)
    with pytest.warns(UserWarning, match="left out of halo: .*it needs impulses"):
        board = leaderboard.Leaderboard.of(["own_fit:Weak"], ["halo", "gateway"], 0, 4, None)
    assert ["own_fit:Weak" in contest.names for contest in board.contests] == [False, True]
    assert cislunar("leaderboard", "own_fit:Weak", "--task", "halo").refused("needs impulses")
    assert cislunar("leaderboard", "--task", "mars").refused("mars")
    assert cislunar("leaderboard", "--out", ".").refused("never overwritten")
    assert not Path("runs").exists()


@pytest.mark.long
def test_the_trials_fill_their_tables(cislunar, monkeypatch, no_pictures):
    weak = trials.Trial("robustness", "gateway", "weak", {"thrust_scale": 0.9}, ["lqg"])
    monkeypatch.setattr(leaderboard, "every_trial", lambda: [weak, *trials.every_trial()])
    changed, guarded = cislunar(*SMALL, "--json").json["trials"]
    expected = cislunar("compare", "lqg", *SMALL[1:-2], "--set", "thrust_scale=0.9", "--json").json
    cost_m_s = expected["policies"][0]["delta_v_m_s"]["value"]
    assert changed["policies"]["lqg"]["delta_v_m_s"] == pytest.approx(cost_m_s)
    assert guarded["policies"]["random"]["interventions"] > 10
    assert (
        f"| gateway, weak | {cost_m_s:.2f} (100.0%) |" in Path("board/leaderboard.md").read_text()
    )


@pytest.mark.long
def test_a_further_task_joins_those_in_the_folder(cislunar, monkeypatch, no_pictures):
    monkeypatch.setattr(comparing, "_default_policies", lambda task: ["floquet-lqr", "pretrained"])
    given = "--episodes", 2, "--no-trials", "--workers", 1, "--out", "board", "--json"
    first = cislunar("leaderboard", "--task", "gateway", *given).json
    both = cislunar("leaderboard", "--task", "halo-recovery", *given).json
    assert list(both["tasks"]) == ["gateway", "halo-recovery"]
    assert both["tasks"]["gateway"] == first["tasks"]["gateway"]
    assert "two initial guesses agree in 2 of 2" in Path("board/leaderboard.md").read_text()
    assert {"by-distance.png", "return-paths.png"} < {
        p.name for p in Path("board/halo-recovery").iterdir()
    }


def test_runs_get_the_shortest_names_that_tell_them_apart():
    expected = {
        "mpc": "mpc",
        "runs/benchmark-halo-ppo-seed0": "benchmark-halo-ppo-seed0",
        "runs/halo-ppo/seed1": "halo-ppo/seed1",
        "runs/a/best/policy.safetensors": "a/best",
        "runs/b/best": "b/best",
        "tunings/mpc.toml": "tunings/mpc",
        "./mpc": "./mpc",
    }
    assert short_names(list(expected)) == expected


@pytest.mark.long
def test_an_edited_policy_is_flown_again_unless_the_user_vouches_for_it(
    cislunar, monkeypatch, no_pictures
):
    """The edit leaves the first episode alone."""
    late = "np.full((len(observation), 3), 0.2)"
    edited = "np.full((len(observation), 3), float(os.environ['PUSH']) * (len(observation) > 1))"
    Path("own_edit.py").write_text("import os" + OWN.replace(late, edited))
    found = []
    for push, flags in (("0.2", []), ("0.4", []), ("0.2", ["--resume"])):
        monkeypatch.setenv("PUSH", push)
        board = cislunar(*SMALL, "own_edit:Weak", "--no-trials", "--json", *flags).json
        found.append(scores(board)["own_edit:Weak"])
    assert found[0] != found[1] == found[2]


def test_the_leaders_fly_on_and_each_pair_uses_the_episodes_that_both_flew(cislunar, no_pictures):
    Path("own_track.py").write_text(
        OWN.replace("    method =", '    track = "estimate"\n    method =')
    )
    more = "own_track:Weak", "--no-trials", "--leader-episodes", 12, "--json"
    summary = cislunar(*SMALL, *more).json["tasks"]["gateway"]
    rows = {row["name"]: row for row in summary["policies"]}
    assert [rows[name]["episodes"] for name in ("mpc", "lqr", "coast")] == [12, 4, 4]
    for pair in summary["pairs"]:
        assert pair["episodes"] == min(rows[pair[k]]["episodes"] for k in ("first", "second"))
    alone = cislunar(
        "compare", "mpc", "--task", "gateway", "--episodes", 12, *SMALL[5:7], "--json"
    ).json
    assert alone["policies"][0]["score_m_s"] == pytest.approx(rows["mpc"]["score_m_s"], rel=1e-5)
    tracks = {name: rows[name]["track"] for name in ("own_track:Weak", "mpc", "coast")}
    assert tracks == {"own_track:Weak": "estimate", "mpc": "model", "coast": "observation"}


def test_the_manuals_leaderboard_flew_the_seeds_of_the_shipped_policies():
    """After any retuning, regenerate it: `cislunar leaderboard --seed published`."""
    page = " ".join((Path(__file__).parents[2] / "docs/leaderboard.md").read_text().split())
    for task in leaderboard.TASKS:
        assert f"flew seeds {leaderboard.published_seed(task)} to" in page


def test_any_retuning_draws_new_seeds(monkeypatch):
    before, read = leaderboard.published_seed(), leaderboard.read_toml
    monkeypatch.setattr(leaderboard, "SHIPPED_AGENTS", leaderboard.SHIPPED_AGENTS[1:])
    fewer_agents = leaderboard.published_seed()
    monkeypatch.setattr(leaderboard, "read_toml", lambda path: read(path) | {"far_radius": 0.51})
    seeds = sorted([0, before, fewer_agents, leaderboard.published_seed()])
    assert min(b - a for a, b in itertools.pairwise(seeds)) > leaderboard.LEADER_EPISODES


def page_tables(folder):
    """Each table of the page by its title: its note, and its rows as dicts by column."""
    tables = {}
    for section in Path(folder, "leaderboard.md").read_text().split("\n## ")[1:]:
        title, note, grid = section.strip().split("\n\n")
        header, _, *rows = (
            [c.strip() for c in line.split("|")[1:-1]] for line in grid.splitlines()
        )
        tables[title] = note, [dict(zip(header, row, strict=True)) for row in rows]
    return tables


def assert_arithmetic_holds(tables):
    """To the digits that are printed."""
    rankings = [(note, rows) for note, rows in tables.values() if "Gap" in rows[0]]
    assert any(
        "Over floor" not in rows[0] and "Over optimum" not in rows[0] for _, rows in rankings
    )
    for note, rows in rankings:
        scores_m_s = [float(row["Score"].split()[0]) for row in rows]
        gaps_m_s = [float(row["Gap"].split()[0]) for row in rows[1:]]
        assert gaps_m_s == pytest.approx(np.diff(scores_m_s).tolist(), abs=0.0016)
        if limit := re.search(r"The (optimum|floor) is ([\d.]+)", note):
            ratios = [float(row[f"Over {limit[1]}"]) for row in rows]
            expected = np.divide(scores_m_s, float(limit[2]))
            # The score and the limit are rounded to three places, and the ratio to two.
            rounding = 0.0005 * (1 + expected) / float(limit[2]) + 0.005
            assert (np.abs(ratios - expected) <= rounding).all()


def test_a_reader_can_redo_the_arithmetic_of_the_manuals_leaderboard():
    assert_arithmetic_holds(page_tables(Path(__file__).parents[2] / "docs"))


@pytest.mark.long
def test_a_users_page_has_its_own_command_its_runs_mean_and_sound_arithmetic(
    cislunar, tiny, no_pictures
):
    training = "--task", "gateway", "--seeds", 2, "--steps", 256, "--workers", 1
    assert cislunar("train", tiny, *training, "--out", "my runs").status == 0
    options = "--task gateway --seed 7 --episodes 4 --leader-episodes 12 --no-trials"
    where = "--workers", 1, "--out", "board", "--json"
    board = cislunar("leaderboard", "my runs", *options.split(), *where).json
    assert (
        f"\ncislunar leaderboard 'my runs' {options}\n" in Path("board/leaderboard.md").read_text()
    )
    assert_arithmetic_holds(tables := page_tables("board"))
    (recipe,) = board["tasks"]["gateway"]["recipes"]
    (row,) = tables["gateway, across training seeds"][1]
    assert row["score m/s"] == f"{recipe['ranking_score_m_s']['value']:.3f}"


@pytest.mark.long
def test_a_second_policy_joins_the_rows_of_the_first(cislunar, no_pictures):
    for name in ("one", "two"):
        Path(f"{name}.py").write_text(OWN)
        board = cislunar(*SMALL, f"{name}:Weak", "--no-trials", "--json").json
    assert {"one:Weak", "two:Weak"} <= scores(board).keys()
