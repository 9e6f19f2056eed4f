"""A comparison in a few lines, which is all that the terminal shows unless it is asked for more."""

from dataclasses import replace
from typing import Any

from cislunar_env.reports.findings import paired, verdict
from cislunar_env.reports.tables import (
    Table,
    across_seeds_table,
    fallback_sentence,
    gap_cells,
    limit_name,
    one_line_interval,
    optimum_caveats,
    ranking_caveats,
    ranking_title,
    with_interval,
)

WIDTH = 100  # columns of the terminal


def _value(estimate: dict[str, Any] | None, style: str, scale: float = 1.0) -> str:
    return with_interval(estimate, style, scale).partition("\n")[0]


def _note(summary: dict[str, Any]) -> str:
    sentences = [
        "The score is the fuel, with charges for failing and for the last state. Lower is better.",
        "Brackets are 95% intervals, and = marks a tie with the policy above.",
        *ranking_caveats(summary),
    ]
    if doubts := optimum_caveats(summary):
        sentences += [f"The optimum is {_value(summary['optimum_m_s'], '.3f')} m/s.", *doubts]
    if summary["safety_filter"]:
        sentences.append("Every policy flew behind the safety filter.")
    sentences += [fallback_sentence(row) for row in summary["policies"] if row["fallbacks"]]
    return " ".join(sentences)


def _ranking(summary: dict[str, Any]) -> Table:
    gaps, limit = gap_cells(summary), limit_name(summary)
    header = ["#", "policy", "track", "score m/s", "success %"]
    if limit:
        header.append(f"x {limit}")
    rows = []
    for row in summary["policies"]:
        mark, _ = gaps.get(row["name"], ("", ""))
        cells = [
            f"{row['rank']}{mark}",
            row["name"],
            row["track"],
            one_line_interval(row["score_m_s"], ".3f"),
            _value(row["success_rate"], ".1f", 100),
        ]
        if limit:
            cells.append(_value(row.get("times_limit"), ".2f"))
        rows.append(cells)
    return Table(ranking_title(summary), header, rows, _note(summary))


def brief_tables(summary: dict[str, Any]) -> list[Table]:
    """The ranking, with one line for each policy. Runs of one recipe add a table of their mean."""
    ranking = _ranking(summary)
    recipes = across_seeds_table(summary)
    if not recipes.rows:
        return [ranking]
    first_runs = [[cells[0].partition("\n")[0], *cells[1:]] for cells in recipes.rows]
    return [ranking, replace(recipes, rows=first_runs)]


def against_reference(summary: dict[str, Any], agent: str) -> str:
    """How an agent fared against the paper's LQR. It claims only what the interval supports."""
    rows, reference = {row["name"]: row for row in summary["policies"]}, summary["reference"]
    pair = paired(summary, agent, reference)
    result = {"win": "beats", "tie": "ties with", "loss": "loses to"}[verdict(pair)]
    difference = one_line_interval(pair["difference_m_s"], "+z.2f")
    own, theirs = (rows[name]["success_rate"]["value"] for name in (agent, reference))
    return (
        f"The new agent, {rows[agent]['method']}, {result} the paper's LQR, {reference}. Its score "
        f"differs by {difference} m/s, at {own:.1%} success "
        f"against {theirs:.1%}."
    )
