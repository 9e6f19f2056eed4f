"""What the template actor.c needs of an actor."""

from typing import TYPE_CHECKING

from cislunar_env._c_data import CData, Facts
from cislunar_env.envs import Task
from cislunar_env.envs.records import UNSTABLE_SCALE
from cislunar_env.wrappers.history import EXTRAPOLATION, PER_FIX, SQUASH, TRACKED

if TYPE_CHECKING:
    from cislunar_env.agents.sb3.actor import Actor


def _add_observation(data: CData, task: Task) -> None:
    data.constant("UNSTABLE_SCALE", UNSTABLE_SCALE)
    data.constant("KNEE", task.unstable_knee, "the unstable mode that a smallest burn cancels")
    data.table("to_modes", "from z to its Floquet modes", task.model.to_modes)
    data.table("push_directions", "the thrust that lowers the first", task.model.push_directions)


def add_actor(data: CData, law: "Actor") -> Facts:
    _add_observation(data, law.task)
    trained = law.trained.scaled
    data.add_thruster(trained.weakest_control, trained.strongest_control, "TRAINED_")
    data.constant("TRAINED_KNEE", law.trained.unstable_knee)
    data.constant("RESIDUAL_SCALE", law.design.residual_scale)
    if law.kalman:
        data.table("forced_motion", "from s to the free motion that it forces", law.kalman.forced)
    if law.mirror:
        data.constant("MIRROR_BY", law.mirror.deciding, "the input whose sign decides")
        data.table("odd_inputs", "those that change sign with z", law.view.odd.astype(int))
    if not law.design.floquet_modes:
        data.table("hidden_inputs", "those from the Floquet modes", law.view.floquet.astype(int))
    if history := law.history:
        sizes = {"FIXES": history.fixes, "TRACKED": TRACKED, "PER_FIX": PER_FIX}
        data.add_constants(sizes | {"JUMP_SQUASH": SQUASH})
        data.table("jump_units", "the navigation error, as observed", history.units, True)
        data.table("extrapolation", "by the count of known steps", EXTRAPOLATION, True)
    if steering := law.steering:
        data.add_constants(steering.constants)
        data.table("state_matrices", "A, in z' = A z + B u + C s", law.task.model.state_matrices)
        data.table("cancelling_burns", "from z", steering.linear)
        data.table("cancelling_curvatures", "their quadratic part", steering.quadratic)
        data.table("steering_axes", "along that burn, and across it", steering.axes)
    assert law.network is not None
    return {
        "kind": "actor",
        "mirror": law.mirror is not None,
        "history": law.history is not None,
        "hides_modes": not law.design.floquet_modes,
        "steering": steering is not None,
        "residual": law.baseline,
        "redescribes": law.kalman is not None or law.trained is not law.task,
        "layers": law.network.add_to_c(data),
    }
