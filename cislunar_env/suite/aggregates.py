"""One figure from many tasks and seeds, with its interval.

The aggregates are those of Agarwal, Schwarzer, Castro, Courville and Bellemare, "Deep Reinforcement
Learning at the Edge of the Statistical Precipice", NeurIPS 2021. Each takes an array with a row for
each task and a column for each training seed, or a batch of such arrays.
"""

from collections.abc import Callable

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.evaluation.ranking.statistics import Statistic

RESAMPLES = 4000
FEWEST_SEEDS = 3  # for an interval
_CHANCES, _NORMAL_975 = 1001, 1.96


def interquartile_mean(efficiencies: Array) -> Array:
    """The mean of all runs, without the best quarter and the worst."""
    ordered = np.sort(efficiencies.reshape(*efficiencies.shape[:-2], -1))
    cut = ordered.shape[-1] // 4
    return ordered[..., cut : ordered.shape[-1] - cut].mean(axis=-1)


def overall_mean(efficiencies: Array) -> Array:
    return efficiencies.mean(axis=(-2, -1))


def chance_of_improvement(first: Array, second: Array) -> Array:
    """That a run of the first beats one of the second, on a random task. A tie counts half."""
    signs = np.sign(first[..., :, None] - second[..., None, :])
    return (1 + signs.mean(axis=(-3, -2, -1))) / 2


def resampled(efficiencies: Array, random: np.random.Generator) -> Array:
    """A stratified bootstrap: the seeds of each task are drawn again, apart from the others'.

    Each draw has one seed fewer, since with as many the spread comes out too small.
    """
    tasks, seeds = efficiencies.shape
    chosen = random.integers(seeds, size=(RESAMPLES, tasks, seeds - 1))
    return efficiencies[np.arange(tasks)[:, None], chosen]


def with_interval(aggregate: Callable[..., Array], *algorithms: Array) -> Statistic:
    """An aggregate of one or two algorithms' runs, with a 95% interval over training seeds.

    The bootstrap's percentiles are moved out as Student's distribution is from the normal one.
    """
    from scipy.special import ndtr, stdtrit  # slow to import

    value, seeds = float(aggregate(*algorithms)), min(each.shape[1] for each in algorithms)
    if seeds < FEWEST_SEEDS:
        return Statistic(value, None, None)
    random = np.random.default_rng(0)
    draws = aggregate(*(resampled(each, random) for each in algorithms))
    tail = ndtr(stdtrit(seeds - 1, 0.025))
    low, high = np.quantile(draws, [tail, 1 - tail]).tolist()
    return Statistic(value, min(low, value), max(high, value))


def improvement(first: Array, second: Array) -> Statistic:
    """`chance_of_improvement`, with its interval.

    A bootstrap sees no spread where every run of one beats every run of the other, however few
    they are. So the interval also covers Newcombe's score interval for this statistic.
    """
    value, low, high = with_interval(chance_of_improvement, first, second)
    if low is None or high is None:
        return Statistic(value, None, None)
    (tasks, first_seeds), second_seeds = first.shape, second.shape[1]
    chances = np.linspace(0, 1, _CHANCES)
    overlap = (1 - chances) / (2 - chances) + chances / (1 + chances)
    inflation = 1 + ((first_seeds + second_seeds) / 2 - 1) * overlap
    pairs = first_seeds * second_seeds * tasks
    variances = chances * (1 - chances) * inflation / pairs
    reaches = _NORMAL_975 * np.sqrt(variances) + 0.5 / pairs  # the second is for continuity
    plausible = chances[np.abs(chances - value) <= reaches]
    return Statistic(value, float(plausible.min(initial=low)), float(plausible.max(initial=high)))
