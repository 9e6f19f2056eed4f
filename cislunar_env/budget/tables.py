"""A budget as sentences and tables, for the terminal and the page alike."""

from typing import Any

from cislunar_env.budget.outages import LENGTHS_DAYS, SURVIVED
from cislunar_env.dynamics.system import YEAR_DAYS
from cislunar_env.envs import TaskConfig
from cislunar_env.reports.tables import PERCENTILE_NOTE, Table, percentile_cell, with_interval

Summary = dict[str, Any]
_COSTS = {
    "delta_v_m_s": "Delta-v for the mission, m/s",
    "propellant_kg": "Propellant for the mission, kg",
    "delta_v_m_s_per_year": "Delta-v a year, m/s",
}
_ENDINGS = {
    "corridor": "left the corridor",
    "perilune": "broke a bound on perilune",
    "strayed": "strayed",
    "impact": "hit the Moon",
}
_ALWAYS_STATED = "corridor_km", "deviation_norm", "z_th_km", "steps_per_revolution"
_NOT_ASSUMPTIONS = "name", "orbits", "failure_penalty_m_s"


def _percent(figure: dict[str, Any] | None) -> str:
    return with_interval(figure, ".1f", 100)


def _one_line(cell: str) -> str:
    return cell.replace("\n", " ")


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:.1f} hours" if seconds > 2 * 3600 else f"{seconds / 60:.0f} minutes"


def headline(summary: Summary) -> str:
    days, rate = summary["mission_days"], summary["success_rate"]["value"]
    span = f"{days / YEAR_DAYS:.1f} years" if days > 1.5 * YEAR_DAYS else f"{days:.0f} days"
    if not rate:
        return (
            f"{summary['policy']} lost all {summary['episodes']:,} missions, so there is no budget."
        )
    mean, high = (summary[key]["value"] for key in ("delta_v_m_s", "p99_delta_v_m_s"))
    text = f"For {span}, {summary['policy']} needs {mean:.3g} m/s on average"
    text += f", and {high:.3g} m/s at the 99th percentile"
    if propellant := summary.get("p99_propellant_kg"):
        text += f", which is {propellant['value']:.3g} kg of propellant"
    text += f". It holds {rate:.1%} of {summary['episodes']:,} missions."
    if rate < 1:
        text += " The costs are those of the survivors alone."
    if summary["p99_delta_v_m_s"]["low"] is None:
        text += " These are too few to trust that percentile."
    return text


def findings(summary: Summary) -> list[str]:
    """A sentence on each risk."""
    found = []
    if (days := summary["longest_outage_days"]) == 0:
        found.append("It does not reliably survive an outage of 1 day at the worst phase.")
    elif days is not None:
        longest = ", which is the longest that was tried" * (days == max(LENGTHS_DAYS))
        found.append(
            f"It survives an outage of {days} day{'s' * (days > 1)} at the worst phase{longest}."
        )
    if lost := summary["uncontrolled"]:
        chance = _one_line(_percent(lost["impact_rate"]))
        found.append(
            f"If control is lost for good, it hits the Moon within a year in {chance} % of cases."
        )
    if summary["start"]:
        kinds = {
            f"eclipses by the {body.title()}": [e for e in summary["eclipses"] if e["body"] == body]
            for body in ("moon", "earth")
        }
        kinds["times that the Moon hides the Earth"] = summary["earth_occultations"]
        for kind, events in kinds.items():
            text = f"{kind[0].upper()}{kind[1:]}: {len(events) or 'none'}."
            if events:
                worst = max(events, key=lambda event: event["duration_s"])
                length, day = _duration(worst["duration_s"]), worst["start"][:10]
                text += f" The longest lasts {length}, on {day}."
            found.append(text)
    return found + summary["not_studied"]


def costs_table(summary: Summary) -> Table:
    rate = summary["success_rate"]
    rows = [
        [
            label,
            with_interval(summary[key], ".4g"),
            percentile_cell(summary[f"p99_{key}"], ".4g", rate),
        ]
        for key, label in _COSTS.items()
        if key in summary
    ]
    rows.append(["Burns in the mission", with_interval(summary["burns"], ".0f"), ""])
    rows.append(["Success, %", _percent(rate), ""])
    losses = [
        f"{n} {_ENDINGS[key]}" for key, n in summary["endings"].items() if n and key in _ENDINGS
    ]
    note = f"Brackets are 95% intervals. {PERCENTILE_NOTE}"
    if losses:
        note += f" Of the missions that were lost, {', and '.join(losses)}."
    if "propellant_kg" not in summary:
        note += " For the propellant, give the task mass_kg and specific_impulse_s."
    return Table("The budget", ["", "Mean", "99th percentile"], rows, note)


def _cost_cells(row: Summary) -> list[str]:
    return [
        _percent(row["success_rate"]),
        with_interval(row["delta_v_m_s"], ".4g"),
        with_interval(row.get("difference_m_s"), "+z.3f"),
        percentile_cell(row["p99_delta_v_m_s"], ".4g", row["success_rate"]),
    ]


_COST_HEADER = ["Success, %", "Delta-v, m/s", "Change, m/s", "Its 99th percentile"]


def trades_table(summary: Summary) -> Table:
    trades = summary["trades"]
    rows = [[*map(str, trade["settings"].values()), *_cost_cells(trade)] for trade in trades]
    header = [*(trades[0]["settings"] if trades else ()), *_COST_HEADER]
    if any("propellant_kg" in trade for trade in trades):
        header.append("Propellant, kg")
        rows = [
            [*row, with_interval(trade.get("propellant_kg"), ".4g")]
            for row, trade in zip(rows, trades, strict=True)
        ]
    tuning = "was tuned again for it" if trades and trades[0]["retuned"] else "was not tuned again"
    notices = dict.fromkeys(notice for trade in trades for notice in trade["notices"])
    note = (
        "The costs are for the whole mission, on the same seeds, and each change is paired against "
        f"the mission as stated. The controller was told of each setting, and {tuning}."
    )
    return Table("Trades", header, rows, " ".join([note, *(f"Note that {n}." for n in notices)]))


def outages_table(summary: Summary) -> Table:
    rows = [
        [
            str(row["days"]),
            f"{row['worst_phase']:.3g}",
            _percent(row["return_rate"]),
            with_interval(row["extra_delta_v_m_s"], "+z.3f"),
        ]
        for row in summary["outages"]
    ]
    note = (
        "The thruster stops without warning, and the corridor must hold again "
        f"{summary['task']['return_days']:g} days after it works. The extra delta-v is that of the "
        f"spacecraft that return. An outage counts as survived if {SURVIVED:.0%} do."
    )
    return Table("Outages", ["Days", "Worst phase", "Returns, %", "Extra delta-v, m/s"], rows, note)


def safe_side_table(summary: Summary) -> Table:
    rows = []
    if own := summary["safe_side"]:
        for name, row in (("as usual", summary), (f"by {own['safe_side_km']:g} km", own)):
            impacts = _percent(row["uncontrolled"] and row["uncontrolled"]["impact_rate"])
            rows.append([name, *_cost_cells(row), impacts])
    note = (
        "On the safe side, a loss of control first leads away from the Moon. The spacecraft may "
        "still come back to it later. The costs are for the whole mission."
    )
    return Table("Keeping to the safe side", ["", *_COST_HEADER, "Hits the Moon, %"], rows, note)


def margins_table(summary: Summary) -> Table:
    own, rows = summary["margins"], []
    labels = {
        "least_thrust_scale": "The weakest thrust, as a share of that commanded",
        "most_thrust_scale": "The strongest thrust, likewise",
        "longest_delay_hours": "The longest delay of the thrust, in hours",
    }
    if own and own["is_stable"]:
        rows = [
            [label, "none was found" if own[key] is None else f"{own[key]:.3g}"]
            for key, label in labels.items()
        ]
    elif own:
        rows = [["The loop grows in each revolution by", f"{own['growth_per_revolution']:.3g}"]]
    note = (
        "Beyond these limits, the linear loop is unstable. It has the task's own steps, fixes and "
        "filter, and no bound on the thrust. Costs rise, and the corridor may be lost, well before."
    )
    return Table("Margins", ["", "Limit"], rows, note)


def events_table(summary: Summary) -> Table:
    events = [(f"eclipse by the {event['body'].title()}", event) for event in summary["eclipses"]]
    events += [("the Moon hides the Earth", event) for event in summary["earth_occultations"]]
    rows = [[event["start"], kind, f"{event['duration_s'] / 60:.0f}"] for kind, event in events]
    note = "These are along the reference. An eclipse includes its penumbra."
    return Table("Every event", ["Start, UTC", "Event", "Minutes"], sorted(rows), note)


def assumptions_table(summary: Summary) -> Table:
    """Every setting that is not a default, with the value that was flown."""
    flown = summary["task"]
    usual = TaskConfig(orbit=flown["orbit"]).plain() | {"orbit": None}
    stated, rows = (*_ALWAYS_STATED, *TaskConfig(**flown).actuator_keys), []
    for key, value in flown.items():
        if key not in _NOT_ASSUMPTIONS and (key in stated or value != usual.get(key)):
            rows += _setting_rows(key, value)
    tuning = " It was tuned briefly for this task, in tuning.toml." * summary["tuned_on_the_spot"]
    note = f"The controller is: {summary['method']}.{tuning} Errors are one standard deviation."
    notices = [f"Note that {notice}." for notice in summary["notices"]]
    return Table("What was flown", ["Setting", "Value"], rows, " ".join([note, *notices]))


def _setting_rows(key: str, value: Any) -> list[list[str]]:
    if isinstance(value, dict):
        shown = {
            name: own
            for name, own in value.items()
            if name != "nodes" and not isinstance(own, bool)
        }
        return [row for name, own in shown.items() for row in _setting_rows(f"{key}.{name}", own)]
    if isinstance(value, list):
        return [[key, ", ".join(_setting_rows(key, own)[0][1] for own in value)]]
    return [[key, f"{value:.6g}" if isinstance(value, float) else str(value)]]


def console_tables(summary: Summary) -> list[Table]:
    makers = costs_table, trades_table, outages_table, safe_side_table, margins_table
    return [table for make in makers if (table := make(summary)).rows]
