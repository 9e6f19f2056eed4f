"""The training loop: learn for a round, validate, log, checkpoint."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import threadpoolctl
import torch
from stable_baselines3.common.logger import KVWriter, Logger

from cislunar_env.agents._board import Board
from cislunar_env.agents._tensors import load_tensors, save_tensors
from cislunar_env.agents.agent import Agent, Weights, layers_in, observation_layout
from cislunar_env.agents.algorithm import Learner
from cislunar_env.agents.run import POLICY_FILE, START_FILE, Progress, Run
from cislunar_env.control import Policy
from cislunar_env.envs import Task
from cislunar_env.evaluation.generators import GLOBAL_GENERATORS
from cislunar_env.evaluation.ranking.claims import standing
from cislunar_env.evaluation.score import Episodes, evaluate, failure_charge_m_s
from cislunar_env.evaluation.seeds import VALIDATION


class Log(Protocol):
    """Where a run's progress goes. `Board` is the usual one.

    Attributes:
        curve_points: How many points the learning curve should have, after the one at step 0.
        keeps_best: Whether the run's policy is the best in validation, and not the last.
    """

    curve_points: int
    keeps_best: bool

    def introduce(self, seeds: Sequence[int], curve_steps: Sequence[int]) -> None:
        """Before the first step, with the validation seeds and the places of the points."""

    def training(self, values: dict[str, Any], steps: int) -> None:
        """The algorithm's own figures."""

    def evaluation(self, episodes: Episodes, steps: int) -> None:
        """A point of the learning curve."""

    def illustrate(self, policy: Policy, steps: int) -> None:
        """After the last step, with the run's policy."""

    def close(self) -> None: ...


OpenLog = Callable[[Run, Task, int], Log]  # the last is the count of steps already done


class _ToLog(KVWriter):
    """Hands on what an algorithm records in Stable-Baselines3's logger."""

    def __init__(self, log: Log) -> None:
        self._log = log

    def write(
        self, key_values: dict[str, Any], key_excluded: dict[str, Any], step: int = 0
    ) -> None:
        wanted = [tag for tag in key_values if "tensorboard" not in (key_excluded.get(tag) or ())]
        self._log.training({tag: key_values[tag] for tag in wanted}, step)


@contextlib.contextmanager
def lean_torch() -> Iterator[None]:
    """One thread, which is fastest for small networks and gives the same run every time."""
    threads, checks = torch.get_num_threads(), torch.distributions.Distribution._validate_args
    with GLOBAL_GENERATORS, threadpoolctl.threadpool_limits(1):
        torch.set_num_threads(1)
        torch.distributions.Distribution.set_default_validate_args(False)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            torch.distributions.Distribution.set_default_validate_args(checks)


def _learner(run: Run, task: Task) -> Learner:
    start = None
    if run.recipe.start_from:
        stored = Weights.load(run.folder / START_FILE).layers
        start = [(weight.copy(), bias.copy()) for weight, bias in stored]
    return run.recipe.record.learner(task, run.recipe, run.seed, start)


class _Trainer:
    def __init__(self, run: Run) -> None:
        self.run, self.recipe = run, run.recipe
        self.task = Task(run.task)
        self.learner = _learner(run, self.task)
        self.seeds = range(VALIDATION, VALIDATION + run.recipe.validation_episodes)
        self.progress, self.best = Progress(), self._weights()
        if run.checkpoint.exists():
            arrays, facts = load_tensors(run.checkpoint, "checkpoint")
            self.learner.restore(arrays, facts)
            self.progress = Progress.of(facts)
            self.best = dataclasses.replace(
                self.best, layers=layers_in(arrays), steps=self.progress.best_steps
            )
            self.best.save(run.folder / POLICY_FILE)

    def _weights(self) -> Weights:
        return Weights(
            layers=self.learner.layers(),
            recipe=self.recipe,
            seed=self.run.seed,
            steps=self.learner.steps,
            task=self.run.task.plain(),
            layout=observation_layout(self.task),
        )

    def advance(self, rounds: int, open_log: OpenLog) -> None:
        recipe, learner = self.recipe, self.learner
        if self.progress.rounds_done == recipe.rounds:
            return
        with contextlib.closing(open_log(self.run, self.task, learner.steps)) as board:
            if self.progress.rounds_done == 0:
                board.introduce(self.seeds, self._curve_steps(board))
                learner.begin()
                self._validate(board)
            elif self.progress.best_score_m_s is None:  # its checkpoint knew no score
                self._consider(self.best)
            plot, logger = self._plotter(board), Logger(None, [_ToLog(board)])
            for _ in range(min(rounds, recipe.rounds - self.progress.rounds_done)):
                learner.learn_round(self.progress.rounds_done, logger, plot)
                self.progress.rounds_done += 1
                self._validate(board)
                if self.progress.rounds_done == recipe.rounds:
                    self._finish()
                    board.illustrate(Agent(self.task, self.best), learner.steps)
                self._checkpoint()

    def _finish(self) -> None:
        """An algorithm's last step flies more episodes than validation, so its result is kept."""
        if layers := self.recipe.record.finished(self.task, self.recipe, self.best.layers):
            self.progress.best_score_m_s = None
            self._consider(dataclasses.replace(self.best, layers=layers))

    def _curve_steps(self, board: Log) -> list[int]:
        """Where the learning curve has its points: at each round's end, and inside long ones."""
        ends = [0, *self.recipe.round_ends]
        updates = self.learner.round_updates
        points = math.ceil(board.curve_points / self.recipe.rounds)
        after = sorted({math.ceil(updates * point / points) for point in range(1, points + 1)})
        rounds = itertools.pairwise(ends)
        return [0, *(a + (b - a) * done // updates for a, b in rounds for done in after)]

    def _plotter(self, board: Log) -> Callable[[int], None]:
        """To call with the step count after each update."""
        inside_rounds = set(self._curve_steps(board)) - {0, *self.recipe.round_ends}

        def plot(steps: int) -> None:
            if steps in inside_rounds:
                board.evaluation(self._flown(self._weights()), steps)

        return plot

    def _flown(self, weights: Weights) -> Episodes:
        return evaluate(Agent(self.task, weights), self.task, self.seeds)

    def _validate(self, board: Log) -> None:
        if not board.keeps_best:
            self.progress.best_score_m_s = None
        board.evaluation(self._consider(self._weights()), self.learner.steps)

    def _consider(self, weights: Weights) -> Episodes:
        """Fly the validation seeds, and keep these weights if they have the lowest score yet."""
        episodes = self._flown(weights)
        score_m_s, won = float(episodes.score_m_s.mean()), episodes.is_success
        best, charge_m_s = self.progress, failure_charge_m_s(self.task)
        to_beat: tuple[float, ...] = (math.inf,)
        if best.best_score_m_s is not None:
            to_beat = standing(best.best_score_m_s, best.best_success_rate, charge_m_s)
        if standing(score_m_s, won.mean(), charge_m_s) < to_beat:
            cost_m_s = float(episodes.delta_v_m_s[won].mean()) if won.any() else None
            self.best = weights
            done = self.progress.rounds_done
            self.progress = Progress(done, weights.steps, score_m_s, float(won.mean()), cost_m_s)
        return episodes

    def _checkpoint(self) -> None:
        """The checkpoint holds the best policy too, so one atomic write commits a whole round."""
        arrays, facts = self.learner.capture()
        facts["progress"] = self.progress.stored()
        save_tensors(self.run.checkpoint, "checkpoint", arrays | self.best.arrays(), facts)
        self.best.save(self.run.folder / POLICY_FILE)


def advance(run: Run, rounds: int | None = None, open_log: OpenLog = Board) -> None:
    """Train a run from its last checkpoint, to the end or for so many rounds."""
    with run.locked(), lean_torch():
        _Trainer(run).advance(rounds or run.recipe.rounds, open_log)
