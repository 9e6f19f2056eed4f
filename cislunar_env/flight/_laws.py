"""What the C code needs of each law. Each kind has a template of the same name."""

from typing import Any

import numpy as np

from cislunar_env._errors import InputError
from cislunar_env.agents._network_kernels import Layers
from cislunar_env.agents.gradient import exact_burns
from cislunar_env.agents.gradient.gains import GainNetwork
from cislunar_env.agents.sb3.actor import Actor
from cislunar_env.baselines import MPC
from cislunar_env.baselines.coast import Coast
from cislunar_env.baselines.tuned_lqr import AroundFreeMotion
from cislunar_env.baselines.x_axis_crossing import CrossingLaw
from cislunar_env.control import (
    KalmanFilter,
    LinearLaw,
    Pipeline,
    runs_users_code,
    shared_constants,
)
from cislunar_env.flight._data import CData
from cislunar_env.flight._model import Facts, add_observation, add_thruster

_VECTOR_WIDTH = 4
_NO_MPC = (
    "the MPC solves a cone program in flight, with no bound on its time, and falls back on a "
    "solver that needs a heap. Export pretrained or lqg instead"
)


def _linear(data: CData, law: LinearLaw | AroundFreeMotion) -> Facts:
    data.table("gains", "K", law.gains)
    if forced := isinstance(law, AroundFreeMotion) and law.forced.any():
        by_age = law.forced.reshape(-1, data.nodes, 6, 2)
        data.constant("FORCED_AGES", len(by_age))
        data.table("free_motion", "from s, as it shows at each age of the fix", by_age)
    return {"kind": "linear", "forced": forced}


def _crossing(data: CData, law: CrossingLaw) -> Facts:
    tuning, system = law.tuning, law.task.system
    data.constant("VX_TOLERANCE", tuning.vx_tolerance_m_s / system.velocity_unit_m_s)
    data.constant("TIME_TOLERANCE", 60 * tuning.time_tolerance_minutes / system.time_unit_s)
    data.constant("TIME_SHARE", tuning.time_share)
    data.table("perilune_by_state", "the target's time and vx, by z and s", law.by_state, True)
    data.table("burn_per_vx", "the least that changes vx by 1", law.u_vx, True)
    data.table("time_per_vx", "that burn's effect on the time", law.time_per_vx, True)
    data.table("burn_per_time", "the least that changes only the time by 1", law.u_time, True)
    return {"kind": "crossing"}


def _network(data: CData, layers: Layers, hidden: str, last: str | None) -> list[Facts]:
    """Rows are padded with zeros to a width that lets a compiler use vector instructions."""
    described = []
    activations = [hidden] * (len(layers) - 1) + [last]
    for i, ((weight, bias), activation) in enumerate(zip(layers, activations, strict=True)):
        padded = np.pad(weight.T.astype(np.float32), [(0, 0), (0, -len(bias) % _VECTOR_WIDTH)])
        data.table(f"weights{i}", "by input, and then by output", padded)
        data.table(f"biases{i}", "of that layer", bias.astype(np.float32))
        sizes = {"inputs": len(padded), "outputs": len(bias), "width": padded.shape[1]}
        described.append(sizes | {"activation": activation})
    return described


def _shots(data: CData, tables: exact_burns.ShotTables) -> None:
    data.constant("SHOTS", len(tables.shot_steps))
    data.constant("SHOT_GATE", tables.gate)
    data.constant("FARTHEST_SHOT", tables.farthest)
    for name in ("MISJUDGED", "NEARLY_A_BURN", "WORTH_A_BURN", "TOP_UP_MARGIN"):
        data.constant(name, getattr(exact_burns, name), "in smallest burns")
    data.table("shot_steps", "how far each trial of a burn is flown", tables.shot_steps)
    data.table("neutral_matrices", "A, without the unstable mode", tables.neutral_matrices, True)
    data.table("mode_growth", "the unstable mode's, over each step", tables.growth, True)
    data.table("first_mode", "from z to that mode", tables.first_mode, True)
    data.table("manifold_curvature", "of the states that never run away", tables.curvature, True)
    data.table("burn_per_mode", "that cancels a unit of it", tables.burn_per_mode, True)
    data.table("trim_directions", "the thrust that lowers it fastest", tables.pushes, True)


def _gain(data: CData, law: GainNetwork) -> Facts:
    tables, exact = law.gain_law.tables, law.gain_law.exact_burns
    data.constant("LAW_UNIT", tables.unit, "the law's unit of control")
    data.add_constants(shared_constants.GAIN_LAW)
    data.table("term_matrices", "from z and s to x, before its squashing", tables.terms)
    data.table("burn_curvatures", "the base burn's quadratic part", tables.curvature)
    data.table("base_burns", "its linear part, from z and s", tables.base)
    data.table("pushes", "d", tables.pushes)
    data.table("influence", "L", tables.influence)
    data.table("node_features", "inputs of the network", tables.node_features)
    data.table("age_features", "more of them, by the age of the fix", tables.age_features)
    data.constant("LAW_WIDTH", 1 / tables.constraints[0, 0, 0], "the corridor that it works to")
    if scaled := law.gain_law.is_scaled:
        data.add_constants(shared_constants.SCALED_GAIN_LAW)
        data.table("scale_matrices", "S", tables.scale_matrices)
    if orbit_inputs := tables.orbit_features.shape[1]:
        data.table("orbit_features", "the network's last inputs", tables.orbit_features)
    if law.task.config.bounds_perilune:
        data.table("perilune_bounds", "from z to shares of them", tables.constraints[:, 6:])
    if exact:
        _shots(data, exact.tables)
    else:
        data.table("dead_zones", "e before its factor, by the age of the fix", tables.edges)
    layers = _network(data, law.gain_law.layers, "tanh", None)
    single = law.gain_law.layers[0][0].dtype == np.float32
    form = {"exact": bool(exact), "scaled": scaled, "orbit_inputs": orbit_inputs}
    return {"kind": "gain", **form, "layers": layers, "single_precision": single}


def _actor(data: CData, law: Actor) -> Facts:
    add_observation(data, law.task)
    add_thruster(data, law.trained, "TRAINED_")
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
        sizes = {"FIXES": history.fixes, "TRACKED": history.TRACKED, "PER_FIX": history.PER_FIX}
        data.add_constants(sizes | {"JUMP_SQUASH": history.SQUASH})
        data.table("jump_units", "the navigation error, as observed", history.units, True)
        data.table("extrapolation", "by the count of known steps", history.EXTRAPOLATION, True)
    if steering := law.steering:
        data.add_constants(steering.constants)
        data.table("state_matrices", "A, in z' = A z + B u + C s", law.task.model.state_matrices)
        data.table("cancelling_burns", "from z", steering.linear)
        data.table("cancelling_curvatures", "their quadratic part", steering.quadratic)
        data.table("steering_axes", "along that burn, and across it", steering.axes)
    activations: Any = ("relu", "tanh") if law.off_policy else ("tanh", None)
    return {
        "kind": "actor",
        "mirror": law.mirror is not None,
        "history": law.history is not None,
        "hides_modes": not law.design.floquet_modes,
        "steering": steering is not None,
        "residual": law.baseline is not None,
        "redescribes": law.kalman is not None or law.trained is not law.task,
        "layers": _network(data, law.layers, *activations),
    }


def _law(data: CData, law: Any) -> Facts:
    if isinstance(law, Coast):
        law = LinearLaw(law.task, np.zeros((data.nodes, 3, 6)))
    if isinstance(law, LinearLaw | AroundFreeMotion):
        return _linear(data, law)
    if isinstance(law, CrossingLaw):
        return _crossing(data, law)
    if isinstance(law, GainNetwork):
        return _gain(data, law)
    if isinstance(law, Actor):
        return _actor(data, law)
    raise InputError(f"{law.method} has no C code: export the policy that it is built on")


def add_pipelines(data: CData, policy: Any, name: str = "policy") -> list[Facts]:
    """The policy's own, after that of the baseline which it corrects, if it has one."""
    if isinstance(policy, MPC):
        raise InputError(_NO_MPC)
    if not isinstance(policy, Pipeline) or runs_users_code(policy):
        raise InputError(
            "a policy in your own Python cannot be written as C. You can export the "
            "LQRs, lqg, x-axis-crossing, the shipped agents and most runs of `cislunar "
            "train`"
        )
    baseline = policy.law.baseline if isinstance(policy.law, Actor) else None
    if isinstance(baseline, MPC):
        raise InputError(f"this agent corrects the MPC, and {_NO_MPC}")
    inner = add_pipelines(data, baseline, "baseline") if baseline else []
    own = {
        "name": name,
        "law": _law(data, policy.law),
        "filtered": isinstance(policy.estimator, KalmanFilter),
        "estimator": policy.estimator,
        "gives_actions": policy.law.gives_actions,
        "rules": policy.actuator,
    }
    return [*inner, own]
