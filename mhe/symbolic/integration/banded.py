"""Banded LU with partial pivoting, for kernels. LAPACK's cannot be reached from one that is kept on disk.

With half-bandwidth b, entry (r, c) is stored at M[r, c - r + b], in 3b + 1 columns that leave room for fill.
"""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import vector_kernel
from arrival_mhe.symbolic.records import Indices


class Order(NamedTuple):
    """The position of each equation and of each unknown in the band."""

    equations: Indices
    unknowns: Indices
    half_bandwidth: int


def narrow_order(rows: Indices, columns: Indices, size: int) -> Order:
    """An order that keeps these entries near the diagonal."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import maximum_bipartite_matching, reverse_cuthill_mckee

    pattern = csr_matrix((np.ones(len(rows)), (rows, columns)), (size, size))
    partners = np.arange(size) if pattern.diagonal().all() else maximum_bipartite_matching(pattern, "column")
    if (partners < 0).any():
        raise np.linalg.LinAlgError("singular by its pattern")
    equations = np.argsort(reverse_cuthill_mckee(pattern[:, partners])).astype(np.int64)
    unknowns = equations[np.argsort(partners)]
    return Order(equations, unknowns, int(np.abs(equations[rows] - unknowns[columns]).max()))


@vector_kernel
def factorise(M: Array, pivots: Indices) -> None:
    """In place. Row k is swapped with row k + pivots[k]. A singular matrix leaves entries that are not finite."""
    n = len(M)
    b = M.shape[1] // 3
    for k in range(n):
        below = min(b, n - 1 - k)
        width = min(2 * b, n - 1 - k)
        best = 0
        for i in range(1, below + 1):
            if abs(M[k + i, b - i]) > abs(M[k + best, b - best]):
                best = i
        pivots[k] = best
        if best:
            for j in range(width + 1):
                M[k, b + j], M[k + best, b - best + j] = M[k + best, b - best + j], M[k, b + j]
        while width and M[k, b + width] == 0.0:
            width -= 1
        for i in range(1, below + 1):
            if M[k + i, b - i] != 0.0:
                factor = M[k + i, b - i] / M[k, b]
                M[k + i, b - i] = factor
                for j in range(1, width + 1):  # unsigned indices spare the test for negative ones
                    M[k + i, np.uint64(b - i + j)] -= factor * M[k, np.uint64(b + j)]


@vector_kernel
def solve(M: Array, pivots: Indices, X: Array) -> None:
    """X ← M⁻¹X, after `factorise`."""
    n, count = X.shape
    b = M.shape[1] // 3
    for k in range(n):
        if pivots[k]:
            for c in range(count):
                X[k, c], X[k + pivots[k], c] = X[k + pivots[k], c], X[k, c]
        for i in range(1, min(b, n - 1 - k) + 1):
            factor = M[k + i, b - i]
            if factor != 0.0:
                for c in range(count):
                    X[k + i, c] -= factor * X[k, c]
    for k in range(n - 1, -1, -1):
        for j in range(1, min(2 * b, n - 1 - k) + 1):
            factor = M[k, b + j]
            if factor != 0.0:
                for c in range(count):
                    X[k, c] -= factor * X[k + j, c]
        for c in range(count):
            X[k, c] /= M[k, b]


@vector_kernel
def solve_vector(M: Array, pivots: Indices, x: Array) -> None:
    """x ← M⁻¹x. For one column this is several times as fast as `solve`."""
    n = len(x)
    b = M.shape[1] // 3
    for k in range(n):
        value = x[k + pivots[k]]
        x[k + pivots[k]] = x[k]
        x[k] = value
        for i in range(1, min(b, n - 1 - k) + 1):
            x[np.uint64(k + i)] -= M[np.uint64(k + i), np.uint64(b - i)] * value
    for k in range(n - 1, -1, -1):
        value = x[k]
        for j in range(1, min(2 * b, n - 1 - k) + 1):
            value -= M[k, np.uint64(b + j)] * x[np.uint64(k + j)]
        x[k] = value / M[k, b]
