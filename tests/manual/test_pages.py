"""The manual agrees with the code and with its own leaderboard, and its links lead somewhere."""

import collections
import re

import typer

from cislunar_env import __version__
from cislunar_env.cli._app import app
from cislunar_env.reports.findings import paired, verdict
from cislunar_env.suite import published_leaderboard, published_results
from docs.tools.reference import generated_files

from .pages import PAGES, ROOT, blocks, shell_arguments

COMMANDS = typer.main.get_command(app).commands


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def table_after(title, text):
    """The rows of the first table that follows a heading, each as a dict by column."""
    lines = re.search(rf"{title}\n.*?((?:^\|[^\n]*\n)+)", text, re.DOTALL | re.MULTILINE)[1]
    header, _, *rows = ([c.strip() for c in line.split("|")[1:-1]] for line in lines.splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_the_generated_pages_and_notebooks_are_current():
    stale = [
        path.name
        for path, text in generated_files().items()
        if not path.exists() or path.read_text(encoding="utf-8") != text
    ]
    assert stale == [], "run `make reference`"


def test_the_links_lead_somewhere_in_the_repository_too():
    for page in PAGES:
        links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
        for target, anchor in links:
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
                assert anchor in anchors, f"{page.name}: {target}#{anchor}"


def options_of(command):
    parameters = COMMANDS[command].params
    return {flag for p in parameters for flag in (*p.opts, *p.secondary_opts)}


def test_every_command_in_the_manual_has_the_options_that_it_is_given():
    code = "".join(b for page in PAGES for kind in ("sh", "console") for b in blocks(page, kind))
    lines = re.findall(r"^cislunar .*", code, re.MULTILINE)
    assert len(lines) > 20
    for command, *words in map(shell_arguments, lines):
        assert {word for word in words if word.startswith("--")} <= options_of(command)


def test_every_command_can_print_json_as_the_manual_says():
    assert [command for command in COMMANDS if "--json" not in options_of(command)] == []


def test_the_readme_counts_the_leaderboards_verdicts():
    board = text_of("docs/leaderboard.md")
    assert f"in release {__version__}" in " ".join(board.split())
    duels = table_after("## The agent against the best classical policy", board)
    verdicts = collections.defaultdict(list)
    for row in duels:
        verdicts[row["Policies"]].append(row["Result"])
    for row in table_after("## The other learners against classical control", board):
        for duel, cell in row.items():
            verdicts[duel].append(cell.partition(":")[0])
    claims = table_after("## What we found", text_of("README.md"))
    assert len(claims) == 6
    for claim in claims:
        agent, rival = (re.search(r"`(.*)`", claim[key])[1] for key in ("Agent", "Against"))
        found = verdicts[f"{agent} minus {rival}"]
        counts = [str(found.count(verdict)) for verdict in ("win", "tie", "loss")]
        assert [claim[key] for key in ("Wins", "Ties", "Losses")] == counts


def margins_over_the_mpc(agent, tasks):
    """By verdict, each difference of scores as a whole percentage of the MPC's."""
    margins = collections.defaultdict(list)
    for summary in map(published_leaderboard()["tasks"].get, tasks):
        pair = paired(summary, agent, "mpc")
        mpc = next(row for row in summary["policies"] if row["name"] == "mpc")
        share = pair["difference_m_s"]["value"] / mpc["score_m_s"]["value"]
        margins[verdict(pair)].append(round(100 * abs(share)))
    return margins


def test_the_readmes_headline_is_that_of_the_published_data():
    readme = " ".join(text_of("README.md").split())
    words = ["no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten"]
    suite_tasks = [task["name"] for task in published_results()[0]["tasks"]]
    learner = margins_over_the_mpc("learned-model", suite_tasks)
    assert (
        f"on {words[len(learner['tie'])]} of the {words[len(suite_tasks)]} tasks in our suite, and "
        f"scores {min(learner['loss'])} to {max(learner['loss'])}% worse on the others"
    ) in readme
    every_task = published_leaderboard()["tasks"]
    wins = margins_over_the_mpc("pretrained", every_task)["win"]
    assert (
        f"on {words[len(wins)]} tasks of {words[len(every_task)]}, by {min(wins)} to {max(wins)}%"
    ) in readme
    entries = [entry for results in published_results() for entry in results["algorithms"]]
    first, *others = sorted(entries, key=lambda entry: -entry["efficiency"]["value"])
    assert first["name"] == "learned-model"
    assert all(other["efficiency"]["high"] < first["efficiency"]["low"] for other in others)


def test_the_pictures_stay_small():
    pictures = [path for path in ROOT.glob("docs/**/*") if path.suffix in (".png", ".gif")]
    assert sum(path.stat().st_size for path in pictures) < 3e6
