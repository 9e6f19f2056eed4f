"""The note to a user who waits for the compiler."""

import contextlib
import logging
import multiprocessing
import os
import threading
import time
from collections.abc import Iterator

from cislunar_env._kernel_cache import cache_folder, is_writable

_PATIENCE_S = 2.0
_SAID_VARIABLE = "CISLUNAR_COMPILING_SAID"  # worker processes inherit it
_log = logging.getLogger("cislunar_env")


def _say_so() -> None:
    """Of a command's processes, only the first and its first worker may speak."""
    is_worker = multiprocessing.parent_process() is not None
    is_first = not is_worker or multiprocessing.current_process().name.endswith("-1")
    if _SAID_VARIABLE in os.environ or not is_first:
        return
    os.environ[_SAID_VARIABLE] = "1"
    if is_writable(cache_folder()):
        _log.warning("Compiling for this machine. The code is kept, so this wait will not recur.")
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
