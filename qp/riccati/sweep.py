"""Solve the window with chosen rows of E held at targets, in time linear in its length.

The forward sweep is a square-root Kalman filter on z = μ + Uᵀξ, ξ ~ (0, I). A measurement is an exact
observation of C x + v. A held row is an observation of E z with a given variance: 0 for an active
constraint, the barrier's for an interior point, infinite to ignore the row. Each step changes the
coordinates ξ by a reflection. The backward sweep undoes the reflections, which gives the optimum,
and carries the adjoint along, which gives the multipliers. No covariance is formed or inverted.
"""

import math

import numpy as np

from arrival_mhe.qp.compiled import kernel
from arrival_mhe.qp.problem import Array, StagedQP, at
from arrival_mhe.qp.riccati.reflections import (
    BETA,
    PIVOT,
    add_combination,
    add_scaled,
    copy,
    dot,
    fill,
    reflect,
    reflect_vector,
)
from arrival_mhe.qp.riccati.workspace import Workspace

# A stored observation is its Kalman gain followed by these, counted from the end.
SHRINK, SHIFT, WEIGHT = -3, -2, -1

# An exact row whose spread is below this share of its terms' is implied by the rows before it.
_DEPENDENT = 1e-12
# The multiplier of an implied row that is violated: large enough to expel the row that it contradicts.
_CONTRADICTION = 1e20


@kernel
def forward(qp: StagedQP, work: Workspace, first: int) -> None:
    """Filter from stage `first` on. What is stored for earlier stages must still be valid."""
    T, ny = qp.y.shape
    nx = len(qp.mean)
    if first == 0:
        copy(qp.mean, work.means[0])
        for i in range(nx):
            copy(qp.root[i], work.roots[0, i])
    for k in range(first, T):
        _open_stage(qp, work, k)
        E = at(qp.E, k)
        for i in range(ny):
            if not np.isnan(qp.y[k, i]):
                _sensor_row(at(qp.C, k), i, work.row)
                _observe(work, k, i, work.row, qp.y[k, i], 0.0, 0.0)
        for row in range(len(E)):
            if work.variance[k, row] < np.inf:
                _hold(work, k, ny, row, E[row])
        if k < T - 1:
            if k == first or len(qp.A) > 1 or len(qp.G) > 1:
                _transpose_dynamics(at(qp.A, k), at(qp.G, k), work.F)
            _predict(work, k, at(qp.b, k))


@kernel
def _open_stage(qp: StagedQP, work: Workspace, k: int) -> None:
    """μ = (x̄, 0, 0) and U = blkdiag(root, Q_root, R_root)."""
    nx, nw = qp.G.shape[1:]
    U, Q_root, R_root, peak = work.U, at(qp.Q_root, k), at(qp.R_root, k), work.peaks[k]
    fill(work.mu, 0.0)
    copy(work.means[k], work.mu)
    for i in range(len(U)):
        fill(U[i], 0.0)
        peak[i] = work.peaks[k - 1, i] if k else 0.0
    _place(work.roots[k], U, peak, 0)
    _place(Q_root, U, peak, nx)
    _place(R_root, U, peak, nx + nw)


@kernel
def _place(block: Array, U: Array, peak: Array, corner: int) -> None:
    """Copy a diagonal block into U, and keep each variable's largest spread: it bounds the rounding."""
    block_peak = peak[corner:]
    for i in range(len(block)):
        source, target = block[i], U[corner + i, corner:]
        for j in range(len(source)):
            target[j] = source[j]
            block_peak[j] = max(block_peak[j], abs(source[j]))


@kernel
def _sensor_row(C: Array, i: int, h: Array) -> None:
    """h with hᵀz = (C x + v)[i]."""
    fill(h, 0.0)
    copy(C[i], h)
    h[len(h) - len(C) + i] = 1.0


@kernel
def _hold(work: Workspace, k: int, ny: int, row: int, h: Array) -> None:
    """Observe a row of E. Rows that repeat or contradict earlier ones are what degeneracy looks like here."""
    negligible = 0.0
    if work.variance[k, row] == 0.0:
        for j in range(len(h)):
            negligible += _DEPENDENT * abs(h[j]) * work.peaks[k, j]
    miss = _observe(work, k, ny + row, h, work.target[k, row], work.variance[k, row], negligible)
    implied = work.variance[k, row] == 0.0 and work.observed[k, ny + row, BETA] == 0.0
    if implied and -work.side[k, row] * miss > work.tolerance[row]:
        work.gains[k, ny + row, WEIGHT] = _CONTRADICTION / miss


@kernel
def _observe(
    work: Workspace, k: int, slot: int, h: Array, value: float, variance: float, negligible: float
) -> float:
    """Condition on hᵀz = value with this variance; return the innovation ν.

    After the reflection only row p of U bears on hᵀz, with spread σ. With s = σ² + variance,
    the gain is σ U[p]/s and that row shrinks by √(variance/s).
    """
    U, reflection, gain = work.U, work.observed[k, slot], work.gains[k, slot]
    fill(reflection, 0.0)
    innovation = value
    for i in range(len(h)):
        if h[i] != 0.0:
            innovation -= h[i] * work.mu[i]
            for j in range(len(U)):
                reflection[j] += h[i] * U[j, i]
    sigma = reflect(U, reflection, work.scratch, negligible)
    s = sigma * sigma + variance
    inverse = 1.0 / s if s > 0.0 else 0.0
    shrink = math.sqrt(variance * inverse) if sigma != 0.0 else 1.0
    informed = U[int(reflection[PIVOT])]
    for i in range(len(informed)):
        gain[i] = sigma * inverse * informed[i]
        work.mu[i] += gain[i] * innovation
        informed[i] *= shrink
    gain[SHRINK], gain[SHIFT], gain[WEIGHT] = shrink, sigma * inverse * innovation, inverse * innovation
    return innovation


@kernel
def _transpose_dynamics(A: Array, G: Array, F: Array) -> None:
    """F = [A G]ᵀ"""
    for i in range(len(A)):
        for j in range(len(A)):
            F[j, i] = A[i, j]
        for j in range(G.shape[1]):
            F[len(A) + j, i] = G[i, j]


@kernel
def _predict(work: Workspace, k: int, b: Array) -> None:
    """The next stage's mean Fᵀμ + b, and its root: the triangle in the QR factorisation of U F."""
    M, nx = work.M, len(b)
    copy(b, work.means[k + 1])
    add_combination(work.means[k + 1], work.mu, work.F)
    for j in range(len(M)):
        fill(M[j], 0.0)
        add_combination(M[j], work.U[j], work.F)
    for i in range(nx):
        rest, reflection = M[i:], work.predicted[k, i]
        for j in range(len(rest)):
            reflection[j] = rest[j, i]
        sigma = reflect(rest, reflection, work.scratch, 0.0)
        pivot = int(reflection[PIVOT])
        copy(rest[pivot], work.roots[k + 1, i])
        copy(rest[0], rest[pivot])
        work.roots[k + 1, i, i] = sigma
        for j in range(len(rest)):
            rest[j, i] = 0.0


@kernel
def backward(qp: StagedQP, work: Workspace, z: Array, duals: Array, multipliers: Array) -> None:
    """Write the optimum and the multipliers. r is the adjoint: z = μ + UᵀU r at every point of a stage."""
    T, ny = qp.y.shape
    nx, nw = qp.G.shape[1:]
    xi, r = work.xi, work.mu
    fill(xi, 0.0)
    for k in range(T - 1, -1, -1):
        fill(r, 0.0)
        if k < T - 1:
            _undo_prediction(work.predicted[k], xi)
            add_combination(r[:nx], duals[k + 1], at(qp.A, k))
            add_combination(r[nx : nx + nw], duals[k + 1], at(qp.G, k))
        E = at(qp.E, k)
        for row in range(len(E) - 1, -1, -1):
            held = work.variance[k, row] < np.inf
            multipliers[k, row] = -_undo_observation(work, k, ny + row, E[row]) if held else 0.0
        for i in range(ny - 1, -1, -1):
            duals[k, nx + i] = 0.0
            if not np.isnan(qp.y[k, i]):
                _sensor_row(at(qp.C, k), i, work.row)
                duals[k, nx + i] = _undo_observation(work, k, i, work.row)
        copy(r[:nx], duals[k])
        fill(z[k], 0.0)
        copy(work.means[k], z[k])
        add_combination(z[k, :nx], xi, work.roots[k])
        add_combination(z[k, nx : nx + nw], xi[nx:], at(qp.Q_root, k))
        add_combination(z[k, nx + nw :], xi[nx + nw :], at(qp.R_root, k))


@kernel
def _undo_prediction(reflections: Array, xi: Array) -> None:
    """Directions that the next state does not see stay at their mean, zero."""
    fill(xi[len(reflections) :], 0.0)
    for i in range(len(reflections) - 1, -1, -1):
        rest, pivot = xi[i:], int(reflections[i, PIVOT])
        rest[0], rest[pivot] = rest[pivot], rest[0]
        reflect_vector(rest, reflections[i])


@kernel
def _undo_observation(work: Workspace, k: int, slot: int, h: Array) -> float:
    """Return the observation's dual u = ν/s - gainᵀr, and step ξ and r back over it."""
    reflection, gain, xi, r = work.observed[k, slot], work.gains[k, slot], work.xi, work.mu
    pivot = int(reflection[PIVOT])
    xi[pivot] = gain[SHRINK] * xi[pivot] + gain[SHIFT]
    reflect_vector(xi, reflection)
    dual = gain[WEIGHT] - dot(r, gain)
    add_scaled(r, dual, h)
    return dual  # type: ignore[no-any-return]
