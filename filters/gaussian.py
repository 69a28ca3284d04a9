"""Gaussian algebra on a mean and a square root U, with covariance UᵀU.

Only rotations touch U, so a covariance may be singular, huge or tiny, and never turns indefinite.
"""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, vector_kernel


@vector_kernel
def rotate(U: Array, keep: int, other: int, a: float, b: float) -> float:
    """Rotate two rows so that a quantity with loadings (a, b) gets (r, 0). Return r."""
    r = math.sqrt(a * a + b * b)
    if r > 0.0:
        cos, sin = a / r, b / r
        for i in range(U.shape[1]):
            first, second = U[keep, i], U[other, i]
            U[keep, i], U[other, i] = cos * first + sin * second, cos * second - sin * first
    return r


@kernel
def concentrate(U: Array, h: Array) -> tuple[int, float]:
    """Rotate U until one row alone bears on hᵀz. Return that row and its loading ±√(hᵀPh)."""
    row, sigma = 0, 0.0
    for j in range(len(U)):
        loading = 0.0
        for i in range(len(h)):
            loading += U[j, i] * h[i]
        if loading != 0.0:
            row, sigma = (j, loading) if sigma == 0.0 else (row, rotate(U, row, j, sigma, loading))
    return row, sigma


@kernel
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def spread(U: Array, h: Array) -> float:
    """The standard deviation of hᵀz."""
    variance = 0.0
    for j in range(len(U)):
        variance += dot(h, U[j]) ** 2
    return math.sqrt(variance)


@kernel
def move(mean: Array, U: Array, row: int, distance: float, factor: float) -> None:
    """Shift the mean by `distance` times a row of U, then scale that row."""
    for i in range(len(mean)):
        mean[i] += distance * U[row, i]
        U[row, i] *= factor


@kernel
def observe(mean: Array, U: Array, h: Array, value: float, variance: float) -> float:
    """Condition, in place, on hᵀz = value seen with this variance. Return the log-likelihood less ½ ln 2π."""
    row, sigma = concentrate(U, h)
    s, innovation = sigma * sigma + variance, value - dot(h, mean)
    if s == 0.0:
        return 0.0
    move(mean, U, row, sigma * innovation / s, math.sqrt(variance / s))
    return -0.5 * (innovation * innovation / s + math.log(s))


@kernel
def square_root(rows: Array) -> Array:
    """A triangular U with UᵀU = rowsᵀrows. It overwrites `rows`."""
    count, n = rows.shape
    U = np.zeros((n, n))
    for i in range(min(n, count)):
        for j in range(i + 1, count):
            if rows[j, i] != 0.0:
                rotate(rows, i, j, rows[i, i], rows[j, i])
                rows[j, i] = 0.0
        for j in range(i, n):
            U[i, j] = rows[i, j]
    return U
