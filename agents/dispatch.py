"""Training several runs at once, on this machine or on a cluster with no shared disk."""

import functools
import tempfile
from collections.abc import Sequence
from concurrent import futures
from contextlib import ExitStack
from pathlib import Path

from cislunar_env._files import write_atomically
from cislunar_env.agents.run import CHECKPOINT_FILE, POLICY_FILE, RUN_FILE, START_FILE, Run
from cislunar_env.evaluation.workers import Workers

Files = dict[str, bytes]


def _advance(run: Run, rounds: int | None = None) -> None:
    from cislunar_env.agents.trainer import advance  # torch loads only where training happens

    advance(run, rounds)


def unpack(folder: Path, files: Files) -> None:
    """The checkpoint goes last: it is what marks a round as done."""
    from cislunar_env.agents.events import next_event_file  # TensorBoard is slow to import

    for name in sorted(files, key=lambda name: name == CHECKPOINT_FILE):
        path = folder / name
        is_log = name.startswith("tensorboard/")
        write_atomically(next_event_file(path.parent) if is_log else path, files[name])


def _remote_round(files: Files) -> Files:
    """Train one round in a folder of the worker's own, and return what it wrote."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        unpack(folder, files)
        _advance(Run.open(folder), 1)
        written = [folder / CHECKPOINT_FILE, folder / POLICY_FILE, *folder.glob("tensorboard/*/*")]
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in written}


def _train_remotely(runs: Sequence[Run], workers: Workers) -> None:
    """Each round's checkpoint comes home, so a lost worker or client costs one round at most."""

    def submit(run: Run) -> "futures.Future[Files]":
        needed = run.folder / RUN_FILE, run.folder / START_FILE, run.checkpoint
        paths = [path for path in needed if path.exists()]
        return workers.submit(
            functools.partial(_remote_round, {p.name: p.read_bytes() for p in paths})
        )

    with ExitStack() as locks:
        for run in runs:
            locks.enter_context(run.locked())
        pending = {submit(run): run for run in runs if not run.finished}
        while pending:
            for future in workers.finished(pending):
                run = pending.pop(future)
                unpack(run.folder, future.result())
                if not run.finished:
                    pending[submit(run)] = run


def train_runs(runs: Sequence[Run], workers: Workers) -> None:
    """Train each run from its last checkpoint to its end."""
    if workers.remote:
        _train_remotely(runs, workers)
    else:
        workers.map([functools.partial(_advance, run) for run in runs])
