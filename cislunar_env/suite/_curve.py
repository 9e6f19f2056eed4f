"""A run's learning curve, in TensorBoard and as numbers, and the figures of its last policy."""

import contextlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cislunar_env._files import write_atomically
from cislunar_env.control import Policy
from cislunar_env.evaluation import Episodes
from cislunar_env.suite.protocol import CURVE_POINTS

FORMAT_VERSION = 1
LOG_FOLDER = "tensorboard"
_CURVE_FILE = "curve.json"


def figures(episodes: Episodes) -> dict[str, float]:
    """The suite's score is that of a ranking."""
    return {
        "score_m_s": episodes.ranking_score_m_s,
        "success_rate": float(episodes.is_success.mean()),
    }


def stored_points(folder: Path) -> list[dict[str, float]]:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return list(json.loads((folder / _CURVE_FILE).read_text("utf-8"))["points"])
    return []


class Curve:
    """The trainer's `Log` for a run of the suite. The learner is told nothing of it."""

    curve_points = CURVE_POINTS
    keeps_best = False

    def __init__(self, folder: Path, steps_done: int = 0) -> None:
        from cislunar_env.agents.events import EventFile  # TensorBoard is slow to import

        self._folder, self._events = folder, EventFile(folder / LOG_FOLDER, steps_done)
        earlier = stored_points(folder) if steps_done else []
        self._points = [point for point in earlier if point["steps"] <= steps_done]

    def evaluation(self, episodes: Episodes, steps: int) -> None:
        from cislunar_env.agents.events import evaluation_scalars

        self._events.write(evaluation_scalars(episodes), steps)
        self._points = [point for point in self._points if point["steps"] < steps]
        self._points.append({"steps": steps, **figures(episodes)})
        stored = {"format_version": FORMAT_VERSION, "points": self._points}
        write_atomically(self._folder / _CURVE_FILE, json.dumps(stored))

    def training(self, values: dict[str, Any], steps: int) -> None:
        self._events.write(values, steps)

    def introduce(self, seeds: Sequence[int], curve_steps: Sequence[int]) -> None:
        """The suite logs each baseline once, and not beside every run."""

    def illustrate(self, policy: Policy, steps: int) -> None:
        """It draws no pictures of single runs."""

    def close(self) -> None:
        self._events.close()
