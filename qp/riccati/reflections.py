"""Householder reflections, the arithmetic of the sweep."""

import math

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper
from arrival_mhe.qp.riccati.lanes import LANES, add_scaled, inner, load, store, zeros

# The numbers kept beside each reflection I - β v vᵀ. The last three belong to an observation.
BETA, PIVOT, SHRINK, SHIFT, WEIGHT = range(5)
NOTES = 5


@lean_helper
def reflect(M: Array, column: int, v: Array, notes: Array, live: Array, negligible: float) -> float:
    """With f = M[:, column], find H such that H f = σ e_p, apply it to the later columns and return σ.

    The pivot p is f's largest entry, which keeps rows of very different size accurate. Rows with
    f = 0 are skipped, which is all the sparsity we use. If |f| is negligible, H = I and σ = 0.
    """
    store(v, len(v) - LANES, zeros())
    pivot, count, largest, squares = 0, 0, 0.0, 0.0
    for j in range(len(M)):
        f = v[j] = M[j, column]
        squares += f * f
        pivot = j if abs(f) > largest else pivot
        largest = abs(f) if abs(f) > largest else largest
        live[count] = j
        count += f != 0.0
    norm = math.sqrt(squares)
    notes[BETA], notes[PIVOT] = 0.0, pivot
    if norm <= negligible or norm < 1e-150:
        return 0.0
    sigma = -math.copysign(norm, v[pivot])
    v[pivot] -= sigma
    beta = notes[BETA] = 1.0 / (squares + norm * largest)
    for c in range((column + 1) & -LANES, M.shape[1], 2 * LANES):  # in pairs, as in `combine`
        d, left, right = min(c + LANES, M.shape[1] - LANES), zeros(), zeros()
        for i in range(count):
            f, row = v[live[i]], M[live[i]]
            left, right = left + f * load(row, c), right + f * load(row, d)
        left, right = -beta * left, -beta * right
        for i in range(count):
            f, row = v[live[i]], M[live[i]]
            first, second = load(row, c) + f * left, load(row, d) + f * right
            store(row, c, first)
            store(row, d, second)
    return sigma


@lean_helper
def reflect_vector(xi: Array, v: Array, notes: Array) -> None:
    """ξ ← H ξ"""
    add_scaled(xi, -notes[BETA] * inner(xi, v), v)
