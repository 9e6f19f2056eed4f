"""The numbers of a C file: its constants and its tables."""

import hashlib
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cislunar_env._arrays import Array
from cislunar_env._errors import InputError

_MOST_NODES_IN_DOUBLE = 512  # with more, tables that need no more digits are in single precision
_LINE_WIDTH = 100
_VECTOR_WIDTH = 4

Facts = dict[str, Any]  # what the templates are told


def number(value: Any) -> str:
    """As a C literal."""
    return str(value) if isinstance(value, int | np.integer) else repr(float(value))


def comment(text: str) -> str:
    """A user's text, as printable ASCII that cannot end a comment, or the line that it is on."""
    plain = re.sub(r"[^ -~]|\\", "_", str(text))
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)[:200]


def _braces(values: Array, literal: Any) -> str:
    if values.ndim == 1:
        return "{" + ", ".join(map(literal, values)) + "}"
    return "{" + ", ".join(_braces(row, literal) for row in values) + "}"


@dataclass(frozen=True)
class CArray:
    name: str
    meaning: str
    array: Array

    @property
    def declaration(self) -> str:
        kind = {"float64": "double", "float32": "float"}.get(self.array.dtype.name, "int")
        return f"{kind} {self.name}" + "".join(f"[{size}]" for size in self.array.shape)

    @property
    def values(self) -> str:
        """Each entry of the first axis starts a line, if it is more than one number."""
        suffix = "f" if self.array.dtype == np.float32 else ""

        def literal(value: Any) -> str:
            return f"{value!s}{suffix}" if value else "0"

        if self.array.ndim == 1:
            entries = [", ".join(map(literal, self.array))]
        else:
            entries = [_braces(entry, literal) for entry in self.array]
        lines = [line for entry in entries for line in _wrapped(f"{entry},")]
        return "{\n" + textwrap.indent("\n".join(lines), "    ") + "\n}"


def _wrapped(text: str) -> list[str]:
    """As textwrap does, which is too slow for megabytes."""
    return re.findall(rf"(\S.{{0,{_LINE_WIDTH - 6}}})(?: |$)", text)


@dataclass
class CData:
    """Collects them. A name that is given twice keeps its first value."""

    nodes: int
    constants: dict[str, tuple[str, str, str]] = field(default_factory=dict)
    tables: dict[str, CArray] = field(default_factory=dict)

    def constant(self, name: str, value: Any, meaning: str = "") -> None:
        text = number(value)
        self.constants.setdefault(name, (name, f"({text})" if value < 0 else text, meaning))

    def add_constants(self, values: dict[str, float]) -> None:
        for name, value in values.items():
            self.constant(name, value)

    def add_named(self, module: ModuleType, names: str) -> None:
        """Constants of a module of kernels, which the C code has under the same names."""
        self.add_constants({name: getattr(module, name) for name in names.split()})

    def add_thruster(self, weakest: float, strongest: float, prefix: str = "") -> None:
        """From its weakest and its strongest control."""
        self.constant(f"{prefix}WEAKEST", weakest, "" if prefix else "control")
        self.constant(f"{prefix}LOG_THRUST_RANGE", math.log(strongest / weakest))

    def add_network(
        self, layers: Sequence[tuple[Array, Array]], hidden: str, last: str | None
    ) -> list[Facts]:
        """A perceptron, with the names of its hidden and its last activation.

        Rows are padded with zeros to a width that lets a compiler use vector instructions.
        """
        described = []
        activations = [hidden] * (len(layers) - 1) + [last]
        for i, ((weight, bias), activation) in enumerate(zip(layers, activations, strict=True)):
            padded = np.pad(weight.T.astype(np.float32), [(0, 0), (0, -len(bias) % _VECTOR_WIDTH)])
            self.table(f"weights{i}", "by input, and then by output", padded)
            self.table(f"biases{i}", "of that layer", bias.astype(np.float32))
            sizes = {"inputs": len(padded), "outputs": len(bias), "width": padded.shape[1]}
            described.append(sizes | {"activation": activation})
        return described

    def table(self, name: str, meaning: str, values: ArrayLike, precise: bool = False) -> None:
        array = np.asarray(values)
        if not np.isfinite(array).all():
            raise InputError(f"the policy's {name} hold NaN or infinity")
        if array.dtype == np.float64 and not precise and self.nodes > _MOST_NODES_IN_DOUBLE:
            array = array.astype(np.float32)
            array[np.abs(array) < np.finfo(np.float32).tiny] = 0
        self.tables.setdefault(name, CArray(name, meaning, array + 0))

    def checksum(self) -> str:
        digest = hashlib.sha256(repr(list(self.constants.values())).encode())
        for table in self.tables.values():
            digest.update(table.array.tobytes())
        return digest.hexdigest()
