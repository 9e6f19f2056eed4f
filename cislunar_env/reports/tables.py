"""Results as tables of text, for the terminal and the report alike."""

import itertools
import re
from dataclasses import dataclass, replace
from typing import Any

from cislunar_env.evaluation.ranking.statistics import MIN_RUNS
from cislunar_env.orbits.family_table import TEST_KINDS
from cislunar_env.reports.episode_sets import on_leaders_episodes, on_shared_episodes

PERCENTILE_NOTE = (
    'A percentile is marked "too few" if it rests on under 368 successes, and "survivors" if '
    "episodes that failed are left out of it."
)


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""


def _text(cell: str) -> str:
    """A user's text stays text, and stays in its cell."""
    one_line = "".join(c if c.isprintable() else " " for c in cell)
    escaped = re.sub(r"[\\`*_|#!~$]|\](?=[(\[])", r"\\\g<0>", one_line.replace("&", "&amp;"))
    return escaped.replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(table: Table) -> str:
    lines = [table.header, ["---"] * len(table.header), *table.rows]
    grid = "\n".join(f"| {' | '.join(map(_text, line))} |" for line in lines)
    return f"## {_text(table.title)}\n\n{_text(table.note)}\n\n{grid}\n"


def with_interval(estimate: dict[str, Any] | None, style: str, scale: float = 1.0) -> str:
    if estimate is None:
        return "-"
    numbers = (estimate[key] for key in ("value", "low", "high"))
    value, low, high = (v if v is None else format(v * scale, style) for v in numbers)
    return f"{value}" if low is None else f"{value}\n[{low}, {high}]"


def one_line_interval(estimate: dict[str, Any] | None, style: str) -> str:
    return with_interval(estimate, style).replace("\n", " ")


def percentile_cell(estimate: dict[str, Any] | None, style: str, success_rate: Any) -> str:
    """A 99th percentile, which says if it rests on too few episodes, or on survivors alone."""
    if estimate is None:
        return "-"
    caveats = ["too few"] * (estimate["low"] is None) + ["survivors"] * (success_rate["value"] < 1)
    cell = with_interval(estimate, style)
    return cell + (" " if "\n" in cell else "\n") + f"({', '.join(caveats)})" if caveats else cell


def limit_name(summary: dict[str, Any]) -> str | None:
    return next((name for name in ("optimum", "floor") if f"{name}_m_s" in summary), None)


def ranking_caveats(summary: dict[str, Any]) -> list[str]:
    """What a reader must know of this ranking in particular."""
    rows = summary["policies"]
    sentences = [f"Note that {notice}." for notice in summary.get("notices", [])]
    scores = [row["score_m_s"]["value"] for row in rows if row["score_m_s"]]
    if scores != sorted(scores):
        sentences.append(
            "Some policies cost more than the charge for failing. So that failing gains no rank, "
            "no success counts for more than that charge, and success rate breaks the ties."
        )
    return sentences


def optimum_caveats(summary: dict[str, Any]) -> list[str]:
    """Which episodes the optimum leaves out, and how far a local one can be trusted."""
    causes = {"infeasible": "no plan holds the corridor", "unsolved": "its solver gave up"}
    sentences = [
        f"It leaves out {count} episodes where {cause}, and so does each multiple of it."
        for kind, cause in causes.items()
        if (count := summary.get(f"optimum_{kind}"))
    ]
    if "optimum_unconfirmed" in summary:
        doubted = summary["optimum_unconfirmed"] + summary["optimum_unsolved"]
        sentences.append(
            "It is a local optimum, on which two initial guesses agree in "
            f"{summary['episodes'] - doubted} of {summary['episodes']} episodes."
        )
    return sentences


def _ranking_note(summary: dict[str, Any]) -> str:
    if "failure_charge_m_s" in summary:
        sentences = [
            "The score is delta-v, plus the terminal cost after a success, or "
            f"{summary['failure_charge_m_s']:g} m/s for a failure. Delta-v is over successes.",
            "Gaps are paired by seed, and = marks a policy that cannot be told from the one above.",
        ]
    else:
        sentences = [summary["notes"]["ranking"]]
    sentences += ranking_caveats(summary)
    sentences.append("Brackets are 95% intervals.")
    if limit := limit_name(summary):
        size = one_line_interval(summary[f"{limit}_m_s"], ".3f")
        sentences.append(f"The {limit} is {size} m/s.")
    sentences += optimum_caveats(summary)
    if summary.get("safety_filter"):
        each = (
            f"{r['name']} {r['interventions'] / summary['episodes']:.1f}"
            for r in summary["policies"]
        )
        sentences.append(
            f"The safety filter changed so many actions an episode: {', '.join(each)}."
        )
    sentences += [fallback_sentence(row) for row in summary["policies"] if row["solves"]]
    return " ".join(sentences)


def fallback_sentence(row: dict[str, Any]) -> str:
    return f"{row['name']} fell back to the LQR {row['fallbacks']} times in {row['solves']} solves."


def ranking_title(summary: dict[str, Any]) -> str:
    first, count = summary["first_seed"], summary["episodes"]
    changes = [f"{key}={value}" for key, value in summary["overrides"].items()]
    drawn = ", drawn at random" if summary.get("random_seed") else ""
    task = ", ".join([summary["task"]["name"], *changes])
    return f"{task}: {count} episodes, seeds {first} to {first + count - 1}{drawn}"


def gap_cells(summary: dict[str, Any]) -> dict[str, tuple[str, str]]:
    """For each policy but the first: its mark, and how far it is behind the one above."""
    pairs, cells = {(p["first"], p["second"]): p for p in summary["pairs"]}, {}
    for above, below in itertools.pairwise(row["name"] for row in summary["policies"]):
        if pair := pairs.get((above, below)):
            value, low, high = (pair["difference_m_s"][key] for key in ("value", "low", "high"))
            behind = {"value": value, "low": high, "high": low}
            cells[below] = "" if pair["distinct"] else "=", with_interval(behind, "+z.3f", -1)
    return cells


def _ranking(summary: dict[str, Any]) -> Table:
    gaps, limit, rows = gap_cells(summary), limit_name(summary), []
    for row in summary["policies"]:
        mark, gap = gaps.get(row["name"], ("", "-"))
        cells = [
            f"{row['rank'] or '-'}{mark}",
            f"{row['name']}\n{row['method']}",
            row.get("track") or "-",
            with_interval(row["score_m_s"], ".3f"),
            gap,
            with_interval(row["success_rate"], ".1f", 100),
            with_interval(row["delta_v_m_s"], ".3f"),
        ]
        times = row.get("times_limit", row.get("times_optimum"))
        rows.append(cells + [with_interval(times, ".2f")] * bool(limit))
    header = ["#", "policy", "track", "score m/s", "gap", "success %", "delta-v m/s"]
    return Table(
        ranking_title(summary), header + [f"x {limit}"] * bool(limit), rows, _ranking_note(summary)
    )


def _details(summary: dict[str, Any]) -> Table:
    columns = {
        f"delta-v vs {summary['reference']}": ("difference_m_s", "+.2f"),
        "m/s a year": ("delta_v_m_s_per_year", ".2f"),
        "99th percentile, a year": ("p99_delta_v_m_s_per_year", ".2f"),
        "burns": ("burns", ".1f"),
        "active %": ("active_percent", ".1f"),
        "peak km at step ends": ("max_deviation_km", ".0f"),
        "peak µm/s²": ("max_thrust_um_s2", ".2f"),
        "decision µs": ("decision_time_us", ".1f"),
    }
    if "mass_kg" in summary["task"]:
        columns["propellant kg, an episode"] = "propellant_kg", ".4g"
        columns["99th percentile, an episode"] = "p99_propellant_kg", ".4g"
    if summary["task"].get("actuator") == "impulse":
        del columns["active %"], columns["peak µm/s²"]

    def cell(row: dict[str, Any], key: str, style: str) -> str:
        if key.startswith("p99_"):
            return percentile_cell(row.get(key), style, row["success_rate"])
        return with_interval(row.get(key), style)

    rows = [
        [row["name"], *(cell(row, *column) for column in columns.values())]
        for row in summary["policies"]
    ]
    note = (
        "These are means over the successful episodes. The corridor and the peak are checked only "
        "at the ends of steps. Between them the deviation can be larger, above all at a close "
        f"approach. A decision is timed as its share of a batch. {PERCENTILE_NOTE}"
    )
    return Table("Details", ["policy", *columns], rows, note)


def across_seeds_table(summary: dict[str, Any]) -> Table:
    """A row for each recipe with several runs. Results of release 0.3.0 have no ranking score."""
    is_ranked = all("ranking_score_m_s" in recipe for recipe in summary["recipes"])
    score = "ranking_score" if is_ranked else "score"
    rows = [
        [
            f"{recipe['runs'][0]}, ...\n{recipe['method']}",
            str(len(recipe["runs"])),
            with_interval(recipe[f"{score}_m_s"], ".3f"),
            " to ".join(f"{m_s:.3f}" for m_s in recipe.get(f"{score}_range_m_s", [])) or "-",
            with_interval(recipe["success_rate"], ".1f", 100),
            f"{100 * recipe['lowest_success_rate']:.1f}",
            with_interval(recipe["delta_v_m_s"], ".3f"),
        ]
        for recipe in summary["recipes"]
    ]
    header = ["recipe", "runs", "score m/s", "range", "success %", "worst run %", "delta-v m/s"]
    note = f"These are interquartile means. A 95% interval across seeds needs {MIN_RUNS} runs."
    if is_ranked:
        note += " As in the ranking, no score counts for more than the charge for failure."
    note = summary.get("notes", {}).get("recipes", note)
    return Table("Across training seeds", header, rows, note)


def difference_table(pairs: list[dict[str, Any]], title: str) -> Table:
    rows = [
        [
            f"{pair['first']} minus {pair['second']}",
            *(
                with_interval(pair[key], "+z.3f")
                for key in ("difference_m_s", "fuel_m_s", "failures_m_s")
            ),
            f"{pair['only_first_fails']} and {pair['only_second_fails']} of {pair['episodes']}",
        ]
        for pair in pairs
        if "fuel_m_s" in pair
    ]
    header = ["policies", "score m/s", "= fuel", "+ failures", "episodes that only one fails"]
    note = (
        "Each difference of scores has two parts. Fuel is the part from the episodes in which both "
        "policies succeed, and failures is the part from all others. The interval of the second "
        "part allows for failures that are too rare to have shown."
    )
    return Table(title, header, rows, note)


def _gap_parts(summary: dict[str, Any]) -> Table:
    neighbours = set(itertools.pairwise(row["name"] for row in summary["policies"]))
    pairs = [pair for pair in summary["pairs"] if (pair["first"], pair["second"]) in neighbours]
    return difference_table(pairs, "Each gap in its two parts")


def orbit_kinds_table(summary: dict[str, Any]) -> Table:
    """A family's scores on each kind of orbit. It has no rows for any other task."""
    kinds, header, rows = summary.get("orbit_kinds", {}), ["policy"], []
    for kind in kinds:
        header += [f"{kind}: score m/s", "success %"]
    for row in summary["policies"] if kinds else []:
        cells = [row["name"]]
        for own in (found["policies"][row["name"]] for found in kinds.values()):
            cells.append(with_interval(own["score_m_s"], ".3f"))
            cells.append(with_interval(own["success_rate"], ".1f", 100))
        rows.append(cells)
    floors = [(with_interval(found["floor_m_s"], ".3f"), "") for found in kinds.values()]
    if kinds:
        rows.append(["floor", *itertools.chain(*floors)])
    note = " ".join(f'"{k}" are orbits {TEST_KINDS[k]}.' for k in kinds if k in TEST_KINDS)
    return Table("Each kind of orbit", header, rows, note)


def ranking_tables(summary: dict[str, Any]) -> list[Table]:
    """Every policy on the episodes that all flew, and then any leaders on all of theirs."""
    found = [_ranking(on_shared_episodes(summary))]
    if leaders := on_leaders_episodes(summary):
        found.append(replace(_ranking(leaders), title=f"The leaders of {ranking_title(leaders)}"))
    return [table for table in found if table.rows]


def tables(summary: dict[str, Any]) -> list[Table]:
    shared = on_shared_episodes(summary)
    makers = orbit_kinds_table, _details, _gap_parts, across_seeds_table
    return [*ranking_tables(summary), *(table for make in makers if (table := make(shared)).rows)]


def _score_parts(summary: dict[str, Any]) -> Table:
    def worst(episode: dict[str, Any]) -> str:
        end = "held" if episode["is_success"] else f"failed on day {episode['days']:.0f}"
        if not episode["is_success"] and "ending" in episode:
            end += f" ({episode['ending']})"
        return f"{episode['score_m_s']:.3f}\nseed {episode['seed']}, {end}"

    rows = [
        [
            row["name"],
            *(
                f"{m_s:.3f}"
                for m_s in (*row["score_parts_m_s"].values(), row["score_m_s"]["value"])
            ),
            worst(row["worst_episode"]),
        ]
        for row in summary["policies"]
    ]
    header = ["policy", "delta-v", "+ terminal cost", "+ failures", "= score", "worst score"]
    return Table("The score's parts", header, rows, "These are means over all episodes, in m/s.")


def _pairs(summary: dict[str, Any]) -> Table:
    names = [row["name"] for row in summary["policies"]]
    cells = {
        (pair["first"], pair["second"]): "= " * (not pair["distinct"])
        + with_interval(pair["difference_m_s"], "+z.3f")
        for pair in summary["pairs"]
    }
    rows = [[first, *(cells.get((first, second), "") for second in names[1:])] for first in names]
    note = (
        "Each entry is the row's score minus the column's in m/s, paired by seed. The sign = marks "
        "a pair that cannot be told apart."
    )
    return Table("Paired differences", ["", *names[1:]], rows[:-1], note)


def report_tables(summary: dict[str, Any]) -> list[Table]:
    (ranking, *others), shared = tables(summary), on_shared_episodes(summary)
    return [
        table for table in (ranking, _score_parts(shared), _pairs(shared), *others) if table.rows
    ]


def training_table(runs: list[dict[str, Any]]) -> Table:
    def cost(m_s: float | None) -> str:
        return "-" if m_s is None else f"{m_s:.3f}"

    rows = [
        [
            run["run"],
            str(run["best_step"]),
            cost(run["validation_score_m_s"]),
            f"{100 * run['validation_success_rate']:.1f}",
            cost(run["validation_delta_v_m_s"]),
        ]
        for run in runs
    ]
    title = f"{runs[0]['method']}: best checkpoint, on the validation seeds"
    return Table(title, ["run", "step", "score m/s", "success %", "delta-v m/s"], rows)
