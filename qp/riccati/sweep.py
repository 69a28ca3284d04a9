"""Solve the window with chosen rows of E held at targets, in time linear in its length.

The forward sweep is a square-root Kalman filter in array form. A stage's variables are z = z̄ + Uᵀξ with
ξ ~ (0, I). Its outputs Wᵀz are the sensors C x + v, the rows E z and the next state A x + G w, so
their root is M = U W. Reflections of ξ reduce M column by column. A sensor is observed exactly. A held
row is observed with a given variance: 0 for an active constraint, the barrier's for an interior point,
infinite to ignore it. The last columns leave the next state's root. The backward sweep undoes the
reflections, which gives the optimum and the multipliers. No covariance is formed or inverted.
"""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper, lean_kernel, lean_vector_helper
from arrival_mhe.qp.problem import StagedQP, at
from arrival_mhe.qp.riccati.lanes import add_scaled, clear, combine, inner, scale
from arrival_mhe.qp.riccati.reflections import BETA, PIVOT, SHIFT, SHRINK, WEIGHT, reflect, reflect_vector
from arrival_mhe.qp.riccati.workspace import Workspace

MEAN, PEAK = -2, -1  # the rows of a belief that follow its root

# An exact row whose spread is below this share of its terms' is implied by the rows before it.
_DEPENDENT = 1e-12
# The multiplier of an implied row that is violated: large enough to expel the row that it contradicts.
_CONTRADICTION = 1e20


@lean_kernel
def forward(qp: StagedQP, work: Workspace, first: int) -> None:
    """Filter from stage `first` on. What is stored for earlier stages must still be valid."""
    T, ny = qp.y.shape
    varies = max(len(qp.A), len(qp.G), len(qp.C), len(qp.E), len(qp.Q_root), len(qp.R_root)) > 1
    if first == 0:
        _set_prior(qp, work.beliefs[0])
    for k in range(first, T):
        if k == first or varies:
            _load_model(qp, work, k)
        _open_stage(work, k)
        for column in range(ny + len(qp.softness)):
            row = column - ny
            value, variance = (
                (qp.y[k, column], 0.0) if row < 0 else (work.target[k, row], work.variance[k, row])
            )
            if variance < np.inf and not np.isnan(value):
                exact_row = row >= 0 and variance == 0.0
                miss = _observe(
                    work, k, column, value, variance, _negligible(qp, work, k, row) if exact_row else 0.0
                )
                implied = exact_row and work.notes[k, column, BETA] == 0.0
                if implied and -work.side[k, row] * miss > work.tolerance[row]:
                    work.notes[k, column, WEIGHT] = _CONTRADICTION / miss
            else:
                work.notes[k, column, PIVOT] = -1.0
        if k < T - 1:
            _predict(work, k, at(qp.b, k))


@lean_helper
def _set_prior(qp: StagedQP, belief: Array) -> None:
    for i in range(len(belief)):
        clear(belief[i])
    for j in range(len(qp.mean)):
        belief[MEAN, j] = qp.mean[j]
        for i in range(len(qp.mean)):
            belief[i, j] = qp.root[i, j]
            belief[PEAK, j] = max(belief[PEAK, j], abs(qp.root[i, j]))


@lean_helper
def _load_model(qp: StagedQP, work: Workspace, k: int) -> None:
    """W = [C 0 I; E; A G 0]ᵀ, and the noises' rows of U W."""
    nx, nw = qp.G.shape[1:]
    W, ny, nc = work.W, qp.y.shape[1], len(qp.softness)
    for j in range(len(W)):
        clear(W[j])
    _place_transposed(at(qp.C, k), W, 0, 0)
    _place_transposed(at(qp.E, k), W, 0, ny)
    _place_transposed(at(qp.A, k), W, 0, ny + nc)
    _place_transposed(at(qp.G, k), W, nx, ny + nc)
    for i in range(ny):
        W[nx + nw + i, i] = 1.0
    for i in range(nw + ny):
        root, corner = (at(qp.Q_root, k)[i], nx) if i < nw else (at(qp.R_root, k)[i - nw], nx + nw)
        clear(work.noise[i])
        for j in range(len(root)):
            if root[j] != 0.0:
                add_scaled(work.noise[i], root[j], W[corner + j])


@lean_helper
def _place_transposed(block: Array, W: Array, row: int, column: int) -> None:
    for i in range(len(block)):
        for j in range(block.shape[1]):
            W[row + j, column + i] = block[i, j]


@lean_helper
def _open_stage(work: Workspace, k: int) -> None:
    """μ = Wᵀ(x̄, 0, 0) and M = blkdiag(root, Q_root, R_root) W."""
    belief = work.beliefs[k]
    nx = len(belief) - 2
    combine(belief[MEAN], work.W[:nx], work.mu)
    for i in range(nx):
        start = i if k else 0  # only the prior's root need not be triangular
        combine(belief[i, start:], work.W[start:nx], work.M[i])
    for i in range(len(work.noise)):
        scale(work.noise[i], 1.0, work.M[nx + i])


@lean_helper
def _negligible(qp: StagedQP, work: Workspace, k: int, row: int) -> float:
    """The spread that rounding alone may leave in a row of E."""
    h, column, size = at(qp.E, k)[row], qp.y.shape[1] + row, 0.0
    for j in range(len(qp.mean)):
        size += abs(h[j]) * work.beliefs[k, PEAK, j]
    for i in range(len(work.noise)):
        size += abs(work.noise[i, column])
    return _DEPENDENT * size


@lean_helper
def _observe(work: Workspace, k: int, column: int, value: float, variance: float, negligible: float) -> float:
    """Condition on an output's value, seen with this variance; return the innovation ν.

    After the reflection only row p of M bears on the output, with spread σ. With s = σ² + variance,
    the gain is σ M[p]/s and that row shrinks by √(variance/s).
    """
    notes, gain = work.notes[k, column], work.gains[k, column]
    innovation = value - work.mu[column]
    sigma = reflect(work.M, column, work.reflections[k, column], notes, work.live, negligible)
    s = sigma * sigma + variance
    inverse = 1.0 / s if s > 0.0 else 0.0
    shrink = 1.0 if sigma == 0.0 else math.sqrt(variance * inverse) if variance else 0.0
    informed = work.M[int(notes[PIVOT])]
    scale(informed, sigma * inverse, gain)
    add_scaled(work.mu, innovation, gain)
    scale(informed, shrink, informed)
    notes[SHRINK], notes[SHIFT], notes[WEIGHT] = shrink, sigma * inverse * innovation, inverse * innovation
    return innovation  # type: ignore[no-any-return]


@lean_helper
def _predict(work: Workspace, k: int, b: Array) -> None:
    """The next belief. Each of its columns in M gives up its pivot row to a triangular root."""
    belief, nx, first = work.beliefs[k + 1], len(b), work.gains.shape[1]
    for i in range(nx + 1):
        clear(belief[i])
    scale(work.beliefs[k, PEAK], 1.0, belief[PEAK])
    for i in range(nx):
        belief[MEAN, i] = work.mu[first + i] + b[i]
        notes = work.notes[k, first + i]
        sigma = reflect(work.M, first + i, work.reflections[k, first + i], notes, work.live, 0.0)
        if sigma != 0.0:
            taken = work.M[int(notes[PIVOT])]
            belief[i, i] = sigma
            belief[PEAK, i] = max(belief[PEAK, i], abs(sigma))
            for j in range(i + 1, nx):
                belief[i, j] = taken[first + j]
                belief[PEAK, j] = max(belief[PEAK, j], abs(taken[first + j]))
            clear(taken)


@lean_kernel
def backward(qp: StagedQP, work: Workspace, z: Array, duals: Array, multipliers: Array) -> None:
    """Write the optimum and the multipliers.

    The outputs' duals are d = (η, -λ, p[k+1]). An observation's own is ν/s - gainᵀd, and p[k] is W d.
    """
    T, ny = qp.y.shape
    nx, nc, d = len(qp.mean), len(qp.softness), work.mu
    clear(work.xi)
    for k in range(T - 1, -1, -1):
        undo_stage(work, k, work.xi, 1.0)
        stage_variables(qp, work, k, work.xi, 1.0, z[k])
        clear(d)
        if k < T - 1:
            for i in range(nx):
                d[ny + nc + i] = duals[k + 1, i]
        for column in range(ny + nc - 1, -1, -1):
            if work.notes[k, column, PIVOT] >= 0.0:
                d[column] = work.notes[k, column, WEIGHT] - inner(d, work.gains[k, column])
        for i in range(ny):
            duals[k, nx + i] = d[i]
        for row in range(nc):
            multipliers[k, row] = 0.0 - d[ny + row]
        p = duals[k, :nx]
        for i in range(nx):
            p[i] = 0.0
        _add_product(p, d, at(qp.C, k))
        _add_product(p, d[ny:], at(qp.E, k))
        _add_product(p, d[ny + nc :], at(qp.A, k))


@lean_helper
def undo_stage(work: Workspace, k: int, xi: Array, shift: float) -> None:
    """Turn ξ of stage k + 1 into that of stage k. With `shift` 0, do so for a deviation of ξ.

    Directions that the next state does not see stay at their mean, zero.
    """
    first = work.gains.shape[1]
    scale(xi, 1.0, work.scratch)
    clear(xi)
    if k < len(work.notes) - 1:
        for column in range(work.notes.shape[1] - 1, first - 1, -1):
            notes = work.notes[k, column]
            if notes[BETA] != 0.0:
                xi[int(notes[PIVOT])] = work.scratch[column - first]
                reflect_vector(xi, work.reflections[k, column], notes)
    undo_observations(work, k, xi, shift)


@lean_helper
def undo_observations(work: Workspace, k: int, xi: Array, shift: float) -> None:
    for column in range(work.gains.shape[1] - 1, -1, -1):
        notes = work.notes[k, column]
        pivot = int(notes[PIVOT])
        if pivot >= 0:
            xi[pivot] = notes[SHRINK] * xi[pivot] + shift * notes[SHIFT]
            reflect_vector(xi, work.reflections[k, column], notes)


@lean_helper
def stage_variables(qp: StagedQP, work: Workspace, k: int, xi: Array, shift: float, z: Array) -> None:
    """z = shift·z̄ + Uᵀξ"""
    nx, nw = qp.G.shape[1:]
    belief = work.beliefs[k]
    combine(xi, belief[:nx], work.scratch[: belief.shape[1]])
    for i in range(len(z)):
        z[i] = shift * belief[MEAN, i] + work.scratch[i] if i < nx else 0.0
    _add_product(z[nx : nx + nw], xi[nx:], at(qp.Q_root, k))
    _add_product(z[nx + nw :], xi[nx + nw :], at(qp.R_root, k))


@lean_vector_helper
def _add_product(out: Array, weights: Array, rows: Array) -> None:
    """out += rowsᵀ weights, for rows without padding."""
    for j in range(len(rows)):
        weight = weights[j]
        if weight != 0.0:
            for i in range(len(out)):
                out[i] += weight * rows[j, i]
