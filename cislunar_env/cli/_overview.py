"""The subcommands. Each is the function of its name, in the module of its name.

Importing one loads the simulator, so the overview reads their docstrings from the source.
"""

import ast
import importlib
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

INTRODUCTION = """\
Does a learned policy keep a spacecraft on an Earth-Moon orbit better than classical control?

Start with `cislunar compare`, which ranks the shipped agents and the baselines.
"""
_GROUPS = {
    "To use the environment, and rank policies": (
        "compare",
        "show",
        "leaderboard",
        "adaptation",
        "benchmark",
        "reproduce",
        "speed",
    ),
    "To test a learning algorithm": ("suite", "verify", "train", "ablate", "dataset"),
    "To budget a mission": ("orbit", "budget", "propagate", "tune", "export"),
}
NAMES = [name for names in _GROUPS.values() for name in names]
_OPTIONS = {"--version": "Print the version.", "-h, --help": "Show this message and exit."}
_WIDTH, _NAME_WIDTH = 80, 15


def command(name: str) -> Callable[..., Any]:
    return getattr(importlib.import_module(f"cislunar_env.cli.commands.{name}"), name)


def _summary(name: str) -> str:
    module = ast.parse((Path(__file__).with_name("commands") / f"{name}.py").read_bytes())
    functions = {node.name: node for node in module.body if isinstance(node, ast.FunctionDef)}
    return (ast.get_docstring(functions[name]) or "").partition("\n\n")[0]


def _section(title: str, entries: dict[str, str]) -> str:
    lines = [f"{title}:"]
    for name, text in entries.items():
        lines.append(
            textwrap.fill(
                text,
                _WIDTH,
                initial_indent=f"  {name}".ljust(_NAME_WIDTH),
                subsequent_indent=" " * _NAME_WIDTH,
            )
        )
    return "\n".join(lines)


def overview() -> str:
    """What `cislunar --help` prints."""
    parts = ["Usage: cislunar [OPTIONS] COMMAND [ARGS]..."]
    parts += [textwrap.fill(paragraph, _WIDTH) for paragraph in INTRODUCTION.split("\n\n")]
    for title, names in _GROUPS.items():
        parts.append(_section(title, {name: _summary(name) for name in names}))
    parts += [_section("Options", _OPTIONS), "`cislunar COMMAND --help` describes a command."]
    return "\n\n".join(parts)
