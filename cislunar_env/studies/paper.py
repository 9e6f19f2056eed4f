"""The paper's two tables and its figures, recomputed."""

import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cislunar_env._files import write_atomically
from cislunar_env.baselines.floquet_lqr import FloquetLQR, paper_weights
from cislunar_env.envs import Task, load_task
from cislunar_env.evaluation import statistics
from cislunar_env.evaluation.rollout import History, record
from cislunar_env.evaluation.score import evaluate
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Job, Workers
from cislunar_env.reports.tables import Table, with_interval

FORMAT_VERSION = 1
# Each orbit's task, and its loops around the halo in one period.
ORBITS = {"C1": ("halo", 1), "E1": ("halo-elliptic", 2)}
FINE_STEPS, MANY_STARTS_STEPS = 10_000, 1_000  # per loop
METRICS = {
    "delta_v_m_s": "E_v m/s",
    "active_percent": "active %",
    "max_deviation_z_th": "max |z| / z_th",
    "max_thrust_um_s2": "max |u| µm/s²",
}
# Tables II and III of Nunes, Brás and Batista (ECC 2026), by gamma_1, for comparison only.
PAPER = {
    "C1": {
        0: (3.258, 54.2, 2.887, 3.726),
        10: (3.462, 41.4, 1.741, 4.679),
        50: (2.619, 36.0, 2.090, 5.682),
        100: (2.355, 31.2, 2.424, 6.252),
        200: (2.628, 48.3, 2.531, 6.535),
    },
    "E1": {
        0: (3.224, 41.9, 2.866, 5.159),
        10: (5.308, 46.8, 1.813, 4.087),
        50: (2.815, 27.5, 2.207, 4.882),
        100: (2.597, 25.9, 2.480, 5.280),
        200: (2.042, 29.3, 2.527, 5.471),
    },
}
CASES = [(orbit, gamma) for orbit in PAPER for gamma in PAPER[orbit]]
_PLOTTED_EVERY = 20


def _task(orbit: str, steps_per_loop: int) -> Task:
    name, loops = ORBITS[orbit]
    return load_task(name, steps_per_revolution=steps_per_loop * loops)


def paper_run(orbit: str, gamma: float) -> tuple[dict[str, float], History]:
    """The four metrics and a thinned history, from the paper's start: 1e-7 of the unstable mode."""
    task = _task(orbit, FINE_STEPS)
    start = {"phase": 0.0, "deviation": 1e-7 * task.modes.basis(0.0)[:, 0]}
    history = record(FloquetLQR(task, paper_weights(task.modes, gamma)), task, 0, start)
    got = history.metrics
    values = (
        got["delta_v_m_s"],
        100 * got["active_fraction"],
        got["max_deviation_km"] / task.config.thruster.z_th_km,
        1e6 * got["max_thrust_m_s2"],
    )
    thinned = {k: v[::_PLOTTED_EVERY] for k, v in vars(history).items() if k != "metrics"}
    return dict(zip(METRICS, values, strict=True)), dataclasses.replace(history, **thinned)


@dataclasses.dataclass(frozen=True)
class _StoredCase(History):
    """A case's history, whose `metrics` are the JSON text of its whole row."""


def _case(orbit: str, gamma: int, starts: int) -> _StoredCase:
    ours, history = paper_run(orbit, gamma)
    paper = dict(zip(METRICS, PAPER[orbit][gamma], strict=True))
    task = _task(orbit, MANY_STARTS_STEPS)
    many = evaluate(FloquetLQR(task, paper_weights(task.modes, gamma)), task, range(starts))
    cost = statistics.mean(many.delta_v_m_s[many.is_success])
    row = {
        "format_version": FORMAT_VERSION,
        "orbit": orbit,
        "gamma": gamma,
        **ours,
        "is_success": history.metrics["is_success"],
        "paper": paper,
        "difference_percent": {name: 100 * (ours[name] / paper[name] - 1) for name in METRICS},
        "many_starts": {
            "starts": starts,
            "success_rate": float(many.is_success.mean()),
            "delta_v_m_s": cost and cost._asdict(),
        },
    }
    fields: dict[str, Any] = vars(history) | {"metrics": json.dumps(row)}
    return _StoredCase(**fields)


def paper_table(orbit: str, rows: list[dict[str, Any]]) -> Table:
    cells = [
        [str(row["gamma"])]
        + [
            f"{row[k]:#.4g}\n{row['paper'][k]:g} ({row['difference_percent'][k]:+.1f}%)"
            for k in METRICS
        ]
        + [with_interval(many["delta_v_m_s"], ".2f"), f"{100 * many['success_rate']:.1f}"]
        for row in rows
        if row["orbit"] == orbit
        for many in [row["many_starts"]]
    ]
    note = (
        "Under each figure: the paper's, and our difference from it. The last two columns are over "
        f"{rows[0]['many_starts']['starts']} starts, with a 95% interval. The dead-band makes one "
        "run's E_v jump with tiny changes, so rank weights by those."
    )
    return Table(
        f"Orbit {orbit}", ["gamma_1", *METRICS.values(), "mean E_v", "success %"], cells, note
    )


def reproduce_paper(
    folder: Path, starts: int, workers: Workers, store: Store, on_case: Callable[[], None]
) -> list[dict[str, Any]]:
    """Write tables.json and the four figures, and return the table's rows."""
    from cislunar_env.reports import paper_figures as figures  # matplotlib is slow to import
    from cislunar_env.reports.plots import png

    jobs = [
        store.kept(_StoredCase, Job(functools.partial(_case, *case, starts)), (case, starts))
        for case in CASES
    ]
    results = dict(zip(CASES, workers.map(jobs, on_case), strict=True))
    rows = [json.loads(str(case.metrics)) for case in results.values()]
    write_atomically(folder / "tables.json", json.dumps(rows, indent=2) + "\n")
    for orbit, (name, _) in ORBITS.items():
        task, histories = load_task(name), {gamma: results[orbit, gamma] for gamma in (0, 100)}
        write_atomically(
            folder / f"{orbit}-response.png", png(figures.response_figure(task, histories))
        )
        write_atomically(
            folder / f"{orbit}-orbit.png", png(figures.departure_figure(task, histories[100]))
        )
    return rows
