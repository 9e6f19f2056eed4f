"""The paper's two tables and its figures, recomputed."""

import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._files import write_atomically
from cislunar_env._manifest import ROLES
from cislunar_env.baselines.floquet_lqr import FloquetLQR, paper_weights
from cislunar_env.dynamics import true_anomaly_from_time
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs import Task, load_task
from cislunar_env.evaluation.ranking import statistics
from cislunar_env.evaluation.rollout import History, record
from cislunar_env.evaluation.score import evaluate
from cislunar_env.evaluation.store import Store
from cislunar_env.evaluation.workers import Job, Workers
from cislunar_env.reports.tables import Table, with_interval
from cislunar_env.studies.fitted_clock import ThrustRecord

FORMAT_VERSION = 1


class PaperOrbit(NamedTuple):
    """One of the paper's two orbits.

    Attributes:
        task: The task that flies it.
        loops: Its loops around the halo in one period.
        start: The unstable mode at the start. The paper gives its size, and an eigenvector has no
            sign of its own. So we take the sign with which the paper's peaks come out.
    """

    task: str
    loops: int
    start: float


ORBITS = {"C1": PaperOrbit(ROLES.circular, 1, 1e-7), "E1": PaperOrbit(ROLES.elliptic, 2, -1e-7)}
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
Case = tuple[str, int]  # an orbit, and gamma_1
CASES = [(orbit, gamma) for orbit in PAPER for gamma in PAPER[orbit]]
FITTED_CASE = "E1", 0  # the distorted clock is fitted to the delta-v of this case alone
_PLOTTED_EVERY = 20


def _task(orbit: str, steps_per_loop: int) -> Task:
    name, loops, _ = ORBITS[orbit]
    return load_task(name, steps_per_revolution=steps_per_loop * loops)


def paper_run(orbit: str, gamma: float) -> tuple[dict[str, float], History]:
    """The four metrics and the history, from the paper's start on the unstable mode."""
    task = _task(orbit, FINE_STEPS)
    start = {"phase": 0.0, "deviation": ORBITS[orbit].start * task.modes.basis(0.0)[:, 0]}
    history = record(FloquetLQR(task, paper_weights(task.modes, gamma)), task, 0, start)
    got = history.metrics
    values = (
        got["delta_v_m_s"],
        100 * got["active_fraction"],
        got["max_deviation_km"] / task.config.thruster.z_th_km,
        1e6 * got["max_thrust_m_s2"],
    )
    return dict(zip(METRICS, values, strict=True)), history


@dataclasses.dataclass(frozen=True)
class _StoredCase(History):
    """A case's thinned history, whose `metrics` are the JSON text of its whole row."""

    every_day: Array  # these two are not thinned
    every_delta_v_m_s: Array

    def thrust_record(self, task: Task) -> ThrustRecord:
        system, times_s = task.system, self.every_day * DAY_S
        anomalies = true_anomaly_from_time(times_s / system.time_unit_s, system.eccentricity)
        thrust_m_s2 = np.diff(self.every_delta_v_m_s) / np.diff(times_s)
        return ThrustRecord(anomalies, thrust_m_s2, system.eccentricity, system.time_unit_s)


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
    fields: dict[str, Any] = {
        name: values[::_PLOTTED_EVERY]
        for name, values in vars(history).items()
        if name != "metrics"
    }
    fields |= {"every_day": history.days, "every_delta_v_m_s": history.delta_v_m_s}
    fields["metrics"] = json.dumps(row)
    return _StoredCase(**fields)


def _fitted_clocks(results: dict[Case, _StoredCase]) -> dict[Case, dict[str, Any]]:
    """The totals of each case of the elliptic orbit, on the clock that fits one of them."""
    orbit, fitted_gamma = FITTED_CASE
    task = load_task(ORBITS[orbit].task)
    records = {case: own.thrust_record(task) for case, own in results.items() if case[0] == orbit}
    paper_delta_v_m_s = PAPER[orbit][fitted_gamma][0]
    constant = records[FITTED_CASE].fitted_constant(paper_delta_v_m_s)
    clock = {"constant": constant, "keplers_constant": records[FITTED_CASE].keplers_constant}
    return {
        case: {**record.totals(constant), **clock, "is_fitted_row": case == FITTED_CASE}
        for case, record in records.items()
    }


def _beside_the_papers(ours: float, papers: float) -> str:
    return f"{ours:#.4g}\n{papers:g} ({100 * (ours / papers - 1):+.1f}%)"


def fitted_clock_table(rows: list[dict[str, Any]]) -> Table:
    rows, totals = [row for row in rows if "fitted_clock" in row], list(METRICS)[:2]
    cells = [
        [
            str(row["gamma"]),
            *(_beside_the_papers(row["fitted_clock"][key], row["paper"][key]) for key in totals),
            "fitted" if row["fitted_clock"]["is_fitted_row"] else "predicted",
        ]
        for row in rows
    ]
    clock = rows[0]["fitted_clock"]
    note = (
        "These are the same episodes, with the two totals summed on a distorted clock. Its one "
        f"constant is {clock['constant']:.3f}, where Kepler's equation has "
        f"{clock['keplers_constant']:.3f}, and it is fitted to the E_v of one row. That the paper "
        "summed in such a way is our inference: we have not seen the authors' code. The table "
        "above has the true totals."
    )
    header = ["gamma_1", *(METRICS[key] for key in totals), "row"]
    return Table(f"Orbit {FITTED_CASE[0]}, on a fitted clock", header, cells, note)


def paper_table(orbit: str, rows: list[dict[str, Any]]) -> Table:
    cells = [
        [str(row["gamma"])]
        + [_beside_the_papers(row[key], row["paper"][key]) for key in METRICS]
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
    by_case = {case: json.loads(str(stored.metrics)) for case, stored in results.items()}
    for case, totals in _fitted_clocks(results).items():
        by_case[case]["fitted_clock"] = totals
    rows = list(by_case.values())
    write_atomically(folder / "tables.json", json.dumps(rows, indent=2) + "\n")
    for orbit, (name, *_) in ORBITS.items():
        task, histories = load_task(name), {gamma: results[orbit, gamma] for gamma in (0, 100)}
        write_atomically(
            folder / f"{orbit}-response.png", png(figures.response_figure(task, histories))
        )
        write_atomically(
            folder / f"{orbit}-orbit.png", png(figures.departure_figure(task, histories[100]))
        )
    return rows
