"""The Gymnasium environment."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import gymnasium
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError, unknown
from cislunar_env.envs.core import Core
from cislunar_env.envs.interfaces._spec import TaskSpec
from cislunar_env.envs.loading import TaskSource, load_task
from cislunar_env.envs.supervision import StatedTask
from cislunar_env.envs.task import Task

if TYPE_CHECKING:
    from cislunar_env.envs.interfaces._render import Renderer

RENDER_FPS = 30
_TALLIES = ["time", "delta_v_m_s", "active_s", "elapsed_s", "max_deviation", "max_thrust_m_s2"]


class UnexpectedKeywordError(InputError, TypeError):
    """Some libraries offer keywords to every environment, and drop those that get a `TypeError`."""


def require_task(config: TaskSource | None, overrides: dict[str, Any]) -> Task:
    if config is None:
        raise InputError("this environment needs config=: a task's name or the path of a TOML file")
    if isinstance(config, StatedTask):
        config = config._task
    try:
        return load_task(config, **overrides)
    except InputError as error:
        for key in overrides:
            if str(error).startswith(f"unknown setting {key!r}"):
                usual_words = f"The environment got an unexpected keyword argument {key!r}"
                raise UnexpectedKeywordError(f"{error} {usual_words}") from None
        raise


class FixedTask:
    """An environment's `task`. Its episodes are built for that one, so no other may be set."""

    def __set__(self, env: Any, task: Task) -> None:
        built_for = vars(env).get("_core") and env._core.task
        if built_for and getattr(task, "config", None) != built_for.config:
            raise InputError(
                "the task of an environment cannot be changed: make another one, as in "
                'gymnasium.make("cislunar/StationKeeping-v0", config=task)'
            )
        vars(env)["task"] = task

    if TYPE_CHECKING:  # with no __get__, reading the task costs no call

        def __get__(self, env: Any, kind: Any = None) -> Task: ...


def check_render_mode(render_mode: str | None, modes: list[str]) -> str | None:
    if render_mode is not None and render_mode not in modes:
        raise unknown("render mode", render_mode, modes)
    return render_mode


class StationKeepingEnv(gymnasium.Env[Array, Array]):
    """Keep a spacecraft near an unstable orbit for the least fuel. `gymnasium.make` builds this.

    **Action.** It is a `Box(-1, 1, (3,))` that points along the thrust, which is held for the step.
    An action shorter than 0.25 coasts. From there to length 1, the thrust rises logarithmically
    from `u_min_m_s2` to `u_max_m_s2`. Once it is off, the thruster restarts only when the deviation
    exceeds `z_th_km`. An impulsive actuator burns at the start of the step, on the same scale from
    its smallest burn to its largest.

    **Observation.** It is a flat float32 `Box`, whose parts `task.observation_parts` names. They
    are the estimated deviation and its Floquet modes, in thirds of the corridor, the phase of the
    orbit, the state of the thruster, and features of the unstable mode.

    **Reward.** It is minus the step's delta-v in m/s, so a successful episode returns minus its
    fuel. A failure costs more than a whole episode at full thrust.

    **Start.** The spacecraft starts near the orbit, at a state that the seed alone decides.

    **End.** The episode terminates, as a failure, when the true deviation leaves the corridor or
    the spacecraft hits the Moon. It is truncated, as a success, at the time limit.

    **Info.** It is a plain dict, with the same keys after every reset and step. It holds the true
    state and the episode's metrics so far. `is_success` is true only at the task's own time limit.
    For constrained learning, `cost` is 1 on the step that fails, and 0 on any other.

    Args:
        config: The name of a built-in task, the path of a task file, or one dict of all the
            arguments.
        render_mode: "human" for a window, or "rgb_array" for frames.
        **overrides: Task settings to change.

    Example:
        >>> env = StationKeepingEnv("halo", corridor_km=500)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step([0.0, 0.0, 0.0])
        >>> observation.shape, terminated
        ((21,), False)
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": RENDER_FPS}  # noqa: RUF012
    task = FixedTask()

    def __init__(
        self, config: TaskSource | None = None, render_mode: str | None = None, **overrides: Any
    ) -> None:
        if isinstance(config, Mapping):  # as RLlib and others call it
            config = dict(config)
            render_mode = config.pop("render_mode", render_mode)
        self._core = Core(require_task(config, overrides), 1)
        self.task = self._core.shown_task
        self.metadata = dict(self.metadata)  # Gymnasium 1.2.0 writes each batch's own mode into it
        self._spec: EnvSpec | None = None
        self.render_mode = check_render_mode(render_mode, self.metadata["render_modes"])
        self.observation_space, self.action_space = self.task._spaces()
        self._over = False
        self._verdicts = self._core.new_verdicts()
        self._renderer: Renderer | None = None
        self._bind_views()

    @property
    def spec(self) -> EnvSpec | None:
        """With the task's own time limit, which wrappers look for here."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and TaskSpec.of(spec, self.task.config.steps)

    def _bind_views(self) -> None:
        """Views into the episode's record, which are quicker to read than its fields."""
        episodes = self._core.episodes
        self._views = episodes["state"][0], episodes["control"][0], episodes[_TALLIES]
        self._unit_km = self._core.task.system.length_unit_km
        self._in_ephemeris = self.task.config.ephemeris is not None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_views": None, "_renderer": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind_views()

    def _info(self, is_success: bool = False, failed: bool = False) -> dict[str, Any]:
        state, control, record = self._views
        time, delta_v_m_s, active_s, elapsed_s, deviation, thrust_m_s2 = record.item()
        info = {
            "state": state.copy(),
            "time": time,
            "control": control.copy(),
            "delta_v_m_s": delta_v_m_s,
            "active_fraction": active_s / (elapsed_s or 1.0),
            "max_deviation_km": deviation * self._unit_km,
            "max_thrust_m_s2": thrust_m_s2,
            "is_success": is_success,
            "cost": float(failed),
        }
        if self._in_ephemeris:
            epochs, states = self._core.icrf_info(self._core.episodes).values()
            info |= {"epoch_tdb_s": epochs.item(), "state_icrf_km": states[0]}
        return self._core.supervisor.shown_info(info) if self._core.supervisor else info

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode, and return its first observation and `info`.

        Args:
            seed: It decides the start and every random error of the episode.
            options: The key "phase" fixes the start as a fraction of the period, and the key
                "deviation" as six nondimensional numbers. The key "sizes" holds a dict that fixes
                any of the sizes which the task draws from a range.
        """
        observation = self._core.reset([seed], options)[0]
        super().reset(seed=None if seed is None else int(seed))
        self._over = False
        if self.render_mode == "human":
            self.render()
        return observation, self._info()

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Take one step, and return the observation, reward, terminated, truncated and `info`.

        Args:
            action: Three numbers from -1 to 1, along the axes of the rotating frame.
        """
        if self._over:
            raise ResetNeeded("the episode is over: call reset() before the next step()")
        core = self._core
        outputs = core.step(core.checked_actions(action, (3,))[None], self._verdicts)
        observations, rewards, terminated, truncated, ended = outputs
        self._over = bool(ended)
        info = self._info(truncated.item(), terminated.item())
        if self.render_mode == "human":
            self.render()
        return observations[0], rewards.item(), terminated.item(), truncated.item(), info

    def render(self) -> Any:
        """Draw the episode so far. In the mode "rgb_array", return the frame."""
        if self.render_mode is None:
            gymnasium.logger.warn("render() needs a render_mode: pass one to gymnasium.make")
            return None
        if self._renderer is None:
            from cislunar_env.envs.interfaces._render import Renderer  # it loads pygame

            self._renderer = Renderer(self._core.task)
        if self.render_mode == "human":
            return self._renderer.show(self._core, RENDER_FPS)
        return self._renderer.frame(self._core)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None
