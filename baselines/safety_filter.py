"""The safety filter around any policy, and around an environment."""

from typing import Any

import gymnasium
import numpy as np

from cislunar_env._arrays import Array, actions_and_state, finite_vectors
from cislunar_env.control import (
    BatchPolicy,
    Estimate,
    KalmanFilter,
    Law,
    Memory,
    Pipeline,
    Policy,
    task_for_policy,
)
from cislunar_env.envs import Task
from cislunar_env.evaluation import as_policy


class _WholePolicy(Law):
    """Any policy as the law of a pipeline. It reads the task's observations as it always does."""

    gives_actions = True

    def __init__(self, task: Task, policy: Policy) -> None:
        super().__init__(task)
        self._policy = as_policy(policy, task)
        self.method = getattr(self._policy, "method", BatchPolicy.method)
        self.classical = getattr(policy, "classical", False)

    @property
    def runs_users_code(self) -> bool:
        return not isinstance(self._policy, Pipeline) or self._policy.law.runs_users_code

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        answer = self._policy.predict(
            estimate.inputs.observations,
            state=memory.get("policy"),
            episode_start=starts,
            deterministic=True,
        )
        actions, memory["policy"] = actions_and_state(answer)
        return finite_vectors("the action", actions, 3).reshape(-1, 3)

    def command(self, memory: Memory, actions: Array) -> None:
        """Tell the policy's own Kalman filters what was really sent, and pass its counts on."""
        own = memory["policy"]
        if isinstance(own, dict):
            own |= {
                key: memory["command"].copy() for key in own if str(key).split("/")[-1] == "command"
            }
            memory |= {key: own[key] for key in ("solves", "fallbacks") if key in own}


class SafetyFilter(Pipeline):
    """Guards a policy against leaving the corridor. It is no proof of safety.

    It passes each action on, unless the model predicts that the corridor could then no longer be
    held. It then sends the nearest safe thrust. The `state` that `predict` returns counts each
    episode's `interventions`.

    Args:
        policy: Anything with Stable-Baselines3's `predict`.
        env: A task, its name or any of its environments.

    Example:
        >>> guarded = SafetyFilter(load_policy("coast", "halo-ops"), "halo-ops")
        >>> evaluate(guarded, "halo-ops", seeds=[0]).is_success.tolist()
        [True]
    """

    def __init__(self, policy: Policy, env: Any) -> None:
        task = task_for_policy(env)
        super().__init__(_WholePolicy(task, policy), KalmanFilter(task), safety_filter=True)
        self.policy = policy
        self.method = f"{self.law.method}, behind a safety filter"


class _GivenAction(Law):
    """The action that the wrapper's caller has just chosen."""

    method = "the action"
    gives_actions = True
    action: Any = None

    def decide(self, estimate: Estimate, memory: Memory, starts: Array) -> Array:
        return self.action.reshape(-1, 3)


class SafetyWrapper(
    gymnasium.Wrapper[Array, Array, Array, Array], gymnasium.utils.RecordConstructorArgs
):
    """An environment behind the safety filter, to train on. `info` counts the `interventions`.

    Args:
        env: A single environment of this package.

    Example:
        >>> env = SafetyWrapper(gymnasium.make("cislunar/HaloOps-v0"))
        >>> observation, info = env.reset(seed=0)
        >>> steps = [env.step(np.zeros(3)) for _ in range(256)]
        >>> bool(steps[-1][4]["interventions"] > 0)
        True
    """

    def __init__(self, env: gymnasium.Env[Array, Array]) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        gymnasium.Wrapper.__init__(self, env)
        task = env.get_wrapper_attr("task")
        self._law = _GivenAction(task)
        self._pipeline = Pipeline(self._law, KalmanFilter(task), safety_filter=True)
        self._observation = np.empty(0)
        self._memory: Memory = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        self._observation, info = self.env.reset(seed=seed, options=options)
        self._memory = {}
        return self._observation, info | {"interventions": 0}

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        if len(self._observation):  # otherwise the environment asks for a reset
            self._law.action = finite_vectors("the action", action, 3)
            starts = np.array([not self._memory])
            action = self._pipeline.act(self._observation[None], self._memory, starts)[0]
        self._observation, reward, terminated, truncated, info = self.env.step(action)
        info["interventions"] = int(self._memory["interventions"][0])
        return self._observation, reward, terminated, truncated, info
