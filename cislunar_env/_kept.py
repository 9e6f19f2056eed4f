"""Results that take seconds to work out and never change, kept beside the compiled code."""

import contextlib
import pickle
from collections.abc import Callable
from typing import TypeVar

import scipy
from llvmlite import binding

from cislunar_env._kernel_cache import Entry, sources_hash

Result = TypeVar("Result")


def kept(name: str, layer: str, identity: object, work: Callable[[], Result]) -> Result:
    """The result of `work`, from the cache if this code has done it on such a processor before.

    Args:
        name: What the result is, for its file's name.
        layer: The highest package whose code decides it.
        identity: All else that does. Its `repr` must be whole.
        work: Makes the result, which must pickle.
    """
    entry = None
    with contextlib.suppress(Exception):  # whatever is wrong with the cache, the work is done anew
        machine = binding.get_host_cpu_name(), scipy.__version__
        entry = Entry.of(name, (identity, machine, sources_hash(layer)))
        return pickle.loads(entry.read())
    result = work()
    with contextlib.suppress(Exception):
        if entry:
            entry.write(pickle.dumps(result))
    return result
