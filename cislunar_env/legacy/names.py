"""Public names of earlier releases that have since been given a better one.

Each package's `__init__` adds them to what it offers, so no other module knows of them.
"""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

# For each of today's argument names, the one that it had.
_OLD_KEYWORDS = {"node": "row", "nodes": "rows", "srp": "sunlight", "constraints": "gauges"}
# For each public class, its old attributes and where they now lead.
_OLD_ATTRIBUTES = {
    "Estimate": {"rows": "nodes", "sunlight": "srp"},
    "Model": {
        "row": "node",
        "next_rows": "next_nodes",
        "is_ring": "is_periodic",
        "sunlight_matrices": "srp_matrices",
        "reference_sunlight": "reference_srp",
    },
    "Stages": {"gauges": "constraints"},
    "Task": {"sunlight": "srp"},
    "TaskConfig": {"operational": "observes_sun"},
}


def keeps_old_keywords(function: Function) -> Function:
    """Let a function take each renamed argument under its old name too."""
    parameters = inspect.signature(function).parameters
    new_keywords = {old: new for new, old in _OLD_KEYWORDS.items() if new in parameters}
    if not new_keywords:
        return function

    @functools.wraps(function)
    def renamed(*arguments: Any, **keywords: Any) -> Any:
        if keywords:
            keywords = {new_keywords.get(key, key): value for key, value in keywords.items()}
        return function(*arguments, **keywords)

    vars(renamed)["new_keywords"] = new_keywords
    return renamed  # type: ignore[return-value]


def add_old_names(*kinds: type) -> None:
    """Give each class its old attributes, and its public methods their old keywords."""
    for kind in kinds:
        for name, member in inspect.getmembers_static(kind, inspect.isfunction):
            is_public = name == "__init__" or not name.startswith("_")
            if is_public and (renamed := keeps_old_keywords(member)) is not member:
                setattr(kind, name, renamed)
        for old, new in _OLD_ATTRIBUTES.get(kind.__name__, {}).items():
            method = vars(kind).get(new)
            alias = method if inspect.isfunction(method) else property(operator.attrgetter(new))
            setattr(kind, old, alias)
