"""A comparison's summary as tables of text, for the terminal and the report alike."""

from dataclasses import dataclass
from typing import Any

from cislunar_env.evaluation.comparison import RANKED_SUCCESS


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def with_interval(estimate: dict[str, Any] | None, style: str, scale: float = 1.0) -> str:
    if estimate is None:
        return "-"
    value, low, high = (v if v is None else format(v * scale, style) for v in estimate.values())
    return f"{value}" if low is None else f"{value}\n[{low}, {high}]"


def _ranking(summary: dict[str, Any]) -> Table:
    columns = {
        "success %": ("success_rate", ".1f", 100),
        "delta-v m/s": ("delta_v_m_s", ".3f", 1),
        f"vs {summary['reference']}": ("difference_m_s", "+.2f", 1),
    }
    note = (
        "Brackets are 95% intervals. Costs are means over successful episodes, and the difference "
        f"is paired by seed. A policy under {RANKED_SUCCESS:.0%} success is not ranked."
    )
    if "optimum_m_s" in summary:
        columns["x optimum"] = ("times_optimum", ".2f", 1)
        optimum = with_interval(summary["optimum_m_s"], ".3f").replace("\n", " ")
        note += f" The optimum is {optimum} m/s."
    first, count = summary["first_seed"], summary["episodes"]
    rows = [
        [str(row["rank"] or "-"), f"{row['name']}\n{row['method']}"]
        + [with_interval(row[key], style, scale) for key, style, scale in columns.values()]
        for row in summary["policies"]
    ]
    for row in summary["policies"]:
        if row["solves"]:
            note += " {name} fell back to the LQR {fallbacks} times in {solves} solves.".format(
                **row
            )
    task = ", ".join(
        [summary["task"]["name"], *(f"{k}={v}" for k, v in summary["overrides"].items())]
    )
    title = f"{task}: {count} episodes, seeds {first} to {first + count - 1}"
    return Table(title, ["#", "policy", *columns], rows, note)


def _details(summary: dict[str, Any]) -> Table:
    columns = {
        "m/s a year": ("delta_v_m_s_per_year", ".2f"),
        "active %": ("active_percent", ".1f"),
        "peak km": ("max_deviation_km", ".0f"),
        "peak µm/s²": ("max_thrust_um_s2", ".2f"),
        "decision µs": ("decision_time_us", ".1f"),
    }
    rows = [
        [row["name"], *(with_interval(row[key], style) for key, style in columns.values())]
        for row in summary["policies"]
    ]
    return Table(
        "Details", ["policy", *columns], rows, "A decision is timed as its share of a batch."
    )


def _across_seeds(summary: dict[str, Any]) -> Table:
    rows = [
        [
            f"{recipe['runs'][0]}, ...\n{recipe['method']}",
            str(len(recipe["runs"])),
            with_interval(recipe["success_rate"], ".1f", 100),
            f"{100 * recipe['lowest_success_rate']:.1f}",
            with_interval(recipe["delta_v_m_s"], ".3f"),
        ]
        for recipe in summary["recipes"]
    ]
    header = ["recipe", "runs", "success %", "worst run %", "delta-v m/s"]
    note = "Interquartile means, with bootstrap intervals across training seeds."
    return Table("Across training seeds", header, rows, note)


def tables(summary: dict[str, Any]) -> list[Table]:
    return [table for make in (_ranking, _details, _across_seeds) if (table := make(summary)).rows]
