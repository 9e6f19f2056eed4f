"""Shorter LLVM code for the commonest statements of a kernel.

To read one element, numba copies the array's description to the stack and reads it back. Writing
such code, and then optimising it away, took a fifth of the compiler's time. What is written here
optimises to the same machine code. It builds on private interfaces of numba.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering
from numba.np.arrayobj import load_item, store_item


def _is_one_element(array: Any, index: Any) -> bool:
    """Whether an index of this type picks a single element of an array of that type."""
    parts = index.types if isinstance(index, types.BaseTuple) else [index]
    are_whole = all(types.unliteral(part) == types.intp for part in parts)
    return isinstance(array, types.Array) and are_whole and len(parts) == array.ndim > 0


class _ShortLower(Lower):
    """numba's writer of LLVM code, for functions that count no references."""

    def _member(self, array: Any, name: str) -> Any:
        """A part of the description of the array in this variable."""
        model = self.context.data_model_manager[self.typeof(array.name)]
        return self.builder.extract_value(self.loadvar(array.name), model.get_field_position(name))

    def _element(self, array: Any, index: Any) -> Any:
        """The address of `array[index]`, for two variables."""
        kind, places = self.typeof(array.name), [self.loadvar(index.name)]
        if isinstance(self.typeof(index.name), types.BaseTuple):
            places = cgutils.unpack_tuple(self.builder, places[0], kind.ndim)
        shape = cgutils.unpack_tuple(self.builder, self._member(array, "shape"))
        strides = None
        if not kind.is_contig:
            strides = cgutils.unpack_tuple(self.builder, self._member(array, "strides"))
        layout = self._member(array, "data"), shape, strides, kind.layout
        return cgutils.get_item_pointer2(
            self.context, self.builder, *layout, places, wraparound=True
        )

    def _is_simple(self, array: Any, index: Any) -> bool:
        is_checked = self.context.enable_boundscheck
        return not is_checked and _is_one_element(self.typeof(array.name), self.typeof(index.name))

    def lower_getitem(self, wanted: Any, expression: Any, array: Any, index: Any, sig: Any) -> Any:
        if not self._is_simple(array, index):
            return super().lower_getitem(wanted, expression, array, index, sig)
        kind = self.typeof(array.name)
        value = load_item(self.context, self.builder, kind, self._element(array, index))
        return self.context.cast(self.builder, value, sig.return_type, wanted)

    def lower_setitem(self, array: Any, index: Any, given: Any, sig: Any) -> Any:
        if not self._is_simple(array, index):
            return super().lower_setitem(array, index, given, sig)
        kind, value = self.typeof(array.name), self.loadvar(given.name)
        value = self.context.cast(self.builder, value, self.typeof(given.name), sig.args[2])
        value = self.context.cast(self.builder, value, sig.args[2], kind.dtype)
        return store_item(self.context, self.builder, kind, value, self._element(array, index))

    def delvar(self, name: str) -> None:
        """There is no reference to give up, so the variable need not be cleared."""


@register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(NativeLowering):
    """It stands in the place of numba's own pass."""

    _name = "cislunar_short_lowering"
    lowering_class = _ShortLower
