"""What a task's summary shows: who leads, each track's best, and the agent against its rival."""

from typing import Any

from cislunar_env.control import TRACKS

Row = dict[str, Any]


def best_of_each_track(summary: dict[str, Any]) -> dict[str, Row]:
    """A policy that never succeeds is the best of none."""
    best: dict[str, Row] = {}
    for row in summary["policies"]:
        if row["success_rate"]["value"] > 0:
            best.setdefault(row["track"], row)
    return {track: best[track] for track in TRACKS if track in best}


def _negated(estimate: Row) -> Row:
    low, high = (None if estimate[key] is None else -estimate[key] for key in ("high", "low"))
    return {"value": -estimate["value"], "low": low, "high": high}


def paired(summary: dict[str, Any], first: str, second: str) -> Row:
    """The entry of `pairs` for these two, turned round if it has them in the other order."""
    pair = next(p for p in summary["pairs"] if {p["first"], p["second"]} == {first, second})
    if pair["first"] == first:
        return pair
    differences = ("difference_m_s", "fuel_m_s", "failures_m_s")
    return pair | {
        "first": first,
        "second": second,
        **{key: _negated(pair[key]) for key in differences},
        "only_first_fails": pair["only_second_fails"],
        "only_second_fails": pair["only_first_fails"],
    }


def agent_against_rival(summary: dict[str, Any]) -> tuple[Row, Row]:
    """The pair of `pretrained` and the best classical policy, and that policy's row."""
    rival = next(row for row in summary["policies"] if row["classical"])
    return paired(summary, "pretrained", rival["name"]), rival


def verdict(pair: Row) -> str:
    """For the first of the two."""
    if not pair["distinct"]:
        return "tie"
    return "win" if pair["difference_m_s"]["value"] < 0 else "loss"


def headline(summary: dict[str, Any]) -> str:
    """The finding of a comparison in one sentence. It claims no lead that its interval does not."""
    best, *others = summary["policies"]
    episodes = best.get("episodes", summary["episodes"])
    among = f"Over {episodes:,} episodes, " if episodes > summary["episodes"] else ""
    success_rate = best["success_rate"]["value"]
    if not any(row["success_rate"]["value"] for row in summary["policies"]):
        return f"No policy succeeded in any of the {episodes:,} episodes."
    score_m_s = best["score_m_s"]["value"]
    result = f"{score_m_s:.3f} m/s at {success_rate:.1%} success"
    if not others:
        return f"{best['name']} scores {result}."
    opening, second = f"{among}{best['name']} ranks first, with {result}", others[0]["name"]
    pair = paired(summary, best["name"], second)
    if verdict(pair) == "tie":
        return f"{opening}, but these episodes are too few to tell it from {second}."
    if verdict(pair) == "loss":  # both cost more than a failure is charged
        return f"{opening}, although {second} has a lower score, since failing gains no rank."
    return f"{opening}, and beats {second} by {-pair['difference_m_s']['value']:.3f} m/s."
