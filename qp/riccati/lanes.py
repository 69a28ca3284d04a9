"""Eight floats as one value, for kernels.

The sweep's rows are short, and a loop that the compiler vectorises spends them on its own set-up.
Rows padded to whole groups of lanes need none. LLVM maps a group to whatever the processor has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from arrival_mhe.qp.compiled import kernel
from arrival_mhe.qp.problem import Array

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FLAGS = ("contract", "nsz")


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_lanes = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _load(_: Any, row: Any, start: Any) -> Any:
    """row[start : start + LANES]"""
    return _lanes(row, types.intp), lambda *call: call[1].load(_address(*call), align=8, typ=_VECTOR)


def _store(_: Any, row: Any, start: Any, value: Any) -> Any:
    """row[start : start + LANES] = value"""

    def emit(*call: Any) -> None:
        call[1].store(call[3][2], _address(*call), align=8)

    return types.void(row, types.intp, _lanes), emit


def _zeros(_: Any) -> Any:
    return _lanes(), lambda *call: ir.Constant(_VECTOR, [0.0] * LANES)


def _total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        for distance in 4, 2, 1:
            value = builder.fadd(value, _shuffle(builder, value, [i ^ distance for i in range(LANES)]))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float64(_lanes), emit


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


def _define(operation: Any, instruction: str) -> None:
    """lanes ∘ lanes and float ∘ lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        if left.type != _VECTOR:
            left = _shuffle(builder, builder.insert_element(right, left, ir.IntType(32)(0)), [0] * LANES)
        return getattr(builder, instruction)(left, right, flags=_FLAGS)

    type_callable(operation)(lambda _: lambda left, right: _lanes if right == _lanes else None)
    lower_builtin(operation, _LanesType, _LanesType)(emit)
    lower_builtin(operation, types.float64, _LanesType)(emit)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
zeros: Any = intrinsic(_zeros)
total: Any = intrinsic(_total)


@kernel
def clear(row: Array) -> None:
    for c in range(0, len(row), LANES):
        store(row, c, zeros())


@kernel
def scale(row: Array, factor: float, out: Array) -> None:
    """out = factor·row"""
    for c in range(0, len(row), LANES):
        store(out, c, factor * load(row, c))


@kernel
def add_scaled(out: Array, factor: float, row: Array) -> None:
    """out += factor·row"""
    for c in range(0, len(out), LANES):
        store(out, c, load(out, c) + factor * load(row, c))


@kernel
def inner(x: Array, y: Array) -> float:
    products = zeros()
    for c in range(0, len(x), LANES):
        products = products + load(x, c) * load(y, c)
    return total(products)  # type: ignore[no-any-return]


@kernel
def combine(weights: Array, rows: Array, out: Array) -> None:
    """out = rowsᵀ weights

    Two groups go at once, so that neither sum waits for its own last step. An odd last group is done twice.
    """
    for c in range(0, len(out), 2 * LANES):
        d, left, right = min(c + LANES, len(out) - LANES), zeros(), zeros()
        for j in range(len(rows)):
            left, right = left + weights[j] * load(rows[j], c), right + weights[j] * load(rows[j], d)
        store(out, c, left)
        store(out, d, right)
