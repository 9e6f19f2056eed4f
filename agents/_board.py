"""TensorBoard logs. Agents and baselines share tags: a baseline is a level line on each curve."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from cislunar_env.agents._run import Run
from cislunar_env.baselines._by_name import BASELINES
from cislunar_env.envs import Task
from cislunar_env.envs._task import builtin_relative
from cislunar_env.evaluation._plots import thrust_figure, trajectory_figure
from cislunar_env.evaluation._policy import Policy
from cislunar_env.evaluation._rollout import Episodes, evaluate, record
from cislunar_env.evaluation._seeds import VALIDATION
from cislunar_env.evaluation._statistics import per_episode


def _scalars(episodes: Episodes) -> dict[str, float]:
    """Costs are over successful episodes, and absent if there are none."""
    won = episodes.is_success
    costs = {
        name: values[won].mean() for name, values in per_episode(episodes).items() if won.any()
    }
    return {
        f"eval/{name}": float(value)
        for name, value in {"success_rate": won.mean(), **costs}.items()
    }


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """HParams take neither tables nor lists."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = str(value) if isinstance(value, list) else value
    return flat


class _Output(TensorBoardOutputFormat):
    def __init__(self, folder: Path, steps_done: int) -> None:
        # TensorBoard reads event files in the order of their names, which hold whole seconds.
        if newest := max((path.stat().st_mtime for path in folder.glob("events.*")), default=0):
            time.sleep(min(1.0, max(0.0, int(newest) + 1.01 - time.time())))
        # Points that an interrupted run logged after its last checkpoint are dropped.
        self.writer = SummaryWriter(str(folder), purge_step=steps_done + 1 if steps_done else 0)
        self._is_closed = False


class Board:
    """The logs of one run, under its folder tensorboard/."""

    def __init__(self, run: Run, task: Task, steps_done: int) -> None:
        self._run, self._task, self._folder = run, task, run.folder / "tensorboard"
        self._output = _Output(self._folder / run.recipe.algorithm, steps_done)
        self.logger = Logger(None, [self._output])

    def introduce(self, seeds: Sequence[int]) -> None:
        """Log the settings, and the LQR baselines on the validation seeds."""
        recipe, task = self._run.recipe, self._task
        settings = _flat(recipe.plain()) | {"seed": self._run.seed, "policy": recipe.method}
        self._describe(self._output, settings)
        for name in ["lqr", "floquet-lqr"] + ["tuned-lqr"] * bool(builtin_relative(task)):
            policy, output = BASELINES[name](task), _Output(self._folder / name, 0)
            self._describe(output, {"policy": name})
            scalars = _scalars(evaluate(policy, task, seeds))
            for stage in range(recipe.stages + 1):
                output.write(scalars, dict.fromkeys(scalars, ()), stage * recipe.stage_steps)
            self._draw(output, policy, name, recipe.stages * recipe.stage_steps)
            output.close()

    def evaluation(self, episodes: Episodes, steps: int) -> None:
        scalars = _scalars(episodes)
        self._output.write(scalars, dict.fromkeys(scalars, ()), steps)

    def illustrate(self, policy: Policy, steps: int) -> None:
        self._draw(self._output, policy, self._run.recipe.method, steps)

    def close(self) -> None:
        self._output.close()

    def _describe(self, output: _Output, settings: dict[str, Any]) -> None:
        # With no declared experiment, TensorBoard shows the columns of every run, not of one.
        _, start, _ = hparams(settings | {"task": self._task.config.name}, {})
        events: Any = output.writer.file_writer
        events.add_summary(start)

    def _draw(self, output: _Output, policy: Policy, name: str, steps: int) -> None:
        histories = {name: record(policy, self._task, VALIDATION)}
        for tag, draw in (("trajectory", trajectory_figure), ("thrust", thrust_figure)):
            output.writer.add_figure(
                f"flight/{tag}", draw(self._task, histories), steps, close=False
            )
        output.writer.flush()
