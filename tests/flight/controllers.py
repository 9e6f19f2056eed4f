"""One controller of every kind that can be exported, and ways to call its C code."""

import ctypes
import functools
import warnings
from pathlib import Path

import numpy as np
import pytest

from cislunar_env.agents import load_policy
from cislunar_env.agents.loading import trained_task
from cislunar_env.control import LinearLaw, Pipeline
from cislunar_env.envs import load_task
from cislunar_env.flight.c_code import c_code
from cislunar_env.flight.library import build_library, c_compiler
from cislunar_env.flight.vectors import self_test

needs_compiler = pytest.mark.skipif(c_compiler() is None, reason="there is no C compiler")
RELEASED = Path(__file__).parents[1] / "released"
OK, NOT_FINITE, NOT_AT_A_STEP, IMPLAUSIBLE, NULL_POINTER = range(5)


def shipped(name, task, **settings):
    return lambda: load_policy(name, load_task(task, **settings))


def released(file):
    path = str(RELEASED / f"{file}.safetensors")
    return lambda: load_policy(path, trained_task(path))


def guarded_coast(task, **settings):
    """Only the safety filter ever thrusts."""

    def build():
        loaded = load_task(task, **settings)
        return Pipeline(LinearLaw(loaded, np.zeros((len(loaded.model), 3, 6))), safety_filter=True)

    return build


_KINDS = {
    "linear": shipped("floquet-lqr", "halo"),
    "elliptic": shipped("floquet-lqr", "halo-elliptic"),
    "forced": shipped("tuned-lqr", "halo-ops"),
    "biased filter": shipped("lqg", "halo-faults"),
    "impulses": shipped("lqg", "gateway"),
    "crossing": shipped("x-axis-crossing", "gateway"),
    "ephemeris": shipped("lqg", "halo-ephemeris", revolutions=4, start_window_days=0),
    "gravity field": shipped("floquet-lqr", "capstone-like", revolutions=6),
    "gain": shipped("pretrained", "halo-ops"),
    "adaptive gain": shipped("pretrained", "halo-uncertain"),
    "adaptive elsewhere": shipped("pretrained-halo-uncertain", "halo-ops"),
    "exact": shipped("pretrained", "halo"),
    "any orbit": shipped("pretrained-halo-family", "halo-ops"),
    "scaled gain": shipped("pretrained", "halo-recovery"),
    "history": shipped("ppo", "halo-ops"),
    "perilune": shipped("ppo-kalman", "nrho-ops"),
    "recovering actor": shipped("ppo-kalman", "halo-recovery"),
    "relu": released("v1/weights/sac"),
    "residual": released("v2/weights/residual-lqg"),
    "steering": released("v2/weights/steering-mirror"),
    "guarded actor": released("v2/weights/mirror-safety"),
    "guarded": guarded_coast("halo-ops", revolutions=3),
    "guarded impulses": guarded_coast("gateway"),
}


def kinds(*quick):
    """Every kind as a test's parameter. All but these are long cases."""
    assert set(quick) <= set(_KINDS)
    return [pytest.param(k, marks=() if k in quick else pytest.mark.long) for k in _KINDS]


@functools.cache
def policy_of(kind):
    with warnings.catch_warnings(action="ignore"):  # the released agents had short tasks
        return _KINDS[kind]()


@functools.cache
def _files(kind):
    code = c_code(policy := policy_of(kind), kind)
    test = self_test(policy, 0, "controller.h", "controller_vectors.h")
    return code, {
        "controller.c": code.source,
        "controller.h": code.header,
        "controller_vectors.h": test.vectors,
        "controller_test.c": test.program,
    }


def export(kind, folder):
    """Write what `export --with-tests` would, and return the code."""
    code, files = _files(kind)
    for name, text in files.items():
        (folder / name).write_text(text)
    return code


def strongest_command(task):
    """In m/s or in m/s², with a little room for rounding and for the elliptic frame's scale."""
    return 1.2 * getattr(task.config, task.config.actuator_keys[1])


def compiled(policy, folder):
    (source := folder / "controller.c").write_text(c_code(policy, "policy").source)
    return build_library(source)


class Navigation(ctypes.Structure):
    _fields_ = (
        ("time_s", ctypes.c_double),
        ("position_km", ctypes.c_double * 3),
        ("velocity_km_s", ctypes.c_double * 3),
        ("sun_direction", ctypes.c_double * 2),
        ("fix_age_steps", ctypes.c_int),
        ("thruster_available", ctypes.c_int),
        ("steps_left", ctypes.c_int),
    )


class Command(ctypes.Structure):
    _fields_ = (("vector", ctypes.c_double * 3), ("duration_s", ctypes.c_double))


class Guidance:
    """The entry point for flight."""

    def __init__(self, policy, folder):
        self.library = compiled(policy, folder)
        self.clear()

    def clear(self):
        self.memory = (ctypes.c_char * self.library.cislunar_memory_size())()

    def __call__(self, time_s, state_km, sun=(1, 0), fix_age=0, available=True, steps_left=0):
        vectors = tuple(state_km[:3]), tuple(state_km[3:]), tuple(sun)
        navigation = Navigation(time_s, *vectors, int(fix_age), int(available), int(steps_left))
        command = Command()
        arguments = self.memory, ctypes.byref(navigation), ctypes.byref(command)
        status = self.library.cislunar_guide(*arguments)
        return status, np.array(command.vector), command.duration_s

    def on(self, record):
        """For a row of `Vectors.records`."""
        return self(record[0], record[1:7], record[7:9], *record[9:])
