"""Every shipped policy on every task, in a folder where an interrupted run continues."""

import contextlib
import dataclasses
import functools
import hashlib
import itertools
import json
import shlex
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from cislunar_env._errors import InputError, unknown
from cislunar_env._files import read_text, require_new, write_atomically
from cislunar_env._manifest import ROLES, TASKS
from cislunar_env._settings import builtin_configs, check_version, read_toml
from cislunar_env._version import __version__
from cislunar_env.agents.agent import Weights
from cislunar_env.agents.loading import LEARNED_MODEL, SHIPPED, SHIPPED_AGENTS
from cislunar_env.evaluation.ranking.comparison import Comparison, with_longer_leaders
from cislunar_env.evaluation.ranking.entrant import described
from cislunar_env.evaluation.rollout import Rollout
from cislunar_env.evaluation.seeds import REPORTING_LIMIT
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Workers
from cislunar_env.studies.comparing import Contest, expanded
from cislunar_env.studies.trials import every_trial, run_trial

FORMAT_VERSION = 2
BOARD_FILE = "leaderboard.json"
EPISODES, LEADER_EPISODES = 1000, 10_000
Progress = Callable[[str, int, int], None]


def published_seed(task: str = ROLES.default) -> int:
    """The manual's first seed for a task, from a checksum of the weights and tunings that fly it.

    Any retuning draws new episodes, so none of them can have played a part in it. The agents of
    the learned model do not count: each is the first run of one recipe, which no task has changed.
    """
    group = TASKS[task].seed_group
    related = [name for name in TASKS if TASKS[name].seed_group == group] if group else [task]
    chosen = [name for name in SHIPPED_AGENTS if not name.startswith(LEARNED_MODEL)]
    agents = [Weights.load(SHIPPED / f"{name}.safetensors") for name in chosen]
    weights = [agent.checksum for agent in agents if agent.task["name"] in related]
    tunings = {name: read_toml(path) for name, path in builtin_configs("tuning").items()}
    tunings = {name: values for name, values in tunings.items() if values["task"] in related}
    digest = hashlib.sha256(json.dumps([weights, tunings], sort_keys=True).encode())
    return int(digest.hexdigest(), 16) % (REPORTING_LIMIT // 2)


def _stored(folder: Path) -> dict[str, Any] | None:
    if not (path := folder / BOARD_FILE).exists():
        return None
    try:
        board = json.loads(read_text(path))
        check_version(board["format_version"], FORMAT_VERSION, path)
        return board | {key: int(board[key]) for key in ("first_seed", "episodes")}
    except (json.JSONDecodeError, RecursionError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged: {error}. Restore it, or choose another --out"
        ) from None


def _misfit(contest: Contest, name: str) -> str | None:
    """Why a user's policy cannot fly this task, if it cannot."""
    try:
        next(iter(Rollout(contest.task, contest.entrant(name).policy, contest.seeds[:1])))
    except Exception as error:
        return " ".join(described(error).split())
    return None


def _contests(own: Sequence[str], tasks: Sequence[str], seeds: range) -> list[Contest]:
    """A user's policy joins each task that it can fly, and must suit at least one."""
    is_published = seeds[0] == published_seed()
    firsts = {task: published_seed(task) if is_published else seeds[0] for task in tasks}
    contests = [
        Contest.of([], t, firsts[t], len(seeds), extra=["mpc", *TASKS[t].agents]) for t in tasks
    ]
    for name in (entry for given in own for entry in expanded(given)):
        causes = [None if name in c.names else _misfit(c, name) for c in contests]
        if all(causes):
            raise InputError(f"{name} cannot fly {', or '.join(tasks)}: {causes[0]}")
        for task, contest, cause in zip(tasks, contests, causes, strict=True):
            if cause:
                warnings.warn(f"{name} is left out of {task}: {cause}", stacklevel=2)
            elif name not in contest.names:
                contest.names.append(name)
    return contests


def _with_earlier_rows(contests: list[Contest], stored: dict[str, Any]) -> tuple[list[str], bool]:
    """Enter the policies that the folder ranks. Give their names, and whether any is lost."""
    entered, loses_rows = [], False
    for contest in contests:
        task = contest.task.config.name
        for row in stored.get("tasks", {}).get(task, {}).get("policies", []):
            if (name := row["name"]) in contest.names:
                continue
            if cause := _misfit(contest, name):
                loses_rows = True
                warnings.warn(
                    f"{name} cannot fly {task} again: {cause}. Its rows stay in a numbered copy "
                    f"of {BOARD_FILE}",
                    stacklevel=2,
                )
            else:
                contest.names.append(name)
                entered.append(name)
    return entered, loses_rows


@dataclass(frozen=True)
class Leaderboard:
    folder: Path
    seeds: range
    contests: list[Contest]
    leader_episodes: int = 0
    own: Sequence[str] = ()  # the policies that the user named, now or in the folder before
    loses_rows: bool = False  # whether the folder ranks a policy that can no longer be flown

    @classmethod
    def of(
        cls,
        own: Sequence[str],
        tasks: Sequence[str],
        first_seed: int | None,
        episodes: int,
        out: Path | None,
        leader_episodes: int = 0,
    ) -> "Leaderboard":
        """With no first seed, the folder's, or else a fresh one."""
        for task in set(tasks) - set(TASKS):
            raise unknown("task", task, TASKS, "`cislunar compare` ranks on a task of your own.")
        drawn = first_seed is None
        if drawn and out and (stored := _stored(out)):
            first_seed = stored["first_seed"]
        seeds = Contest.of(["coast"], ROLES.default, first_seed, episodes).seeds
        suffix = f"-{episodes}" * (episodes != EPISODES) + f"-seed{seeds[0]}" * (seeds[0] != 0)
        folder = out or Path("runs", f"leaderboard{suffix}")
        if (stored := _stored(folder)) is None:
            require_new(folder)
        elif (stored["first_seed"], stored["episodes"]) != (seeds[0], episodes):
            raise InputError(
                f"{folder} holds a leaderboard of {stored['episodes']} episodes from seed "
                f"{stored['first_seed']}: give the same, or choose another --out"
            )
        contests = _contests(own, [task for task in TASKS if task in (tasks or TASKS)], seeds)
        Contest.of(
            ["coast"], ROLES.default, seeds[0], max(leader_episodes, 1)
        )  # checks their seeds too
        contests = [dataclasses.replace(contest, random_seed=drawn) for contest in contests]
        earlier, loses_rows = _with_earlier_rows(contests, stored or {})
        own = list(dict.fromkeys([*earlier, *own]))
        return cls(folder, seeds, contests, max(leader_episodes, episodes), own, loses_rows)

    def _command(self, with_trials: bool) -> str:
        """The command that gives these figures. It leaves out what only says where to work."""
        words = ["cislunar", "leaderboard", *self.own]
        if len(self.contests) < len(TASKS):
            for contest in self.contests:
                words += ["--task", contest.task.config.name]
        if first_seed := self.seeds[0]:
            words += ["--seed", "published" if first_seed == published_seed() else str(first_seed)]
        usual_leader_episodes = LEADER_EPISODES
        if len(self.seeds) != EPISODES:
            words += ["--episodes", str(len(self.seeds))]
            usual_leader_episodes = len(self.seeds)
        if self.leader_episodes != usual_leader_episodes:
            words += ["--leader-episodes", str(self.leader_episodes)]
        if not with_trials:
            words.append("--no-trials")
        return shlex.join(words)

    def _board(self, **contents: Any) -> dict[str, Any]:
        seeds = {"first_seed": self.seeds[0], "episodes": len(self.seeds)}
        seeds |= {"leader_episodes": self.leader_episodes}
        seeds |= {"published": self.seeds[0] == published_seed()}
        return {"format_version": FORMAT_VERSION, "cislunar_env": __version__, **seeds, **contents}

    @contextlib.contextmanager
    def _claimed(self) -> Iterator[None]:
        self.folder.mkdir(parents=True, exist_ok=True)
        if not (self.folder / BOARD_FILE).exists():
            write_atomically(self.folder / BOARD_FILE, json.dumps(self._board()))
        try:
            lock = filelock.FileLock(self.folder / ".lock").acquire(timeout=2)
        except filelock.Timeout:
            raise InputError(f"{self.folder} is in use by another process") from None
        with lock:
            yield

    def _keep_a_copy(self) -> None:
        copies = (self.folder / f"leaderboard-{number}.json" for number in itertools.count(1))
        free = next(path for path in copies if not path.exists())
        write_atomically(free, (self.folder / BOARD_FILE).read_bytes())

    def _write(self, files: dict[str, Any], inside: str = "") -> None:
        (self.folder / inside).mkdir(exist_ok=True)
        for name, contents in files.items():
            write_atomically(self.folder / inside / name, contents)

    def run(
        self, workers: Workers, with_trials: bool, on_progress: Progress, trusting: bool = False
    ) -> dict[str, Any]:
        """Fly what is missing, and write every table and picture afresh.

        A policy of the user's own code is flown again, unless they are `trusting` it is unchanged.
        """
        from cislunar_env.reports.leaderboard import board_files  # matplotlib is slow to import
        from cislunar_env.reports.results import result_files

        store, summaries, comparisons = Store(self.folder / "flights", trusting), {}, []
        with self._claimed():
            if self.loses_rows:
                self._keep_a_copy()
            for contest in self.contests:
                comparisons.append(comparison := self._fly(contest, workers, store, on_progress))
                summaries[name := contest.task.config.name] = contest.summary(comparison)
                self._write(result_files(comparison, summaries[name]), name)
            wanted, trials = [t for t in every_trial() if with_trials and t.task in summaries], []
            for trial in wanted:
                trials.append(run_trial(trial, self.seeds, workers, store))
                on_progress("trials", len(trials), len(wanted))
            board = self._with_earlier_tasks(summaries, trials, self._command(with_trials))
            leads = comparisons[0].task.config.name == next(iter(board["tasks"]))
            self._write(board_files(board, comparisons[0] if leads else None))
            self._write({BOARD_FILE: json.dumps(board, indent=2, allow_nan=False) + "\n"})
        return board

    def _with_earlier_tasks(
        self, summaries: dict[str, Any], trials: list[dict[str, Any]], command: str
    ) -> dict[str, Any]:
        """The folder's other tasks stay as they were flown, if this format wrote them."""
        earlier = _stored(self.folder) or {}
        if earlier.get("format_version") != FORMAT_VERSION:
            earlier = {}
        every = earlier.get("tasks", {}) | summaries
        kept = [trial for trial in earlier.get("trials", []) if trial["task"] not in summaries]
        places = {trial[:3]: place for place, trial in enumerate(every_trial())}
        trials = sorted(
            kept + trials, key=lambda t: places.get((t["table"], t["task"], t["change"]), 0)
        )
        commands = earlier.get("commands", {}) | dict.fromkeys(summaries, command)
        tasks = {task: every[task] for task in TASKS if task in every}
        return self._board(commands=commands, tasks=tasks, trials=trials)

    def _fly(
        self, contest: Contest, workers: Workers, store: Store, on_progress: Progress
    ) -> Comparison:
        name = contest.task.config.name
        everyone, leaders = (functools.partial(on_progress, n) for n in (name, f"{name}, leaders"))
        comparison = contest.fly(contest.entrants(), workers, True, everyone, store)
        return with_longer_leaders(comparison, self.leader_episodes, workers, store, leaders)
