"""Least-fuel plans: cone programs about a predicted path, on a grid that coarsens with time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._compiled import kernel
from cislunar_env.control.planning._cone_program import Plan, QuickProblem, SolverError
from cislunar_env.control.planning._safe_side import SafeSide
from cislunar_env.control.planning.horizon import Horizon
from cislunar_env.envs import Task
from cislunar_env.envs.reference.model import Linearisation
from cislunar_env.envs.reference.node_arcs import Propagator, fly_from_nodes

_GATE_MARGIN = 1.03
_MAX_PASSES = 4
_RISKY_GROWTH = 20.0  # of the unstable mode, behind a shut gate
_FEWEST_COARSE_STEPS = 4
_NARROWING = 4  # e-foldings over the horizon, from the near radius to the far one
_FLOWN_PART = 4  # a plan is flown for at most its horizon over this
_TIE = 1e-6
_KEPT_OUTLOOKS = 512
# A plan is solved again if it lies further than these shares of the corridor from its guess.
_SETTLED, _SETTLED_EXACTLY = 0.1, 0.002


@dataclass(frozen=True)
class Forecast:
    """A planner's path, with one entry for each step ahead.

    Attributes:
        path: The nondimensional deviation at each step.
        controls: The nondimensional control at each step.
    """

    path: Array
    controls: Array


@dataclass(frozen=True)
class Attempt:
    forecast: Forecast | None  # None if the solver failed
    solves: int


@dataclass(frozen=True)
class _Outlook:
    """What a planner keeps for each node that it has planned from."""

    horizon: Horizon
    radius: Array  # at each stage's end
    problem: QuickProblem | None = None  # about the reference, unless the planner is exact


@kernel
def _fill_stages(
    propagator: Propagator,
    edges: Array,
    nodes: Array,
    srp: Array,
    controls: Array,
    path: Array,
    work: Array,
) -> None:
    """Fly from each stage's first step through its others, which coast. The arrays are by step."""
    arcs = propagator.workspace.arcs
    steps, starts, ones = work[0], work[1], work[2]
    for inside in range(len(path)):
        count = 0
        for stage in range(len(edges) - 1):
            at = edges[stage] + inside
            if at + 1 < edges[stage + 1]:
                steps[count], starts[count], ones[count] = at, nodes[at], 1
                for i in range(6):
                    arcs.start[count, i] = path[at, i]
                for axis in range(3):
                    arcs.control[count, axis] = controls[at, axis]
                arcs.srp[count, 0], arcs.srp[count, 1] = srp[at, 0], srp[at, 1]
                count += 1
        if not count:
            return
        fly_from_nodes(propagator, starts[:count], ones[:count])
        for n in range(count):
            for i in range(6):
                path[steps[n] + 1, i] = arcs.end[n, i]


class Planner:
    """Plans the least delta-v that keeps the corridor. The MPC uses one near the orbit.

    A plan starts with stages of a single step. Each later stage burns in its first step and coasts
    through the rest, so that any plan can be flown exactly as it stands.

    Args:
        task: The task to fly.
        horizon_days: How far a plan looks ahead.
        fine_steps: How many stages are single steps.
        coarse_stages: About how many longer stages follow.
        near_radius: The share of the corridor that a plan may use at its start.
        far_radius: The share at its end. A narrower one leaves time for a cheap answer to a bad
            navigation fix.
        exact: Whether to linearise about each guess, and solve again until the plan has settled.
            Otherwise it solves once with the reference's matrices, which is several times faster,
            and only the offsets follow the guess. Its stages then end where the orbit is fastest,
            since that is where a path would bulge out of the corridor unseen.
        excess_price_m_s: The price of ending a stage a third of the corridor beyond its radius. By
            default any burn is cheaper.
        about_burns: Whether the offsets follow each plan's own burns, and not a coast. If errors
            grow severalfold in one step, a coast ends far from the plan, and has other offsets.
        safe_side_km: If it is set, each plan keeps the unstable mode this far on the side from
            which a loss of control leads away from the Moon.

    Example:
        >>> stages = {"horizon_days": 80, "fine_steps": 12, "coarse_stages": 60}
        >>> planner = Planner(load_task("halo-ops"), **stages, near_radius=0.9, far_radius=0.7)
        >>> deviation, guess = np.full(6, 1e-4), np.zeros((planner.steps, 6))
        >>> planner.plan(0, deviation, np.zeros(2), guess).forecast.controls.shape[1]
        3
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
        exact: bool = True,
        excess_price_m_s: float = 5.0,
        about_burns: bool = False,
        safe_side_km: float | None = None,
    ) -> None:
        model = task.model
        self._task = task
        self._exact, self._about_burns = exact, about_burns
        self._safe_side = None if safe_side_km is None else SafeSide(task, safe_side_km)
        self._excess_price_m_s = excess_price_m_s
        self._outlooks: dict[int, _Outlook] = {}
        self._propagators: dict[tuple[int, bool], Propagator] = {}
        self._fine_steps = fine_steps
        self._near_radius, self._far_radius = near_radius, far_radius
        log_growth = np.log(np.abs(model.growth)).mean()
        self._log_growth_while_shut = log_growth if task.scaled.gate else 0.0

        wanted = max(round(horizon_days / task.step_days), fine_steps + _FEWEST_COARSE_STEPS)
        self._stride = math.ceil((wanted - fine_steps) / coarse_stages)
        self.steps = wanted + (fine_steps - wanted) % self._stride
        self.lasting_steps = self.steps // _FLOWN_PART  # after these, a plan is too old to follow

    def __getstate__(self) -> dict[str, Any]:
        """A propagator holds an address in this process."""
        return vars(self) | {"_outlooks": {}, "_propagators": {}}

    def plan(
        self, node: int, deviation: Array, srp: Array, guess: Array, last_chance: bool = False
    ) -> Attempt:
        """A plan for one spacecraft, in the nondimensional terms of the task's model.

        An exact one is solved again about its own path if it strays far from the guess, burns while
        the restart gate would be shut, or bulges out of the corridor inside a coarse stage.

        Args:
            node: Where the spacecraft is.
            deviation: Its z.
            srp: The model's s.
            guess: The path to linearise about, of shape (`steps`, 6).
            last_chance: The gate is about to shut, so the plan may count on no burn while it is.
        """
        outlook = self._outlook(int(node))
        horizon, radius = outlook.horizon, outlook.radius.copy()
        turned_srp = horizon.turned_srp(srp)
        allowed = np.ones(len(horizon), bool)
        if last_chance:
            allowed = self._gate_open(Forecast(guess, np.zeros((self.steps, 3))))[
                horizon.first_steps
            ]
        must_be_exact = last_chance or self._about_burns
        settled = (_SETTLED_EXACTLY if must_be_exact else _SETTLED) * self._task.scaled.corridor
        forecast = None
        if self._about_burns:  # the first pass knows no burns, so it stays on the reference
            guess = np.zeros_like(guess)
        for solves in range(1, _MAX_PASSES + 1):
            about = guess[horizon.first_steps]
            if not self._about_burns:
                about[0] = deviation
            problem = self._problem(outlook, about, allowed, radius)
            if self._about_burns and forecast is not None:
                offsets = self._offsets_of_burns(horizon, problem, turned_srp, forecast)
            else:
                offsets = self._offsets(horizon, problem, turned_srp, about)
            side = self._safe_side
            posed = side.posed(problem, horizon, guess, turned_srp) if side else problem
            try:
                plan = posed.solve(deviation, offsets)
            except SolverError:
                plan = None
            if plan is None:
                return Attempt(forecast, solves)
            forecast = self._every_step(horizon, turned_srp, deviation, plan)
            if not (self._exact or self._about_burns):
                break
            barred = self._bar_shut_stages(horizon, forecast, allowed)
            bulged = self._exact and self._narrow_around_bulges(outlook, forecast, plan, radius)
            moves = self._task.distance(forecast.path - guess)[1 : self.lasting_steps]
            is_first_guess = self._about_burns and solves == 1
            if not (barred or bulged or is_first_guess or moves.max(initial=0) > settled):
                break
            guess = forecast.path
        return Attempt(forecast, solves)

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
            steps_left: Until a recovery's deadline. This planner knows of none.
            last_chance: Whether `last_chances` marked this step.
        """
        guess = rest.path if rest else np.zeros((self.steps, 6))
        return self.plan(node, deviation, srp, guess, last_chance)

    def last_chances(self, path: Array) -> Array:
        """The steps after which the restart gate stays shut so long that errors grow large.

        Args:
            path: The nondimensional deviation at each step of a plan.
        """
        marks = np.zeros(self.steps, bool)
        if not self._task.scaled.gate:
            return marks
        opens = np.append(np.flatnonzero(self._beyond_gate(path)), self.steps)
        marks[opens[:-1]] = np.diff(opens) * self._log_growth_while_shut > math.log(_RISKY_GROWTH)
        return marks

    def _edges(self, node: int) -> Array:
        """The steps at which stages start, and at which the last ends."""
        model = self._task.model
        coarse = np.arange(self._fine_steps, self.steps, self._stride)
        if not self._exact:
            lap = model.first_revolution(node)
            speeds = np.linalg.norm(model.states[lap, 3:], axis=1)
            # The nodes around perilune can tie but for rounding, and errors peak at the later one.
            fastest = lap.start + np.flatnonzero(speeds >= (1 - _TIE) * speeds.max())[-1]
            revolution = len(speeds)
            each = max(1, revolution // self._stride)
            later = np.arange(self._fine_steps, self.steps)
            since_fastest = (node + later - fastest) % revolution
            starts_stage = np.zeros(revolution, bool)
            starts_stage[np.arange(each) * revolution // each] = True
            coarse = later[starts_stage[since_fastest]]
        return np.union1d(np.arange(self._fine_steps + 1), [*coarse, self.steps])

    def _outlook(self, node: int) -> _Outlook:
        if node not in self._outlooks:
            if len(self._outlooks) >= _KEPT_OUTLOOKS:
                del self._outlooks[next(iter(self._outlooks))]
            self._outlooks[node] = self._new_outlook(node)
        return self._outlooks[node]

    def _new_outlook(self, node: int) -> _Outlook:
        task = self._task
        horizon = Horizon(task.model, node, self._edges(node))
        fading = np.exp(-_NARROWING * horizon.edges[1:] / self.steps)
        share = self._far_radius + (self._near_radius - self._far_radius) * fading
        radius = share * task.scaled.corridor
        if self._exact:
            return _Outlook(horizon, radius)
        everywhere = np.ones(len(horizon), bool)
        return _Outlook(
            horizon, radius, self._posed(horizon, horizon.coasting(), everywhere, radius)
        )

    def _problem(
        self, outlook: _Outlook, about: Array, allowed: Array, radius: Array
    ) -> QuickProblem:
        """About the deviations `about`, one at each stage's start."""
        if outlook.problem is not None and allowed.all():
            return outlook.problem
        horizon = outlook.horizon
        if self._exact:
            linear = horizon.model.linearise(horizon.nodes, about, horizon.lengths)
        else:
            linear = horizon.coasting()
        return self._posed(horizon, linear, allowed, radius)

    def _posed(
        self, horizon: Horizon, linear: Linearisation, allowed: Array, radius: Array
    ) -> QuickProblem:
        may_burn = allowed & (horizon.model.durations[horizon.nodes] > 0)
        stages = horizon.stages(
            self._task, linear, self._task.scaled.strongest_control * may_burn, radius
        )
        return QuickProblem(self._task, stages, self._excess_price_m_s)

    def _offsets(self, horizon: Horizon, problem: QuickProblem, srp: Array, about: Array) -> Array:
        """What the linear motion misses of a coast through each stage."""
        propagator = self._propagator(len(about), srp)
        arcs = propagator.workspace.arcs
        arcs.start[:], arcs.control[:], arcs.srp[:] = about, 0.0, srp[horizon.first_steps]
        fly_from_nodes(propagator, horizon.nodes, horizon.lengths)
        return arcs.end - (problem.stages.state_matrices @ about[:, :, None])[:, :, 0]

    def _offsets_of_burns(
        self, horizon: Horizon, problem: QuickProblem, srp: Array, forecast: Forecast
    ) -> Array:
        """What the linear motion misses of each stage, as this forecast flies it."""
        about, burns = forecast.path[horizon.first_steps], forecast.controls[horizon.first_steps]
        last_steps = horizon.edges[1:] - 1
        propagator = self._propagator(len(about), srp)
        arcs = propagator.workspace.arcs
        arcs.start[:], arcs.control[:] = forecast.path[last_steps], forecast.controls[last_steps]
        arcs.srp[:] = srp[last_steps]
        fly_from_nodes(propagator, horizon.step_nodes[last_steps], np.ones_like(last_steps))
        stages = problem.stages
        linear = (
            stages.state_matrices @ about[..., None] + stages.control_matrices @ burns[..., None]
        )
        return arcs.end - linear[..., 0]

    def _propagator(self, count: int, srp: Array) -> Propagator:
        kind = count, bool(srp[0, 0] or srp[0, 1])
        if kind not in self._propagators:
            self._propagators[kind] = self._task.model.propagator(*kind)
        return self._propagators[kind]

    def _every_step(self, horizon: Horizon, srp: Array, deviation: Array, plan: Plan) -> Forecast:
        """Fill in the steps inside the coarse stages."""
        path, controls = np.empty((self.steps, 6)), np.zeros((self.steps, 3))
        path[0], path[horizon.first_steps[1:]] = deviation, plan.deviations[:-1]
        controls[horizon.first_steps] = plan.controls
        propagator = self._propagator(len(horizon), srp)
        work = np.empty((3, len(horizon)), np.int64)
        _fill_stages(propagator, horizon.edges, horizon.step_nodes, srp, controls, path, work)
        return Forecast(path, controls)

    def _bar_shut_stages(self, horizon: Horizon, forecast: Forecast, allowed: Array) -> bool:
        """If the plan burns behind a shut gate, strike all such stages from `allowed`."""
        is_open = self._gate_open(forecast)
        if barred := bool((self._burning(forecast.controls) & ~is_open).any()):
            allowed &= is_open[horizon.first_steps]
        return barred

    def _narrow_around_bulges(
        self, outlook: _Outlook, forecast: Forecast, plan: Plan, radius: Array
    ) -> bool:
        """Shrink `radius` at both ends of each coarse stage that goes too far out between them."""
        horizon = outlook.horizon
        peaks = np.maximum.reduceat(self._task.distance(forecast.path), horizon.first_steps)
        ceiling = (outlook.radius + self._task.scaled.corridor) / 2
        bulging = np.flatnonzero((peaks > ceiling) & (horizon.lengths > 1))
        for side in (bulging - 1, bulging):
            ends = self._task.distance(plan.deviations[side])
            radius[side] = np.minimum(radius[side], ends * outlook.radius[side] / peaks[bulging])
        return len(bulging) > 0

    def _burning(self, controls: Array) -> Array:
        return np.linalg.norm(controls, axis=1) >= self._task.scaled.weakest_control / 2

    def _beyond_gate(self, path: Array) -> Array:
        return self._task.distance(path) >= _GATE_MARGIN * self._task.scaled.gate

    def _gate_open(self, forecast: Forecast) -> Array:
        """Where the path is beyond z_th, or continues a burn that was itself allowed."""
        is_open = self._beyond_gate(forecast.path)
        is_open[0] = True
        for k in np.flatnonzero(self._burning(forecast.controls)[:-1]):
            is_open[k + 1] |= is_open[k]
        return is_open
