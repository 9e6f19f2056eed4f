"""TensorBoard logs. Agents and baselines share tags: a baseline is a level line on each curve."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from stable_baselines3.common.logger import KVWriter, Logger
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams

from cislunar_env._kept import kept
from cislunar_env.agents._events import next_event_file
from cislunar_env.agents.run import Run
from cislunar_env.baselines.by_name import BASELINES, baselines_on_curves
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.ranking.statistics import per_episode
from cislunar_env.evaluation.rollout import record
from cislunar_env.evaluation.score import Episodes, evaluate
from cislunar_env.evaluation.seeds import VALIDATION
from cislunar_env.evaluation.store import package_checksum
from cislunar_env.reports.plots import png, thrust_figure, trajectory_figure


def _scalars(episodes: Episodes) -> dict[str, float]:
    """The scores are over all episodes. Costs are over successes, and absent if there are none."""
    won = episodes.is_success
    costs = {
        name: values[won].mean() for name, values in per_episode(episodes).items() if won.any()
    }
    scores = {
        "ranking_score_m_s": episodes.ranking_score_m_s,
        "score_m_s": episodes.score_m_s.mean(),
    }
    means = {**scores, "success_rate": won.mean(), **costs}
    return {f"eval/{name}": float(value) for name, value in means.items()}


def _pictures(policy: Policy, task: Task, name: str) -> dict[str, bytes]:
    """Of its first validation episode, by tag."""
    histories = {name: record(policy, task, VALIDATION)}
    figures = {"flight/trajectory": trajectory_figure, "flight/thrust": thrust_figure}
    return {tag: png(draw(task, histories)) for tag, draw in figures.items()}


class _Level(NamedTuple):
    """What the logs show of a baseline."""

    scalars: dict[str, float]
    pictures: dict[str, bytes]


def _level(name: str, task: Task, seeds: Sequence[int]) -> _Level:
    """It is the same for every run on a task, so only the first works it out."""

    def flown() -> _Level:
        policy = BASELINES[name](task)
        return _Level(_scalars(evaluate(policy, task, seeds)), _pictures(policy, task, name))

    identity = package_checksum(), name, task.config.plain(), list(seeds)
    return kept("baseline", "agents", identity, flown)


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """HParams take neither tables nor lists."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = str(value) if isinstance(value, list) else value
    return flat


class _Output(KVWriter):
    """One event file. Each event is on disk before the checkpoint that follows it."""

    def __init__(self, folder: Path, steps_done: int) -> None:
        self._records = RecordWriter(next_event_file(folder).open("xb"))
        self._record(0, file_version="brain.Event:2")
        # Points that an interrupted run logged after its last checkpoint are dropped.
        restart = SessionLog(status=SessionLog.START)
        self._record(steps_done + 1 if steps_done else 0, session_log=restart)

    def _record(self, step: int, **content: Any) -> None:
        self._records.write(Event(wall_time=time.time(), step=step, **content).SerializeToString())
        self._records.flush()

    def write(
        self, key_values: dict[str, Any], key_excluded: dict[str, Any], step: int = 0
    ) -> None:
        values = [
            Summary.Value(tag=tag, simple_value=float(value))
            for tag, value in sorted(key_values.items())
            if "tensorboard" not in (key_excluded.get(tag) or ())
        ]
        self._record(step, summary=Summary(value=values))

    def write_settings(self, settings: dict[str, Any]) -> None:
        # With no declared experiment, TensorBoard shows the columns of every run, not of one.
        _, start, _ = hparams(settings, {})
        self._record(0, summary=start)

    def write_pictures(self, pictures: dict[str, bytes], step: int) -> None:
        for tag, picture in pictures.items():
            image = Summary.Image(encoded_image_string=picture)
            self._record(step, summary=Summary(value=[Summary.Value(tag=tag, image=image)]))

    def close(self) -> None:
        self._records.close()


class Board:
    """The logs of one run, under its folder tensorboard/."""

    def __init__(self, run: Run, task: Task, steps_done: int) -> None:
        self._run, self._task, self._folder = run, task, run.folder / "tensorboard"
        self._output = _Output(self._folder / run.recipe.algorithm, steps_done)
        self.logger = Logger(None, [self._output])

    def introduce(self, seeds: Sequence[int], curve_steps: Sequence[int]) -> None:
        """Log the settings, and the quick baselines on the validation seeds."""
        recipe, task = self._run.recipe, self._task
        settings = _flat(recipe.plain()) | {"seed": self._run.seed, "policy": recipe.method}
        self._describe(self._output, settings)
        for name in baselines_on_curves(task):
            level = _level(name, task, seeds)
            output = _Output(self._folder / name, 0)
            self._describe(output, {"policy": name})
            for steps in curve_steps:
                output.write(level.scalars, {}, steps)
            output.write_pictures(level.pictures, curve_steps[-1])
            output.close()

    def evaluation(self, episodes: Episodes, steps: int) -> None:
        self._output.write(_scalars(episodes), {}, steps)

    def illustrate(self, policy: Policy, steps: int) -> None:
        self._output.write_pictures(_pictures(policy, self._task, self._run.recipe.method), steps)

    def close(self) -> None:
        self._output.close()

    def _describe(self, output: _Output, settings: dict[str, Any]) -> None:
        output.write_settings(settings | {"task": self._task.config.name})
