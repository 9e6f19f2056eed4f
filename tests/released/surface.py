"""The public surface of the installed release, as plain data: names, arguments, flags and ids."""

import dataclasses
import importlib
import inspect

import gymnasium
import pydantic
import typer

MODULES = [
    "dynamics",
    "orbits",
    "envs",
    "control",
    "wrappers",
    "evaluation",
    "baselines",
    "agents",
    "cli",
]


def _parameters(function):
    """Each argument's name, whether it may be given by position, and whether it is required."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [each.name, each.kind is each.POSITIONAL_OR_KEYWORD, each.default is each.empty]
        for each in parameters
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD) and each.name[0] != "_"
    ]


def _members(kind):
    """The public members that this project gave a class. Only methods have arguments."""
    names = set()
    for ancestor in kind.__mro__:
        if ancestor.__module__.startswith("cislunar_env"):
            names |= set(vars(ancestor))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    if issubclass(kind, pydantic.BaseModel):
        names = (names | set(kind.model_fields)) - {"model_config"}
    found = {name: inspect.getattr_static(kind, name, None) for name in sorted(names)}
    return {
        name: _parameters(member) if inspect.isfunction(member) else None
        for name, member in found.items()
        if name[0] != "_"
    }


def _flags():
    from cislunar_env.cli._app import app

    commands = typer.main.get_command(app).commands
    return {
        name: sorted(
            flag
            for parameter in command.params
            for flag in (*parameter.opts, *parameter.secondary_opts)
            if flag.startswith("-")
        )
        for name, command in commands.items()
    }


def surface():
    names = {}
    for module_name in MODULES:
        module = importlib.import_module(f"cislunar_env.{module_name}")
        for name in module.__all__:
            thing = getattr(module, name)
            is_class = inspect.isclass(thing)
            names[f"{module_name}.{name}"] = {
                "arguments": _parameters(thing) if is_class or inspect.isfunction(thing) else [],
                "members": _members(thing) if is_class else {},
            }
    ids = sorted(name for name in gymnasium.registry if name.startswith("cislunar/"))
    return {"names": names, "flags": _flags(), "ids": ids}
