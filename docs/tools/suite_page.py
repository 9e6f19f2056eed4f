"""The page of the suite's published results, from the files that ship with the package."""

from typing import Any

from cislunar_env.reports.suite_tables import aggregate_table, task_table
from cislunar_env.suite.references import published
from docs.tools.markdown import page, paragraphs, table

_INTRODUCTION = """
These are the published results of [the suite](guides/suite.md). Each comes from `cislunar suite
NAME --division DIVISION --steps STEPS`, on one core. Their curves ship with the
package, so your own figures show them without any training. Training magnifies rounding errors, so
the same command on another processor gives other runs, as other seeds would.

Failing every episode has an efficiency of 0.01 to 0.1, depending on the task, because it scores the
charge for failure. So read each efficiency beside its success rate. A policy that holds the orbit
at a higher cost than that charge scores the charge too.
"""
_EFFORT = """
The aided entries all have the aids that were tuned for PPO. One tuning seed tells only large
differences apart. SAC and TD3 usually make an update at every step, which would take about twelve
times as long, so their results here may understate them.
"""
_PICTURE = "![The learning curves of each published algorithm on each task](pictures/suite.png)"
_PICTURE_NOTE = """
A line is the median of five training seeds on the validation episodes, and its band is their whole
range. Each budget has runs of its own, and a dot marks where they end.
"""
# What each entry is, and the effort that went into tuning it.
_ENTRIES = {
    "ppo-stock": (
        "PPO with the defaults of Stable-Baselines3, behind `VecNormalize`. Eight environments "
        "share its 2,048 steps between updates, and observations are not clipped.",
        "None.",
    ),
    "ppo-plain": (
        "PPO with normalisation, a capped penalty for failure, and a reward that it shapes with "
        "the observed unstable mode.",
        "We tried 5 settings with one tuning seed, at two million steps on four tasks, in 7 "
        "minutes of one core.",
    ),
    "learned-model": (
        "[A model that is fitted to the observations](explanations/learned-model.md), on which it "
        "flies the MPC.",
        "We chose its method and two of its settings in about 30 trials on tuning seeds.",
    ),
    "ppo-aided": (
        "PPO with the Kalman estimate, the mirror, normalisation and the training aids.",
        "We tried 15 settings with one tuning seed, mostly at three million steps, in 36 minutes "
        "of one core. They started from the recipe `ppo-kalman`.",
    ),
    "recurrent-ppo-aided": (
        "RecurrentPPO with an LSTM of 32 units, and all the help of `ppo-aided`.",
        "Starting from `ppo-aided`, we tried 7 settings with one tuning seed, at up to 300,000 "
        "steps, in 9 minutes of one core. It did far worse without the Kalman estimate.",
    ),
    "sac-aided": (
        "SAC with the help of `ppo-aided` but no normalisation, and one update for 16 steps.",
        "We tried 6 settings with one tuning seed, at 100,000 steps on up to three tasks, in 12 "
        "minutes of one core.",
    ),
    "td3-aided": (
        "TD3 with the same help and the same rate of updates.",
        "We tried 5 settings in the same way, in 7 minutes of one core.",
    ),
}


def together(steps: int | None = None) -> dict[str, Any]:
    """The results of one budget, or of all, as if one command had trained every algorithm."""
    chosen = [results for results in published() if steps in (None, results["steps"])]
    algorithms = [algorithm for results in chosen for algorithm in results["algorithms"]]
    return chosen[0] | {"algorithms": algorithms, "references": []}


def _section(steps: int) -> str:
    parts = [f"## {steps:,} steps"]
    for each in (aggregate_table(together(steps)), task_table(together(steps))):
        parts += [paragraphs(each.note), table(each.header, each.rows)]
    return "\n\n".join(parts)


def pages() -> dict[str, str]:
    budgets = sorted({results["steps"] for results in published()}, reverse=True)
    entries = table(
        ["Entry", "What it is", "Its tuning"], ([f"`{k}`", *v] for k, v in _ENTRIES.items())
    )
    parts = [paragraphs(_INTRODUCTION), entries, paragraphs(_EFFORT)]
    parts += [_PICTURE, paragraphs(_PICTURE_NOTE)]
    return {"suite-results.md": page("Learning algorithms", *parts, *map(_section, budgets))}
