"""All that the learner is told of a task, and all that it reads of an observation.

No other module of this folder sees the true task, or a whole observation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.envs import Task
from cislunar_env.envs.records import ORBIT_STATE, SQUASH_KNEE, SQUASH_SCALE
from cislunar_env.envs.settings.groups import ThrusterSettings
from cislunar_env.envs.supervision import StatedTask

CORRIDOR = 3.0  # as an observed deviation
PHASE_SIZE = 2  # a place begins with the sine and the cosine of the phase


class Readings(NamedTuple):
    """What is read of a batch of observations, with a row for each.

    Attributes:
        deviations: In thirds of the corridor.
        places: What tells one point of the reference from another. That is the phase, with the
            Sun's direction on real dates, or with the reference's state in a family.
        sun: The Sun's direction, or zeros.
        fix_ages: In intervals between fixes, or zeros.
        thrusting: Whether the last step thrusted.
        gate_open: Whether this step may thrust.
        time_left: The share of a recovery's time that is left, or zeros.
    """

    deviations: Array
    places: Array
    sun: Array
    fix_ages: Array
    thrusting: Array
    gate_open: Array
    time_left: Array

    def rows(self, chosen: Array | slice) -> "Readings":
        return Readings(*(part[chosen] for part in self))


def _unsquashed(deviations: Array) -> Array:
    lengths = np.maximum(np.linalg.norm(deviations, axis=1, keepdims=True), 1e-300)
    return deviations * SQUASH_KNEE * np.sinh(lengths / SQUASH_SCALE) / lengths


@dataclass(frozen=True)
class Briefing:
    """The rules of a task. It holds no orbit, no constant of the system and no size of an error.

    Attributes:
        parts: The observation's layout.
        thruster: The bounds of the thrust, and the restart gate.
        corridor_km: The bound on the deviation.
        deviation_norm: How the corridor measures that.
        step_days: The length of a step.
        steps: The length of an episode.
        return_steps: A recovery's deadline, or zero.
        is_dated: Whether the reference is on real dates, and so does not repeat.
    """

    parts: dict[str, slice]
    thruster: ThrusterSettings
    corridor_km: float
    deviation_norm: str
    step_days: float
    steps: int
    return_steps: int
    is_dated: bool

    @classmethod
    def of(cls, task: Task) -> "Briefing":
        stated = StatedTask(task)
        config = stated.config
        return cls(
            parts=stated.observation_parts,
            thruster=config.thruster.replace(burn_true_anomalies_deg=None),
            corridor_km=config.corridor.corridor_km,
            deviation_norm=config.corridor.deviation_norm,
            step_days=stated.step_days,
            steps=config.steps,
            return_steps=config.return_steps,
            is_dated=config.ephemeris is not None,
        )

    @property
    def is_family(self) -> bool:
        return "orbit" in self.parts

    @property
    def strongest_thrust(self) -> float:
        """In m/s², or in m/s for an impulse. The learner's controls are shares of it."""
        thruster = self.thruster
        return thruster.burn_max_m_s if thruster.actuator == "impulse" else thruster.u_max_m_s2

    def read(self, observations: Array) -> Readings:
        def part(name: str, size: int = 1) -> Array:
            if name not in self.parts:
                return np.zeros((len(observations), size), np.float32)
            return np.asarray(observations[:, self.parts[name]], np.float32)

        deviations, sun = part("deviation").astype(float), part("sun", 2)
        place = [part("phase")]
        if self.is_dated:
            place.append(sun)
        if self.is_family:
            place.append(part("orbit")[:, :ORBIT_STATE])
        return Readings(
            deviations=_unsquashed(deviations) if self.return_steps else deviations,
            places=np.hstack(place),
            sun=sun,
            fix_ages=part("fix_age")[:, 0],
            thrusting=part("thrusting")[:, 0] > 0,
            gate_open=part("gate_open")[:, 0] > 0,
            time_left=part("time_left")[:, 0],
        )
