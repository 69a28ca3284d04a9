"""CasADi's expressions and derivatives as plain arrays that a kernel can run.

So an integrator evaluates the model without returning to Python, and needs no C compiler.
"""

import math
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.symbolic.backend import Expression, ca
from arrival_mhe.symbolic.graph import Op, calls_of, differentiable, operation_at
from arrival_mhe.symbolic.lookups import numbers_of
from arrival_mhe.symbolic.records import Indices, Matrix

# registers[target] = operation(registers[first], registers[second]). An INPUT's `second` is the variable, and an
# OUTPUT's `target` is the output. A SEARCH's or an ENTRY's `second` is the row of `tables`.
_INSTRUCTION = np.dtype(
    [("operation", "u4"), ("target", "u4"), ("first", "u4"), ("second", "u4"), ("constant", "f8")], align=True
)
Instructions = Annotated[NDArray[Any], numba.from_dtype(_INSTRUCTION)[::1]]


class Program(NamedTuple):
    """Its outputs are `size` values, followed by the Jacobian's entries at (rows, columns)."""

    instructions: Instructions
    rows: Indices
    columns: Indices
    size: int
    value_instructions: int  # so many of the first instructions give the values
    registers: int
    tables: Matrix  # each row is filled up with its last number


def compiled(expression: Expression, variables: Expression, settings: Expression = None) -> Program:
    """A program for the expression and its Jacobian. `settings` are further inputs, with no derivatives."""
    inputs = variables if settings is None else ca.vertcat(variables, settings)
    jacobian = ca.jacobian(differentiable(expression, inputs), variables)
    outputs = ca.densify(ca.vertcat(expression, *jacobian.nonzeros()))
    function = ca.Function("graph", [inputs], [ca.cse(outputs)])
    size = expression.numel()
    instructions = np.zeros(function.n_instructions(), _INSTRUCTION)
    value_instructions = 0
    calls = calls_of(function)
    tables = {call.name(): call for call in calls.values()}
    table_rows = {name: row for row, name in enumerate(tables)}
    for k in range(len(instructions)):
        operation = operation_at(function, k, calls)
        target = function.instruction_output(k)[-1]
        operands = function.instruction_input(k) or [0]
        constant = function.instruction_constant(k) if operation == Op.CONST else 0.0
        second = table_rows[calls[k].name()] if k in calls else operands[-1]
        instructions[k] = operation, target, operands[0], second, constant
        if operation == Op.OUTPUT and target < size:
            value_instructions = k + 1
    rows, columns = (np.array(part, np.int64) for part in jacobian.sparsity().get_triplet())
    numbers = _stacked([numbers_of(call) for call in tables.values()])
    return Program(instructions, rows, columns, size, value_instructions, function.sz_w() + 1, numbers)


def _stacked(vectors: list[Array]) -> Array:
    longest = max(map(len, vectors), default=0)
    rows = [np.pad(vector, (0, longest - len(vector)), mode="edge") for vector in vectors]
    return np.reshape(rows, (len(vectors), longest))


@kernel
def execute(program: Program, registers: Array, inputs: Array, outputs: Array) -> None:
    """In a derivative, zero times anything is zero: a branch that is not taken may be NaN, or infinitely steep."""
    instructions = program.instructions
    tables = program.tables
    for k in range(len(instructions)):
        instruction = instructions[k]
        operation = instruction["operation"]
        target = instruction["target"]
        if operation == Op.CONST:
            registers[target] = instruction["constant"]
        elif operation == Op.INPUT:
            registers[target] = inputs[instruction["second"]]
        elif operation == Op.OUTPUT:
            outputs[target] = registers[instruction["first"]]
        elif operation == Op.SEARCH or operation == Op.ENTRY:
            registers[target] = look_up(
                operation, tables, instruction["second"], registers[instruction["first"]]
            )
        else:
            a = registers[instruction["first"]]
            b = registers[instruction["second"]]
            if operation == Op.MUL:  # the commonest operations are spared a call
                result = a * b
            elif operation == Op.ADD:
                result = a + b
            elif operation == Op.SUB:
                result = a - b
            else:
                result = apply(operation, a, b)
            if math.isnan(result) and k >= program.value_instructions and _has_zero_factor(operation, a, b):
                result = 0.0
            registers[target] = result


@kernel
def look_up(operation: int, tables: Array, row: int, a: float) -> float:
    """The entry at the position a, or the position of the last entry that is not above a."""
    if math.isnan(a):
        return a
    low = 0
    high = tables.shape[1] - 1
    if operation == Op.ENTRY:
        return float(tables[row, int(min(max(a, 0.0), high))])
    while high - low > 1:
        middle = (low + high) // 2
        if tables[row, middle] <= a:
            low = middle
        else:
            high = middle
    return float(low)


@kernel
def _has_zero_factor(operation: int, a: float, b: float) -> bool:
    if operation == Op.MUL:
        return a == 0.0 or b == 0.0
    return operation == Op.DIV and a == 0.0


@kernel
def apply(operation: int, a: float, b: float) -> float:
    """As NumPy's function of the same name. One of a single operand leaves b unused."""
    result = math.nan
    if operation == Op.MUL:
        result = a * b
    elif operation == Op.ADD:
        result = a + b
    elif operation == Op.SUB:
        result = a - b
    elif operation == Op.DIV:
        result = a / b
    elif operation == Op.NEG:
        result = -a
    elif operation == Op.SQ:
        result = a * a
    elif operation == Op.TWICE:
        result = 2.0 * a
    elif operation == Op.INV:
        result = 1.0 / a
    elif operation == Op.ASSIGN:
        result = a
    elif operation == Op.SQRT:
        result = np.sqrt(a)
    elif operation == Op.EXP:
        result = np.exp(a)
    elif operation == Op.LOG:
        result = np.log(a)
    elif operation == Op.SIN:
        result = np.sin(a)
    elif operation == Op.COS:
        result = np.cos(a)
    elif operation == Op.TAN:
        result = np.tan(a)
    elif operation == Op.ASIN:
        result = np.arcsin(a)
    elif operation == Op.ACOS:
        result = np.arccos(a)
    elif operation == Op.ATAN:
        result = np.arctan(a)
    elif operation == Op.SINH:
        result = np.sinh(a)
    elif operation == Op.COSH:
        result = np.cosh(a)
    elif operation == Op.TANH:
        result = np.tanh(a)
    elif operation == Op.ASINH:
        result = np.arcsinh(a)
    elif operation == Op.ACOSH:
        result = np.arccosh(a)
    elif operation == Op.ATANH:
        result = np.arctanh(a)
    elif operation == Op.ERF:
        result = math.erf(a)
    elif operation == Op.LOG1P:
        result = np.log1p(a)
    elif operation == Op.EXPM1:
        result = np.expm1(a)
    elif operation == Op.POW or operation == Op.CONSTPOW:
        result = np.power(a, b)
    elif operation == Op.ATAN2:
        result = np.arctan2(a, b)
    elif operation == Op.HYPOT:
        result = np.hypot(a, b)
    elif operation == Op.FABS:
        result = abs(a)
    elif operation == Op.SIGN:
        result = np.sign(a) + 0.0  # NumPy's zero has no sign
    elif operation == Op.COPYSIGN:
        result = math.copysign(a, b)
    elif operation == Op.FMIN:
        result = b if b < a or math.isnan(a) else a
    elif operation == Op.FMAX:
        result = b if b > a or math.isnan(a) else a
    elif operation == Op.FLOOR:
        result = np.floor(a)
    elif operation == Op.CEIL:
        result = np.ceil(a)
    elif operation == Op.FMOD:
        result = np.fmod(a, b)
    elif operation == Op.LT:
        result = 1.0 * (a < b)
    elif operation == Op.LE:
        result = 1.0 * (a <= b)
    elif operation == Op.EQ:
        result = 1.0 * (a == b)
    elif operation == Op.NE:
        result = 1.0 * (a != b)
    elif operation == Op.NOT:
        result = 1.0 * (a == 0.0)
    elif operation == Op.AND:
        result = 1.0 * (a != 0.0 and b != 0.0)
    elif operation == Op.OR:
        result = 1.0 * (a != 0.0 or b != 0.0)
    elif operation == Op.IF_ELSE_ZERO:
        result = b if a != 0.0 else 0.0
    return result


@kernel
def evaluate(program: Program, points: Array, columns: int) -> tuple[Array, Array]:
    """The values at each row of `points`, and the first columns of the Jacobians."""
    size = program.size
    values = np.empty((len(points), size))
    jacobians = np.zeros((len(points), size, columns))
    registers = np.empty(program.registers)
    outputs = np.empty(size + len(program.rows))
    for k in range(len(points)):
        execute(program, registers, points[k], outputs)
        for i in range(size):
            values[k, i] = outputs[i]
        for entry in range(len(program.rows)):
            if program.columns[entry] < columns:
                jacobians[k, program.rows[entry], program.columns[entry]] = outputs[size + entry]
    return values, jacobians
