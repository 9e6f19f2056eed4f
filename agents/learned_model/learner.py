"""The rounds of the learner: explore under what it knows, and fit again to all that it has seen."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.vector import AutoresetMode

from cislunar_env._arrays import Array
from cislunar_env.agents._network import Layers
from cislunar_env.agents.learned_model.briefing import Briefing
from cislunar_env.agents.learned_model.experience import Experience
from cislunar_env.agents.learned_model.exploration import collect, explorer_for
from cislunar_env.agents.learned_model.knowledge import Knowledge, fit
from cislunar_env.agents.learned_model.pilot import routes_of
from cislunar_env.agents.learned_model.surrogate import LearnedTask
from cislunar_env.envs import StationKeepingVectorEnv, Task
from cislunar_env.envs.supervision import Supervisor, supervised

if TYPE_CHECKING:
    from cislunar_env.agents.recipe import Recipe

_LEARNED = "learned/"  # before the names of the knowledge's arrays in a checkpoint
_SEED_RANGE = 2**62


class LearnedModelLearner:
    """It meets its task only through environments that obey the suite's division "plain"."""

    round_updates = 1

    def __init__(self, task: Task, recipe: "Recipe", seed: int) -> None:
        self._recipe, self._seed, self._briefing = recipe, seed, Briefing.of(task)
        self._knowledge: Knowledge | None = None
        self._experience: Experience | None = None

        def environments(count: int, length: int, seed: int) -> StationKeepingVectorEnv:
            with supervised(Supervisor(task, recipe.total_steps, seed, changeable=())):
                restarts = AutoresetMode.SAME_STEP
                return StationKeepingVectorEnv(count, task, 1, None, restarts, length)

        self._environments = environments

    @property
    def steps(self) -> int:
        return len(self._experience.controls) if self._experience else 0

    def layers(self) -> Layers:
        """There are none until it has seen a whole route."""
        return self._knowledge.layers() if self._knowledge else []

    def begin(self) -> None:
        pass

    def _learned_task(self) -> LearnedTask | None:
        briefing, knowledge = self._briefing, self._knowledge
        return (
            LearnedTask(briefing, knowledge, routes_of(briefing, knowledge)) if knowledge else None
        )

    def learn_round(self, rounds_done: int, logger: Any, on_update: Callable[[int], None]) -> None:
        """On real dates only whole episodes reach every date. Elsewhere short ones show more."""
        recipe, briefing = self._recipe, self._briefing
        random = np.random.default_rng([self._seed, rounds_done])
        budget = recipe.round_ends[rounds_done] - self.steps
        length = briefing.steps if briefing.is_dated else recipe.own.episode_steps
        count = min(max(budget // length, 1), recipe.num_envs)
        envs = self._environments(count, length, int(random.integers(_SEED_RANGE)))
        new = collect(envs, briefing, explorer_for(self._learned_task(), random), budget // count)
        self._experience = self._experience.joined(new) if self._experience else new
        self._refit(self._experience)
        self._log(logger)
        on_update(self.steps)

    def _refit(self, experience: Experience) -> None:
        """A fit to too few steps may give no model. The last one that did is then kept."""
        earlier = self._knowledge
        try:
            self._knowledge = fit(self._briefing, experience)
            is_usable = routes_of(self._briefing, self._knowledge) and self._learned_task()
        except np.linalg.LinAlgError:
            is_usable = None
        if not is_usable:
            self._knowledge = earlier

    def _log(self, logger: Any) -> None:
        if task := self._learned_task():
            log_growth = np.log(np.abs(task.model.growth)).mean() * task.model.steps_per_revolution
            logger.record("model/growth_per_revolution", float(np.exp(log_growth)))
            for key in ("navigation_position_km", "navigation_velocity_m_s", "solar_pressure_m_s2"):
                logger.record(f"model/{key}", getattr(task.config, key))
            logger.dump(self.steps)

    def capture(self) -> tuple[dict[str, Array], dict[str, Any]]:
        flat = [array for layer in self.layers() for array in layer]
        learned = {f"{_LEARNED}{place}": array for place, array in enumerate(flat)}
        return learned | (self._experience.arrays() if self._experience else {}), {}

    def restore(self, arrays: dict[str, Array], facts: dict[str, Any]) -> None:
        self._experience = Experience.of(arrays)
        count = sum(name.startswith(_LEARNED) for name in arrays)
        flat = [arrays[f"{_LEARNED}{place}"] for place in range(count)]
        if flat:
            self._knowledge = Knowledge.of(list(zip(flat[::2], flat[1::2], strict=True)))
