"""Ranges of episode seeds that never meet, so that nothing is tuned on what is reported."""

REPORTING_LIMIT = 2**40  # reported results use seeds below this
VALIDATION = 2**40  # choosing checkpoints
TUNING = 2**41  # tuning baselines
CHARGE = 2**42  # deriving a task's charge for failure
_TRAINING = 2**61
MAX_TRAINING_SEED = 2**32 - 1


def training_seeds(seed: int, imitation: bool = False) -> int:
    """The first episode seed of a training run. Later episodes have seeds above 2**63."""
    return _TRAINING + (seed << 22) + (imitation << 21)


def gradient_seeds(seed: int) -> int:
    """The same for a run that draws a fresh range at each update."""
    return 2 * _TRAINING + (seed << 29)
