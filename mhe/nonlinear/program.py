"""CasADi's expressions and derivatives as plain arrays that a kernel can run.

So an integrator evaluates the model without returning to Python, and needs no C compiler.
"""

import math
from typing import Any

import numpy as np

from arrival_mhe.filters.compiled import Array, kernel
from arrival_mhe.nonlinear.tracing import ca

# Instructions (operation, target, a, b), their constants, the Jacobian's (row, column) pairs, and the
# numbers of outputs and of registers. It is a plain tuple because numba takes those in quickest.
Program = tuple[Any, Array, Any, int, int]

_NAMES = (
    "MUL ADD SUB DIV CONST INPUT OUTPUT NEG SQ TWICE INV SQRT EXP LOG POW CONSTPOW ASSIGN "
    "SIN COS TAN ASIN ACOS ATAN ATAN2 SINH COSH TANH ASINH ACOSH ATANH ERF LOG1P EXPM1 HYPOT "
    "FABS SIGN COPYSIGN FMIN FMAX FLOOR CEIL FMOD LT LE EQ NE NOT AND OR IF_ELSE_ZERO"
)
(
    MUL, ADD, SUB, DIV, CONST, INPUT, OUTPUT, NEG, SQ, TWICE, INV, SQRT, EXP, LOG, POW, CONSTPOW, ASSIGN,
    SIN, COS, TAN, ASIN, ACOS, ATAN, ATAN2, SINH, COSH, TANH, ASINH, ACOSH, ATANH, ERF, LOG1P, EXPM1, HYPOT,
    FABS, SIGN, COPYSIGN, FMIN, FMAX, FLOOR, CEIL, FMOD, LT, LE, EQ, NE, NOT, AND, OR, IF_ELSE_ZERO,
) = range(50)  # fmt: skip
_CODES = {getattr(ca, f"OP_{name}"): code for code, name in enumerate(_NAMES.split())}


def compiled(expression: Any, variables: Any) -> Program:
    """A program for the expression, followed by its Jacobian's nonzeros."""
    jacobian = ca.jacobian(expression, variables)
    outputs = ca.densify(ca.vertcat(expression, *jacobian.nonzeros()))
    graph = ca.Function("graph", [variables], [ca.cse(outputs)])
    code, constants = np.zeros((graph.n_instructions(), 4), np.uint32), np.zeros(graph.n_instructions())
    for k in range(len(code)):
        operation = _CODES.get(graph.instruction_id(k))
        if operation is None:
            name = next(
                name
                for name in dir(ca)
                if name.startswith("OP_") and getattr(ca, name) == graph.instruction_id(k)
            )
            raise ValueError(
                f"the model uses CasADi's {name}, which is not supported; write it with elementary functions"
            )
        operands = graph.instruction_input(k) or [0]
        code[k] = operation, graph.instruction_output(k)[-1], operands[0], operands[-1]
        constants[k] = graph.instruction_constant(k) if operation == CONST else 0.0
    pattern = np.array(jacobian.sparsity().get_triplet(), np.int64).T.copy()
    return code, constants, pattern, expression.numel(), graph.sz_w() + 1


@kernel
def execute(code: Any, constants: Array, registers: Array, inputs: Array, outputs: Array) -> None:
    for k in range(len(code)):
        operation, target = code[k, 0], code[k, 1]
        if operation == CONST:
            registers[target] = constants[k]
        elif operation == INPUT:
            registers[target] = inputs[code[k, 3]]
        elif operation == OUTPUT:
            outputs[target] = registers[code[k, 2]]
        else:
            a, b = registers[code[k, 2]], registers[code[k, 3]]
            if operation <= DIV:
                registers[target] = (
                    a * b
                    if operation == MUL
                    else a + b
                    if operation == ADD
                    else a - b
                    if operation == SUB
                    else a / b
                )
            else:
                registers[target] = _function(operation, a, b)


@kernel
def _function(operation: int, a: float, b: float) -> float:
    # fmt: off
    return (
        -a if operation == NEG else a * a if operation == SQ else 2.0 * a if operation == TWICE else
        1.0 / a if operation == INV else math.sqrt(a) if operation == SQRT else
        math.exp(a) if operation == EXP else math.log(a) if operation == LOG else
        math.pow(a, b) if operation <= CONSTPOW else a if operation == ASSIGN else
        math.sin(a) if operation == SIN else math.cos(a) if operation == COS else
        math.tan(a) if operation == TAN else math.asin(a) if operation == ASIN else
        math.acos(a) if operation == ACOS else math.atan(a) if operation == ATAN else
        math.atan2(a, b) if operation == ATAN2 else math.sinh(a) if operation == SINH else
        math.cosh(a) if operation == COSH else math.tanh(a) if operation == TANH else
        math.asinh(a) if operation == ASINH else math.acosh(a) if operation == ACOSH else
        math.atanh(a) if operation == ATANH else math.erf(a) if operation == ERF else
        math.log1p(a) if operation == LOG1P else math.expm1(a) if operation == EXPM1 else
        math.hypot(a, b) if operation == HYPOT else abs(a) if operation == FABS else
        np.sign(a) if operation == SIGN else math.copysign(a, b) if operation == COPYSIGN else
        np.minimum(a, b) if operation == FMIN else np.maximum(a, b) if operation == FMAX else
        np.floor(a) if operation == FLOOR else np.ceil(a) if operation == CEIL else
        np.fmod(a, b) if operation == FMOD else 1.0 * (a < b) if operation == LT else
        1.0 * (a <= b) if operation == LE else 1.0 * (a == b) if operation == EQ else
        1.0 * (a != b) if operation == NE else 1.0 * (a == 0.0) if operation == NOT else
        1.0 * (a != 0.0 and b != 0.0) if operation == AND else 1.0 * (a != 0.0 or b != 0.0) if operation == OR else
        b if a != 0.0 else 0.0
    )
    # fmt: on


@kernel
def evaluate(program: Program, points: Array, columns: int) -> tuple[Array, Array]:
    """The values at each row of `points`, and the first columns of the Jacobians."""
    code, constants, pattern, size, work = program
    values, jacobians = np.empty((len(points), size)), np.zeros((len(points), size, columns))
    registers, outputs = np.empty(work), np.empty(size + len(pattern))
    for k in range(len(points)):
        execute(code, constants, registers, points[k], outputs)
        for i in range(size):
            values[k, i] = outputs[i]
        for entry in range(len(pattern)):
            if pattern[entry, 1] < columns:
                jacobians[k, pattern[entry, 0], pattern[entry, 1]] = outputs[size + entry]
    return values, jacobians
