"""Where jobs run: in this process, in local processes, or on a Dask cluster."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from typing import Any, TypeVar

import cloudpickle

from cislunar_env._errors import InputError

Result = TypeVar("Result")
_CONNECT_TIMEOUT_S = 10


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run(job: bytes) -> Any:
    return cloudpickle.loads(job)()


def _follow_parent(lifeline: Any) -> None:
    """End this worker when the parent lets go of the pipe, as it does even under kill -9."""

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class Workers:
    """Runs jobs, each on its own copy of what it refers to, so the place changes no result."""

    def __init__(self, executor: futures.Executor | None = None, remote: bool = False) -> None:
        self._executor, self.remote = executor, remote

    def submit(self, job: Callable[[], Result]) -> "futures.Future[Result]":
        if self._executor is not None:
            return self._executor.submit(_run, cloudpickle.dumps(job))
        future: futures.Future[Result] = futures.Future()
        future.set_result(_run(cloudpickle.dumps(job)))
        return future

    def map(
        self, jobs: Sequence[Callable[[], Result]], on_done: Callable[[], None] = lambda: None
    ) -> list[Result]:
        """The jobs' results, in order."""
        pending = (self.submit(job) for job in jobs)
        results = []
        for future in pending if self._executor is None else list(pending):
            results.append(future.result())
            on_done()
        return results


@contextlib.contextmanager
def _local(count: int) -> Iterator[Workers]:
    context = multiprocessing.get_context("spawn")
    lifeline, held = context.Pipe(duplex=False)
    with futures.ProcessPoolExecutor(count, context, _follow_parent, (lifeline,)) as pool:
        try:
            yield Workers(pool)
        except BaseException:
            held.close()  # stop the workers now, not after their jobs
            raise


@contextlib.contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install this package's `cluster` extra") from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield Workers(client.get_executor(pure=False), remote=True)


def open_workers(
    count: int, scheduler: str | None = None
) -> contextlib.AbstractContextManager[Workers]:
    """`count` local processes, or the cluster of the scheduler at this address."""
    if scheduler is not None:
        return _cluster(scheduler)
    return _local(count) if count > 1 else contextlib.nullcontext(Workers())
