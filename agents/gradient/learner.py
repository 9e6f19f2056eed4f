"""Training by backpropagation through whole episodes.

The forward pass is the real environment. The backward pass uses the transition matrices of the
reference, or the step's own far from it. It takes the filter's innovations and the thruster's
errors for inputs that no policy moves. With c[k] the cost of step k, the costate is its gradient
by the deviation:

    costate[k] = dc[k]/dz + (A[k] + B[k] du/dz)' costate[k+1]
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env.agents._network import Layers
from cislunar_env.agents.design import Design
from cislunar_env.agents.gradient._adam import Adam
from cislunar_env.agents.gradient.gains import GainNetwork, first_layers
from cislunar_env.agents.gradient.penalties import Reached, adding_penalties, noting_deviations
from cislunar_env.control import Pipeline
from cislunar_env.control.loop import Loop, Tape, copying
from cislunar_env.envs import Task
from cislunar_env.envs.core import Core
from cislunar_env.evaluation.seeds import gradient_seeds

if TYPE_CHECKING:
    from cislunar_env.agents.recipe import Recipe
# An episode's last decisions cannot see what they cause, and teach nothing.
BLIND_SHARE = 0.1
_LENIENCE = 3.0  # episodes go on beyond the corridor, or leaving it would have no gradient
_RECOVERY_LENIENCE = 100.0  # an untrained agent misses it by far more


def _lenience(task: Task) -> float:
    return _RECOVERY_LENIENCE if task.config.is_recovery else _LENIENCE


def _metrics(task: Task, episodes: Array) -> dict[str, Array]:
    """Success is judged by the true corridor, and not by the widened one."""
    share = _lenience(task) * episodes["corridor_share"]
    return {
        "delta_v_m_s": episodes["delta_v_m_s"],
        "is_success": ~episodes["failed"] & (share <= 1),
    }


def _reached(tape: Tape) -> Reached:
    return Reached(*(tape.now[f"reached_{name}"] for name in Reached._fields))


class Backpropagation:
    """A gradient agent for `task`, which can be differentiated by its `layers`."""

    def __init__(self, task: Task, design: Design, layers: Layers) -> None:
        self._law = GainNetwork(task, design, layers)
        self._pipeline = Pipeline(*self._law.pipeline_parts())
        self._tracks = design.tracking_km is not None
        self._tapes: dict[tuple[int, int], Tape] = {}

    def gradient(
        self, task: Task, seeds: range, blind_share: float = BLIND_SHARE
    ) -> tuple[Layers, dict[str, Array]]:
        """The gradient of some episodes' summed delta-v and penalties, and their metrics.

        Args:
            task: The conditions that they fly in, which the agent need not know.
            seeds: One for each episode.
            blind_share: The last decisions, of this share of an episode, add nothing.
        """
        gain_law, steps, count = self._law.gain_law, task.config.steps, len(seeds)
        tape = self._tape(steps, count)
        episodes = self._fly(task, seeds, tape)

        sums = [(np.zeros_like(weight), np.zeros_like(bias)) for weight, bias in gain_law.layers]
        costates, learning = np.zeros((count, 6)), np.zeros(1, bool)
        now = tape.now
        backward = Loop(
            [
                tape.playing_back(),
                adding_penalties(
                    task,
                    gain_law.tables.constraints,
                    _reached(tape),
                    now["finished"],
                    costates,
                    self._tracks,
                ),
                *gain_law.backward(now, now["finished"], costates, sums, learning),
            ]
        )
        seeing_steps = math.ceil(steps * (1 - blind_share))
        backward.repeat(steps - seeing_steps)
        learning[0] = True
        backward.repeat(seeing_steps)
        return sums, _metrics(task, episodes)

    def _tape(self, steps: int, count: int) -> Tape:
        """One is kept for each size, since fresh memory is slow to touch."""
        if (steps, count) not in self._tapes:
            layout: Any = self._law.gain_law.layout(count) | {
                "finished": (np.bool_, (count,)),
                "reached_nodes": (np.int64, (count,)),
                "reached_deviations": (np.float64, (count, 6)),
                "reached_weights": (np.float64, (count,)),
            }
            self._tapes[steps, count] = Tape(steps, layout)
        self._tapes[steps, count].position[0] = 0
        return self._tapes[steps, count]

    def _fly(self, task: Task, seeds: range, tape: Tape) -> Array:
        """Record whole episodes on the tape, and return their last records."""
        core, now = Core(task, len(seeds)), tape.now
        core.widen(_lenience(task))
        observations, actions = core.reset(seeds), np.empty((len(seeds), 3), np.float32)
        starts, over = np.ones(len(seeds), bool), np.zeros(len(seeds), bool)
        self._law.work = now
        acting = self._pipeline.calls(observations, starts, actions)
        assert acting is not None
        forward = [
            copying(over, now["finished"]),
            *acting,
            *core.stepping(slice(None), actions, observations, over),
            copying(over, starts),  # the filter of a finished episode stays at its last fix
            noting_deviations(task, core.episodes, _reached(tape)),
            tape.recording(),
        ]
        Loop(forward).repeat(task.config.steps)
        return core.episodes


def _arrays(layers: Layers) -> list[Array]:
    return [array for layer in layers for array in layer]


class GradientLearner:
    """Adam on fresh episodes at each update, so that a checkpoint holds no episode.

    It changes the layers of `start` in place, if it is given any.
    """

    def __init__(
        self, task: Task, recipe: "Recipe", seed: int, start: Layers | None = None
    ) -> None:
        self._recipe, self._seed = recipe, seed
        self._tasks = recipe.training_tasks(task)
        self._layers = start or first_layers(task, recipe.design, recipe.hidden, seed)
        self._agent = Backpropagation(task, recipe.design, self._layers)
        self._adam = Adam(_arrays(self._layers))
        self.steps = 0
        update_steps = recipe.num_envs * np.mean([task.config.steps for task in self._tasks])
        self.round_updates = max(1, round(recipe.round_steps / update_steps))

    def layers(self) -> Layers:
        return [(weight.copy(), bias.copy()) for weight, bias in self._layers]

    def begin(self) -> None:
        """There is no warm start."""

    def learn_round(self, rounds_done: int, logger: Any, on_update: Callable[[int], None]) -> None:
        recipe, adam, updates = self._recipe, self._adam, self.round_updates
        for update in range(updates):
            task = self._tasks[adam.updates % len(self._tasks)]
            first = gradient_seeds(self._seed) + adam.updates * recipe.num_envs
            sums, metrics = self._agent.gradient(task, range(first, first + recipe.num_envs))
            done = (rounds_done + update / updates) / recipe.rounds
            rate = recipe.learning_rate + done * (recipe.final_learning_rate - recipe.learning_rate)
            adam.descend(_arrays(sums), rate)
            on_update(self.steps + recipe.round_steps * (update + 1) // updates)
            logger.record_mean("rollout/delta_v_m_s", metrics["delta_v_m_s"].mean())
            logger.record_mean("rollout/success_rate", metrics["is_success"].mean())
        self.steps += recipe.round_steps
        logger.record("train/gradient_norm", adam.usual_norm / recipe.num_envs)
        logger.dump(self.steps)

    def capture(self) -> tuple[dict[str, Array], dict[str, Any]]:
        adam = self._adam
        arrays = {f"network/{i}": array for i, array in enumerate(adam.parameters)}
        facts = {"steps": self.steps, "updates": adam.updates, "usual_norm": adam.usual_norm}
        return arrays | {"moments": adam.moments}, facts

    def restore(self, arrays: dict[str, Array], facts: dict[str, Any]) -> None:
        adam = self._adam
        for i, array in enumerate(adam.parameters):
            array[...] = arrays[f"network/{i}"]
        adam.moments[...] = arrays["moments"]
        adam.updates = facts["updates"]
        adam.usual_norm = facts["usual_norm"]
        self.steps = facts["steps"]
