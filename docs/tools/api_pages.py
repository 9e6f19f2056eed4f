"""A page for each public module: a list of its names, and the directive that documents them."""

import importlib
import inspect

from cislunar_env import control
from docs.tools.markdown import page, paragraphs, table

MODULES = {
    "cislunar_env": "The package",
    "cislunar_env.envs": "Environments and tasks",
    "cislunar_env.wrappers": "Wrappers",
    "cislunar_env.agents": "Loading a policy",
    "cislunar_env.baselines": "Baselines",
    "cislunar_env.evaluation": "Evaluation",
    "cislunar_env.jax": "JAX",
    "cislunar_env.suite": "The suite",
    "cislunar_env.control": "Parts of a controller",
    "cislunar_env.orbits": "Orbits",
    "cislunar_env.dynamics": "Dynamics",
    "cislunar_env.cli": "The command, from Python",
}
# Users get these from a function, and never build them.
RESULT_CLASSES = {"CatalogRow", "ControllerInput", "DeadZone", "Episodes", "Estimate"}
RESULT_CLASSES |= {"FloquetModes", "Forecast", "LQRSolution", "Model", "PeriodicOrbit", "Plan"}
RESULT_CLASSES |= {"Reading", "TrainingRun", "Transition"}
# Python keeps no docstring for a constant or for another name of a type.
_WITHOUT_DOCSTRING = {
    "__version__": "The version of this release.",
    "EARTH_MOON": "The `System` of the Earth and the Moon.",
    "SEED_RANGES": 'The range of episode seeds for each of "test", "validation", "tuning" and '
    '"training". No two meet.',
    "Memory": "The type of what a policy keeps between steps: a dict of arrays.",
    "perilune_gauges": "The earlier name of `perilune_sensitivities`.",
}


def _directive(module: str, name: str, member: object) -> str:
    if inspect.isfunction(member):
        return f".. autofunction:: {module}.{name}"
    inherited = "\n   :inherited-members:" if name == "Model" else ""
    return f".. autoclass:: {module}.{name}\n   :members:{inherited}"


def _module_page(name: str, title: str) -> str:
    module = importlib.import_module(name)
    rows, directives = [], []
    for key in sorted(module.__all__, key=str.lower):
        member = getattr(module, key)
        if key in _WITHOUT_DOCSTRING:
            rows.append((f"`{key}`", _WITHOUT_DOCSTRING[key]))
            continue
        if module is not control and key in control.__all__:
            rows.append((f"`{key}`", "The same as in [`cislunar_env.control`](control.md)."))
            continue
        rows.append((f"`{key}`", inspect.cleandoc(member.__doc__).partition("\n\n")[0]))
        directives.append(_directive(name, key, member))
    return page(
        title,
        paragraphs(f"Import these names from `{name}`."),
        table(["Name", "What it is"], rows),
        "```{eval-rst}\n" + "\n\n".join(directives) + "\n```",
    )


def pages() -> dict[str, str]:
    return {
        f"api/{name.rpartition('.')[2]}.md": _module_page(name, title)
        for name, title in MODULES.items()
    }
