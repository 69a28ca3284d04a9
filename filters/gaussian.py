"""Gaussian algebra on a mean and a square root U, with covariance UᵀU.

Each row of U is one independent source of uncertainty. Rotating two rows leaves UᵀU as it is, and so `concentrate`
can gather all that is uncertain about a quantity hᵀz in one row. To learn about hᵀz is then to `move` along that row
and shrink it. So a covariance may be singular, huge or tiny, and never turns indefinite.
"""

import math
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, lean_kernel, vector_kernel
from arrival_mhe.qp.problem import dot


class Gaussian(NamedTuple):
    mean: Array
    root: Array  # the covariance is rootᵀ root


@lean_kernel
def add_multiple(target: Array, factor: float, source: Array) -> None:
    """target += factor · source, without the temporary array."""
    for i in range(len(source)):
        target[i] += factor * source[i]


@lean_kernel
def spread(U: Array, h: Array) -> float:
    """The standard deviation of hᵀz."""
    variance = 0.0
    for j in range(len(U)):
        loading = 0.0
        for i in range(len(h)):
            loading += U[j, i] * h[i]
        variance += loading * loading
    return math.sqrt(variance)


@vector_kernel
def rotate(U: Array, keep: int, other: int, a: float, b: float) -> float:
    """Rotate two rows so that a quantity with loadings (a, b) gets (r, 0). Return r."""
    r = math.sqrt(a * a + b * b)
    if r > 0.0:
        cos, sin = a / r, b / r
        for i in range(U.shape[1]):
            first, second = U[keep, i], U[other, i]
            U[keep, i] = cos * first + sin * second
            U[other, i] = cos * second - sin * first
    return r


@lean_kernel
def concentrate(U: Array, h: Array) -> tuple[int, float]:
    """Rotate U until one row alone bears on hᵀz. Return that row and its loading σ = ±√(hᵀPh)."""
    row = 0
    sigma = 0.0
    for j in range(len(U)):
        loading = 0.0
        for i in range(len(h)):
            loading += U[j, i] * h[i]
        if loading == 0.0:
            continue
        if sigma == 0.0:
            row = j
            sigma = loading
        else:
            sigma = rotate(U, row, j, sigma, loading)
    return row, sigma


@lean_kernel
def move(mean: Array, U: Array, row: int, distance: float, factor: float) -> None:
    """Shift the mean by `distance` times a row of U, then scale that row by `factor`."""
    for i in range(len(mean)):
        mean[i] += distance * U[row, i]
        U[row, i] *= factor


@lean_kernel
def observe(mean: Array, U: Array, h: Array, value: float, variance: float) -> float:
    """Condition, in place, on hᵀz = value seen with this variance. Return the log-likelihood plus ½ ln 2π."""
    row, sigma = concentrate(U, h)
    innovation = value - dot(h, mean)
    S = sigma * sigma + variance
    if S == 0.0:
        return 0.0
    move(mean, U, row, sigma * innovation / S, math.sqrt(variance / S))
    return -0.5 * (innovation * innovation / S + math.log(S))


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


def marginal(z: Array, U: Array, size: int) -> Gaussian:
    """The belief about the first entries of z."""
    return Gaussian(z[:size].copy(), square_root(U[:, :size].copy()))
