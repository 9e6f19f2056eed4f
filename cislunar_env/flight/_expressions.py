"""The ephemeris model's forces as C statements, from the formulas that the simulator uses."""

import functools
import inspect
import operator
from collections import Counter
from typing import Any, NamedTuple

from cislunar_env.dynamics import Ephemeris, forces
from cislunar_env.dynamics.ephemeris import switched_on

_LONGEST = 60  # characters: a longer part of an expression gets a name of its own


class Expression:
    """A number whose arithmetic builds C. `form` has a {} for each of its `parts`."""

    def __init__(self, form: str, *parts: Any) -> None:
        self.form, self.parts = form, parts

    def __add__(self, other: Any) -> Any:
        return self if other == 0 else Expression("({} + {})", self, other)

    def __sub__(self, other: Any) -> Any:
        return self if other == 0 else Expression("({} - {})", self, other)

    def __rsub__(self, other: Any) -> Any:
        return Expression("({} - {})", other, self)

    def __mul__(self, other: Any) -> Any:
        return 0.0 if other == 0 else self if other == 1 else Expression("{} * {}", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return Expression("({} / ({}))", other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def sqrt(self) -> "Expression":
        return Expression("sqrt({})", self)

    def minimum(self, other: Any) -> "Expression":
        return Expression("fmin({}, {})", self, other)

    def maximum(self, other: Any) -> "Expression":
        return Expression("fmax({}, {})", self, other)


def _statements(sums: list[Any]) -> list[str]:
    """Add each of the `sums` to a component of `a`. What is used twice is computed once."""
    uses: Counter[int] = Counter()
    names: dict[int, str] = {}
    lines: list[str] = []

    def count(value: Any) -> None:
        uses[id(value)] += 1
        if isinstance(value, Expression) and uses[id(value)] == 1:
            for part in value.parts:
                count(part)

    def text(value: Any) -> str:
        if not isinstance(value, Expression):
            return repr(float(value))
        if id(value) not in names:
            written = value.form.format(*map(text, value.parts))
            if not value.parts or (uses[id(value)] == 1 and len(written) < _LONGEST):
                return written
            names[id(value)] = f"t{len(names)}"
            lines.append(f"const double {names[id(value)]} = {written};")
        return names[id(value)]

    for value in sums:
        count(value)
    additions = [f"a[{axis}] += {text(value)};" for axis, value in enumerate(sums)]
    unused = [] if "bodies->" in "".join(lines + additions) else ["(void)bodies;"]
    return [*lines, *additions, *unused]


class ForceInC(NamedTuple):
    name: str
    meaning: str
    lines: list[str]


def forces_in_c(model: Ephemeris) -> list[ForceInC]:
    """Those that are on, about the Moon, for the state y and the `bodies`."""

    def vector(name: str) -> list[Expression]:
        return [Expression(f"{name}[{axis}]") for axis in range(3)]

    seen_from_moon = [
        vector(f"bodies->{name}") for name in ("earth", "sun", "prime_meridian", "pole")
    ]
    craft = forces.Spacecraft.at(
        forces.Bodies(0.0, *seen_from_moon), vector("y"), Expression("y[6]")
    )
    written = []
    for force in [*switched_on(model), *forces.moon_harmonics(model.moon_degree)]:
        terms = force.acceleration(craft, force.strength)
        factors = [(term.coefficient * term.power, term.vector) for term in terms]
        sums = [
            functools.reduce(operator.add, [factor * along[axis] for factor, along in factors])
            for axis in range(3)
        ]
        summary = (inspect.getdoc(force.acceleration) or "").partition("\n")[0]
        meaning = f"The force {force.name}. {summary}".strip()
        written.append(ForceInC(force.name, meaning, _statements(sums)))
    return written
