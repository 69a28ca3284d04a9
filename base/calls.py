"""Calling a kernel that is compiled already. It needs compilation to be on.

Within a kernel, `call` runs another by its address. Called by name, that one would be compiled again into its caller,
for many seconds, and might round differently there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numba
from numba.core import cgutils, types

from arrival_mhe.base.compiled import Function, emitted_by


def unchecked(function: Function, *examples: object) -> Function:
    """A kernel for Python to call with arguments of exactly these types. numba would look them up at each call."""
    dispatcher = cast(Any, function)
    return cast(Function, dispatcher.compile(tuple(map(dispatcher.typeof_pyval, examples))))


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
