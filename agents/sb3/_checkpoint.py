"""All of a training run's state as plain arrays, so that a resumed run continues exactly."""

from collections import deque
from typing import Any

import numpy as np
import torch

from cislunar_env._arrays import Array
from cislunar_env.agents.sb3.model import TrainingEnv
from cislunar_env.envs.interfaces.sb3 import restore_episodes, save_episodes

_COUNTERS = ("num_timesteps", "_n_updates", "_episode_num")
_REPLAY_FIELDS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
Tensors = dict[str, torch.Tensor]


def _tensors(model: Any, carried: Tensors) -> Tensors:
    """Its policy's, and those that its algorithm carries. Copying into them restores the model."""
    return {f"policy/{name}": value for name, value in model.policy.state_dict().items()} | carried


def _optimisers(model: Any) -> dict[str, torch.optim.Optimizer]:
    owners = {name: getattr(model, name, None) for name in ("policy", "actor", "critic")}
    found = {name: getattr(owner, "optimizer", None) for name, owner in owners.items()}
    found["entropy"] = getattr(model, "ent_coef_optimizer", None)
    return {name: optimiser for name, optimiser in found.items() if optimiser is not None}


def _under(prefix: str, arrays: dict[str, Array]) -> dict[str, Array]:
    return {k.removeprefix(prefix): v.copy() for k, v in arrays.items() if k.startswith(prefix)}


def capture(
    model: Any, env: TrainingEnv, carried: Tensors
) -> tuple[dict[str, Array], dict[str, Any]]:
    """The arrays, and the rest as JSON."""
    arrays = {name: tensor.numpy() for name, tensor in _tensors(model, carried).items()}
    for name, optimiser in _optimisers(model).items():
        for index, moments in optimiser.state_dict()["state"].items():
            arrays |= {f"optimiser/{name}/{index}/{k}": v.numpy() for k, v in moments.items()}
    arrays |= save_episodes(env.inner)
    arrays |= {f"memory/{name}": array for name, array in env.memory.items()}
    numpy_random: Any = np.random.get_state()
    arrays |= {
        "last_inputs": model._last_obs,
        "last_starts": model._last_episode_starts,
        "torch_random": torch.get_rng_state().numpy(),
        "numpy_random": numpy_random[1],
    }
    facts = {name: getattr(model, name) for name in _COUNTERS} | {
        "numpy_random": numpy_random[2:],
        "action_random": model.action_space.np_random.bit_generator.state,
        "recent_episodes": [{"r": info["r"], "l": info["l"]} for info in model.ep_info_buffer],
    }
    if (replay := getattr(model, "replay_buffer", None)) is not None:
        arrays |= {f"replay/{f}": getattr(replay, f)[: replay.size()] for f in _REPLAY_FIELDS}
        facts["replay"] = [replay.pos, replay.full]
    return arrays, facts


def restore(
    model: Any, env: TrainingEnv, carried: Tensors, arrays: dict[str, Array], facts: dict[str, Any]
) -> None:
    """The inverse of `capture`, on a model freshly built from the same recipe."""
    for name, tensor in _tensors(model, carried).items():
        tensor.copy_(torch.tensor(arrays[name]))
    for name, optimiser in _optimisers(model).items():
        state = optimiser.state_dict()
        for key, array in _under(f"optimiser/{name}/", arrays).items():
            index, moment = key.split("/")
            state["state"].setdefault(int(index), {})[moment] = torch.tensor(array)
        optimiser.load_state_dict(state)
    env.reset()
    restore_episodes(env.inner, arrays)
    env.restore_memory(_under("memory/", arrays))
    model._last_obs, model._last_episode_starts = arrays["last_inputs"], arrays["last_starts"]
    for name in _COUNTERS:
        setattr(model, name, facts[name])
    model.ep_info_buffer = deque(facts["recent_episodes"], model._stats_window_size)
    model.ep_success_buffer = deque(maxlen=model._stats_window_size)
    if "replay" in facts:
        model.replay_buffer.pos, model.replay_buffer.full = facts["replay"]
        for name, array in _under("replay/", arrays).items():
            getattr(model.replay_buffer, name)[: len(array)] = array
    torch.set_rng_state(torch.tensor(arrays["torch_random"]))
    position, has_spare, spare = facts["numpy_random"]
    np.random.set_state(("MT19937", arrays["numpy_random"], position, has_spare, spare))
    model.action_space.np_random.bit_generator.state = facts["action_random"]
