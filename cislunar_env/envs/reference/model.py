"""The nominal plant that every controller may know: a reference, and the motion near it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._compiled import run
from cislunar_env._errors import InputError
from cislunar_env.dynamics import System
from cislunar_env.dynamics.arcs import Arcs, Workspace, aligned_block
from cislunar_env.envs.controller_input import NodeIndex, as_batch, index_nodes
from cislunar_env.envs.records import FIX_AGE, SUN
from cislunar_env.envs.reference._family_nodes import FamilyIndex
from cislunar_env.envs.reference.grid import Grid, column, joined_nodes, read_only
from cislunar_env.envs.reference.motion import Motion
from cislunar_env.envs.reference.node_arcs import Propagator, fly_from_nodes


def rotations(angles: Array) -> Array:
    """The 2 x 2 matrices that turn a vector of the x-y plane by these angles."""
    cos, sin = np.cos(angles), np.sin(angles)
    return np.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)


@dataclass(frozen=True)
class Linearisation:
    """The derivatives of a later deviation by the present one, and by the present control."""

    state_matrices: Array
    control_matrices: Array


class _Span(NamedTuple):
    """The transition matrices over some number of steps from every node, and where they end."""

    matrices: Array
    ends: Array


@dataclass(frozen=True, eq=False, repr=False)
class Model(Grid):
    """A task's reference trajectory and the linearised motion about it. This is `task.model`.

    The reference is a grid of nodes, with one for each step. From node k to the next::

        z[k+1] = state_matrices[k] z[k] + control_matrices[k] u[k] + srp_matrices[k] s[k]

    Here z is the deviation from `states[k]`. The control u is the thrust held over the step, or the
    impulse at its start. The acceleration s is that by solar radiation pressure (SRP) in the x-y
    plane, minus `reference_srp[k]`. All are nondimensional, and lie along the axes of the rotating
    frame. Every array is read-only, and its first index is the node.

    Attributes:
        system: The two bodies, and the units.
        steps_per_revolution: How many nodes one revolution has.
        unstable_count: How many of the modes grow.

    Example:
        >>> model = load_task("halo").model
        >>> round(float(model.growth.prod()))  # of the unstable mode, in one revolution
        155
    """

    system: System
    steps_per_revolution: int  # of the longest orbit, if the grid holds several
    unstable_count: int
    _motion: Motion
    _linear: Linearisation
    _srp: Array
    _frames: Array | None = None
    _unexplained: Array | float = 0.0

    delta_v_prices_m_s = column("delta_v_m_s", "The delta-v that a control of length 1 costs.")
    impulse_prices_m_s = column("impulse_m_s", "The delta-v of a unit change of velocity.")

    from_modes = column("from_modes", "Columns: the modes, with the unstable ones first.")
    to_modes = column("to_modes", "The inverse: `to_modes[k] @ z` is how much of each z holds.")
    growth = column("growth", "The first mode's factor over each step; negative where it flips.")
    push_directions = column("push", "The thrust direction that lowers the first mode fastest.")
    cancel_prices_m_s = column("cancel_m_s", "The delta-v that cancels a unit of the first mode.")

    sun_angles = column("sun_angle", "The Sun's angle about z, or NaN if each episode draws it.")
    sun_turns = column("sun_turn", "The angle by which the Sun turns about z over each step.")

    fix_spreads = column(
        "fix_spread", "A square root of a fix's covariance, if it is not diagonal."
    )

    perilunes_s = column("perilune_s", "The time from each node to the nearest perilune.")
    perilune_steps = column("perilune_steps", "The steps from each node to the one that holds it.")

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached columns, which would come back writable."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def state_matrices(self) -> Array:
        """The 6 x 6 state transition matrix of each step."""
        return read_only(self._linear.state_matrices)

    @functools.cached_property
    def control_matrices(self) -> Array:
        """The 6 x 3 response of each step to the control."""
        return read_only(self._linear.control_matrices)

    @functools.cached_property
    def srp_matrices(self) -> Array:
        """The 6 x 2 response of each step to solar radiation pressure."""
        return read_only(self._srp)

    @functools.cached_property
    def reference_srp(self) -> Array:
        """The acceleration by SRP that the reference already flies with."""
        towards_sun = np.nan_to_num([np.cos(self.sun_angles), np.sin(self.sun_angles)]).T
        return read_only(-self._nodes["pressure"][:, None] * towards_sun)

    @property
    def impulsive(self) -> bool:
        """Whether the control is an impulse, and not a held thrust."""
        return bool(self._nodes["impulsive"][0])

    @property
    def unstable_directions(self) -> Array:
        """The deviation that grows fastest, at each node: the first mode."""
        return self.from_modes[:, :, 0]

    @functools.cached_property
    def each_orbit(self) -> list["Model"]:
        """A model for each of the grid's `orbits` alone."""
        if len(self.orbits) == 1:
            return [self]
        return [_orbit_alone(self, orbit) for orbit in self.orbits]

    def first_revolution(self, node: int) -> slice:
        """The nodes of the first revolution of an orbit.

        Args:
            node: Any node of that orbit.
        """
        if len(self.orbits) == 1:
            return slice(0, self.steps_per_revolution)
        return self.orbits[int(self.orbit_of(node))]

    @functools.cached_property
    def _node_index(self) -> NodeIndex | FamilyIndex:
        return index_nodes(self._nodes)

    def node(self, observations: ArrayLike) -> Array:
        """The node at which an observation was made. `Task.decode` gives the rest too.

        Args:
            observations: One observation, or a batch.
        """
        batch = as_batch(observations, SUN if self._frames is None else FIX_AGE)
        nodes = np.zeros(len(batch), np.int64)
        run([self._node_index.finding(self._nodes, batch, nodes)])
        return nodes.reshape(np.shape(observations)[:-1])

    def fly(
        self,
        nodes: Array,
        deviations: ArrayLike,
        controls: ArrayLike = 0.0,
        srp: ArrayLike = 0.0,
        steps: ArrayLike = 1,
    ) -> Array:
        """A batch of deviations after `steps` in the full, nonlinear motion.

        Args:
            nodes: Where each spacecraft starts.
            deviations: Its z there.
            controls: Its u, held over all the steps.
            srp: Its s at the start, which then turns with the Sun.
            steps: How many steps each one flies.
        """
        nodes = np.array(nodes, np.int64)
        propagator = self.propagator(len(nodes), with_srp=bool(np.count_nonzero(srp)))
        arcs = propagator.workspace.arcs
        arcs.start[:] = deviations
        arcs.control[:] = controls
        arcs.srp[:] = srp
        counts = np.full(len(nodes), steps, np.int64)
        fly_from_nodes(propagator, nodes, counts)
        return arcs.end

    @property
    def motion(self) -> Motion:
        """The physics behind the nodes."""
        return self._motion

    @property
    def frames(self) -> Array | None:
        """In the ephemeris, each node's record of `records.FRAME`."""
        return self._frames

    def propagator(self, count: int, with_srp: bool) -> Propagator:
        """What a kernel needs to `fly` so many arcs at once: see `node_arcs.fly_from_nodes`."""
        shared = self._workspace(with_srp)
        block = aligned_block(len(shared.block) - 2)
        block[:] = shared.block
        own = Workspace(shared.integrator, block, shared.bodies, Arcs.empty(count))
        return Propagator(self._nodes, self._frames, own)

    def _workspace(self, with_srp: bool) -> Workspace:
        engines = vars(self).setdefault("_engines", {})
        if with_srp not in engines:
            engines[with_srp] = self._motion.engine(with_srp).workspace(1)
        return engines[with_srp]

    def partway(self, nodes: Array, shares: ArrayLike) -> tuple[Array, Array]:
        """The reference inside a step, and the transition matrices to that point.

        Args:
            nodes: Where each step starts.
            shares: How much of each step has passed, from 0 to 1.
        """
        durations = self.durations[nodes] * shares
        arcs = self._motion.coast(self.times[nodes], self.states[nodes], durations)
        return arcs.state, arcs.matrix

    def linearise(self, nodes: Array, deviations: ArrayLike, steps: ArrayLike = 1) -> Linearisation:
        """Linearise the motion about a batch of coasting spacecraft.

        Args:
            nodes: Where each spacecraft starts.
            deviations: Its nondimensional deviation there.
            steps: How many steps it coasts. The control matrix is for the first of them only.
        """
        times, durations = self.times[nodes], self.durations[nodes]
        first = self._motion.coast(times, self.states[nodes] + deviations, durations)
        remaining = self.time_ahead(self.ahead(nodes, 1), np.subtract(steps, 1))
        rest = self._motion.coast(times + durations, first.state, remaining, rough=True)
        influence = first.matrix[..., 3:] if self.impulsive else first.thrust_matrix
        return Linearisation(rest.matrix @ first.matrix, rest.matrix @ influence)

    def jacobians(
        self, nodes: Array, deviations: Array, controls: Array, steps: ArrayLike = 1
    ) -> Linearisation:
        """Linearise the motion about a batch of thrusting spacecraft.

        Args:
            nodes: Where each spacecraft starts.
            deviations: Its nondimensional deviation there.
            controls: Its nondimensional control, which is held over all the steps.
            steps: How many steps it flies.
        """
        times, durations = self.times[nodes], self.time_ahead(nodes, steps)
        states = self.states[nodes] + deviations
        if self.impulsive:
            states[:, 3:] += controls
            arcs = self._motion.coast(times, states, durations, rough=True)
            return Linearisation(arcs.matrix, arcs.matrix[..., 3:])
        arcs = self._motion.coast(times, states, durations, controls, rough=True)
        return Linearisation(arcs.matrix, arcs.thrust_matrix)

    def coasting(self, nodes: Array, steps: Array) -> Linearisation:
        """What `linearise` gives on the reference itself, but much faster.

        It multiplies the nodes' matrices. The steps after the first are taken in spans of 1, 2, 4
        and so on, as the binary digits of their count say.

        Args:
            nodes: Where each spacecraft starts.
            steps: How many steps it coasts.
        """
        reached = self.ahead(nodes, 1)
        product = np.tile(np.eye(6), (len(nodes), 1, 1))
        steps_left = steps - 1
        for span in self._spans(int(steps_left.max()).bit_length()):
            taking = np.flatnonzero(steps_left & 1)
            product[taking] = span.matrices[reached[taking]] @ product[taking]
            reached[taking] = span.ends[reached[taking]]
            steps_left = steps_left >> 1
        return Linearisation(
            product @ self.state_matrices[nodes], product @ self.control_matrices[nodes]
        )

    def _spans(self, count: int) -> list[_Span]:
        """The transitions over 1, 2, 4, ... steps from every node."""
        spans = vars(self).setdefault("_doubled", [_Span(self.state_matrices, self.next_nodes)])
        while len(spans) < count:
            matrices, ends = spans[-1]
            spans.append(_Span(matrices[ends] @ matrices, ends[ends]))
        return spans[:count]


def fill_pushes(nodes: Array, control_matrices: Array, later_modes: Array) -> None:
    """How each step best lowers the first mode, and what it costs. `later_modes` are at its end."""
    influence = np.einsum("ki,kij->kj", later_modes[:, 0], control_matrices)
    strength = np.linalg.norm(influence, axis=1)
    nodes["push"] = -influence / strength[:, None]
    nodes["cancel_m_s"] = np.abs(nodes["growth"]) / strength * nodes["delta_v_m_s"]


def joined_model(models: Sequence[Model]) -> Model:
    """One model whose grid holds the periodic orbits of all these."""

    def kind(model: Model) -> tuple[object, ...]:
        return model._motion, model.unstable_count, model.impulsive

    if not all(model.is_periodic and kind(model) == kind(models[0]) for model in models):
        raise InputError(
            "the orbits of one task must all be periodic, and have the same system, the "
            "same actuator and the same number of unstable modes"
        )
    return dataclasses.replace(
        models[0],
        steps_per_revolution=max(map(len, models)),
        _nodes=joined_nodes([model._nodes for model in models]),
        _linear=Linearisation(
            np.concatenate([model.state_matrices for model in models]),
            np.concatenate([model.control_matrices for model in models]),
        ),
        _srp=np.concatenate([model.srp_matrices for model in models]),
    )


def _orbit_alone(model: Model, orbit: slice) -> Model:
    nodes = model._nodes[orbit].copy()
    nodes["next"] -= orbit.start
    linear = Linearisation(model.state_matrices[orbit], model.control_matrices[orbit])
    parts = {"_nodes": nodes, "_linear": linear, "_srp": model.srp_matrices[orbit]}
    return dataclasses.replace(model, steps_per_revolution=len(nodes), **parts)  # type: ignore[arg-type]


def orbit_by_orbit(solve: Callable[..., Array], model: Model, *tables: Array) -> Array:
    """`solve(model, *tables)` for each orbit of a model alone. All arrays are indexed by node."""
    if len(model.orbits) == 1:
        return solve(model, *tables)
    solutions = [
        solve(alone, *(table[orbit] for table in tables))
        for alone, orbit in zip(model.each_orbit, model.orbits, strict=True)
    ]
    return np.concatenate(solutions)


def unexplained_noise(model: Model) -> Array | float:
    """The covariance of what a learned model misses in a step. It is zero for a true one."""
    return model._unexplained
