"""Every name that commits 2ae4642 and d537ca5 made public is there, and computes what it did."""

import importlib
import inspect
import json
import runpy
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent
RELEASES = "v2", "v3"
SURFACES = {v: json.loads((HERE / v / "surface.json").read_text()) for v in RELEASES}
PARTS = {v: runpy.run_path(HERE / f"program_{v}.py")["PARTS"] for v in RELEASES}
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


@pytest.mark.parametrize(
    ("release", "path"), [(v, path) for v in RELEASES for path in SURFACES[v]["names"]]
)
def test_a_public_name_keeps_its_arguments_and_members(release, path):
    module, name = path.split(".")
    thing = getattr(importlib.import_module(f"cislunar_env.{module}"), name)
    released = SURFACES[release]["names"][path]
    if released["arguments"] and name not in RESULTS:
        assert_takes(thing, released["arguments"])
    for member, arguments in released["members"].items():
        fields = {*getattr(thing, "__dataclass_fields__", ()), *getattr(thing, "model_fields", ())}
        assert member in fields or hasattr(thing, member), member
        if arguments:
            assert_takes(getattr(thing, member), arguments)


@pytest.mark.parametrize("release", RELEASES)
def test_every_flag_and_environment_id_remains(release):
    now = runpy.run_path(HERE / "surface.py")["surface"]()
    assert set(SURFACES[release]["ids"]) <= set(now["ids"])
    for command, flags in SURFACES[release]["flags"].items():
        assert set(flags) <= set(now["flags"][command]), command


@pytest.mark.parametrize(("release", "part"), [(v, part) for v in RELEASES for part in PARTS[v]])
def test_a_program_of_that_time_computes_what_it_did(release, part):
    expected = np.load(HERE / release / "expected.npz")
    for name, value in PARTS[release][part]().items():
        then = expected[f"{part}/{name}"].astype(float)
        tolerance = (2e-2 if name in SOLVED else 1e-5) * np.abs(then).max()
        assert np.array(value, float) == pytest.approx(then, abs=tolerance), name
