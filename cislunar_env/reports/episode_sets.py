"""A summary as it stands on one set of episodes, so that no table mixes two.

On a leaderboard, the leading policies fly on after the episodes that every policy flies.
"""

from typing import Any

Summary = dict[str, Any]
_LIMITS = "optimum_", "floor_"  # these keys describe only the shared episodes


def _among(summary: Summary, rows: list[dict[str, Any]]) -> Summary:
    """With these policies alone, ranked among themselves."""
    ranks = [row["rank"] for row in rows]
    rows = [row | {"rank": 1 + sum(rank < row["rank"] for rank in ranks)} for row in rows]
    return summary | {"policies": rows, "recipes": [], "orbit_kinds": {}}


def _leaders(summary: Summary) -> list[dict[str, Any]]:
    return [row for row in summary["policies"] if row["episodes"] > summary["episodes"]]


def on_shared_episodes(summary: Summary) -> Summary:
    """On the episodes that every policy flew.

    Release 0.3.0 stored no figures of the leaders on those, so its leaders are left out.
    """
    if "shared" in summary:
        return summary | summary["shared"]
    if leaders := _leaders(summary):
        return _among(summary, [row for row in summary["policies"] if row not in leaders])
    return summary


def on_leaders_episodes(summary: Summary) -> Summary | None:
    """The leaders alone, on all of their episodes. None if no policy flew on."""
    if not (leaders := _leaders(summary)):
        return None
    longer = _among(summary, leaders) | {"episodes": leaders[0]["episodes"]}
    return {key: value for key, value in longer.items() if not key.startswith(_LIMITS)}
