"""A guard between any policy and the thruster."""

from typing import Any

import gymnasium
import numpy as np

from cislunar_env._arrays import Array, finite_vectors
from cislunar_env.control import BatchPolicy, KalmanFilter, Memory, Policy, SafeSet
from cislunar_env.envs import Task


class Guard:
    """Changes unsafe actions, and counts each episode's `interventions` in `memory`."""

    def __init__(self, task: Task) -> None:
        self._task, self._filter, self._safe_set = task, KalmanFilter(task), SafeSet(task)

    def actions(self, wanted: Any, observations: Array, memory: Memory, starts: Array) -> Array:
        task, actions = self._task, finite_vectors("the action", wanted, 3).reshape(-1, 3).copy()
        estimate = self._filter.update(observations, memory, starts)
        controls = estimate.delivered(task.control_from_action(actions))
        safe, changed = self._safe_set.nearest(estimate, controls)
        changed &= task.gate_open(observations)
        if changed.any():
            commands = estimate.commands(safe)[changed]
            size = np.maximum(np.linalg.norm(commands, axis=1, keepdims=True), 1e-300)
            commands *= np.where(
                size > 1e-300, np.maximum(task.scaled.weakest_control / size, 1), 0
            )
            actions[changed] = task.action_from_control(commands)
        memory["interventions"] = np.where(starts, 0, memory.get("interventions", 0)) + changed
        self._filter.command(memory, actions)
        return actions


class SafetyFilter(BatchPolicy):
    """Passes a policy's action on, unless the model predicts that the corridor could then no
    longer be held. It then sends the nearest safe thrust. docs/baselines.md gives its limits.

    `env` is a task, its name or any of its environments. The returned `state` counts each
    episode's `interventions`.
    """

    def __init__(self, policy: Policy, env: Any) -> None:
        super().__init__(env)
        self.policy, self._guard = policy, Guard(self.task)
        self.method = f"{getattr(policy, 'method', BatchPolicy.method)}, behind a safety filter"

    def act(self, observations: Array, memory: Memory, starts: Array) -> Array:
        wanted, own = self.policy.predict(
            observations, state=memory.get("policy"), episode_start=starts, deterministic=True
        )
        actions = self._guard.actions(wanted, observations, memory, starts)
        memory["policy"] = own
        if isinstance(own, dict):
            # The policy's own Kalman filter is told what was really sent.
            own |= {key: memory["command"] for key in own if str(key).split("/")[-1] == "command"}
            memory |= {key: own[key] for key in ("solves", "fallbacks") if key in own}
        return actions


class SafetyWrapper(
    gymnasium.Wrapper[Array, Array, Array, Array], gymnasium.utils.RecordConstructorArgs
):
    """An environment behind the safety filter, to train on. `info` counts the `interventions`."""

    def __init__(self, env: gymnasium.Env[Array, Array]) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        self._guard, self._seen = Guard(env.get_wrapper_attr("task")), np.empty(0)
        self._memory: Memory = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        (self._seen, info), self._memory = self.env.reset(seed=seed, options=options), {}
        return self._seen, info | {"interventions": 0}

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        if len(self._seen):  # otherwise the environment asks for a reset
            start = np.array([not self._memory])
            action = self._guard.actions(action, self._seen[None], self._memory, start)[0]
        self._seen, reward, terminated, truncated, info = self.env.step(action)
        info["interventions"] = int(self._memory["interventions"][0])
        return self._seen, reward, terminated, truncated, info
