"""Numbers that write machine code: arithmetic on them emits SIMD instructions.

A formula written as ordinary Python over `Lanes` runs once, at compile time, and leaves
straight-line vector code with its loops unrolled. Each lane is one spacecraft, and no lane affects
another, so a result never depends on what else is in the batch.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cislunar_env._compiled import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Lanes:
    """One float64 per lane."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _vector(self, other: "Lanes | float") -> Any:
        return other.value if isinstance(other, Lanes) else _VECTOR([float(other)] * LANES)

    def _emit(self, operation: str, left: Any, right: Any) -> Any:
        if isinstance(left, Dual) or isinstance(right, Dual):
            return NotImplemented
        emit = getattr(self.builder, operation)
        value = emit(self._vector(left), self._vector(right), flags=("contract",))
        return Lanes(self.builder, value)

    def _call(self, name: str, *others: "Lanes") -> "Lanes":
        values = [self.value, *(other.value for other in others)]
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
        name = f"llvm.{name}.v{LANES}f64"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Lanes(self.builder, self.builder.call(function, values))

    def if_below(self, bound: "Lanes | float", then: "Lanes", otherwise: "Lanes") -> "Lanes":
        """`otherwise` also where this is NaN."""
        below = self.builder.fcmp_ordered("<", self.value, self._vector(bound))
        return Lanes(self.builder, self.builder.select(below, then.value, otherwise.value))

    def _choose(self, comparison: str, other: "Lanes | float") -> "Lanes":
        rival = self._vector(other)
        keep = self.builder.fcmp_ordered(comparison, self.value, rival)
        return Lanes(self.builder, self.builder.select(keep, self.value, rival))

    def __add__(self, other: Any) -> Any:
        return self._emit("fadd", self, other)

    def __sub__(self, other: Any) -> Any:
        return self._emit("fsub", self, other)

    def __rsub__(self, other: Any) -> Any:
        return self._emit("fsub", other, self)

    def __mul__(self, other: Any) -> Any:
        return self._emit("fmul", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return self._emit("fdiv", other, self)

    __radd__ = __add__
    __rmul__ = __mul__

    def __abs__(self) -> "Lanes":
        return self._call("fabs")

    def sqrt(self) -> "Lanes":
        return self._call("sqrt")

    def approximate_root_of_ratio(self, divisor: "Lanes", halvings: int) -> "Lanes":
        """(self / divisor) ** (1 / 2**halvings) of positive numbers, at most 7% too high.

        A float's bits, read as an integer, are nearly its logarithm. This takes a few cycles,
        where a division and each square root take some twenty.
        """
        builder, whole = self.builder, ir.VectorType(ir.IntType(64), LANES)
        top, bottom = (
            builder.lshr(builder.bitcast(lanes.value, whole), whole([halvings] * LANES))
            for lanes in (self, divisor)
        )
        bits = builder.add(builder.sub(top, bottom), whole([1023 << 52] * LANES))
        return Lanes(builder, builder.bitcast(bits, _VECTOR))

    def copysign(self, other: "Lanes") -> "Lanes":
        return self._call("copysign", other)

    def minimum(self, other: "Lanes | float") -> "Lanes":
        """The smaller of the two; `other` where either is NaN."""
        return self._choose("<", other)

    def maximum(self, other: "Lanes | float") -> "Lanes":
        """The larger of the two; `other` where either is NaN."""
        return self._choose(">", other)


class Dual:
    """A value and its derivative along one direction: forward-mode differentiation."""

    def __init__(self, value: Any, tangent: Any) -> None:
        self.value, self.tangent = value, tangent

    def __add__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return Dual(self.value + other.value, self.tangent + other.tangent)
        return Dual(self.value + other, self.tangent)

    def __mul__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            tangent = self.value * other.tangent + self.tangent * other.value
            return Dual(self.value * other.value, tangent)
        return Dual(self.value * other, self.tangent * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Any) -> "Dual":
        return self + other * -1.0

    def __rsub__(self, other: Any) -> "Dual":
        return self * -1.0 + other

    def __rtruediv__(self, other: float) -> "Dual":
        inverse = 1.0 / self.value
        return Dual(inverse, self.tangent * inverse * inverse * -1.0) * other

    def sqrt(self) -> "Dual":
        root = self.value.sqrt()
        return Dual(root, self.tangent * (0.5 / root))


def _function(
    module: Any, name: str, formula: Callable[[list[Lanes]], list[Lanes]], size: int
) -> Any:
    """The module's function of this name, from `size` vectors to as many."""
    if name not in module.globals:
        kind = ir.FunctionType(ir.LiteralStructType([_VECTOR] * size), [_VECTOR] * size)
        function = ir.Function(module, kind, name)
        function.linkage = "internal"
        function.attributes.add("noinline")
        builder = ir.IRBuilder(function.append_basic_block())
        _align_stack(builder)
        results = formula([Lanes(builder, argument) for argument in function.args])
        builder.ret(cgutils.make_anonymous_struct(builder, [lanes.value for lanes in results]))
    return module.globals[name]


def compiled_once(
    name: str, formula: Callable[[list[Any]], list[Any]], inputs: list[Any]
) -> list[Any]:
    """`formula(inputs)`, which gives as many numbers as it takes, as a call of a function.

    Any other formula is written out wherever it is used, which is slow to compile if it is long.
    """

    def over_pairs(parts: list[Lanes]) -> list[Lanes]:
        duals = formula(list(map(Dual, parts[::2], parts[1::2])))
        return [part for dual in duals for part in (dual.value, dual.tangent)]

    if isinstance(inputs[0], Dual):
        parts = [part for dual in inputs for part in (dual.value, dual.tangent)]
        parts = compiled_once(f"{name}_dual", over_pairs, parts)
        return list(map(Dual, parts[::2], parts[1::2]))
    if not isinstance(inputs[0], Lanes):
        return formula(inputs)
    builder = inputs[0].builder
    function = _function(builder.module, name, formula, len(inputs))
    results = builder.call(function, [lanes.value for lanes in inputs])
    return [Lanes(builder, builder.extract_value(results, i)) for i in range(len(inputs))]


class Block:
    """The rows of a C-ordered float64 array of shape (rows, LANES)."""

    def __init__(self, builder: Any, data: Any) -> None:
        self._builder, self._rows = builder, builder.bitcast(data, _VECTOR.as_pointer())

    def _address(self, row: int) -> Any:
        return self._builder.gep(self._rows, [ir.IntType(32)(row)])

    def __getitem__(self, row: int) -> Lanes:
        return Lanes(self._builder, self._builder.load(self._address(row), align=8))

    def __setitem__(self, row: int, lanes: Lanes) -> None:
        self._builder.store(lanes.value, self._address(row), align=8)


def _align_stack(builder: Any) -> None:
    """LLVM aligns spilled vectors only if the frame must be aligned anyway, and many would else
    straddle two cache lines. So hand an aligned variable to an empty piece of assembly."""
    slot = cgutils.alloca_once(builder, _VECTOR)
    slot.align = 64
    builder.asm(ir.FunctionType(ir.VoidType(), [slot.type]), "", "r", [slot], side_effect=True)


def vectorised(formula: Callable[[Block], None]) -> Any:
    """Turn a formula that updates a block into a function that kernels can call."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _align_stack(builder)
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        formula(Block(builder, array.data))
        return context.get_dummy_value()

    def typed(typing_context: Any, block: Any) -> Any:
        return types.void(block), emit

    return intrinsic(typed)
