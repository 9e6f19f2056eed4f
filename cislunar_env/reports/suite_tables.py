"""The results of `cislunar suite` as tables, in Markdown and in LaTeX."""

from typing import Any

import numpy as np

from cislunar_env.reports.tables import Table, as_markdown, one_line_interval

Results = dict[str, Any]  # as suite.json holds them
Algorithm = dict[str, Any]  # one of their algorithms
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}


def runs_on(algorithm: Algorithm, task: str) -> list[dict[str, Any]]:
    return [run for run in algorithm["runs"] if run["task"] == task]


def contenders(results: Results) -> dict[str, Algorithm]:
    """The algorithms, and the published ones of the same budget, by their labels."""
    published = [own for own in results["references"] if own["steps"] == results["steps"]]
    labelled = {own["name"]: own for own in results["algorithms"]}
    return labelled | {f"{own['name']} (published)": own for own in published}


def _protocol(results: Results) -> str:
    purpose = "tuning episodes, which are not for reporting" if results["is_tuning"] else "episodes"
    return (
        f"Each algorithm has {results['seeds']} training seeds on each task, and each last policy "
        f"flew {results['episodes']:,} {purpose}."
    )


def aggregate_table(results: Results) -> Table:
    rows = [
        [
            label,
            own["division"],
            one_line_interval(own["efficiency"], ".3f"),
            f"{own['mean_efficiency']['value']:.3f}",
            f"{100 * own['success_rate']:.1f}",
        ]
        for label, own in contenders(results).items()
    ]
    rows.sort(key=lambda row: -float(row[2].split()[0]))
    note = [
        "A run's efficiency is the least possible cost over its score. The table gives the "
        "interquartile mean of all runs with its 95% interval, and then their mean.",
        _protocol(results),
    ]
    if results["algorithms"][0]["efficiency"]["low"] is None:
        note.append("An interval needs at least three seeds.")
    if unbounded := [task["name"] for task in results["tasks"] if not task["is_bound"]]:
        note.append(
            f"No least cost above zero is known for {', '.join(unbounded)}, so the better "
            "baseline's score stands for it."
        )
    if crashes := sum("error" in run for own in results["algorithms"] for run in own["runs"]):
        note.append(f"Of the runs, {crashes} crashed, and each counts as failing every episode.")
    header = ["Algorithm", "Division", "Efficiency", "Mean", "Success %"]
    return Table(f"Efficiency after {results['steps']:,} steps", header, rows, " ".join(note))


def _cell(runs: list[dict[str, Any]]) -> str:
    score_m_s, rate = (np.mean([run[key] for run in runs]) for key in ("score_m_s", "success_rate"))
    return f"{score_m_s:.3g} ({100 * rate:.1f}%)"


def task_table(results: Results) -> Table:
    tasks = results["tasks"]
    rows = [
        [label, *(_cell(runs_on(own, task["name"])) for task in tasks)]
        for label, own in contenders(results).items()
    ]
    for name in tasks[0]["baselines"]:
        rows.append([name, *(_cell([task["baselines"][name]]) for task in tasks)])
    rows.append(["least possible cost", *(f"{task['least_cost_m_s']:.3g}" for task in tasks)])
    note = (
        "Each entry is the mean over training seeds of the score in m/s, and of the success rate."
    )
    return Table("Score by task", ["Algorithm", *(task["name"] for task in tasks)], rows, note)


def improvement_table(results: Results) -> Table:
    rows = [
        [
            pair["first"],
            pair["second"] + " (published)" * pair["second_is_reference"],
            one_line_interval(pair["probability"], ".2f"),
        ]
        for pair in results["improvements"]
    ]
    note = (
        "It is the chance that a run of the first beats a run of the second, on a task drawn at "
        "random. Claim an improvement only if the interval lies above 0.5."
    )
    return Table("Probability of improvement", ["First", "Second", "Probability"], rows, note)


def suite_tables(results: Results) -> list[Table]:
    every = aggregate_table(results), task_table(results), improvement_table(results)
    return [table for table in every if table.rows]


def _latex(text: str) -> str:
    """A user's text stays text."""
    printable = (character if character.isprintable() else " " for character in text)
    return "".join(_LATEX.get(character, character) for character in printable)


def as_latex(table: Table) -> str:
    """It needs the package booktabs."""
    header, *rows = (" & ".join(map(_latex, row)) + r" \\" for row in [table.header, *table.rows])
    lines = [
        r"\begin{table}",
        r"\centering\small",
        rf"\caption{{{_latex(table.title)}. {_latex(table.note)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def table_files(results: Results) -> dict[str, str]:
    tables = suite_tables(results)
    return {
        "suite.md": "\n".join(map(as_markdown, tables)),
        "suite.tex": "\n".join(map(as_latex, tables)),
    }


def verification_table(found: dict[str, Any]) -> Table:
    rows = [
        [
            row["algorithm"],
            row["task"],
            f"{row['claimed_score_m_s']:.3f} ({row['claimed_success_rate']:.1%})",
            f"{row['fresh_score_m_s']:.3f} ({row['fresh_success_rate']:.1%})",
            f"{row['margin_m_s']:.3f}",
            "holds" if row["holds"] else "does not hold",
        ]
        for row in found["rows"]
    ]
    title = f"{found['episodes']:,} fresh episodes, from seed {found['first_seed']}"
    note = "Scores are in m/s. A claim holds unless the fresh score exceeds it by the margin."
    return Table(title, ["Algorithm", "Task", "Claimed", "Fresh", "Margin", "Verdict"], rows, note)
