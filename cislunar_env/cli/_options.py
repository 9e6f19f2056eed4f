"""Options that several commands share."""

import contextlib
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Annotated, Any

import typer

from cislunar_env._errors import InputError
from cislunar_env._settings import builtin_configs
from cislunar_env.dynamics.gravity_field import HIGHEST_DEGREE
from cislunar_env.evaluation.workers import available_cores

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")]
OutFolder = Annotated[
    Path | None,
    typer.Option("--out", help="Write the output in this new folder. By default it goes in runs/."),
]
WorkerCount = Annotated[
    int | None,
    typer.Option(
        "--workers",
        min=1,
        max=256,
        help="Use so many local processes. By default there is one for each core, up to 8.",
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="Run on the Dask cluster whose scheduler has this address."
    ),
]
FirstSeed = Annotated[
    str,
    typer.Option(
        metavar="N|random",
        help="Start from this seed. The word `random` draws a fresh seed and records it, "
        "which is the way to check someone else's policy.",
    ),
]
Resume = Annotated[
    bool,
    typer.Option(
        "--resume",
        help="Reuse the stored episodes of your own module:callable policies too. Give "
        "this only if their code has not changed.",
    ),
]
SeedNumber = Annotated[int, typer.Option(min=0, help="Start from this seed.")]
TaskChanges = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Change a setting of the task. You can repeat this option.",
    ),
]
Kernel = Annotated[
    Path | None,
    typer.Option(
        metavar="BSP", help="Use this JPL ephemeris file. The shipped one covers 2020 to 2040."
    ),
]
MoonDegree = Annotated[
    int | None,
    typer.Option(
        min=0,
        max=HIGHEST_DEGREE,
        help="Use the Moon's gravity field up to this degree and order. The default is 2.",
    ),
]
DATE_HELP = "Write a date as 2027-01-07T15:30:59Z. It is in UTC unless it ends in TT or TDB."
TASK_HELP = f"Give the path of a task file, or one of {', '.join(builtin_configs('task'))}."


def worker_count(chosen: int | None) -> int:
    return chosen or min(available_cores(), 8)


def parse_seed(text: str) -> int | None:
    if text.strip().lower() == "random":
        return None
    with contextlib.suppress(ValueError):
        if (seed := int(text)) >= 0:
            return seed
    raise InputError(f"--seed takes a whole number from 0 up, or the word random, got {text!r}")


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def parse_variations(pairs: list[str] | None) -> dict[str, list[Any]]:
    """KEY=A,B,C pairs. A comma inside brackets belongs to its value."""
    varied: dict[str, list[Any]] = {}
    for pair in pairs or []:
        key, _, text = (part.strip() for part in pair.partition("="))
        texts = [part.strip() for part in re.split(r",(?![^\[]*\])", text)]
        if not (key and all(texts)):
            raise InputError(f"--vary takes KEY=A,B,C, got {pair!r}")
        values = [_value(part) for part in texts]
        if key.lower() in varied or any(values.count(value) > 1 for value in values):
            raise InputError(f"--vary has {key}, or one of its values, twice: give each once")
        varied[key.lower()] = [v.isoformat() if hasattr(v, "isoformat") else v for v in values]
    return varied


def parse_settings(pairs: list[str] | None) -> dict[str, Any]:
    """KEY=VALUE pairs as nested settings. A value is read as TOML, or else as text."""
    settings: dict[str, Any] = {}
    for pair in pairs or []:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals):
            raise InputError(f"--set takes KEY=VALUE, got {pair!r}")
        value = _value(text)
        table, dot, inner = key.partition(".")
        earlier = settings.get(table)
        settings[table] = (
            {**(earlier if isinstance(earlier, dict) else {}), inner: value} if dot else value
        )
    return settings


def parse_state(text: str) -> list[float]:
    """Six numbers as they are pasted: from code, or from a paper with its printed minus signs."""
    plain = re.sub(
        "[\N{MINUS SIGN}\N{HYPHEN}-\N{EM DASH}]", "-", unicodedata.normalize("NFKC", text)
    )
    parts = re.split(r"[\s,;&]+", re.sub(r"(?<=\d)[dD]", "e", plain).strip(" \n[](){},;"))
    try:
        if len(state := [float(part) for part in parts]) == 6:
            return state
    except ValueError:
        pass
    raise InputError(f"--state takes six numbers, x,y,z,vx,vy,vz, got {text!r}")
