"""What a learner can be shown in place of the task's observations, for a batch of spacecraft.

The wrappers and the shipped agents both use these, so they help in the very same way.
"""

import numpy as np

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError
from cislunar_env.control import Estimate, KalmanFilter, Memory, filter_if_needed, forced_response
from cislunar_env.envs import Task
from cislunar_env.wrappers.history import PER_FIX, TRACKED, remember

# What changes sign with the deviation. To first order, the best action then does too.
_ODD_PARTS = ("deviation", "modes", "unstable", "push", "sun")
_FLOQUET_PARTS = ("modes", "unstable", "push")


def _entries(task: Task, parts: tuple[str, ...]) -> Array:
    marks = np.zeros(task.observation_size, bool)
    for name, part in task.observation_parts.items():
        marks[part] = name in parts
    return marks


class View:
    """The task's own observations. A view keeps all its state in `memory`, one row a spacecraft.

    Attributes:
        odd: For each number that it shows, whether that changes sign with the deviation.
        floquet: Likewise, whether it comes from the Floquet modes.
    """

    def __init__(self, task: Task, inner: "View | None" = None) -> None:
        self.task = task
        self.odd: Array = inner.odd if inner else _entries(task, _ODD_PARTS)
        self.floquet: Array = inner.floquet if inner else _entries(task, _FLOQUET_PARTS)

    def observe(self, observations: Array, memory: Memory, starts: Array) -> Array:
        """What to show. `starts` marks the episodes that begin with these observations."""
        return observations

    def act(self, actions: Array, memory: Memory) -> Array:
        """What to send, for the actions that were chosen from what it last showed."""
        return actions


class KalmanView(View):
    """The observation as it would be if navigation gave the Kalman estimate.

    The deviation is measured from the bounded motion that solar radiation pressure forces, which
    costs nothing to follow. If the task gives a filter nothing to estimate, nothing changes.
    """

    def __init__(self, task: Task, inner: View | None = None) -> None:
        if inner is not None and type(inner) is not View:
            raise InputError("KalmanObservation needs the task's own observations: apply it first")
        super().__init__(task)
        estimator = filter_if_needed(task)
        self._filter = estimator if isinstance(estimator, KalmanFilter) else None
        self.forced = forced_response(task)

    def deviations(self, estimate: Estimate) -> Array:
        free_motion = (self.forced[estimate.nodes] @ estimate.srp[:, :, None])[:, :, 0]
        return estimate.deviations - free_motion

    def observe(self, observations: Array, memory: Memory, starts: Array) -> Array:
        if self._filter is None:
            return observations
        estimate = self._filter.update(observations, memory, starts)
        return self.task.with_deviations(observations, self.deviations(estimate))

    def act(self, actions: Array, memory: Memory) -> Array:
        if self._filter is not None:
            self._filter.command(memory, actions)
        return actions


class MirrorView(View):
    """Reflects the observation whenever its unstable mode is negative, and the action back.

    Near the orbit the opposite deviation calls for the opposite thrust, so that halves what there
    is to learn. Without the Floquet modes, the sign of the deviation's x decides.
    """

    def __init__(self, task: Task, inner: View | None = None, by_mode: bool = True) -> None:
        super().__init__(task, inner)
        by_mode = by_mode and task.config.floquet_features
        self.deciding = task.observation_parts["unstable" if by_mode else "deviation"].start
        self._signs = np.where([[False], [True]] & self.odd, -1, 1).astype(np.float32)

    def observe(self, observations: Array, memory: Memory, starts: Array) -> Array:
        memory["mirrored"] = observations[:, self.deciding, None] < 0
        return self.reflected(observations, memory)

    def reflected(self, observations: Array, memory: Memory) -> Array:
        return observations * self._signs.take(memory["mirrored"][:, 0], axis=0)

    def act(self, actions: Array, memory: Memory) -> Array:
        return np.where(memory["mirrored"], -actions, actions)


class HistoryView(View):
    """Appends a memory of the last few navigation fixes, and of the policy's own actions.

    Between fixes the observation is the last fix carried forward, so all that a new fix tells is
    the jump that it makes. For each remembered fix, the newest first, the view gives

    - that jump in the deviation and in the first mode: 7 numbers;
    - the action just before the fix: 3 numbers.

    A jump is measured from a parabola through the three observations before it, which needs no
    model. Last comes the present first mode. Jumps and mode are in units of the navigation error,
    and squashed by 2 asinh(x / 4).
    """

    def __init__(self, task: Task, inner: View | None = None, fixes: int = 3) -> None:
        if isinstance(inner, MirrorView):
            raise InputError(
                "FixHistory cannot follow MirrorSymmetry, since the history would change "
                "sign at random: apply FixHistory first"
            )
        if not isinstance(fixes, int) or not 1 <= fixes <= 100:
            raise InputError(f"fixes must be a whole number from 1 to 100, got {fixes!r}")
        super().__init__(task, inner)
        self.fixes, scaled = fixes, task.scaled
        of_mode = np.arange(PER_FIX) == TRACKED - 1
        self.odd = np.append(self.odd, np.ones(fixes * PER_FIX + 1, bool))
        self.floquet = np.concatenate([self.floquet, np.tile(of_mode, fixes), [True]])
        errors = np.asarray(scaled.navigation_errors) / scaled.observation_unit
        errors = np.where(errors > 0, errors, errors.max() or 1.0)
        self.units = np.append(errors, errors.max())

    def observe(self, observations: Array, memory: Memory, starts: Array) -> Array:
        count, age = len(observations), self.task.observation_parts.get("fix_age")
        if "recent" not in memory:
            memory["recent"] = np.zeros((count, 3, TRACKED))
            memory["known"] = np.zeros(count, np.int64)
            memory["fixes"] = np.zeros((count, self.fixes, PER_FIX), np.float32)
            memory["action"] = np.zeros((count, 3))
        seen = np.ascontiguousarray(observations)
        has_fix = seen[:, age.start] == 0 if age else np.ones(count, bool)
        history = memory["recent"], memory["known"], memory["fixes"], memory["action"]
        if any(len(rows) != count for rows in (starts, *history)):
            raise InputError(
                f"this history is of {len(history[0])} spacecraft, and got {count} observations"
            )
        shown = np.empty((count, len(self.odd)), np.float32)
        remember(seen, self.units, has_fix, starts, *history, shown)
        return shown

    def act(self, actions: Array, memory: Memory) -> Array:
        memory["action"] = np.minimum(np.maximum(actions, -1), 1, dtype=float)
        return actions
