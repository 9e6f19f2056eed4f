"""Many training jobs on any workers. Each is done once, and none can stop another."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from cislunar_env._files import write_atomically
from cislunar_env.agents.dispatch import Files, unpack
from cislunar_env.evaluation.ranking.entrant import described
from cislunar_env.evaluation.workers import Job, Workers

OUTCOME_FILE, OUTPUT_FILE = "outcome.json", "output.txt"
FORMAT_VERSION = 1
Outcome = dict[str, Any]  # plain values. That of a crash has only the key "error".
Work = Callable[[Path], Outcome]


class TrainingJob(NamedTuple):
    """Work that trains in a folder of its own, and goes on from whatever that holds.

    Attributes:
        folder: That folder.
        work: It is given the folder, or a worker's own in its place.
        is_apart: Whether it gets a process to itself, as a user's code should.
    """

    folder: Path
    work: Work
    is_apart: bool = False


def _attempted(work: Work, folder: Path) -> Outcome:
    try:
        return work(folder)
    except (Exception, SystemExit) as error:
        with (folder / OUTPUT_FILE).open("a", encoding="utf-8") as output:
            traceback.print_exc(file=output)
        return {"error": " ".join(described(error).split())}


def _serve(exchange: Path) -> None:
    """In a job's own process. That ends when its parent lets go of the standard input."""

    def follow_parent(lifeline: int) -> None:
        os.read(lifeline, 1)
        os._exit(1)

    threading.Thread(target=follow_parent, args=[os.dup(0)], daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    work, folder = cloudpickle.loads(exchange.read_bytes())
    write_atomically(exchange.with_name(OUTCOME_FILE), json.dumps(_attempted(work, folder)))


def _attempted_apart(work: Work, folder: Path) -> Outcome:
    """Whatever it prints goes to a file, and even a crash of the interpreter is only its own."""
    with tempfile.TemporaryDirectory() as name, (folder / OUTPUT_FILE).open("ab") as output:
        exchange, answer = Path(name, "job"), Path(name, OUTCOME_FILE)
        exchange.write_bytes(cloudpickle.dumps((work, folder.absolute())))
        command = [sys.executable, "-m", __name__, str(exchange)]
        streams: Any = {"stdin": subprocess.PIPE, "stdout": output, "stderr": output}
        # In a session of its own, Ctrl-C reaches it only through this process.
        with subprocess.Popen(command, start_new_session=True, **streams) as process:
            status = process.wait()
        if answer.exists():
            return dict(json.loads(answer.read_text("utf-8")))
    return {"error": f"its process died with the status {status}"}


def _done_in(job: TrainingJob, folder: Path) -> Outcome:
    folder.mkdir(parents=True, exist_ok=True)
    return (_attempted_apart if job.is_apart else _attempted)(job.work, folder)


def _done_here(job: TrainingJob) -> tuple[Outcome, Files]:
    return _done_in(job, job.folder), {}


def _done_remotely(job: TrainingJob) -> tuple[Outcome, Files]:
    """A cluster shares no disk, so the job's files come home with its outcome."""
    with tempfile.TemporaryDirectory() as name:
        outcome = _done_in(job, folder := Path(name))
        written = [path for path in folder.rglob("[!.]*") if path.is_file()]
        return outcome, {p.relative_to(folder).as_posix(): p.read_bytes() for p in written}


def _keep(job: TrainingJob, result: tuple[Outcome, Files]) -> None:
    """A crash is not kept, so that a command which is continued tries it again."""
    outcome, files = result
    for name in files:
        (job.folder / name).parent.mkdir(parents=True, exist_ok=True)
    unpack(job.folder, files)
    if "error" not in outcome:
        stored = {"format_version": FORMAT_VERSION, "outcome": outcome}
        write_atomically(job.folder / OUTCOME_FILE, json.dumps(stored))


def _kept_outcome(job: TrainingJob) -> Outcome | None:
    try:
        return dict(json.loads((job.folder / OUTCOME_FILE).read_text("utf-8"))["outcome"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def run_jobs(
    jobs: Sequence[TrainingJob], workers: Workers, on_done: Callable[[], None] = lambda: None
) -> list[Outcome]:
    """Each job's outcome, in order. Those that an earlier call has finished are not done again."""
    doing, work = _done_remotely if workers.remote else _done_here, []
    for job in jobs:
        if (kept := _kept_outcome(job)) is not None:
            work.append(Job(functools.partial(tuple, (kept, {})), here=True))
        else:
            work.append(Job(functools.partial(doing, job), keep=functools.partial(_keep, job)))
    return [outcome for outcome, _ in workers.map(work, on_done)]


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
