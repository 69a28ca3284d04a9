"""Fewer of LLVM's instructions for what kernels do most. The time to compile follows their number.

For each use of an array, numba copies its description to the stack and reads it back, and to count a reference it
takes the whole description apart. That is about half of what it emits. Here the fields are read in place.
"""

from functools import partial
from typing import Any

from llvmlite import ir
from numba.core import lowering, types
from numba.core.runtime.context import NRTContext

from arrival_mhe.base.compiler.constants import KeepingAPI
from arrival_mhe.base.compiler.references import RecordAddress


class TerseLower(lowering.Lower):  # type: ignore[misc]
    """numba's translator from typed Python to LLVM. What has no short cut here goes its usual way."""

    def init(self) -> None:
        super().init()
        self.context.nrt = _Counter(self.context, self.context.enable_nrt)
        self.context.get_python_api = partial(KeepingAPI, self.context)

    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        if not self.flags.forceinline:
            self._protect_records(description.argtypes)

    def _protect_records(self, kinds: Any) -> None:
        """Say that no store into an array changes a record, so that its fields may stay in registers."""
        records = [self.context.get_value_type(kind) for kind in kinds if isinstance(kind, RecordAddress)]
        for argument in self.call_conv.get_arguments(self.function):
            if any(argument.type is record for record in records):
                argument.add_attribute("noalias")

    def lower_expr(self, result_type: Any, expression: Any) -> Any:
        if expression.op == "getattr" and expression.attr == "shape" and self._is_plain(expression.value):
            return self._array(expression.value).field("shape")
        if expression.op == "call" and self._is_length(expression):
            return self._array(expression.args[0]).length(0)
        return super().lower_expr(result_type, expression)

    def lower_getitem(self, result_type: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if not (self._is_plain(array) and _are_integers(self.typeof(index.name))):
            return super().lower_getitem(result_type, expression, array, index, signature)
        indices, kind = self._indices(index), signature.return_type
        if isinstance(kind, types.Array):
            result = self._array(array).view(indices, kind)
            self.incref(kind, result)
        else:
            result = self.builder.load(self._array(array).address(indices))
        return self.context.cast(self.builder, result, kind, result_type)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        kind, index_type = self.typeof(array.name), self.typeof(index.name)
        if not (self._is_plain(array) and _are_integers(index_type) and _count(index_type) == kind.ndim):
            return super().lower_setitem(array, index, value, signature)
        entry = self._cast_var(value, kind.dtype)
        return self.builder.store(entry, self._array(array).address(self._indices(index)))

    def _is_plain(self, variable: Any) -> bool:
        """Whether it is a C-contiguous array of numbers."""
        kind = self.typeof(variable.name)
        is_array = type(kind) is types.Array and kind.layout == "C" and kind.ndim > 0 and kind.aligned
        return is_array and isinstance(kind.dtype, types.Number) and not self.context.enable_boundscheck

    def _is_length(self, call: Any) -> bool:
        is_len = getattr(self.typeof(call.func.name), "typing_key", None) is len
        return is_len and len(call.args) == 1 and self._is_plain(call.args[0])

    def _array(self, variable: Any) -> "_PlainArray":
        return _PlainArray(
            self.context, self.builder, self.typeof(variable.name), self.loadvar(variable.name)
        )

    def _indices(self, variable: Any) -> list[Any]:
        kind, index = self.typeof(variable.name), self.loadvar(variable.name)
        if not isinstance(kind, types.BaseTuple):
            return [(kind, index)]
        return [(entry, self.builder.extract_value(index, place)) for place, entry in enumerate(kind)]


def _count(index_type: Any) -> int:
    return len(index_type) if isinstance(index_type, types.BaseTuple) else 1


def _are_integers(index_type: Any) -> bool:
    entries = list(index_type) if isinstance(index_type, types.BaseTuple) else [index_type]
    return bool(entries) and all(isinstance(entry, types.Integer) for entry in entries)


class _PlainArray:
    """Emits the instructions on one array. An index is its numba type and its value."""

    def __init__(self, context: Any, builder: Any, kind: Any, value: Any) -> None:
        self._context = context
        self._builder = builder
        self._model = context.data_model_manager[kind]
        self._value = value
        self._ndim = kind.ndim

    def field(self, name: str, *within: int) -> Any:
        return self._builder.extract_value(self._value, [self._model.get_field_position(name), *within])

    def length(self, axis: int) -> Any:
        return self.field("shape", axis)

    def address(self, indices: list[Any]) -> Any:
        """Of the first entry that has these leading indices."""
        builder = self._builder
        offset = None
        for axis in range(self._ndim):
            length = self.length(axis)
            if offset is not None:
                offset = builder.mul(offset, length)
            if axis < len(indices):
                kind, index = indices[axis]
                index = self._from_front(kind, index, length)
                offset = index if offset is None else builder.add(offset, index)
        return builder.gep(self.field("data"), [offset])

    def _from_front(self, kind: Any, index: Any, length: Any) -> Any:
        """A negative index counts from the end."""
        builder = self._builder
        index = self._context.cast(builder, index, kind, types.intp)
        if not kind.signed:
            return index
        is_negative = builder.icmp_signed("<", index, index.type(0))
        return builder.select(is_negative, builder.add(index, length), index)

    def view(self, indices: list[Any], kind: Any) -> Any:
        """The array of this type that is left after the leading indices."""
        builder, model = self._builder, self._context.data_model_manager[kind]
        view = ir.Constant(model.get_value_type(), ir.Undefined)
        size = self._context.get_constant(types.intp, 1)
        for axis in range(kind.ndim):
            for name in "shape", "strides":
                entry = self.field(name, len(indices) + axis)
                view = builder.insert_value(view, entry, [model.get_field_position(name), axis])
            size = builder.mul(size, self.length(len(indices) + axis))
        kept = {name: self.field(name) for name in ("meminfo", "parent", "itemsize")}
        for name, value in (kept | {"nitems": size, "data": self.address(indices)}).items():
            view = model.set(builder, view, value, name)
        return view


class _Counter(NRTContext):  # type: ignore[misc]
    """numba's emitter of reference counts."""

    def get_meminfos(self, builder: Any, kind: Any, value: Any) -> list[Any]:
        model = self._context.data_model_manager[kind]
        if not model.contains_nrt_meminfo():
            return []
        if type(kind) is types.Array:
            return list(
                super().get_meminfos(builder, model.get_type("meminfo"), model.get(builder, value, "meminfo"))
            )
        return list(super().get_meminfos(builder, kind, value))
