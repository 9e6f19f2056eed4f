"""The MPC's plans in a recovery: the return by the deadline, and the corridor after it."""

import math

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.control.planning._planner import Attempt, Forecast
from cislunar_env.control.planning.horizon import Horizon, steps_ahead
from cislunar_env.control.planning.return_plans import Path, ReturnProblem
from cislunar_env.envs import Task

_TOLERANCE = 0.02  # of the corridor. Feedback mends the rest
_MOST_SOLVES = 15
_STAGES_AFTER = 0.4  # stages after the deadline, for each coarse stage before it
_FEWEST_STEPS_AFTER = 4


class ReturnPlanner:
    """Plans the least delta-v back into the corridor, in the nonlinear model.

    Args:
        task: A recovery task.
        horizon_days: How long after the deadline the plan must keep the corridor.
        fine_steps: The first stages are single steps. A plan is flown for no longer than these.
        coarse_stages: The whole return has about so many longer ones.
        near_radius: The share of the corridor to be inside at the deadline.
        far_radius: The share to stay inside after it.

    Example:
        >>> stages = {"horizon_days": 45, "fine_steps": 9, "coarse_stages": 60}
        >>> task = load_task("halo-recovery")
        >>> planner = ReturnPlanner(task, **stages, near_radius=0.85, far_radius=0.9)
    """

    def __init__(
        self,
        task: Task,
        *,
        horizon_days: float,
        fine_steps: int,
        coarse_stages: int,
        near_radius: float,
        far_radius: float,
    ) -> None:
        self._task, self._near_radius, self._far_radius = task, near_radius, far_radius
        self._steps_after = max(round(horizon_days / task.step_days), _FEWEST_STEPS_AFTER)
        self._stride = math.ceil(task.config.return_steps / coarse_stages)
        self._stride_after = math.ceil(self._steps_after / (_STAGES_AFTER * coarse_stages))
        self.steps = task.config.return_steps + self._steps_after
        self.lasting_steps = min(fine_steps, self._steps_after)

    def plan(
        self, node: int, deviation: Array, srp: Array, guess: Forecast | None, steps_left: int
    ) -> Attempt:
        """A plan for one spacecraft, in the nondimensional terms of the task's model.

        Args:
            node: Where the spacecraft is.
            deviation: Its state less the reference's.
            srp: The solar radiation pressure, as the model states it.
            guess: What is left of the last plan, with `steps` entries, if there is one.
            steps_left: Until the deadline.
        """
        task, model = self._task, self._task.model
        edges = self._edges(steps_left, steps_ahead(model, node, steps_left + self._steps_after))
        horizon, ends = Horizon(model, node, edges), edges[1:]
        first = horizon.first_steps
        shares = np.where(ends <= max(steps_left, 1), self._near_radius, self._far_radius)
        problem = ReturnProblem(
            task,
            horizon,
            srp=horizon.turned_srp(srp)[first],
            radii=np.where(ends < steps_left, np.inf, shares * task.scaled.corridor),
            strongest=task.scaled.strongest_control,
            tolerance=_TOLERANCE * task.scaled.corridor,
            most_solves=_MOST_SOLVES,
        )
        about = None
        if guess is not None:
            about = Path(guess.path[np.minimum(edges, self.steps - 1)], guess.controls[first])
        found = problem.solve(deviation, about)
        forecast = self._every_step(problem, found.path) if found.converged else None
        return Attempt(forecast, found.solves)

    def replan(
        self,
        node: int,
        deviation: Array,
        srp: Array,
        rest: Forecast | None,
        steps_left: int,
        last_chance: bool,
    ) -> Attempt:
        """`plan`, in the form that every planner shares.

        Args:
            node: Where the spacecraft is.
            deviation: Its z.
            srp: The model's s.
            rest: What is left of the last plan, with `steps` entries, if there is one.
            steps_left: Until the deadline.
            last_chance: Whether `last_chances` marked this step, which it never does.
        """
        return self.plan(node, deviation, srp, rest, steps_left)

    def last_chances(self, path: Array) -> Array:
        """No step is marked, since a return does not plan around the restart gate.

        Args:
            path: The nondimensional deviation at each step of a plan.
        """
        return np.zeros(len(path), bool)

    def _edges(self, steps_left: int, steps: int) -> Array:
        """Where stages start and end. They count from the deadline, so all plans share them."""
        fine = np.arange(self.lasting_steps + 1)
        before = np.arange(steps_left, 0, -self._stride)
        after = np.arange(steps_left, steps, self._stride_after)
        return np.unique(np.concatenate([fine, before, after, [steps]]).clip(max=steps))

    def _every_step(self, problem: ReturnProblem, path: Path) -> Forecast:
        """Fill in the steps inside the longer stages."""
        horizon = problem.horizon
        stages = np.repeat(np.arange(len(horizon)), horizon.lengths)
        inside = np.arange(len(stages)) - horizon.first_steps[stages]
        starts = horizon.nodes[stages], path.deviations[stages]
        held = path.controls[stages]
        forecast = Forecast(np.zeros((self.steps, 6)), np.zeros((self.steps, 3)))
        flown = horizon.model.fly(*starts, held, problem.srp[stages], inside)
        forecast.path[: len(stages)] = np.where(inside[:, None] > 0, flown, starts[1])
        if horizon.model.impulsive:
            held = held * (inside == 0)[:, None]
        forecast.controls[: len(stages)] = held
        return forecast
