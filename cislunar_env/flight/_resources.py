"""What the header promises of memory, stack and loops. The tests hold compilers to each figure."""

import math

from cislunar_env._c_data import CData, Facts

_DOUBLE, _FLOAT = 8, 4  # bytes
_COUNTERS_BYTES = 112  # the memory's integers, its time and its witness
# The stack frames on the longest path of calls, without the arrays that grow with a controller.
_FRAMES_BYTES = 2048
_FRAMES_BYTES_WITH = {
    "filters": 1280,
    "adaptive": 768,
    "ephemeris": 768,
    "guarded": 512,
    "exact": 1024,
    "residual": 256,
}
_STACK_ROUNDING = 256


def _whole(data: CData, constant: str) -> int:
    return int(data.constants[constant][1])


def _rounded_up(size: float, step: int) -> int:
    return step * math.ceil(size / step)


def _memory_bytes(data: CData, facts: Facts) -> int:
    size = facts.get("filter_size", 0)
    filter_bytes = _DOUBLE * (size + size**2 + 2 + 3 + 1)
    if facts.get("adaptive"):
        probes = _whole(data, "PROBES")
        filter_bytes += _DOUBLE * (probes * (size + size**2 + 1 + probes) + 1)
    total = _COUNTERS_BYTES + len(facts["filters"]) * filter_bytes
    if facts["pipelines"][-1]["law"].get("history"):
        total += _DOUBLE * (3 * _whole(data, "TRACKED") + 3 + 1)
        total += _rounded_up(_FLOAT * _whole(data, "FIXES") * _whole(data, "PER_FIX"), _DOUBLE)
    return total


def _stack_bytes(facts: Facts, memory_bytes: int) -> int:
    """Once optimised, functions that are never active together may still share one frame."""
    law = facts["pipelines"][-1]["law"]
    total = _FRAMES_BYTES + memory_bytes
    total += sum(size for key, size in _FRAMES_BYTES_WITH.items() if facts.get(key) or law.get(key))
    total += 2 * 6 * _DOUBLE * facts.get("filter_size", 0)  # the prediction of a covariance
    if layers := facts["networks"]:
        activations = layers[0]["inputs"] + sum(layer["width"] for layer in layers)
        total += activations * (_FLOAT if facts["single_precision"] else _DOUBLE)
        total += (_DOUBLE + _FLOAT) * layers[0]["inputs"] + _DOUBLE * layers[-1]["outputs"]
    # Without optimisation, each named part of a force has a place of its own.
    total += _DOUBLE * max((len(force.lines) for force in facts.get("forces", ())), default=0)
    return _rounded_up(total, _STACK_ROUNDING)


def _loop_bounds(data: CData, facts: Facts, memory_bytes: int) -> dict[str, int]:
    layers = facts["networks"] or []
    bounds = {
        "the search for an observation's node": data.nodes,
        "the bisection for a time's node": data.nodes.bit_length(),
        "the substeps of one integration": _whole(data, "MOST_SUBSTEPS"),
        "the bytes of the memory, to copy or clear it": memory_bytes,
    }
    if "shot_steps" in data.tables:
        bounds["the trials of an exact burn"] = _whole(data, "SHOTS")
        bounds["the steps of one trial"] = int(data.tables["shot_steps"].array.max())
    if facts["guarded"]:
        bounds["the safety filter's ridges"] = _whole(data, "RIDGES")
        bounds["its Newton steps for one ridge"] = _whole(data, "NEWTON_STEPS")
        bounds["its halvings of one Newton step"] = _whole(data, "HALVINGS")
        bounds["the steps of its backup, in each branch"] = _whole(data, "BACKUP_STEPS")
    widths = [size for layer in layers for size in (layer["inputs"], layer["width"])]
    bounds["every other loop, whose count is fixed"] = max(facts["observation_size"], *widths, 0)
    return bounds


def resources(data: CData, facts: Facts) -> Facts:
    """For a controller with these tables, and these other facts."""
    memory_bytes = _memory_bytes(data, facts)
    return {
        "memory_bytes": memory_bytes,
        "stack_bytes": _stack_bytes(facts, memory_bytes),
        "loop_bounds": _loop_bounds(data, facts, memory_bytes),
    }
