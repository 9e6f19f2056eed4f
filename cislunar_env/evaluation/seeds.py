"""Ranges of episode seeds that never meet, so that nothing is tuned on what is reported."""

REPORTING_LIMIT = 2**40  # reported results use seeds below this
VALIDATION = 2**40  # choosing checkpoints
TUNING = 2**41  # tuning baselines
CHARGE = 2**42  # deriving a task's charge for failure
_TRAINING = 2**61
MAX_TRAINING_SEED = 2**32 - 1


SEED_RANGES = {
    "test": range(REPORTING_LIMIT),
    "validation": range(VALIDATION, TUNING),
    "tuning": range(TUNING, CHARGE),
    "training": range(_TRAINING, 2**64),
}


def training_seeds(seed: int, imitation: bool = False) -> int:
    """The first episode seed of a training run, to pass to `reset`.

    Runs with different seeds then share no episode, and meet none of a test or a validation. An
    episode that follows on from another is a training episode too.

    Args:
        seed: The run's own seed, such as 0, 1 or 2.
        imitation: Whether to give a second range, for a teacher's episodes.

    Example:
        >>> training_seeds(1) in SEED_RANGES["training"]
        True
    """
    return _TRAINING + (seed << 22) + (imitation << 21)


def gradient_seeds(seed: int) -> int:
    """The same for a run that draws a fresh range at each update."""
    return 2 * _TRAINING + (seed << 29)
