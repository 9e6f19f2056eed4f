"""Every task as a gymnax environment, for training runs that JAX compiles as one function.

The step is the package's own compiled one. It runs on the host's processor, whatever device holds
the rest, and it has no gradient.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from cislunar_env._errors import InputError, missing_extra
from cislunar_env.envs import load_task
from cislunar_env.envs.interfaces import stateless
from cislunar_env.envs.loading import TaskSource
from cislunar_env.envs.records import OBSERVATION_LIMIT
from cislunar_env.envs.supervision import StatedTask

try:
    import jax
    import jax.numpy as jnp
    from flax import struct
    from gymnax.environments import environment, spaces
    from jax.experimental.buffer_callback import buffer_callback
except ImportError as error:
    raise ImportError(missing_extra("jax", "cislunar_env.jax")) from error

__all__ = ["EnvState", "StationKeeping", "make"]

_NO_GRADIENT = (
    "the step runs outside JAX, and has no gradient: put jax.lax.stop_gradient around the action, "
    "or use cislunar_env.envs.DifferentiableEnv, which is for PyTorch"
)


@struct.dataclass
class EnvState(environment.EnvState):
    """All of one episode. Stepping the same state with the same action gives the same result.

    Attributes:
        time: The steps so far.
        record: The simulator's own record, as 32-bit words.
    """

    record: Any


def _rows(array: Any) -> np.ndarray:
    """A view with one row for each episode, however many times it has been mapped."""
    array = np.asarray(array)
    return array.reshape(-1, array.shape[-1])


def _on_the_host(
    work: Callable[..., None], *outputs: tuple[int, Any], updates: bool = False
) -> Callable[..., Any]:
    """`work` fills arrays of these sizes and types from its inputs. All are passed by rows.

    If it `updates`, its first output starts as its first input, which then need not be copied.
    """
    shapes = [jax.ShapeDtypeStruct((size,), kind) for size, kind in outputs]

    def callback(context: Any, results: Any, *inputs: Any) -> None:
        work(*map(_rows, (*inputs, *results)))

    def by_copying(*inputs: Any) -> list[np.ndarray]:
        results = [np.empty((*inputs[0].shape[:-1], size), kind) for size, kind in outputs]
        if updates:
            results[0][:] = inputs[0]
        callback(None, results, *inputs)
        return results

    def in_place(*inputs: Any) -> Any:
        options: Any = {"input_output_aliases": {0: 0}} if updates else {}
        return buffer_callback(callback, shapes, vmap_method="broadcast_all", **options)(*inputs)

    def from_a_device(*inputs: Any) -> Any:
        return jax.pure_callback(by_copying, shapes, *inputs, vmap_method="broadcast_all")

    call = jax.custom_jvp(in_place if jax.default_backend() == "cpu" else from_a_device)

    @call.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise InputError(_NO_GRADIENT)

    return call


class StationKeeping(environment.Environment):
    """A task with the interface of gymnax. `make` builds it.

    The key of `reset` is the episode's seed, so `jax.random.key(7)` gives the episode of seed 7. It
    decides every error of that episode, and the episodes that follow. The key of `step` is unused.

    Attributes:
        task: The task.

    Example:
        >>> env, params = make("halo")
        >>> env.action_space(params).shape
        (3,)
    """

    def __init__(self, batch: stateless.StatelessBatch) -> None:
        self._batch, self.task = batch, batch.shown_task

    @property
    def name(self) -> str:
        """That of the task."""
        return self.task.config.name

    @property
    def default_params(self) -> Any:
        """The parameters. Only `max_steps_in_episode` can be changed, and only downward."""
        return environment.EnvParams(max_steps_in_episode=self.task.config.steps)

    @property
    def num_actions(self) -> int:
        """The size of an action."""
        return 3

    def action_space(self, params: Any = None) -> Any:
        """The actions.

        Args:
            params: It is not used.
        """
        return spaces.Box(-1.0, 1.0, (3,), jnp.float32)

    def observation_space(self, params: Any = None) -> Any:
        """The observations.

        Args:
            params: It is not used.
        """
        shape = (self.task.observation_size,)
        return spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, shape, jnp.float32)

    def _start(self, keys: np.ndarray, records: np.ndarray, observations: np.ndarray) -> None:
        words = keys.astype(np.uint64)
        self._batch.reset(words[:, 0] << np.uint64(32) | words[:, 1], records, observations)

    def _advance(
        self, earlier: np.ndarray, inputs: np.ndarray, records: np.ndarray, reports: np.ndarray
    ) -> None:
        self._batch.step(records, inputs[:, :3], inputs[:, 3], reports)

    def reset_env(self, key: Any, params: Any = None) -> tuple[Any, EnvState]:
        """Start an episode, and return its observation and its state. `reset` is the same.

        Args:
            key: A JAX key.
            params: It is not used.
        """
        outputs = (stateless.RECORD_WORDS, np.uint32), (self.task.observation_size, np.float32)
        record, observation = _on_the_host(self._start, *outputs)(jax.random.key_data(key)[:2])
        return observation, EnvState(jnp.int32(0), record)

    def _stepped(self, state: EnvState, action: Any, limit: Any) -> tuple[Any, ...]:
        if jnp.shape(action) != (3,):
            raise InputError(
                f"the action must have shape (3,), got {jnp.shape(action)}: use jax.vmap"
            )
        outputs = (stateless.RECORD_WORDS, np.uint32), (self._batch.report_size, np.float32)
        inputs = jnp.append(jnp.asarray(action), limit).astype(jnp.float32)
        record, report = _on_the_host(self._advance, *outputs, updates=True)(state.record, inputs)
        last, observation = jnp.split(report[stateless.OBSERVATIONS :], 2)
        terminated, truncated = report[stateless.TERMINATED] > 0, report[stateless.TRUNCATED] > 0
        info = {
            "terminated": terminated,
            "truncated": truncated,
            "final_observation": last,
            "discount": jnp.where(terminated, 0.0, 1.0),
            "delta_v_m_s": report[stateless.DELTA_V],
            "is_success": report[stateless.IS_SUCCESS] > 0,
        }
        time = jnp.where((terminated | truncated) & (limit > 0), 0, state.time + 1)
        reward = report[stateless.REWARD]
        return observation, EnvState(time, record), reward, terminated, truncated, info

    def step(self, key: Any, state: EnvState, action: Any, params: Any = None) -> tuple[Any, ...]:
        """Return the observation, the state, the reward, terminated, truncated and `info`.

        An episode that ends restarts at once. `info` then has its `final_observation`, its
        `delta_v_m_s` and `is_success`.

        Args:
            key: It is not used, since the episode's seed decides its errors.
            state: That of `reset`, or of the last step.
            action: Three numbers from -1 to 1.
            params: By default they are those of `make`.
        """
        limit = (params or self.default_params).max_steps_in_episode
        return self._compiled_step(state, action, limit)

    _compiled_step = jax.jit(_stepped, static_argnums=0)

    def step_env(
        self, key: Any, state: EnvState, action: Any, params: Any = None
    ) -> tuple[Any, ...]:
        """As `step`, with no restart and no truncated.

        Args:
            key: It is not used.
            state: That of an episode which has not ended.
            action: Three numbers from -1 to 1.
            params: It is not used.
        """
        *outcome, _, info = self._compiled_step(state, action, 0)
        return *outcome, info


def make(task: TaskSource, **settings: Any) -> tuple[StationKeeping, Any]:
    """A gymnax environment and its parameters. It works under `jit`, `scan` and nested `vmap`.

    Args:
        task: The name of a built-in task, the path of a task file, or a `Task`. In a run of the
            suite, give `run.task`, and the steps are counted.
        **settings: Task settings to change.

    Example:
        >>> import jax
        >>> env, params = make("halo-ops")
        >>> observation, state = env.reset(key := jax.random.key(0), params)
        >>> observation, state, reward, *_ = env.step(key, state, jax.numpy.zeros(3), params)
        >>> observation.shape
        (24,)
    """
    source = task._task if isinstance(task, StatedTask) else task
    env = StationKeeping(stateless.StatelessBatch(load_task(source, **settings)))
    return env, env.default_params
