"""The warm start: behaviour cloning of a baseline."""

import itertools
from typing import Any

import numpy as np
import torch

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.agents.design import Design, Imitation
from cislunar_env.agents.sb3.actor import Actor
from cislunar_env.baselines.by_name import BASELINES
from cislunar_env.control import Memory, Pipeline
from cislunar_env.envs import Task
from cislunar_env.envs.loading import variant
from cislunar_env.envs.records import COAST_BELOW
from cislunar_env.evaluation.rollout import Rollout
from cislunar_env.evaluation.seeds import training_seeds

_BATCH_SIZE = 512
_LEARNING_RATE = 3e-3
_COAST_MARGIN = 0.6  # a coasting action may be anywhere within this share of the dead zone


def _demonstrations(
    task: Task, design: Design, settings: Imitation, seed: int
) -> tuple[Array, Array]:
    """The network's inputs and the teacher's actions, at every step where the gate is open."""
    revolutions = settings.revolutions or task.config.revolutions
    lessons = variant(task, wide_starts=settings.wide_starts, revolutions=revolutions)
    first = training_seeds(seed, imitation=True)
    rollout = Rollout(
        lessons, BASELINES[settings.teacher](task), range(first, first + settings.episodes)
    )
    actor = Actor(task, design)
    pipeline = Pipeline(*actor.pipeline_parts())
    memory: Memory = {}
    starts = np.ones(settings.episodes, bool)
    inputs, actions = [], []
    for ended in itertools.islice(rollout, lessons.config.steps):
        estimate = pipeline.observe(rollout.observations, memory, starts)
        useful = estimate.inputs.gate_open
        inputs.append(actor.inputs(estimate, memory, starts)[useful])
        if actor.history:
            actor.history.act(rollout.actions, memory)
        actions.append(actor.mirrored_actions(rollout.actions, memory)[useful])
        pipeline.command(memory, rollout.actions)
        starts = np.isin(np.arange(settings.episodes), ended)
    return np.concatenate(inputs), np.concatenate(actions).astype(np.float32)


def imitate(
    model: Any, actor: torch.nn.Module, task: Task, design: Design, settings: Imitation, seed: int
) -> float:
    """Fit the model's `actor` to the teacher, and return the last loss.

    A fuel-optimal teacher coasts nearly always, so half of each batch is drawn from its burns.
    """
    inputs, actions = map(torch.as_tensor, _demonstrations(task, design, settings, seed))
    if not len(inputs):
        raise InputError(
            "the restart gate never opened for the teacher, so there is no burn to "
            "imitate: raise imitation.revolutions"
        )
    burning = actions.norm(dim=1) >= COAST_BELOW
    groups = [kind.nonzero()[:, 0] for kind in (burning, ~burning) if kind.any()]
    optimiser = torch.optim.Adam(actor.parameters(), _LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.updates)
    for _ in range(settings.updates):
        batch = torch.cat([g[torch.randint(len(g), (_BATCH_SIZE // 2,))] for g in groups])
        miss = (actor(inputs[batch]) - actions[batch]).norm(dim=1)
        coasting_miss = (miss - _COAST_MARGIN * COAST_BELOW).relu()
        loss = torch.where(burning[batch], miss, coasting_miss).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    if hasattr(model, "actor_target"):
        model.actor_target.load_state_dict(model.actor.state_dict())
    return loss.item()
