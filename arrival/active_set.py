"""The active-set update, after Chu, Keshavarz, Gorinevsky and Boyd (2012)."""

import math
from dataclasses import dataclass

import numpy as np

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, dot, move
from arrival_mhe.filters.kalman import advance, joint, measure


@dataclass(frozen=True)
class ActiveSet:
    """Eliminates the departing stage with its active inequalities as equalities, and the others dropped.

    It equals the full-information estimator as long as later data would not change that active set.
    A wrong guess is never undone, and the covariance may become singular.
    """

    def update(self, prior: Prior, window: Window) -> Prior:
        return Prior.from_root(*_eliminate(prior.mean, prior.root, *window[:12]))


@kernel
def applies(h: Array, y: Array) -> bool:
    """Whether a row of E involves no channel that was not measured."""
    missing = False
    for channel in range(len(y)):
        missing |= np.isnan(y[channel]) and h[len(h) - len(y) + channel] != 0.0
    return not missing


@kernel
def term_size(h: Array, U: Array) -> float:
    """Σ |h[i]| σ[i]: what the spread of hᵀz would be if nothing cancelled."""
    size = 0.0
    for i in range(len(h)):
        if h[i] != 0.0:
            variance = 0.0
            for j in range(len(U)):
                variance += U[j, i] * U[j, i]
            size += abs(h[i]) * math.sqrt(variance)
    return size


@kernel
def _eliminate(
    mean: Array, root: Array, A: Array, G: Array, Q_root: Array, b: Array, C: Array, R_root: Array, y: Array,
    E: Array, lower: Array, upper: Array, solved: Array, multipliers: Array,
) -> tuple[Array, Array]:  # fmt: skip
    z, U = joint(mean, root, Q_root[0], R_root[0])
    measure(z, U, C[0], y[0])
    before, nx, nw = U.copy(), len(mean), G.shape[2]
    for r in range(E.shape[1]):
        h, undecided = E[0, r], False
        for j in range(nw if len(y) == 1 else 0):
            undecided |= h[nx + j] != 0.0  # a window of one stage has not solved for w
        if undecided or not applies(h, y[0]):
            continue
        value, size = dot(h, solved[0]), term_size(h, before)
        slack = min(value - lower[0, r], upper[0, r] - value)
        if slack <= 1e-9 * min(size, 1.0) or abs(multipliers[0, r]) * size * size > slack:
            row, sigma = concentrate(U, h)
            if abs(sigma) > 1e-11 * size:  # else it follows from the rows before it
                move(z, U, row, (value - dot(h, z)) / sigma, 0.0)
    # What rounding leaves of a variable that is now known would later pass for real uncertainty.
    for i in range(len(z)):
        left = was = 0.0
        for j in range(len(U)):
            left, was = left + abs(U[j, i]), was + abs(before[j, i])
        if left <= 1e-14 * was:
            for j in range(len(U)):
                U[j, i] = 0.0
    return advance(z, U, A[0], G[0], b[0])
