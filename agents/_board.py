"""TensorBoard logs. Agents and baselines share tags: a baseline is a level line on each curve."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch.utils.tensorboard.summary import hparams

from cislunar_env._kept import kept
from cislunar_env.agents.events import EventFile, evaluation_scalars
from cislunar_env.agents.run import Run
from cislunar_env.baselines.by_name import BASELINES, baselines_on_curves
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.rollout import record
from cislunar_env.evaluation.score import Episodes, evaluate
from cislunar_env.evaluation.seeds import VALIDATION
from cislunar_env.evaluation.store import package_checksum
from cislunar_env.reports.plots import png, thrust_figure, trajectory_figure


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
        return _Level(
            evaluation_scalars(evaluate(policy, task, seeds)), _pictures(policy, task, name)
        )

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


class Board:
    """The logs of one run, under its folder tensorboard/."""

    curve_points = 20  # after the one at step 0
    keeps_best = True

    def __init__(self, run: Run, task: Task, steps_done: int) -> None:
        self._run, self._task, self._folder = run, task, run.folder / "tensorboard"
        self._output = EventFile(self._folder / run.recipe.algorithm, steps_done)

    def introduce(self, seeds: Sequence[int], curve_steps: Sequence[int]) -> None:
        """Log the settings, and the quick baselines on the validation seeds."""
        recipe, task = self._run.recipe, self._task
        settings = _flat(recipe.plain()) | {"seed": self._run.seed, "policy": recipe.method}
        self._describe(self._output, settings)
        for name in baselines_on_curves(task):
            level = _level(name, task, seeds)
            output = EventFile(self._folder / name, 0)
            self._describe(output, {"policy": name})
            for steps in curve_steps:
                output.write(level.scalars, steps)
            output.write_pictures(level.pictures, curve_steps[-1])
            output.close()

    def training(self, values: dict[str, Any], steps: int) -> None:
        self._output.write(values, steps)

    def evaluation(self, episodes: Episodes, steps: int) -> None:
        self._output.write(evaluation_scalars(episodes), steps)

    def illustrate(self, policy: Policy, steps: int) -> None:
        self._output.write_pictures(_pictures(policy, self._task, self._run.recipe.method), steps)

    def close(self) -> None:
        self._output.close()

    def _describe(self, output: EventFile, settings: dict[str, Any]) -> None:
        # With no declared experiment, TensorBoard shows the columns of every run, not of one.
        _, start, _ = hparams(settings | {"task": self._task.config.name}, {})
        output.write_summary(start, 0)
