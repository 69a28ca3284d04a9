"""Two ways round numba's costs at a kernel's boundary. Both need compilation to be on.

A `Box` hands a record of many arrays to a kernel for the price of one: each array costs 0.1 µs at every call.
`call` runs another kernel by its address. Called by name, it would be compiled again into its caller, for many
seconds, and might round differently there.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numba
from numba.core import cgutils, types
from numba.experimental import structref
from numba.extending import NativeValue, typeof_impl, unbox

from arrival_mhe.base.compiled import Function, emitted_by, kernel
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


def unchecked(function: Function, *examples: object) -> Function:
    """A kernel for Python to call with arguments of exactly these types. numba would look them up at each call."""
    dispatcher = cast(Any, function)
    return cast(Function, dispatcher.compile(tuple(map(dispatcher.typeof_pyval, examples))))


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


class Callee(NamedTuple):
    """A kernel, compiled for one signature. The types are there for numba, which checks each `call` against them."""

    address: int
    arguments: Any
    result: Any


def callee(function: Callable[..., object], *examples: object) -> Callee:
    """For arguments that have the types of these."""
    dispatcher = cast(Any, function)
    return _callee(dispatcher, tuple(dispatcher.typeof_pyval(example) for example in examples))


def callee_like(function: Callable[..., object], other: Callee) -> Callee:
    """For the arguments of another."""
    return _callee(function, tuple(other.arguments))


def _callee(dispatcher: Any, arguments: tuple[Any, ...]) -> Callee:
    dispatcher.compile(arguments)
    compiled = dispatcher.overloads[arguments]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return Callee(address, types.Tuple(arguments), compiled.signature.return_type)


def _emit_call(typing: Any, target: Any, arguments: Any) -> Any:
    _, expected, result = target.types
    expected, result = expected.instance_type, result.instance_type
    if not typing.can_convert(arguments, expected):
        raise numba.TypingError(f"the kernel was compiled for {expected}, and is called with {arguments}")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        kind = convention.get_function_type(result, tuple(expected))
        function = builder.inttoptr(builder.extract_value(values[0], 0), kind.as_pointer())
        given = cgutils.unpack_tuple(
            builder, context.cast(builder, values[1], arguments, expected), len(expected)
        )
        status, value = convention.call_function(builder, function, result, tuple(expected), given)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    return result(target, arguments), generate


@emitted_by(_emit_call)
def call(target: Callee, arguments: tuple[Any, ...]) -> Any:
    """Within a kernel: target(*arguments)."""
    raise NotImplementedError("only compiled code can call by address")
