"""The leaderboard as the manual shows it: a page of tables, a picture and an animation."""

import dataclasses
import textwrap
from typing import Any

from cislunar_env._manifest import ROLES
from cislunar_env.control import TRACKS
from cislunar_env.evaluation.ranking.comparison import Comparison
from cislunar_env.reports._animation import animation
from cislunar_env.reports._overview import overview_figure
from cislunar_env.reports.episode_sets import on_leaders_episodes, on_shared_episodes
from cislunar_env.reports.findings import agent_against_rival, best_of_each_track, paired, verdict
from cislunar_env.reports.names import relabelled, short_names
from cislunar_env.reports.plots import png
from cislunar_env.reports.tables import (
    Table,
    across_seeds_table,
    as_markdown,
    difference_table,
    gap_cells,
    limit_name,
    one_line_interval,
    optimum_caveats,
    orbit_kinds_table,
    percentile_cell,
    ranking_caveats,
    ranking_tables,
    with_interval,
)

_COLUMNS = (
    "Each task's first table ranks the policies by their score, which is a mean over the episodes "
    "that all of them flew. The gap is a policy's paired difference from the one above it, and the "
    "sign = marks a policy that cannot be told from that one. The optimum or the floor is the "
    "least possible cost of the same episodes. The columns from delta-v on count only the "
    "successful episodes, and the percentile is that of the delta-v a year. If the leaders flew "
    "more episodes, they have a second table. Every figure in a table rests on the same episodes."
)
_LEARNER_DUELS = (
    ("ppo", "tuned-lqr"),
    ("ppo-kalman", "lqg"),
    ("ppo", "mpc"),
    ("ppo-kalman", "mpc"),
    ("learned-model", "mpc"),
)
_TRIAL_TABLES = {
    "robustness": ("Robustness", "No policy is retuned, or told of the changed errors."),
    "faults": (
        "One fault at a time",
        f"The policies made for the task meet each fault of {ROLES.faults}, with no warning.",
    ),
    "safety_filter": (
        "Behind the safety filter",
        "The last number counts the actions that it changed in an episode.",
    ),
}


def _task_table(title: str, summary: dict[str, Any], note: str) -> Table:
    gaps, limit, rows = gap_cells(summary), limit_name(summary), []
    means = {
        f"Over {limit}": ("times_limit", ".2f", 1),
        "Success %": ("success_rate", ".2f", 100),
        "Delta-v": ("delta_v_m_s", ".3f", 1),
        "A year": ("delta_v_m_s_per_year", ".2f", 1),
        "99th percentile, a year": ("p99_delta_v_m_s_per_year", ".2f", 1),
        "Burns": ("burns", ".0f", 1),
    }
    if limit is None:
        del means[f"Over {limit}"]
    for row in summary["policies"]:
        mark, gap = gaps.get(row["name"], ("", "-"))
        cells = [
            with_interval(row.get(key), style, scale).split("\n")[0]
            for key, style, scale in means.values()
        ]
        if high := row.get("p99_delta_v_m_s_per_year"):
            marked = percentile_cell(high, ".2f", row["success_rate"])
            cells[-2] += "".join(f" ({caveats}" for caveats in marked.split("(")[1:])
        score = with_interval(row["score_m_s"], ".3f")
        rows.append([f"{row['rank']}{mark}", row["name"], row["track"], score, gap, *cells])
    note = " ".join([note, *optimum_caveats(summary), *ranking_caveats(summary)])
    return Table(title, ["Rank", "Policy", "Track", "Score", "Gap", *means], rows, note)


def _seeds_flown(summary: dict[str, Any]) -> str:
    first, count = summary["first_seed"], summary["episodes"]
    return f"These policies flew seeds {first} to {first + count - 1}, which is {count:,} episodes."


def _task_tables(name: str, summary: dict[str, Any]) -> list[Table]:
    shared, limit = on_shared_episodes(summary), limit_name(summary)
    size = one_line_interval(summary[f"{limit}_m_s"], ".3f")
    charge_m_s = summary["failure_charge_m_s"]
    costs = f"The {limit} is {size} m/s, and a failure is charged {charge_m_s:g} m/s."
    found = [
        _task_table(name, shared, f"{_seeds_flown(shared)} {costs}"),
        dataclasses.replace(orbit_kinds_table(shared), title=f"{name}, by kind of orbit"),
        dataclasses.replace(across_seeds_table(shared), title=f"{name}, across training seeds"),
    ]
    if leaders := on_leaders_episodes(summary):
        found.append(_task_table(f"{name}, the leaders", leaders, _seeds_flown(leaders)))
    return [table for table in found if table.rows]


def _methods_table(summaries: dict[str, dict[str, Any]]) -> Table:
    tasks: dict[tuple[str, str], list[str]] = {}
    for task, summary in summaries.items():
        for row in summary["policies"]:
            tasks.setdefault((row["name"], row["method"]), []).append(task)
    rows = [
        [name, method, "all" if len(where) == len(summaries) else ", ".join(where)]
        for (name, method), where in sorted(tasks.items())
    ]
    note = "A policy's method may differ by task, since only some tasks have anything to estimate."
    return Table("The policies", ["Policy", "Method", "Tasks"], rows, note)


def _tracks_table(summaries: dict[str, dict[str, Any]]) -> Table:
    def cell(row: dict[str, Any] | None) -> str:
        if row is None:
            return "-"
        score_m_s, rate = row["score_m_s"]["value"], row["success_rate"]["value"]
        return f"{row['name']}: {score_m_s:.3f} ({rate:.2%} of {row['episodes']:,})"

    rows = [
        [task, *map(cell, map(best_of_each_track(summary).get, TRACKS))]
        for task, summary in summaries.items()
    ]
    note = (
        "Each entry gives the best policy of a track, with its score and its success rate over all "
        "the episodes that it flew. A track says what a policy is given in flight: the task's "
        "observations, also a Kalman filter's estimate, or also the model. No track is free of the "
        "model. The observations hold Floquet modes that come from it, and the PPO agents train on "
        "a reward that is shaped with the true state. The agent learned-model uses neither."
    )
    return Table("The best of each track", ["Task", *TRACKS], rows, note)


def _duels_table(summaries: dict[str, dict[str, Any]]) -> Table:
    pairs = [agent_against_rival(summary)[0] for summary in summaries.values()]
    parts = difference_table(pairs, "The agent against the best classical policy")
    rows = [
        [task, verdict(pair), *cells]
        for task, pair, cells in zip(summaries, pairs, parts.rows, strict=True)
    ]
    header = ["Task", "Result", *(heading.capitalize() for heading in parts.header)]
    return Table(parts.title, header, rows, parts.note)


def _learners_table(summaries: dict[str, dict[str, Any]]) -> Table:
    def cell(summary: dict[str, Any], agent: str, rival: str) -> str:
        if not {agent, rival} <= {row["name"] for row in summary["policies"]}:
            return "-"
        pair = paired(summary, agent, rival)
        difference = with_interval(pair["difference_m_s"], "+z.3f")
        return f"{verdict(pair)}: {difference} of {pair['episodes']:,}"

    rows = [
        [task, *(cell(summary, *duel) for duel in _LEARNER_DUELS)]
        for task, summary in summaries.items()
    ]
    header = ["Task", *(f"{agent} minus {rival}" for agent, rival in _LEARNER_DUELS)]
    note = (
        "Each PPO agent meets the LQR that acts on the same estimate of the state, and then the "
        "MPC, as the learned model does. Each entry ends with the number of episodes that both "
        "flew. A task without navigation error has nothing to estimate."
    )
    return Table("The other learners against classical control", header, rows, note)


def _trial_table(kind: str, trials: list[dict[str, Any]]) -> Table:
    def cell(found: dict[str, Any] | None) -> str:
        if found is None:
            return "-"
        cost = "-" if found["delta_v_m_s"] is None else f"{found['delta_v_m_s']:.2f}"
        changed = f", {found['interventions']:.1f}" * (kind == "safety_filter")
        return f"{cost} ({found['success_rate']:.1%}){changed}"

    counts = {name: c["episodes"] for trial in trials for name, c in trial["policies"].items()}
    rows = [
        [
            ", ".join(filter(None, (t["task"], t["change"]))),
            *map(cell, map(t["policies"].get, counts)),
        ]
        for t in trials
    ]
    (title, note), most = _TRIAL_TABLES[kind], max(counts.values())
    fewer = "".join(f", or {count} for {name}" for name, count in counts.items() if count < most)
    note = (
        f"Entries give the delta-v in m/s and the success rate, on {most} episodes{fewer}. {note}"
    )
    return Table(title, ["Task", *counts], rows, note)


def _shortened(board: dict[str, Any]) -> dict[str, dict[str, Any]]:
    names = [row["name"] for summary in board["tasks"].values() for row in summary["policies"]]
    labels = short_names(list(dict.fromkeys(names)))
    return {task: relabelled(summary, labels) for task, summary in board["tasks"].items()}


def _trial_tables(board: dict[str, Any]) -> list[Table]:
    kinds = {kind: [t for t in board["trials"] if t["table"] == kind] for kind in _TRIAL_TABLES}
    return [_trial_table(kind, trials) for kind, trials in kinds.items() if trials]


def console_tables(board: dict[str, Any]) -> list[Table]:
    """With each task's ranking as `compare` prints it, since the page's is too wide."""
    summaries = _shortened(board)
    rankings = []
    for summary in summaries.values():
        rankings += ranking_tables(summary)
        if (recipes := across_seeds_table(on_shared_episodes(summary))).rows:
            rankings.append(recipes)
    return [*rankings, *_trial_tables(board), _duels_table(summaries), _tracks_table(summaries)]


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 120, break_on_hyphens=False)


def _method(board: dict[str, Any]) -> list[str]:
    """The paragraphs that say which commands give the page's figures."""
    by_task = board["commands"]
    commands = dict.fromkeys(by_task[task] for task in board["tasks"] if task in by_task)
    one_line = ("".join(c if c.isprintable() else " " for c in command) for command in commands)
    subject = "This command gives" if len(commands) == 1 else "These commands give"
    remarks = ["Costs are in m/s, and brackets are 95% intervals."]
    if board["published"]:
        remarks.append("The first seeds come from checksums of the shipped weights and tunings.")
    if earlier := [task for task in board["tasks"] if task not in by_task]:
        remarks.append(f"An earlier release flew {', '.join(earlier)}, and recorded no command.")
    return [
        f"{subject} the figures on this page, in release {board['cislunar_env']}:",
        "\n".join(["```console", *one_line, "```"]),
        _paragraph(" ".join(remarks)),
    ]


def board_page(board: dict[str, Any]) -> str:
    picture = "![Each policy's score over the least possible cost, task by task](leaderboard.png)"
    opening = "\n\n".join(["# Leaderboard", *_method(board), picture, _paragraph(_COLUMNS)]) + "\n"
    summaries = _shortened(board)
    findings = _tracks_table(summaries), _duels_table(summaries), _learners_table(summaries)
    rankings = [table for task in summaries.items() for table in _task_tables(*task)]
    sections = [*findings, *rankings, *_trial_tables(board), _methods_table(summaries)]
    return "\n".join([opening, *map(as_markdown, sections)])


def board_files(board: dict[str, Any], first: Comparison | None) -> dict[str, str | bytes]:
    """The animation shows the first episode of the `first` task, if that has just been flown."""
    shown = {"floquet-lqr": "the paper's LQR", "pretrained": "the trained agent"}
    files: dict[str, str | bytes] = {
        "leaderboard.md": board_page(board),
        "leaderboard.png": png(overview_figure(_shortened(board))),
    }
    if first is not None:
        files["episode.gif"] = animation(first.task, {shown[n]: first.histories[n] for n in shown})
    return files
