"""Filling in the C templates, under a prefix of the user's choice."""

import re
from pathlib import Path

import jinja2

from cislunar_env._c_data import Facts, comment, number
from cislunar_env._errors import InputError

USUAL_PREFIX = "cislunar"
_FOLDER = Path(__file__).with_name("templates")
_LONGEST_PREFIX = 18  # C99 tells external names apart by their first 31 characters
# A helper function of the templates, with the comment above it.
_HELPER = re.compile(
    r"(?:^/\*(?:(?!\*/).)*\*/\n)?^static inline \w+ (\w+)\(.*?^}\n\n?", re.M | re.S
)
_TABLES = "/* ---- Tables "


def checked_prefix(prefix: str) -> str:
    """The prefix without the underscore that joins it to each name."""
    prefix = prefix.removesuffix("_")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix) or len(prefix) > _LONGEST_PREFIX:
        raise InputError(
            f"the prefix {prefix!r} cannot start a name in C: give a letter, and then letters, "
            f"digits or underscores, {_LONGEST_PREFIX} at most in all"
        )
    templates = "".join(path.read_text("utf-8") for path in sorted(_FOLDER.iterdir()))
    words = set(re.findall(r"\w+", templates))
    public = [word for word in words if word.lower().startswith(f"{USUAL_PREFIX}_")]
    taken = words.intersection(_prefixed(word, prefix) for word in public).difference(public)
    if taken:
        raise InputError(f"the prefix {prefix!r} gives {min(taken)}, which the code uses already")
    return prefix


def _prefixed(text: str, prefix: str) -> str:
    text = re.sub(rf"\b{USUAL_PREFIX}_", f"{prefix}_", text)
    return re.sub(rf"\b{USUAL_PREFIX.upper()}_", f"{prefix.upper()}_", text)


def _without_unused_helpers(source: str) -> str:
    """A helper calls only those above it, so one pass from the last finds them all."""
    code, heading, tables = source.partition(_TABLES)
    for helper in reversed(list(_HELPER.finditer(code))):
        if len(re.findall(rf"\b{helper[1]}\(", code)) == 1:
            code = code.replace(helper[0], "")
    return code + heading + tables


def rendered(template: str, facts: Facts, prefix: str) -> str:
    """The prefix is put into the templates' own text, so it never changes a user's."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(
            lambda name: _prefixed((_FOLDER / name).read_text("utf-8"), prefix)
        ),
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"comment": comment, "number": number}
    return _without_unused_helpers(environment.get_template(f"{template}.jinja").render(facts))
