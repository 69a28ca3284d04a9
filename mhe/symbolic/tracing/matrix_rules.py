"""Linear algebra on symbols."""

import itertools
from functools import cache

import numpy as np
import scipy.linalg

from arrival_mhe.symbolic.tracing.elementwise import choose, with_slope_at_origin
from arrival_mhe.symbolic.tracing.symbols import (
    FUNCTIONS,
    Rule,
    SymbolArray,
    Value,
    adopted,
    each,
    has_symbols,
    implements,
    numbers,
    objects,
)

_MOST_MINORS = 8  # rows up to which a determinant is expanded; it has 2ⁿ minors


@implements(np.linalg.norm, scipy.linalg.norm)
def _norm(x: Value, ord: Value = None, axis: Value = None, keepdims: bool = False) -> Value:
    array = np.atleast_1d(objects(x)).view(SymbolArray)
    axes = tuple(range(array.ndim)) if axis is None else tuple(np.atleast_1d(axis))
    if ord in (None, "fro") or (ord == 2 and len(axes) == 1):
        lengths = np.sqrt((array * array).sum(axes, keepdims=keepdims))
        count = array.size // np.size(lengths)
        return each(with_slope_at_origin, lengths, array.sum(axes, keepdims=keepdims), count)
    sizes = abs(array)
    if len(axes) == 2 and ord in (1, np.inf):
        return sizes.sum(axes[0] if ord == 1 else axes[1], keepdims=True).max(axes, keepdims=keepdims)
    if len(axes) != 1:
        raise TypeError(f"a matrix's norm of order {ord} is not supported; those of 'fro', 1 and inf are")
    if ord == np.inf:
        return sizes.max(axes, keepdims=keepdims)
    if ord == -np.inf:
        return sizes.min(axes, keepdims=keepdims)
    if ord == 0:
        return (array != 0).sum(axes, keepdims=keepdims)
    return (sizes**ord).sum(axes, keepdims=keepdims) ** (1 / ord)


def _square(a: Value) -> Value:
    matrix = objects(a)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"one square matrix is needed; got the shape {matrix.shape}")
    return matrix


def _triangular(matrix: Value) -> tuple[list[Value], Value]:
    """The rows after Gaussian elimination, and the sign of their permutation.

    The pivot is the column's largest entry, wherever the function is evaluated.
    """
    rows, sign = list(matrix.view(SymbolArray).copy()), 1.0
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swap = abs(rows[i][k]) > abs(rows[k][k]) if _may_be_nonzero(rows[i][k]) else False
            rows[k], rows[i] = each(choose, swap, rows[i], rows[k]), each(choose, swap, rows[k], rows[i])
            sign = choose(swap, -sign, sign)
        for row in rows[k + 1 :]:
            row[k + 1 :] -= np.divide(row[k], rows[k][k]) * rows[k][k + 1 :]
            row[k] = 0.0
    return rows, sign


def _may_be_nonzero(entry: Value) -> bool:
    return not isinstance(entry, float | int) or entry != 0


@implements(np.linalg.solve)
def _solve(a: Value, b: Value) -> Value:
    matrix, sides = _square(a), objects(b)
    size = len(matrix)
    if sides.ndim not in (1, 2) or len(sides) != size:
        raise ValueError(f"the right side must have {size} rows; got the shape {sides.shape}")
    rows, _ = _triangular(np.column_stack([matrix, sides]))
    solution = np.empty_like(sides.reshape(size, -1))
    for k in reversed(range(size)):
        known = sum(rows[k][j] * adopted(solution[j]) for j in range(k + 1, size))
        solution[k] = (rows[k][size:] - known) / rows[k][k]
    return solution.reshape(sides.shape)


@implements(scipy.linalg.solve)
def _solve_in_scipy(a: Value, b: Value, *, assume_a: object = None, check_finite: bool = True) -> Value:
    """The options only choose SciPy's algorithm."""
    return _solve(a, b)


def _with_constant_matrix(solve: Rule) -> Rule:
    """A solution is linear in the right side, so the library can give its matrix."""

    def rule(a: Value, b: Value, *args: Value, **options: Value) -> Value:
        if has_symbols(a):
            raise TypeError(f"{solve.__name__} needs a constant matrix; write np.linalg.solve")
        return solve(numbers(a), np.eye(len(b)), *args, **options) @ adopted(objects(b))

    return rule


for _solver in scipy.linalg.solve_triangular, scipy.linalg.cho_solve, scipy.linalg.lu_solve:
    FUNCTIONS[_solver] = _with_constant_matrix(_solver)


@implements(np.linalg.inv, scipy.linalg.inv)
def _inv(a: Value) -> Value:
    return _solve(a, np.eye(len(a)))


@implements(np.linalg.det, scipy.linalg.det)
def _det(a: Value) -> Value:
    """By minors, which need no division and so have a slope at a singular matrix too."""
    matrix = _square(a)
    if len(matrix) > _MOST_MINORS:
        rows, sign = _triangular(matrix)
        return sign * np.prod([row[k] for k, row in enumerate(rows)])

    @cache
    def minor(columns: tuple[int, ...]) -> Value:
        if not columns:
            return 1.0
        row = matrix[-len(columns)]
        return sum((-1) ** k * row[j] * minor(columns[:k] + columns[k + 1 :]) for k, j in enumerate(columns))

    return minor(tuple(range(len(matrix))))


@implements(np.linalg.cholesky)
def _cholesky(a: Value) -> Value:
    matrix = _square(a)
    L = np.full(matrix.shape, 0.0, object)
    for j, i in itertools.combinations_with_replacement(range(len(L)), 2):
        rest = matrix[i, j] - sum(L[i, :j] * L[j, :j])
        L[i, j] = np.sqrt(rest) if i == j else rest / L[j, j]
    return L
