"""The error raised for a user's mistake."""

import difflib
import re
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """A mistake in the input, such as an unknown setting or a damaged file.

    It is a `ValueError`. The message names the cause and, where there is one, the remedy.

    Example:
        >>> from cislunar_env.envs import load_task
        >>> try:
        ...     load_task("halo", corridor=500)
        ... except InputError as error:
        ...     print(error)
        corridor is a table of the settings corridor_km, ...
    """


def unknown(kind: str, name: object, known: Iterable[str], also: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}."
    return InputError(f"unknown {kind} {name!r}: {hint} {also}".strip())


def missing_extra(extra: str, purpose: str) -> str:
    """The message for something that needs one of the package's extras."""
    return (
        f"{purpose} needs the extra `{extra}`. In your clone of cislunar-env, install it with: "
        f'pip install -c constraints.txt ".[{extra}]"'
    )


def origin(error: BaseException) -> str:
    """Where an error was raised, here or in a worker: in the user's own code, if it passed by."""
    text = "".join(traceback.format_exception(error.__cause__ or error))
    places = re.findall(r'File "(.*)", line (\d+), in (.*)', text)
    # In a clone, these two lie beside the package and not inside it.
    package = Path(__file__).parent
    ours = [package, *(package.parent / name for name in ("agents", "baselines"))]
    libraries = (sys.prefix, sys.base_prefix, *map(str, ours), "<frozen")
    own = [place for place in places if not place[0].startswith(libraries)]
    file, line, function = (own or places)[-1]
    return f"in {function}(), line {line}" + f" of {file}" * (not file.startswith("<"))
