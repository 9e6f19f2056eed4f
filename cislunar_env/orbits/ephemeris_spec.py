"""A task's [ephemeris] table, and the reference that it gives."""

import datetime
import math
from pathlib import Path
from typing import Any, Self

import numpy as np
import pydantic

from cislunar_env._errors import InputError
from cislunar_env._manifest import TASKS
from cislunar_env._settings import NonNegative
from cislunar_env.dynamics import Ephemeris, tdb_seconds
from cislunar_env.dynamics.bodies import SHIPPED_KERNEL, UNIT_DAYS
from cislunar_env.dynamics.ephemeris import UNIT_M_S2
from cislunar_env.orbits.counterpart import (
    MEAN_TIME_UNIT,
    check_can_carry,
    check_clear_of_the_moon,
    transition_to_ephemeris,
)
from cislunar_env.orbits.periodic import PeriodicOrbit
from cislunar_env.orbits.reference import Reference, made_continuous
from cislunar_env.orbits.spec import OrbitSpec

# A reference goes on past the last episode, for planners and the score to look ahead.
LOOK_AHEAD_DAYS = 100.0
LEAST_LOOK_AHEAD = 2  # revolutions
_MOST_REVOLUTIONS = 2000
SHIPPED_PRESSURE_M_S2 = 6e-8
SHIPPED = {name: entry.reference for name, entry in TASKS.items() if entry.reference}


class EphemerisSpec(Ephemeris):
    """The dates and the forces of a task in the ephemeris.

    A key of this table can be overridden alone, and the reference is then fitted again.

    Attributes:
        epoch: The date at which the reference has phase zero.
        start_window_days: Episodes start on any date within so many days of the epoch.
        reference_pressure_m_s2: The solar pressure that the reference flies with. By default it is
            the task's own.
        nodes: The reference, as rows of phase, `epoch_tdb_s` and `state_icrf_km`. A task file may
            name a CSV file of them, such as `cislunar orbit --write-task` writes beside it. Without
            them it is found by multiple shooting.
    """

    epoch: str
    start_window_days: NonNegative = 0.0
    reference_pressure_m_s2: NonNegative | None = None
    nodes: tuple[tuple[float, ...], ...] | None = pydantic.Field(default=None, repr=False)

    @pydantic.field_validator("epoch", mode="before")
    @classmethod
    def _a_date(cls, epoch: Any) -> Any:
        text = epoch.isoformat() if isinstance(epoch, datetime.date) else str(epoch)
        if text not in (shipped for _, shipped, _ in SHIPPED.values()):
            tdb_seconds(text)
        return text

    @pydantic.field_validator("nodes")
    @classmethod
    def _a_table(cls, nodes: Any) -> Any:
        if nodes is not None and (len(nodes) < 2 or {len(row) for row in nodes} != {8}):
            raise InputError("each row needs eight numbers: phase, epoch_tdb_s and state_icrf_km")
        if nodes is not None and (nodes[0][0] > 0 or (np.diff(nodes, axis=0)[:, :2] <= 0).any()):
            raise InputError("phases and epochs must rise, from phase 0 or before")
        return nodes

    def settled(self, folder: Path, pressure_m_s2: float) -> Self:
        """With the kernel's full path, and the task's solar pressure if it names no other."""
        kernel = self.kernel and (folder / self.kernel.expanduser()).resolve()
        if self.reference_pressure_m_s2 is not None:
            pressure_m_s2 = self.reference_pressure_m_s2
        return self.model_copy(update={"kernel": kernel, "reference_pressure_m_s2": pressure_m_s2})

    def forces(self) -> Ephemeris:
        return Ephemeris(**{key: getattr(self, key) for key in Ephemeris.model_fields})


def shipped_path(name: str) -> Path:
    return SHIPPED_KERNEL.with_name(f"{name}.npy")


def real_period_days(orbit: PeriodicOrbit) -> float:
    return orbit.period * MEAN_TIME_UNIT * UNIT_DAYS


def look_ahead(orbit: PeriodicOrbit) -> int:
    """In revolutions."""
    return max(math.ceil(LOOK_AHEAD_DAYS / real_period_days(orbit)), LEAST_LOOK_AHEAD)


def build_reference(
    orbit: PeriodicOrbit, named: OrbitSpec, spec: EphemerisSpec, revolutions: float
) -> Reference:
    """From the spec's nodes, from those shipped, or afresh. Nodes are refitted to other forces."""
    check_can_carry(orbit)
    model, pressure = spec.forces(), (spec.reference_pressure_m_s2 or 0.0) / UNIT_M_S2
    wanted, table = math.ceil(revolutions) + look_ahead(orbit), spec.nodes
    if wanted > _MOST_REVOLUTIONS:
        raise InputError(f"an ephemeris reference is limited to {_MOST_REVOLUTIONS:,} revolutions")
    for task, (name, epoch, length) in SHIPPED.items():
        if (
            table is None
            and (named, spec.epoch) == (OrbitSpec(name=name), epoch)
            and wanted <= length
        ):
            table = np.load(shipped_path(task))
    if table is None:
        return transition_to_ephemeris(orbit, model, pressure, tdb_seconds(spec.epoch), wanted)
    given = Reference.from_table(model, pressure, table).until(wanted)
    if given.phases[-1] < revolutions + LEAST_LOOK_AHEAD:
        raise InputError(
            f"the reference's span is too short: its nodes cover {given.phases[-1]:g} revolutions, "
            f"and the task needs {revolutions:.3g} with {LEAST_LOOK_AHEAD} more to look ahead. "
            "Lower revolutions or start_window_days"
        )
    if spec.nodes and abs(given.time_at(0) * UNIT_DAYS - tdb_seconds(spec.epoch) / 86400) > 0.01:
        raise InputError("the epoch is not that of the nodes: write the task again for that date")
    check_clear_of_the_moon(path := made_continuous(given, damping=1e-6))
    return path
