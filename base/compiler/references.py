"""Large records, handed from one kernel to another by their address.

numba passes a named tuple of arrays as all their pointers, shapes and strides: over a hundred values for a staged QP.
It also counts a reference to each array. For small kernels that is much of the compiling, and of the running.
"""

from typing import Any, TypeVar

from numba.core import cgutils, errors, imputils, types
from numba.core.typeconv import Conversion
from numba.core.typing import templates
from numba.extending import infer_getattr, lower_cast, lower_getattr_generic, models, register_model

Record = TypeVar("Record")

_MARKED: set[type] = set()


def by_reference(record: type[Record]) -> type[Record]:
    """For a named tuple. A kernel that gets one from another may read its fields by name, and pass it on.

    It cannot unpack, keep or return it, and does not compile if it tries.
    """
    _MARKED.add(record)
    return record


def as_passed(kind: Any) -> Any:
    """The numba type in which an argument reaches a kernel from another.

    A constant loses its value, for each of which numba would compile the kernel again.
    """
    is_marked = isinstance(kind, types.BaseNamedTuple) and kind.instance_class in _MARKED
    return RecordAddress(kind) if is_marked else types.unliteral(kind)


class RecordAddress(types.Type):  # type: ignore[misc]
    """numba's type for a record on a caller's stack. That caller keeps the arrays alive."""

    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"&{record}")

    @property
    def key(self) -> Any:
        return self.record

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.promote if other == self.record else None

    def place_of(self, field: str) -> int:
        return int(self.record.fields.index(field))


@register_model(RecordAddress)
class _AddressModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: RecordAddress) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())

    def as_data(self, builder: Any, value: Any) -> Any:
        raise errors.TypingError(f"{self.fe_type} lives only as long as the call; return its fields instead")

    as_return = as_data


@lower_cast(types.BaseNamedTuple, RecordAddress)  # type: ignore[untyped-decorator]
def _address_of(context: Any, builder: Any, record_type: Any, reference_type: Any, record: Any) -> Any:
    return cgutils.alloca_once_value(builder, record)


@infer_getattr
class _FieldTypes(templates.AttributeTemplate):  # type: ignore[misc]
    key = RecordAddress

    def generic_resolve(self, reference: RecordAddress, field: str) -> Any:
        if field not in reference.record.fields:
            return None
        return as_passed(reference.record[reference.place_of(field)])


@lower_getattr_generic(RecordAddress)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, reference: RecordAddress, address: Any, field: str) -> Any:
    place = reference.place_of(field)
    kind, field_address = reference.record[place], cgutils.gep_inbounds(builder, address, 0, place)
    if isinstance(as_passed(kind), RecordAddress):
        return field_address
    return imputils.impl_ret_borrowed(context, builder, kind, builder.load(field_address))
