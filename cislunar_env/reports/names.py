"""Short names for policies that were given as paths."""

import re
from collections.abc import Sequence
from typing import Any


def _endings(name: str) -> list[str]:
    """From the shortest to the whole. A bare "seed3" would not say whose seed it is."""
    stem = re.sub(r"([/\\]policy)?\.(safetensors|toml)$", "", name)
    parts = [part for part in re.split(r"[/\\]", stem) if part not in ("", ".")]
    fewest = 2 if parts and re.fullmatch(r"seed\d+", parts[-1]) else 1
    return [*("/".join(parts[-count:]) for count in range(fewest, len(parts) + 1)), name]


def short_names(names: Sequence[str]) -> dict[str, str]:
    """For each name, the shortest ending of its path that no other name has."""
    endings = {name: _endings(name) for name in names}

    def shared(name: str, ending: str) -> bool:
        return any(ending in theirs for other, theirs in endings.items() if other != name)

    return {
        name: next((ending for ending in own if not shared(name, ending)), name)
        for name, own in endings.items()
    }


def relabelled(summary: dict[str, Any], labels: dict[str, str]) -> dict[str, Any]:
    """A comparison's summary, with these labels in place of its names."""
    kinds = {
        kind: found | {"policies": {labels[name]: row for name, row in found["policies"].items()}}
        for kind, found in summary.get("orbit_kinds", {}).items()
    }
    if "shared" in summary:
        summary = summary | {"shared": relabelled(summary["shared"], labels)}
    return summary | {
        "orbit_kinds": kinds,
        "policies": [row | {"name": labels[row["name"]]} for row in summary["policies"]],
        "pairs": [
            p | {key: labels[p[key]] for key in ("first", "second")} for p in summary["pairs"]
        ],
        "recipes": [r | {"runs": [labels[run] for run in r["runs"]]} for r in summary["recipes"]],
    }
