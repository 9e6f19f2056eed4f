"""The note to a user who waits for the compiler."""

import contextlib
import logging
import multiprocessing
import os
import threading
import time
from collections.abc import Iterator
from typing import Any

from cislunar_env._kernel_cache import cache_folder, is_writable

_PATIENCE_S = 2.0
_SAID_VARIABLE = "CISLUNAR_COMPILING_SAID"  # worker processes inherit it
_log = logging.getLogger("cislunar_env")
_turns: list[Any] = []  # holds the `shared_turn`, once there is one


def shared_turn() -> Any:
    """The semaphore that lets only one of a command and its workers announce the compiler."""
    if not _turns:
        _turns.append(multiprocessing.get_context("spawn").Semaphore(1))
    return _turns[0]


def join_turn(turn: Any) -> None:
    """In a worker, adopt the `shared_turn` of the command that started it."""
    _turns[:] = [turn]


def _may_speak() -> bool:
    """Of workers that share no turn, as those of a user's vector environment, the first may."""
    if _turns:
        return bool(_turns[0].acquire(block=False))
    is_worker = multiprocessing.parent_process() is not None
    return not is_worker or multiprocessing.current_process().name.endswith("-1")


def _say_so() -> None:
    if _SAID_VARIABLE in os.environ or not _may_speak():
        return
    os.environ[_SAID_VARIABLE] = "1"
    if is_writable(cache_folder()):
        _log.warning(
            "Compiling what this machine has not run before. The code is kept for next time."
        )
    else:
        _log.warning(
            "Compiling for this machine. This wait will recur, because %s cannot be written: set "
            "CISLUNAR_CACHE_DIR to a folder that can.",
            cache_folder(),
        )


class _Wait:
    """The time that this process has spent in the compiler."""

    def __init__(self) -> None:
        self._so_far_s = 0.0
        self._is_running = False

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        if self._is_running or self._so_far_s > _PATIENCE_S:
            yield
            return
        timer, start = threading.Timer(_PATIENCE_S - self._so_far_s, _say_so), time.monotonic()
        self._is_running = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()
            self._is_running = False
            self._so_far_s += time.monotonic() - start
            if self._so_far_s > _PATIENCE_S:
                _say_so()


WAIT = _Wait()
