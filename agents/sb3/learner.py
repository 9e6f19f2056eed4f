"""A Stable-Baselines3 model, trained a round at a time."""

from collections.abc import Callable
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback

from cislunar_env._arrays import Array
from cislunar_env.agents._network import Layers
from cislunar_env.agents.recipe import Recipe
from cislunar_env.agents.sb3._checkpoint import capture, restore
from cislunar_env.agents.sb3._imitation import imitate
from cislunar_env.agents.sb3._normalisation import (
    restore_statistics,
    save_statistics,
    with_statistics,
)
from cislunar_env.agents.sb3.model import TrainingEnv, build_model, record_of
from cislunar_env.envs import Task


class _AfterUpdates(BaseCallback):
    def __init__(self, on_update: Callable[[int], None]) -> None:
        super().__init__()
        self._on_update = on_update

    def _on_rollout_start(self) -> None:
        self._on_update(self.model.num_timesteps)

    def _on_step(self) -> bool:
        return True


class SB3Learner:
    def __init__(self, task: Task, recipe: Recipe, seed: int) -> None:
        self._task, self._recipe, self._seed = task, recipe, seed
        self._record = record_of(recipe)
        self._env = TrainingEnv(task, recipe)
        self.model = build_model(self._env, recipe, seed)
        self._normaliser = self.model.get_vec_normalize_env()
        self.round_updates = recipe.round_steps // recipe.update_steps

    @property
    def steps(self) -> int:
        return self.model.num_timesteps

    def layers(self) -> Layers:
        return with_statistics(self._record.actor_layers(self.model), self._normaliser)

    def _actor(self) -> torch.nn.Module:
        return torch.nn.Sequential(*self._record.actor_modules(self.model))

    def begin(self) -> None:
        if imitation := self._recipe.imitation:
            imitate(
                self.model, self._actor(), self._task, self._recipe.design, imitation, self._seed
            )

    def learn_round(self, rounds_done: int, logger: Any, on_update: Callable[[int], None]) -> None:
        """A cloned actor is held still while its critic is untrained."""
        recipe, model = self._recipe, self.model
        if recipe.imitation:
            self._actor().requires_grad_(model.num_timesteps >= recipe.imitation.critic_steps)
        if recipe.own.final_noise:
            first, last = recipe.own.noise, recipe.own.final_noise
            done = rounds_done / max(recipe.rounds - 1, 1)
            self._record.hold_noise(model, first * (last / first) ** done)
        model.set_logger(logger)
        model.learn(
            recipe.round_steps,
            _AfterUpdates(on_update),
            log_interval=None,
            reset_num_timesteps=False,
        )
        model.dump_logs()

    def capture(self) -> tuple[dict[str, Array], dict[str, Any]]:
        arrays, facts = capture(self.model, self._env, self._record.carried_tensors(self.model))
        return arrays | save_statistics(self._normaliser), facts

    def restore(self, arrays: dict[str, Array], facts: dict[str, Any]) -> None:
        restore(self.model, self._env, self._record.carried_tensors(self.model), arrays, facts)
        restore_statistics(self._normaliser, arrays)
