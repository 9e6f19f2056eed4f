"""Station-keeping on Earth-Moon orbits. Importing this package registers its environments."""

from pathlib import Path as _Path

import gymnasium as _gymnasium

from cislunar_env._errors import InputError
from cislunar_env._version import __version__

__all__ = ["InputError", "__version__"]

# Where git makes no symlinks, it leaves a text file for each. The real folders are one level up.
if (_Path(__file__).parent / "agents").is_file():
    __path__.append(str(_Path(__file__).parent.parent))

from cislunar_env._manifest import TASKS as _TASKS  # it needs those folders

_KEYWORDS = {entry.id: {"config": name} for name, entry in _TASKS.items()}
_KEYWORDS["StationKeeping-v0"] = {}
for _name, _kwargs in _KEYWORDS.items():
    # No max_episode_steps: the task owns its time limit, so overriding `revolutions` just works.
    _gymnasium.register(
        f"cislunar/{_name}",
        entry_point="cislunar_env.envs:StationKeepingEnv",
        vector_entry_point="cislunar_env.envs:StationKeepingVectorEnv",
        kwargs=_kwargs,
    )
