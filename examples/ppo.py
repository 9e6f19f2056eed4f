"""PPO in one file, as an entry of the suite: `cislunar suite ppo:train --division aided`.

Copy it, and change what you like. It uses nothing of this package but its argument `run`.
The algorithm is that of Schulman and others (2017), with generalised advantages.
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import nn

ENVIRONMENTS, ROLLOUT_STEPS = 64, 32
EPOCHS, BATCH_SIZE = 4, 256
LEARNING_RATE = 3e-3
FIRST_NOISE, LAST_NOISE = 0.35, 0.05
DISCOUNT, GAE_LAMBDA, CLIP_RANGE = 0.99, 0.9, 0.2
REWARD_SCALE, LARGEST_GRADIENT = 5.0, 0.5
REPORTS = 10
# The failure penalty must exceed what a poor policy spends before the discount hides it.
# Otherwise the agent learns to leave the corridor early.
AIDS = {
    "failure_penalty_m_s": 10.0,
    "shaping": 1.3,
    "soft_corridor_m_s": 0.06,
    "soft_corridor_start": 0.1,
    "wide_starts": 0.5,
}


def network(inputs: int, outputs: int) -> nn.Sequential:
    layers = nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, outputs)
    return nn.Sequential(*layers)


def log_probability(actions: torch.Tensor, means: torch.Tensor, noise: float) -> torch.Tensor:
    """Up to a constant, which cancels in PPO's ratio."""
    return -0.5 * ((actions - means) / noise).square().sum(-1)


@torch.no_grad()
def collect(
    envs: Any, seen: torch.Tensor, actor: nn.Module, critic: nn.Module, noise: float
) -> tuple[list[torch.Tensor], torch.Tensor]:
    """A rollout as columns of samples, and the observations that it ends on."""
    steps = []
    for _ in range(ROLLOUT_STEPS):
        means = actor(seen)
        actions = means + noise * torch.randn_like(means)
        observations, rewards, terminated, truncated, info = envs.step(actions.clip(-1, 1).numpy())

        # A finished episode has already restarted. After a time limit, its future still counts.
        reached, over = observations.copy(), terminated | truncated
        if over.any():
            reached[over] = np.stack(info["final_obs"][over])
        future = critic(torch.tensor(reached))[:, 0] * torch.tensor(~terminated)
        values = critic(seen)[:, 0]
        surprises = REWARD_SCALE * torch.tensor(rewards).float() + DISCOUNT * future - values
        chances = log_probability(actions, means, noise)
        steps.append((seen, actions, chances, values, surprises, torch.tensor(~over)))
        seen = torch.tensor(observations)

    inputs, actions, chances, values, advantages, goes_on = map(
        torch.stack, zip(*steps, strict=True)
    )
    for step in reversed(range(ROLLOUT_STEPS - 1)):
        advantages[step] += DISCOUNT * GAE_LAMBDA * goes_on[step] * advantages[step + 1]
    columns = inputs, actions, chances, advantages, advantages + values
    return [column.flatten(0, 1) for column in columns], seen


def loss(batch: list[torch.Tensor], actor: nn.Module, critic: nn.Module, noise: float) -> Any:
    inputs, actions, old_chances, advantages, returns = batch
    advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
    ratios = (log_probability(actions, actor(inputs), noise) - old_chances).exp()
    clipped = ratios.clip(1 - CLIP_RANGE, 1 + CLIP_RANGE)
    gain = torch.minimum(ratios * advantages, clipped * advantages).mean()
    return 0.5 * (critic(inputs)[:, 0] - returns).square().mean() - gain


def train(run: Any) -> nn.Module:
    torch.set_num_threads(1)
    torch.manual_seed(run.seed)
    envs = run.make_vec(ENVIRONMENTS, autoreset_mode=AutoresetMode.SAME_STEP, **AIDS)
    size = envs.single_observation_space.shape[0]
    actor, critic = network(size, 3), network(size, 1)
    actor[-1].weight.data *= 0.01  # so that it starts by coasting
    actor[-1].bias.data *= 0
    parameters = [*actor.parameters(), *critic.parameters()]
    optimiser = torch.optim.Adam(parameters, LEARNING_RATE, eps=1e-5, fused=True)

    seen = torch.tensor(envs.reset(seed=run.seed)[0])
    updates = run.steps // (ENVIRONMENTS * ROLLOUT_STEPS)
    for update in range(updates):
        done = update / updates
        noise = FIRST_NOISE * (LAST_NOISE / FIRST_NOISE) ** done
        optimiser.param_groups[0]["lr"] = LEARNING_RATE * (1 - done)
        samples, seen = collect(envs, seen, actor, critic, noise)
        for _ in range(EPOCHS):
            for chosen in torch.randperm(len(samples[0])).split(BATCH_SIZE):
                optimiser.zero_grad()
                loss([column[chosen] for column in samples], actor, critic, noise).backward()
                nn.utils.clip_grad_norm_(parameters, LARGEST_GRADIENT)
                optimiser.step()
        if (update + 1) % max(updates // REPORTS, 1) == 0:
            run.report(actor)
    torch.save(actor.state_dict(), run.folder / "actor.pt")
    return actor


def load(folder: Path) -> nn.Module:
    """A run's last policy, for `cislunar verify --load ppo:load`."""
    weights = torch.load(folder / "actor.pt", weights_only=True)
    actor = network(weights["0.weight"].shape[1], 3)
    actor.load_state_dict(weights)
    return actor
