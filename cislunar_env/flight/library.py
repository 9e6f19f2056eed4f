"""Compiling a controller's C code, and flying it as a policy."""

import ctypes
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control import BatchPolicy, Memory

STRICT = ("-std=c99", "-O2", "-Wall", "-Wextra", "-pedantic", "-Werror")
# Calls the controller for a batch, so that Python's cost of a call does not count.
_BATCH = """
#include <stddef.h>
void cislunar_act(void *memory, const float *observation, float *action);
void act_on_each(size_t count, char *memory, size_t stride,
                 const float *seen, size_t size, float *actions)
{
    for (size_t i = 0; i < count; i++)
        cislunar_act(memory + i * stride, seen + i * size, actions + i * 3);
}
"""


def c_compiler() -> str | None:
    """The one that CC names, or else the system's."""
    return shutil.which(os.environ.get("CC", "cc"))


def build_library(source: Path) -> Any:
    """Compile a file beside itself, with every warning an error, and load it."""
    batch, library = source.with_suffix(".batch.c"), source.with_suffix(".so")
    batch.write_text(_BATCH)
    command = [str(c_compiler()), *STRICT, "-shared", "-fPIC", "-o", library, source, batch, "-lm"]
    subprocess.run(list(map(str, command)), check=True)
    loaded = ctypes.CDLL(str(library.absolute()))
    loaded.cislunar_memory_size.restype = ctypes.c_size_t
    loaded.act_on_each.argtypes = [ctypes.c_size_t, ctypes.c_void_p] * 3
    return loaded


class CompiledController(BatchPolicy):
    """A library from `build_library`, through its entry point for the benchmark."""

    def __init__(self, library: Any, env: Any) -> None:
        super().__init__(env)
        self.library = library

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        words = -(-self.library.cislunar_memory_size() // 8)
        own = memory.setdefault("words", np.zeros((len(starts), words)))
        own[starts] = 0
        seen = np.ascontiguousarray(observations, np.float32)
        actions = np.empty((len(starts), 3), np.float32)
        batch = own.ctypes.data, 8 * words, seen.ctypes.data, seen.shape[1], actions.ctypes.data
        self.library.act_on_each(len(starts), *batch)
        return actions
