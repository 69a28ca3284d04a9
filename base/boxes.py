"""A `Box` hands a record of many arrays from Python to a kernel for the price of one: each costs 0.1 µs at every call.

It needs compilation to be on.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import numba
from numba.core import types
from numba.experimental import structref
from numba.extending import NativeValue, typeof_impl, unbox

from arrival_mhe.base.calls import unchecked
from arrival_mhe.base.compiled import kernel
from arrival_mhe.base.compiler.references import RecordAddress

Record = TypeVar("Record")


@structref.register
class _BoxType(types.StructRef):  # type: ignore[misc]
    @cached_property
    def of_record(self) -> RecordAddress:
        return RecordAddress(self.field_dict["record"])


class Box(structref.StructRefProxy, Generic[Record]):  # type: ignore[misc]
    record: Record  # only a kernel can read it
    # Read at every call: the slot, without a property around it.
    _numba_type_ = structref.StructRefProxy._type


structref.define_proxy(Box, _BoxType, ["record"])


@kernel
def _boxed(record: Record) -> Box[Record]:
    return Box(record)


def boxer(example: Record) -> Callable[[Record], Box[Record]]:
    """The function that boxes records of this one's types. To check those would take it a millisecond."""
    return unchecked(_boxed, example)


class _Loan(int):
    """The address of a box's record. It keeps the box alive."""

    box: Box[Any]
    _numba_type_: RecordAddress


typeof_impl.register(_Loan, lambda loan, context: loan._numba_type_)


def lent(box: Box[Record]) -> Record:
    """For a kernel that takes the record itself, `by_reference`. Only a kernel can read the result."""
    loan = _Loan(box._meminfo.data)
    loan.box = box
    loan._numba_type_ = box._numba_type_.of_record
    return cast(Record, loan)


@unbox(RecordAddress)  # type: ignore[untyped-decorator]
def _take_loan(kind: RecordAddress, loan: Any, api: Any) -> Any:
    model = api.context.data_model_manager[kind.record]
    if model.get_value_type() != model.get_data_type():
        raise numba.TypingError(
            "a box stores truth values in another form, so it cannot lend a record with one"
        )
    address = api.pyapi.long_as_voidptr(loan)
    return NativeValue(api.builder.bitcast(address, api.context.get_value_type(kind)))
