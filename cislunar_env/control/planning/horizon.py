"""The steps ahead of a node, cut into the stages of a plan."""

import functools
from dataclasses import dataclass

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control.linear.perilune import perilune_constraints
from cislunar_env.control.planning._cone_program import Stages
from cislunar_env.envs import Model, Task
from cislunar_env.envs.reference.model import Linearisation


def steps_ahead(model: Model, node: int, wanted: int) -> int:
    """So many, unless the reference ends first."""
    return wanted if model.is_periodic else min(wanted, len(model) - 1 - node)


def firm_price_m_s(task: Task) -> float:
    """A price of leaving the corridor that is 20 times that of changing the velocity by as much."""
    return 20.0 * task.scaled.observation_unit * task.system.velocity_unit_m_s


@dataclass(frozen=True, eq=False)
class Horizon:
    """What every plan needs to know of its stages, whoever chooses them and whatever bounds them.

    Attributes:
        model: The reference. It is a task's own, unless an episode began between two steps.
        node: Where the plan starts.
        edges: The steps from there at which the stages start, and at which the last one ends.
    """

    model: Model
    node: int
    edges: Array

    def __len__(self) -> int:
        return len(self.edges) - 1

    @functools.cached_property
    def first_steps(self) -> Array:
        """Each stage's first step."""
        return self.edges[:-1]

    @functools.cached_property
    def lengths(self) -> Array:
        """Each stage's count of steps."""
        return np.diff(self.edges)

    @functools.cached_property
    def step_nodes(self) -> Array:
        """The node of every step."""
        return self.model.ahead(self.node, np.arange(self.edges[-1]))

    @functools.cached_property
    def edge_nodes(self) -> Array:
        """The node at each stage's start, and at the last one's end."""
        return self.model.ahead(self.node, self.edges)

    @functools.cached_property
    def nodes(self) -> Array:
        """The node at each stage's start."""
        return self.edge_nodes[:-1]

    @functools.cached_property
    def _sun_turned(self) -> Array:
        turns = self.model.sun_turns[self.step_nodes]
        return np.exp(1j * (np.cumsum(turns) - turns))

    def turned_srp(self, srp: Array) -> Array:
        """The model's s at every step, from that at the first, as the Sun turns."""
        return (complex(*srp) * self._sun_turned).view(float).reshape(-1, 2)

    def coasting(self) -> Linearisation:
        """The reference's matrices, for stages that burn in their first step alone."""
        return self.model.coasting(self.nodes, self.lengths)

    def constraints(self, task: Task) -> Array | None:
        """A task's bounds on perilune at each stage's end, if it has any."""
        return perilune_constraints(task, self.model, self.nodes, self.lengths)

    def stages(
        self,
        task: Task,
        linear: Linearisation,
        limit: Array | float,
        radius: Array | float,
        offsets: Array | None = None,
    ) -> Stages:
        """The cone program's data, for stages that burn in their first step alone.

        Args:
            task: Gives the bounds on perilune.
            linear: The motion through each stage.
            limit: The strongest control, of each stage or of all.
            radius: The greatest deviation at the end, of each stage or of all.
            offsets: What the linear motion misses. By default it misses nothing.
        """
        return Stages(
            linear.state_matrices,
            linear.control_matrices,
            offsets=np.zeros((len(self), 6)) if offsets is None else offsets,
            cost_m_s=self.model.delta_v_prices_m_s[self.nodes],
            limit=np.full(len(self), limit),
            radius=np.full(len(self), radius),
            constraints=self.constraints(task),
        )
