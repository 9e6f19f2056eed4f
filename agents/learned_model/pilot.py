"""Flying by what has been learned: the package's own Kalman filter and MPC, on the learned task."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents.learned_model.briefing import Briefing, Readings
from cislunar_env.agents.learned_model.filtering import filter_of
from cislunar_env.agents.learned_model.knowledge import Knowledge
from cislunar_env.agents.learned_model.routes import Route, known_routes, new_route
from cislunar_env.agents.learned_model.surrogate import LearnedTask
from cislunar_env.baselines.mpc_settings import MPCSettings, settings_for_errors
from cislunar_env.baselines.planning_law import PlanningLaw
from cislunar_env.control import ActuatorRules, LQRWeights, Memory, Pipeline, memory_part

_KNOWN = 0  # the controller of all the routes that training has shown
_DEAD_ZONE_UNDER_DISTURBANCES = 0.6
_HORIZONS_BEYOND = 2  # how far a route on real dates is continued


def routes_of(briefing: Briefing, knowledge: Knowledge) -> list[Route]:
    horizon = max(round(MPCSettings().horizon_days / briefing.step_days), 1)
    return known_routes(knowledge, briefing.is_dated, _HORIZONS_BEYOND * horizon)


def _settings(task: LearnedTask, knowledge: Knowledge) -> MPCSettings:
    """The MPC's rules of thumb. A disturbance of no known cause may last, so less is deferred."""
    settings = settings_for_errors(task)
    if not knowledge.motion.table.corrections.size and not task.config.is_recovery:
        settings = settings.replace(exact=False)  # the model is too rough to repay that
    if knowledge.errors.process_noise.any():
        return settings.replace(dead_zone_scale=_DEAD_ZONE_UNDER_DISTURBANCES)
    return settings


class LearnedPilot:
    """On an orbit that training never met, it flies at first as on the nearest one that it knows.

    Meanwhile it notes the places that it passes. After one revolution it has the orbit's own route,
    and at the next fix it changes to a controller for that.

    Args:
        briefing: The task's rules.
        knowledge: What has been learned. It must have at least one route.
        changes: To the rules of thumb for the MPC's settings.
    """

    def __init__(self, briefing: Briefing, knowledge: Knowledge, changes: dict[str, Any]) -> None:
        self._briefing, self._knowledge, self._changes = briefing, knowledge, changes
        self._routes = [routes_of(briefing, knowledge)]  # for each controller
        self._numbers: dict[bytes, int] = {}  # of the controllers, by the places of a new route
        self._controllers: dict[int, Pipeline] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_controllers": {}}

    def _controller(self, number: int) -> Pipeline:
        if number not in self._controllers:
            task = LearnedTask(self._briefing, self._knowledge, self._routes[number])
            settings = _settings(task, self._knowledge).replace(**self._changes)
            law = PlanningLaw(task, settings, fallback=LQRWeights())
            rules = ActuatorRules(round_up_from=settings.round_up_share)
            self._controllers[number] = Pipeline(law, filter_of(task), rules)
        return self._controllers[number]

    @functools.cached_property
    def _longest_lap(self) -> int:
        return 2 * max(len(route.places) for route in self._routes[_KNOWN])

    def act(self, readings: Readings, memory: Memory, starts: Array) -> Array:
        """The task's actions."""
        numbers = np.where(starts, _KNOWN, memory.get("controller", _KNOWN))
        if self._briefing.is_family:
            starts = starts | self._note_places(readings, memory, starts, numbers)
            with memory_part("pilot/", memory) as own:  # its nodes may be another controller's
                for array in own.values():
                    array[starts] = 0
        memory["controller"] = numbers
        actions = np.empty((len(starts), 3), np.float32)
        for controller, rows, own in self._shares(memory):
            task: Any = controller.task
            inputs, estimator = task.inputs(readings.rows(rows)), controller.estimator
            estimator.advance(inputs, own, starts[rows])
            step = estimator.estimate(inputs, own), own, starts[rows]
            actions[rows] = controller.actuate(controller.law.decide(*step), *step)
        return actions

    def command(self, memory: Memory, actions: Array) -> None:
        """Tell the filter which actions were sent. Each controller's would note the same."""
        with memory_part("pilot/", memory) as own:
            self._controller(_KNOWN).command(own, actions)

    def _shares(self, memory: Memory) -> Iterator[tuple[Pipeline, Any, Memory]]:
        """Each controller that is in use, with its spacecraft and their memory."""
        numbers = memory["controller"]
        with memory_part("pilot/", memory) as whole:
            if (numbers == numbers[0]).all():
                yield self._controller(int(numbers[0])), slice(None), whole
                return
            for number in np.unique(numbers).tolist():
                rows = np.flatnonzero(numbers == number)
                own = {key: array[rows] for key, array in whole.items()}
                yield self._controller(number), rows, own
                for key, array in own.items():
                    whole[key][rows] = array

    def _note_places(
        self, readings: Readings, memory: Memory, starts: Array, numbers: Array
    ) -> Array:
        """Give a new number to each spacecraft that has its own route now, and mark those."""
        places = readings.places
        laps = memory.setdefault(
            "lap", np.zeros((len(places), self._longest_lap, places.shape[1]), "f")
        )
        counts = memory["noted"] = np.where(starts, 0, memory.get("noted", 0))
        known_task: Any = self._controller(_KNOWN).task
        is_new = numbers == _KNOWN
        is_new[is_new] = ~known_task.nearest(places[is_new])[1]
        noted = np.arange(self._longest_lap) < counts[:, None]
        has_closed = np.zeros(len(places), bool)
        for i in np.flatnonzero(is_new):
            has_closed[i] = (laps[i, noted[i]] == places[i]).all(axis=1).any()
        noting = np.flatnonzero(is_new & ~has_closed & (counts < self._longest_lap))
        laps[noting, counts[noting]] = places[noting]
        counts[noting] += 1
        changing = has_closed & (readings.fix_ages == 0)
        for i in np.flatnonzero(changing):
            numbers[i] = self._number_of(laps[i, : counts[i]])
        return changing

    def _number_of(self, lap: Array) -> int:
        places = np.roll(lap, -np.lexsort(lap.T)[0], axis=0)  # wherever the episode began
        if (key := places.tobytes()) not in self._numbers:
            self._numbers[key] = len(self._routes)
            self._routes.append([new_route(self._knowledge, places)])
        return self._numbers[key]
