"""Interval arithmetic on a program: the range of each value while the inputs stay in theirs.

It shows that a switch is not reached anywhere in a step, and how much of a rate is rounding error.
"""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.symbolic.graph import Op
from arrival_mhe.symbolic.program import Program, apply, look_up
from arrival_mhe.symbolic.records import Vector, new, numba_type


class Ranges:
    """The least and the greatest value of a program's inputs, registers and outputs."""

    input_low: Vector
    input_high: Vector
    register_low: Vector
    register_high: Vector
    low: Vector
    high: Vector


_RANGES = numba_type(Ranges)
_JUMPS = (Op.SIGN, Op.COPYSIGN, Op.FLOOR, Op.CEIL, Op.FMOD, Op.LT, Op.LE, Op.EQ, Op.NE, Op.NOT, Op.AND, Op.OR)
_EXACT = (Op.NEG, Op.TWICE, Op.ASSIGN, Op.FABS, Op.FMIN, Op.FMAX, Op.IF_ELSE_ZERO)
Range = tuple[float, float]


@kernel
def new_ranges(program: Program, inputs: int) -> Ranges:
    ranges: Ranges = new(_RANGES)
    ranges.input_low = np.empty(inputs)
    ranges.input_high = np.empty(inputs)
    ranges.register_low = np.empty(program.registers)
    ranges.register_high = np.empty(program.registers)
    ranges.low = np.empty(program.size)
    ranges.high = np.empty(program.size)
    return ranges


@kernel
def enclose(program: Program, ranges: Ranges, rounding: float) -> None:
    """Fill `low` and `high`. Each sum and function is widened by the share `rounding` of its result."""
    lows = ranges.register_low
    highs = ranges.register_high
    for k in range(program.value_instructions):
        instruction = program.instructions[k]
        operation = instruction["operation"]
        target = instruction["target"]
        first = instruction["first"]
        second = instruction["second"]
        if operation == Op.CONST:
            lows[target] = highs[target] = instruction["constant"]
        elif operation == Op.INPUT:
            lows[target] = ranges.input_low[second]
            highs[target] = ranges.input_high[second]
        elif operation == Op.OUTPUT:
            ranges.low[target] = lows[first]
            ranges.high[target] = highs[first]
        elif operation == Op.SEARCH or operation == Op.ENTRY:
            a = lows[first], highs[first]
            if rounding:  # a jump, as in `_rounded_range`
                a = _middle(a), _middle(a)
            lows[target], highs[target] = _looked_up_range(operation, program.tables, second, a)
        else:
            a = lows[first], highs[first]
            b = lows[second], highs[second]
            if rounding:
                lows[target], highs[target] = _rounded_range(operation, a, b, rounding)
            else:
                lows[target], highs[target] = _range(operation, a, b)


@kernel
def _rounded_range(operation: int, a: Range, b: Range, rounding: float) -> Range:
    """A jump that rounding could tip either way is not counted, or it would excuse any error."""
    if operation in _JUMPS:
        value = apply(operation, _middle(a), _middle(b))
        return value, value
    low, high = _range(operation, a, b)
    if operation in _EXACT or not math.isfinite(high - low):
        return low, high
    return low - rounding * abs(low), high + rounding * abs(high)


@kernel
def _looked_up_range(operation: int, tables: Array, row: int, a: Range) -> Range:
    """A search rises with its operand. Entries are in no order."""
    a_low, a_high = a
    low = look_up(operation, tables, row, a_low)
    if operation == Op.SEARCH:
        return low, look_up(operation, tables, row, a_high)
    high = low
    position = max(a_low, 0.0)
    while position < min(a_high, tables.shape[1]):
        position += 1.0
        entry = look_up(operation, tables, row, position)
        low = min(low, entry)
        high = max(high, entry)
    return low, high


@kernel
def _middle(a: Range) -> float:
    low, high = a
    return 0.5 * (low + high)


@kernel
def _range(operation: int, a: Range, b: Range) -> Range:
    """Most operations are monotonic in each operand, so that the corners hold the extremes."""
    a_low, a_high = a
    b_low, b_high = b
    if operation == Op.ADD:
        return a_low + b_low, a_high + b_high
    if operation == Op.SUB:
        return a_low - b_high, a_high - b_low
    if _breaks(operation, a, b):
        return -math.inf, math.inf
    low = math.inf
    high = -math.inf
    a_inner = _turning_point(a)
    b_inner = _turning_point(b)
    for x in (a_low, a_high, a_inner):
        for y in (b_low, b_high, b_inner):
            value = apply(operation, x, y)
            if value < low:
                low = value
            if value > high:
                high = value
            if b_low == b_high:
                break
        if a_low == a_high:
            break
    if operation in (Op.SIN, Op.COS):
        crest = 0.5 * math.pi if operation == Op.SIN else 0.0
        high = 1.0 if _passes(a, crest, 2.0 * math.pi) else high
        low = -1.0 if _passes(a, crest + math.pi, 2.0 * math.pi) else low
    if operation in (Op.EQ, Op.NE) and a_low < b_high and b_low < a_high:
        return 0.0, 1.0
    if low > high:  # it is NaN throughout
        return math.nan, math.nan
    return low, high


@kernel
def _turning_point(a: Range) -> float:
    """Even functions turn at zero, and roots begin there. This is the range's nearest point to it."""
    low, high = a
    return min(max(low, 0.0), high)


@kernel
def _breaks(operation: int, a: Range, b: Range) -> bool:
    """Whether a pole or a wrap may lie inside."""
    a_low, a_high = a
    b_low, b_high = b
    if operation in (Op.DIV, Op.INV):
        return b_low < 0.0 < b_high
    if operation in (Op.POW, Op.CONSTPOW):
        return a_low < 0.0 < a_high and b_low < 0.0
    if operation == Op.TAN:
        return _passes(a, 0.5 * math.pi, math.pi)
    if operation == Op.FMOD:
        return _passes(a, 0.0, abs(b_low)) or _passes(a, 0.0, abs(b_high))
    return False


@kernel
def _passes(a: Range, phase: float, period: float) -> bool:
    """Whether the range holds phase + n·period for a whole n."""
    low, high = a
    return bool(np.floor((low - phase) / period) != np.floor((high - phase) / period))
