"""Every public name is documented, and each docstring's example gives what it shows."""

import doctest
import importlib
import inspect
import re

import gymnasium
import numpy as np
import pytest

from docs.tools.api_pages import MODULES

PUBLIC = {
    name: getattr(module, name)
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
}
DOCUMENTED = {
    name: member
    for name, member in PUBLIC.items()
    if inspect.isfunction(member) or getattr(member, "__module__", "").startswith("cislunar_env")
    if callable(member)
}
# Users get these from a function, or only catch or implement them. Stages shares an example.
WITHOUT_EXAMPLE = {
    "CatalogRow",
    "ControllerInput",
    "DeadZone",
    "EnvState",
    "Episodes",
    "Estimate",
    "FloquetModes",
    "Forecast",
    "LQRSolution",
    "PeriodicOrbit",
    "Plan",
    "Policy",
    "Reading",
    "SolverError",
    "Stages",
    "TrainingRun",
    "Transition",
}


@pytest.mark.parametrize("name", sorted(DOCUMENTED.keys() - WITHOUT_EXAMPLE))
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = PUBLIC | {"gymnasium": gymnasium, "np": np}
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, names, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", [n for n, m in DOCUMENTED.items() if inspect.isfunction(m)])
def test_a_function_describes_each_of_its_arguments(name):
    function = DOCUMENTED[name]
    described = re.findall(r"^ +\**(\w+): ", function.__doc__, re.MULTILINE)
    assert set(inspect.signature(function).parameters) <= set(described)
