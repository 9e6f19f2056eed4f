"""The global random generators of Python, NumPy and torch, which users' policies draw from."""

import contextlib
import random
import sys
import threading
from collections.abc import Iterator

import numpy as np

# A process has one set of them, so only one thread at a time can count on what they give.
GLOBAL_GENERATORS = threading.RLock()


@contextlib.contextmanager
def seeded_generators(seed: int) -> Iterator[None]:
    """Seed them, and put them back afterwards as they were."""
    torch = sys.modules.get("torch")
    with GLOBAL_GENERATORS:
        python_state, numpy_state = random.getstate(), np.random.get_state()
        torch_state = torch and torch.get_rng_state()
        short_seed = int(np.random.SeedSequence(int(seed)).generate_state(1)[0])
        random.seed(short_seed)
        np.random.seed(short_seed)
        if torch:
            torch.manual_seed(short_seed)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)
            if torch:
                torch.set_rng_state(torch_state)
