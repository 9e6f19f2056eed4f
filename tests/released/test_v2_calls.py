"""Every name that commit 2ae4642 made public is still there, and computes what it did."""

import importlib
import inspect
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent
EXPECTED = np.load(HERE / "v2" / "expected.npz")
RELEASED = json.loads((HERE / "v2" / "surface.json").read_text())
PARTS = runpy.run_path(HERE / "program_v2.py")["PARTS"]
# Cone programs are solved to 1e-4, and their answers differ that much between processors.
SOLVED = {"plan", "forecast", "filtered_mpc"}
# The manual tells users to get these from functions, and not to build them.
RESULTS = {"Episodes", "FloquetModes", "LQRSolution", "Model", "PeriodicOrbit", "Plan"}


def assert_takes(function, released):
    """A call that named these arguments, or gave them in this order, is still accepted."""
    new_names = getattr(
        function.__init__ if inspect.isclass(function) else function, "new_keywords", {}
    )
    signature = inspect.signature(function)
    names = [new_names.get(name, name) for name, _, _ in released]
    required = [name for name, (_, _, needed) in zip(names, released, strict=True) if needed]
    signature.bind(**dict.fromkeys(names))
    signature.bind(**dict.fromkeys(required))
    in_order = [name for name, (_, placed, _) in zip(names, released, strict=True) if placed]
    assert list(signature.parameters)[: len(in_order)] == in_order


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_public_name_keeps_its_arguments_and_members(path):
    module, name = path.split(".")
    thing = getattr(importlib.import_module(f"cislunar_env.{module}"), name)
    released = RELEASED["names"][path]
    if released["arguments"] and name not in RESULTS:
        assert_takes(thing, released["arguments"])
    for member, arguments in released["members"].items():
        fields = {*getattr(thing, "__dataclass_fields__", ()), *getattr(thing, "model_fields", ())}
        assert member in fields or hasattr(thing, member), member
        if arguments:
            assert_takes(getattr(thing, member), arguments)


def test_every_flag_and_environment_id_remains():
    now = runpy.run_path(HERE / "surface.py")["surface"]()
    assert set(RELEASED["ids"]) <= set(now["ids"])
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(now["flags"][command]), command


@pytest.mark.parametrize("part", PARTS)
def test_a_program_of_that_time_computes_what_it_did(part):
    for name, value in PARTS[part]().items():
        then = EXPECTED[f"{part}/{name}"].astype(float)
        tolerance = (2e-2 if name in SOLVED else 1e-5) * np.abs(then).max()
        assert np.array(value, float) == pytest.approx(then, abs=tolerance), name
