"""The page of commands, with the same text as their `--help`."""

import re
from typing import Any

import typer

from cislunar_env.cli._app import app
from docs.tools.markdown import page, paragraphs, table

_INTRODUCTION = """
Every command prints text for a reader, or JSON if you add `--json`. Nothing is overwritten. A
mistake gets one line on standard error, and the exit status 2. [Files](files.md) describes what the
commands read and write, and how to continue one that was interrupted.
"""


def _name(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return f"`{parameter.name.upper()}`"
    return ", ".join(f"`{flag}`" for flag in [*parameter.opts, *parameter.secondary_opts])


def _meaning(parameter: Any) -> str:
    text = re.sub(r"--[a-z-]+", r"`\g<0>`", parameter.help)
    if parameter.required:
        return f"{text} This is required."
    if parameter.default is True:
        return f"{text} This is on by default."
    if parameter.default is None or parameter.default is False:
        return text
    return f"{text} The default is `{parameter.default}`."


def _section(name: str, command: Any) -> str:
    rows = [(_name(parameter), _meaning(parameter)) for parameter in command.params]
    arguments = table(["Argument", "Meaning"], rows)
    return f"## cislunar {name}\n\n{paragraphs(command.help)}\n\n{arguments}"


def pages() -> dict[str, str]:
    group: Any = typer.main.get_command(app)
    sections = (_section(name, command) for name, command in group.commands.items())
    return {"reference/commands.md": page("Commands", paragraphs(_INTRODUCTION), *sections)}
