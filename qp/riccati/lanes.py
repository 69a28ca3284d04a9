"""Eight floats as one value, for kernels.

The sweep's rows are short, and a loop that the compiler vectorises spends them on its own set-up.
Rows padded to whole groups of lanes need none. LLVM maps a group to whatever the processor has.

A group is made by `load` or `zeros`, and supports group + group, group * group and float * group.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import emitted_by, lean_helper

LANES = 8  # a cache line, and the widest register

Group = Array  # to Python; compiled code holds it in registers

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_LANE_NUMBER = ir.IntType(32)
_FLOAT_ALIGNMENT = 8  # bytes; a row need not start on a cache line
_FLAGS = ("contract", "nsz")  # a product and a sum may fuse, and the sign of zero does not matter


class _GroupType(types.Type):  # type: ignore[misc]
    """numba's type for a group."""


_GROUP = _GroupType("lanes")


@register_model(_GroupType)
class _GroupModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _GroupType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, row_type: Any, row: Any, start: Any) -> Any:
    """A pointer to the group that begins at row[start]."""
    data = context.make_array(row_type)(context, builder, row).data
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


def _shuffle(builder: Any, group: Any, order: list[int]) -> Any:
    """group[order]"""
    return builder.shuffle_vector(group, group, ir.Constant(ir.VectorType(_LANE_NUMBER, LANES), order))


def _emit_load(typing_context: Any, row_type: Any, start_type: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        row, start = arguments
        address = _address(context, builder, row_type, row, start)
        return builder.load(address, align=_FLOAT_ALIGNMENT, typ=_VECTOR)

    return _GROUP(row_type, types.intp), emit


@emitted_by(_emit_load)
def load(row: Array, start: int) -> Group:
    return row[start : start + LANES].copy()


def _emit_store(typing_context: Any, row_type: Any, start_type: Any, group_type: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        row, start, group = arguments
        address = _address(context, builder, row_type, row, start)
        builder.store(group, address, align=_FLOAT_ALIGNMENT)

    return types.void(row_type, types.intp, _GROUP), emit


@emitted_by(_emit_store)
def store(row: Array, start: int, group: Group) -> None:
    row[start : start + LANES] = group


def _emit_zeros(typing_context: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(_VECTOR, [0.0] * LANES)

    return _GROUP(), emit


@emitted_by(_emit_zeros)
def zeros() -> Group:
    return np.zeros(LANES)


def _emit_total(typing_context: Any, group_type: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (group,) = arguments
        distance = LANES // 2
        while distance:  # each round folds the lanes in half
            partners = [lane ^ distance for lane in range(LANES)]
            group = builder.fadd(group, _shuffle(builder, group, partners))
            distance //= 2
        return builder.extract_element(group, _LANE_NUMBER(0))

    return types.float64(_GROUP), emit


@emitted_by(_emit_total)
def total(group: Group) -> float:
    return float(group.sum())


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    """Teach numba group ∘ group and float ∘ group."""

    @type_callable(operation)  # type: ignore[untyped-decorator]
    def result_type(typing_context: Any) -> Any:
        return lambda left, right: _GROUP if right == _GROUP else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        if left.type != _VECTOR:
            in_first_lane = builder.insert_element(right, left, _LANE_NUMBER(0))
            left = _shuffle(builder, in_first_lane, [0] * LANES)
        return getattr(builder, instruction)(left, right, flags=_FLAGS)

    lower_builtin(operation, _GroupType, _GroupType)(emit)
    lower_builtin(operation, types.float64, _GroupType)(emit)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")


@lean_helper
def clear(row: Array) -> None:
    """row = 0"""
    for start in range(0, len(row), LANES):
        store(row, start, zeros())


@lean_helper
def copy(row: Array, out: Array) -> None:
    """out = row"""
    for start in range(0, len(row), LANES):
        store(out, start, load(row, start))


@lean_helper
def scale(row: Array, factor: float, out: Array) -> None:
    """out = factor·row"""
    for start in range(0, len(row), LANES):
        store(out, start, factor * load(row, start))


@lean_helper
def add_scaled(out: Array, factor: float, row: Array) -> None:
    """out += factor·row"""
    for start in range(0, len(out), LANES):
        store(out, start, load(out, start) + factor * load(row, start))


@lean_helper
def inner(x: Array, y: Array) -> float:
    """xᵀy"""
    products = zeros()
    for start in range(0, len(x), LANES):
        products = products + load(x, start) * load(y, start)
    return total(products)


@lean_helper
def combine(weights: Array, rows: Array, out: Array) -> None:
    """out = rowsᵀ weights

    Two groups go at once, so that neither sum waits for its own last step. An odd last group is done twice.
    """
    for left_start in range(0, len(out), 2 * LANES):
        right_start = min(left_start + LANES, len(out) - LANES)
        left = zeros()
        right = zeros()
        for j in range(len(rows)):
            left = left + weights[j] * load(rows[j], left_start)
            right = right + weights[j] * load(rows[j], right_start)
        store(out, left_start, left)
        store(out, right_start, right)
