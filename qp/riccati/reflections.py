"""Vector operations and Householder reflections, the arithmetic of the sweep."""

import math

from arrival_mhe.qp.compiled import kernel
from arrival_mhe.qp.problem import Array

# A stored reflection I - β v vᵀ is v followed by these, counted from the end.
BETA, PIVOT = -2, -1
REFLECTION_EXTRAS = 2


@kernel
def fill(x: Array, value: float) -> None:
    for i in range(len(x)):
        x[i] = value


@kernel
def copy(x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = x[i]


@kernel
def dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@kernel
def add_scaled(out: Array, factor: float, x: Array) -> None:
    """out += factor·x"""
    for i in range(len(out)):
        out[i] += factor * x[i]


@kernel
def add_combination(out: Array, weights: Array, rows: Array) -> None:
    """out += rowsᵀ weights. Most weights are exact zeros, and skipping them is all the sparsity we use."""
    for j in range(len(rows)):
        if weights[j] != 0.0:
            add_scaled(out, weights[j], rows[j])


@kernel
def reflect(U: Array, reflection: Array, scratch: Array, negligible: float) -> float:
    """Given f in `reflection`, replace U by H U, where H f = σ e_p; store H in place of f; return σ.

    The pivot p is f's largest entry, which keeps rows of very different size accurate.
    If |f| is negligible, H = I and σ = 0.
    """
    v = reflection[: len(U)]
    pivot, largest, squares = 0, 0.0, 0.0
    for j in range(len(v)):
        squares += v[j] * v[j]
        if abs(v[j]) > largest:
            pivot, largest = j, abs(v[j])
    norm = math.sqrt(squares)
    reflection[BETA], reflection[PIVOT] = 0.0, pivot
    if norm <= negligible or norm < 1e-150:
        return 0.0
    sigma = -math.copysign(norm, v[pivot])
    v[pivot] -= sigma
    beta = reflection[BETA] = 1.0 / (norm * (norm + largest))
    combined = scratch[: U.shape[1]]
    fill(combined, 0.0)
    add_combination(combined, v, U)
    for j in range(len(v)):
        if v[j] != 0.0:
            add_scaled(U[j], -beta * v[j], combined)
    return sigma


@kernel
def reflect_vector(xi: Array, reflection: Array) -> None:
    """ξ ← H ξ"""
    add_scaled(xi, -reflection[BETA] * dot(xi, reflection), reflection)
