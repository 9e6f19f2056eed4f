"""A task made of what has been learned. The parts of a controller take it as a true one."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import KDTree

from cislunar_env._arrays import Array
from cislunar_env.agents.learned_model.briefing import CORRIDOR, Briefing, Readings
from cislunar_env.agents.learned_model.error_fit import ErrorSizes
from cislunar_env.agents.learned_model.knowledge import Knowledge
from cislunar_env.agents.learned_model.polynomial import VARIABLES, PolynomialMotion
from cislunar_env.agents.learned_model.routes import Route
from cislunar_env.dynamics import System
from cislunar_env.dynamics.system import DAY_S
from cislunar_env.envs import Model, TaskConfig
from cislunar_env.envs.controller_input import ControllerInput
from cislunar_env.envs.records import NODE
from cislunar_env.envs.reference.grid import joined_nodes
from cislunar_env.envs.reference.model import Linearisation, fill_pushes
from cislunar_env.envs.task import TaskOnModel

_LENGTH_IN_CORRIDORS = 1000  # any unit would do, and the filter's floors suit one of this size
_OBSERVED_UNIT = 1 / (_LENGTH_IN_CORRIDORS * CORRIDOR)
_LAPS = 40  # of a periodic route, for the direction that grows fastest to stand out
_LEAST_GROWTH = 1.05  # in a revolution, for a mode to count as unstable
_LEAST_THRUST_BIAS = 0.01  # a smaller one is not worth estimating in flight
_LARGEST_SHARE = 0.5  # of any relative error


def _fastest_growing(matrices: Array, is_periodic: bool) -> Array:
    """At each step's start, the direction that has grown most under the steps before."""
    direction = np.ones(6)
    if is_periodic:
        monodromy = np.linalg.multi_dot([np.eye(6), *matrices[::-1]])
        for _ in range(_LAPS):
            direction = monodromy @ direction / np.linalg.norm(direction)
    directions = []
    for matrix in matrices:
        directions.append(direction / np.linalg.norm(direction))
        direction = matrix @ directions[-1]
    return np.array([*directions, direction / np.linalg.norm(direction)])


def _route_nodes(route: Route, state_matrices: Array) -> Array:
    """With the unstable mode, found by power iteration. The other five modes span the rest."""
    count = len(state_matrices)
    right = _fastest_growing(state_matrices, route.is_periodic)[:-1]
    left = _fastest_growing(state_matrices[::-1].mT, route.is_periodic)[:0:-1]
    nodes = np.zeros(count, NODE)
    nodes["next"] = np.roll(np.arange(count), -1)
    nodes["duration"] = 1.0
    if not route.is_periodic:  # it ends in a step of no length
        nodes["next"][-1], nodes["duration"][-1] = count - 1, 0.0
    nodes["from_modes"][:, :, 0] = right
    nodes["from_modes"][:, :, 1:] = [null_space(row[None]) for row in left]
    nodes["to_modes"] = np.linalg.inv(nodes["from_modes"])
    later = nodes["to_modes"][nodes["next"], 0]
    nodes["growth"] = np.einsum("ki,kij,kj->k", later, state_matrices, right)
    nodes["sun_angle"], nodes["sun_turn"] = np.nan, route.sun_turns
    return nodes


def _system(knowledge: Knowledge, corridor_km: float) -> System:
    """Only its units count. That of speed follows from what a thrust changes, and what it costs."""
    chart = knowledge.chart
    linear = knowledge.motion.coefficients(chart)[:, :VARIABLES].mT
    at_start = np.linalg.solve(linear[..., :6], linear[..., 6:])
    changes = np.linalg.norm(at_start[:, 3:], axis=(1, 2)) / math.sqrt(3) * _OBSERVED_UNIT
    length_km, speed_m_s = _LENGTH_IN_CORRIDORS * corridor_km, np.median(chart.prices_m_s / changes)
    return System(mass_ratio=0.5, length_unit_km=length_km, time_unit_s=1e3 * length_km / speed_m_s)


def _config(
    briefing: Briefing, knowledge: Knowledge, system: System, srp_m_s2: float
) -> TaskConfig:
    """The task's own rules, with the sizes of the errors as they were fitted."""
    errors = knowledge.errors
    sizes = ErrorSizes(*errors.sizes[:2], *errors.sizes[2:].clip(max=_LARGEST_SHARE))
    settings: dict[str, Any] = {
        "orbit": {"state": (0.0,) * 6},  # the reference of a model of deviations
        "revolutions": briefing.steps,
        "steps_per_revolution": 1,
        "return_revolutions": briefing.return_steps or None,
        "thruster": briefing.thruster,
        "corridor_km": briefing.corridor_km,
        "deviation_norm": briefing.deviation_norm,
        "navigation_position_km": sizes.fix_position * _OBSERVED_UNIT * system.length_unit_km,
        "navigation_velocity_m_s": sizes.fix_velocity * _OBSERVED_UNIT * system.velocity_unit_m_s,
        "navigation_interval_days": errors.fix_interval.item() * briefing.step_days,
        "thrust_magnitude_error": sizes.thrust_size,
        "thrust_direction_error_deg": math.degrees(sizes.thrust_direction),
        "thrust_scale_error": sizes.thrust_bias * (sizes.thrust_bias > _LEAST_THRUST_BIAS),
        "solar_pressure_m_s2": srp_m_s2,
        "solar_pressure_error": sizes.pressure * (srp_m_s2 > 0),
    }
    return TaskConfig(**settings)


def _model(
    briefing: Briefing, knowledge: Knowledge, routes: list[Route], system: System, srp: float
) -> Model:
    """`srp` is the size of the model's s."""
    is_impulse = briefing.thruster.actuator == "impulse"
    thrust_unit = system.velocity_unit_m_s if is_impulse else system.acceleration_unit_m_s2
    control_unit = knowledge.units.strongest_thrust.item() / thrust_unit
    nodes = joined_nodes([_route_nodes(route, route.coefficients[:, :6].mT) for route in routes])
    coefficients = np.concatenate([route.coefficients for route in routes])
    by_state, by_control = coefficients[:, :6].mT, coefficients[:, 6:VARIABLES].mT * _OBSERVED_UNIT
    by_srp = -by_control @ knowledge.errors.sun_push / (srp or 1.0)  # s points away from the Sun
    linear = Linearisation(by_state, by_control / control_unit)

    nodes["duration_s"] = briefing.step_days * DAY_S
    nodes["delta_v_m_s"] = np.concatenate([route.prices_m_s for route in routes]) / control_unit
    nodes["impulse_m_s"] = system.velocity_unit_m_s
    fill_pushes(nodes, linear.control_matrices, nodes["to_modes"][nodes["next"]])
    reaches = np.concatenate([route.reaches for route in routes])
    # Time counts the motion's places. A route's end is one of those, though it is no new node.
    ends = np.cumsum([len(route.places) for route in routes])
    by_time = np.insert(np.arange(len(nodes)), ends, nodes["next"][ends - 1])
    nodes["time"] = np.arange(len(nodes)) + np.searchsorted(ends, np.arange(len(nodes)), "right")
    motion = PolynomialMotion.of(
        coefficients[by_time],
        reaches[by_time],
        next_places=nodes["time"][nodes["next"][by_time]],
        sun_turns=nodes["sun_turn"][by_time],
        srp_matrices=by_srp[by_time],
        units=(_OBSERVED_UNIT, control_unit),
    )

    revolution = max(route.steps_per_revolution for route in routes)
    is_unstable = np.log(np.abs(nodes["growth"])).mean() * revolution > math.log(_LEAST_GROWTH)
    noise = knowledge.errors.process_noise * _OBSERVED_UNIT**2
    return Model(nodes, system, revolution, int(is_unstable), motion, linear, by_srp, None, noise)


class LearnedTask(TaskOnModel):
    """Its model has a node for each step of the routes. It has no orbit and no Floquet modes."""

    def __init__(self, briefing: Briefing, knowledge: Knowledge, routes: list[Route]) -> None:
        system, pushes = _system(knowledge, briefing.corridor_km), knowledge.errors.sun_push
        mean_thrust_m_s2 = knowledge.chart.prices_m_s.mean(dtype=float) / (
            briefing.step_days * DAY_S
        )
        srp_m_s2 = np.linalg.norm(pushes) / math.sqrt(2) * mean_thrust_m_s2
        srp = srp_m_s2 / system.acceleration_unit_m_s2
        config = _config(briefing, knowledge, system, srp_m_s2)
        super().__init__(
            config, _model(briefing, knowledge, routes, system, srp), briefing.step_days
        )
        firsts = [orbit.start for orbit in self.model.orbits]
        own = [first + np.arange(route.known) for first, route in zip(firsts, routes, strict=True)]
        self._known_nodes = np.concatenate(own)
        self._tree = KDTree(np.concatenate([route.places[: route.known] for route in routes]))

    @property
    def _identity(self) -> Hashable:
        return self

    def nearest(self, places: Array) -> tuple[Array, Array]:
        """The node that is most like each place, and whether it is that very place."""
        distances, found = self._tree.query(places)
        return self._known_nodes[found], distances == 0

    def inputs(self, readings: Readings) -> ControllerInput:
        """What `decode` gives in a true task."""
        nodes, scaled = self.nearest(readings.places)[0], self.scaled
        return ControllerInput(
            nodes=nodes,
            epochs=self.model.times[nodes],
            deviations=readings.deviations * scaled.observation_unit,
            fix_ages=np.rint(readings.fix_ages * scaled.fix_interval).astype(np.int64),
            srp=-scaled.solar_pressure * readings.sun.astype(float),
            thrusting=np.ascontiguousarray(readings.thrusting),
            gate_open=np.ascontiguousarray(readings.gate_open),
            observations=np.empty((len(nodes), 0)),
            steps_left=np.rint(readings.time_left * self.config.return_steps).astype(np.int64),
        )
