"""Where jobs run: in this process, in local processes, or on a Dask cluster."""

import contextlib
import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent import futures
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import cloudpickle

from cislunar_env._compiler_wait import join_turn, shared_turn
from cislunar_env._errors import InputError, missing_extra

Result = TypeVar("Result")
_CONNECT_TIMEOUT_S = 10
_PATIENCE_VARIABLE, _PATIENCE_S = "CISLUNAR_WORKER_WAIT_S", 30.0


class ClusterError(RuntimeError):
    """The cluster cannot finish the work. The message says why."""


@dataclass(frozen=True)
class Job(Generic[Result]):
    """Work for `Workers.map`.

    Attributes:
        run: Does the work.
        here: Whether it must stay in this process.
        keep: Is called in this process with the result, as soon as that has come.
    """

    run: Callable[[], Result]
    here: bool = False
    keep: Callable[[Result], None] = lambda result: None

    def also_keeping(self, keep: Callable[[Result], None]) -> "Job[Result]":
        """The same job, whose result also goes to this function."""

        def both(result: Result) -> None:
            self.keep(result)
            keep(result)

        return Job(self.run, self.here, both)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run(job: bytes) -> Any:
    return cloudpickle.loads(job)()


def _follow_parent(lifeline: Any, turn: Any) -> None:
    """End this worker when the parent lets go of the pipe, as it does even under kill -9.

    The worker also takes the parent's `turn` to announce the compiler.
    """

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    join_turn(turn)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class Workers:
    """Runs jobs. None may change what it refers to, so that the place changes no result."""

    def __init__(
        self, executor: futures.Executor | None = None, check: Callable[[], None] | None = None
    ) -> None:
        self._executor, self._check, self.remote = executor, check, check is not None

    def finished(
        self, pending: "Collection[futures.Future[Result]]"
    ) -> "list[futures.Future[Result]]":
        """Wait until some of these are done, and keep an eye on the cluster meanwhile."""
        while not (done := [future for future in pending if future.done()]):
            if not futures.wait(pending, 1.0, futures.FIRST_COMPLETED).done and self._check:
                self._check()
        return done

    def submit(self, job: Callable[[], Result]) -> "futures.Future[Result]":
        if self._executor is not None:
            return self._executor.submit(_run, cloudpickle.dumps(job))
        future: futures.Future[Result] = futures.Future()
        future.set_result(job())
        return future

    def map(
        self,
        work: Sequence[Job[Result] | Callable[[], Result]],
        on_done: Callable[[], None] = lambda: None,
    ) -> list[Result]:
        """The jobs' results, in order."""
        jobs = [job if isinstance(job, Job) else Job(job) for job in work]
        sent = [i for i, job in enumerate(jobs) if self._executor and not job.here]
        pending = {self.submit(jobs[i].run): i for i in sent}
        results: dict[int, Result] = {}

        def finish(i: int, result: Result) -> None:
            jobs[i].keep(result)
            results[i] = result
            on_done()

        for i in sorted(set(range(len(jobs))) - set(sent)):
            finish(i, jobs[i].run())
            for future in [future for future in pending if future.done()]:
                finish(pending.pop(future), future.result())
        while pending:
            for future in self.finished(pending):
                finish(pending.pop(future), future.result())
        return [results[i] for i in range(len(jobs))]


@contextlib.contextmanager
def _local(count: int) -> Iterator[Workers]:
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    shared = lifeline, shared_turn()
    with futures.ProcessPoolExecutor(count, context, _follow_parent, shared) as pool:
        try:
            yield Workers(pool)
        except BaseException:
            held.close()  # stop the workers now, not after their jobs
            raise


def _watch(client: Any, address: str) -> Callable[[], None]:
    """A check that the scheduler answers, and that it has had a worker lately."""
    try:
        patience_s = float(os.environ.get(_PATIENCE_VARIABLE, _PATIENCE_S))
    except ValueError:
        raise InputError(f"{_PATIENCE_VARIABLE} must be a number of seconds") from None
    deserted_since = None

    def check() -> None:
        nonlocal deserted_since
        try:
            threads = client.sync(client.scheduler.ncores, callback_timeout=6 * _CONNECT_TIMEOUT_S)
        except (OSError, AttributeError, RuntimeError):
            raise ClusterError(f"lost the Dask scheduler at {address}") from None
        deserted_since = None if threads else deserted_since or time.monotonic()
        if deserted_since and time.monotonic() - deserted_since > patience_s:
            raise ClusterError(
                f"the Dask cluster at {address} has had no workers for {patience_s:g} s: start "
                f"some, or set {_PATIENCE_VARIABLE} to wait longer"
            )

    return check


@contextlib.contextmanager
def _quiet(*names: str) -> Iterator[None]:
    """Dask logs a traceback for each fault that is reported here in one line."""
    levels = {(log := logging.getLogger(name)): log.level for name in names}
    for log in levels:
        log.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for log, level in levels.items():
            log.setLevel(level)


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ImportError:
        raise InputError(missing_extra("cluster", "--scheduler uses Dask, and")) from None
    with _quiet("distributed", "distributed.client", "tornado.application", "asyncio"):
        try:
            client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        try:
            yield Workers(client.get_executor(pure=False), _watch(client, address))
        except KilledWorker:
            raise ClusterError(
                "the same job killed one Dask worker after another, perhaps for lack of memory"
            ) from None
        except Exception as error:
            cut_off = isinstance(error, futures.CancelledError | CommClosedError)
            if not isinstance(error, ClusterError) and (cut_off or client.status != "running"):
                raise ClusterError(f"lost the Dask scheduler at {address}") from None
            raise
        finally:
            with contextlib.suppress(Exception):
                client.close()


def open_workers(
    count: int, scheduler: str | None = None
) -> contextlib.AbstractContextManager[Workers]:
    """`count` local processes, or the cluster of the scheduler at this address."""
    if scheduler is not None:
        return _cluster(scheduler)
    return _local(count) if count > 1 else contextlib.nullcontext(Workers())
