"""TensorBoard logs. Agents and baselines share tags: a baseline is a level line on each curve."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from stable_baselines3.common.logger import KVWriter, Logger
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams

from cislunar_env.agents._events import next_event_file
from cislunar_env.agents.run import Run
from cislunar_env.baselines.by_name import BASELINES, baselines_on_curves
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.ranking.statistics import per_episode
from cislunar_env.evaluation.rollout import record
from cislunar_env.evaluation.score import Episodes, evaluate
from cislunar_env.evaluation.seeds import VALIDATION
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

    def write_figure(self, tag: str, figure: Figure, step: int) -> None:
        image = Summary.Image(encoded_image_string=png(figure))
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
            policy = BASELINES[name](task)
            output = _Output(self._folder / name, 0)
            self._describe(output, {"policy": name})
            scalars = _scalars(evaluate(policy, task, seeds))
            for steps in curve_steps:
                output.write(scalars, {}, steps)
            self._draw(output, policy, name, curve_steps[-1])
            output.close()

    def evaluation(self, episodes: Episodes, steps: int) -> None:
        self._output.write(_scalars(episodes), {}, steps)

    def illustrate(self, policy: Policy, steps: int) -> None:
        self._draw(self._output, policy, self._run.recipe.method, steps)

    def close(self) -> None:
        self._output.close()

    def _describe(self, output: _Output, settings: dict[str, Any]) -> None:
        output.write_settings(settings | {"task": self._task.config.name})

    def _draw(self, output: _Output, policy: Policy, name: str, steps: int) -> None:
        histories = {name: record(policy, self._task, VALIDATION)}
        for tag, draw in (("trajectory", trajectory_figure), ("thrust", thrust_figure)):
            output.write_figure(f"flight/{tag}", draw(self._task, histories), steps)
