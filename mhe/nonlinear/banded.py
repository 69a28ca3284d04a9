"""Banded LU with partial pivoting, for kernels. LAPACK's cannot be reached from one that is kept on disk.

With half-bandwidth b, entry (r, c) is stored at M[r, c - r + b], in 3b + 1 columns that leave room for fill.
"""

from typing import Any

import numpy as np

from arrival_mhe.filters.compiled import Array, vector_kernel


def narrow_order(rows: Any, columns: Any, size: int) -> tuple[Any, Any, int]:
    """Positions for the equations and the unknowns that keep these entries near the diagonal, and b."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import maximum_bipartite_matching, reverse_cuthill_mckee

    pattern = csr_matrix((np.ones(len(rows)), (rows, columns)), (size, size))
    partners = np.arange(size) if pattern.diagonal().all() else maximum_bipartite_matching(pattern, "column")
    if (partners < 0).any():
        raise np.linalg.LinAlgError("singular by its pattern")
    equations = np.argsort(reverse_cuthill_mckee(pattern[:, partners]))
    unknowns = equations[np.argsort(partners)]
    return equations, unknowns, int(np.abs(equations[rows] - unknowns[columns]).max())


@vector_kernel
def factorise(M: Array, pivots: Any) -> None:
    """In place. A singular matrix leaves entries that are not finite."""
    n, b = len(M), M.shape[1] // 3
    for k in range(n):
        below, best = min(b, n - 1 - k), 0
        for i in range(1, below + 1):
            if abs(M[k + i, b - i]) > abs(M[k + best, b - best]):
                best = i
        pivots[k], width = best, min(2 * b, n - 1 - k)
        for j in range(width + 1 if best else 0):
            M[k, b + j], M[k + best, b - best + j] = M[k + best, b - best + j], M[k, b + j]
        while width and M[k, b + width] == 0.0:
            width -= 1
        for i in range(1, below + 1):
            if M[k + i, b - i] != 0.0:
                factor = M[k + i, b - i] = M[k + i, b - i] / M[k, b]
                for j in range(1, width + 1):  # unsigned indices spare the test for negative ones
                    M[k + i, np.uint64(b - i + j)] -= factor * M[k, np.uint64(b + j)]


@vector_kernel
def solve(M: Array, pivots: Any, X: Array) -> None:
    """X ← M⁻¹X, after `factorise`."""
    n, b, count = len(M), M.shape[1] // 3, X.shape[1]
    for k in range(n):
        for c in range(count if pivots[k] else 0):
            X[k, c], X[k + pivots[k], c] = X[k + pivots[k], c], X[k, c]
        for i in range(1, min(b, n - 1 - k) + 1):
            factor = M[k + i, b - i]
            for c in range(count if factor != 0.0 else 0):
                X[k + i, c] -= factor * X[k, c]
    for k in range(n - 1, -1, -1):
        for j in range(1, min(2 * b, n - 1 - k) + 1):
            factor = M[k, b + j]
            for c in range(count if factor != 0.0 else 0):
                X[k, c] -= factor * X[k + j, c]
        for c in range(count):
            X[k, c] /= M[k, b]
