"""What the template gain.c needs of a gain law."""

import numpy as np

from cislunar_env._c_data import CData, Facts
from cislunar_env.agents.gradient import _gain_kernels, _gain_scaling, exact_burns
from cislunar_env.agents.gradient.gain_law import GainLaw
from cislunar_env.envs import Task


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


def add_gain_law(data: CData, law: GainLaw, task: Task) -> Facts:
    tables, exact = law.tables, law.exact_burns
    data.constant("LAW_UNIT", tables.unit, "the law's unit of control")
    data.add_named(_gain_kernels, "BURN_SQUASH ASYMMETRY USAGE_SCALE MOST_USAGE NODE_FEATURES")
    data.add_named(_gain_kernels, "AGE_FEATURES LOG_LIMIT GAIN_SCALE PARALLEL_SCALE")
    data.table("term_matrices", "from z and s to x, before its squashing", tables.terms)
    data.table("burn_curvatures", "the base burn's quadratic part", tables.curvature)
    data.table("base_burns", "its linear part, from z and s", tables.base)
    data.table("pushes", "d", tables.pushes)
    data.table("influence", "L", tables.influence)
    data.table("node_features", "inputs of the network", tables.node_features)
    data.table("age_features", "more of them, by the age of the fix", tables.age_features)
    data.constant("LAW_WIDTH", 1 / tables.constraints[0, 0, 0], "the corridor that it works to")
    if scaled := law.is_scaled:
        data.add_named(_gain_scaling, "HALF_WEIGHT_SCALE SOON VERY_SOON")
        data.constant("USUAL_INPUTS", _gain_kernels.INPUTS)
        data.table("scale_matrices", "S", tables.scale_matrices)
    if orbit_inputs := tables.orbit_features.shape[1]:
        data.table("orbit_features", "the network's last inputs", tables.orbit_features)
    if law.adapts:
        data.add_named(_gain_kernels, "SIZE_INPUTS VARIANCE_INPUT_SCALE")
    if task.config.bounds_perilune:
        data.table("perilune_bounds", "from z to shares of them", tables.constraints[:, 6:])
    if exact:
        _shots(data, exact.tables)
    else:
        data.table("dead_zones", "e before its factor, by the age of the fix", tables.edges)
    layers = data.add_network(law.layers, "tanh", None)
    single = law.layers[0][0].dtype == np.float32
    form = {
        "exact": bool(exact),
        "scaled": scaled,
        "orbit_inputs": orbit_inputs,
        "adapts": law.adapts,
    }
    return {"kind": "gain", **form, "layers": layers, "single_precision": single}
