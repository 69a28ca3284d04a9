"""Solve the window with chosen rows of E held at targets, in time linear in its length.

The forward sweep is a square-root Kalman filter in array form. A stage's variables are z = z̄ + Uᵀξ with
ξ ~ (0, I). Its outputs Wᵀz are the sensors C x + v, the rows E z and the next state A x + G w, so
their root is M = U W. Reflections of ξ reduce M column by column. A sensor is observed exactly. A held
row is observed with a given variance: 0 for an active constraint, the barrier's for an interior point,
infinite to ignore it. The last columns leave the next state's root. `backward` undoes the
reflections, which gives the optimum and the multipliers. No covariance is formed or inverted.
"""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper, lean_kernel
from arrival_mhe.qp.problem import StagedQP, at
from arrival_mhe.qp.riccati.lanes import add_scaled, clear, combine, copy, scale
from arrival_mhe.qp.riccati.reflections import reflect
from arrival_mhe.qp.riccati.workspace import IGNORED, Workspace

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
        _set_prior(qp, work)
    for k in range(first, T):
        if k == first or varies:
            _load_model(qp, work, k)
        _open_stage(work, k)
        for column in range(ny + len(qp.softness)):
            _update(qp, work, k, column)
        if k < T - 1:
            _predict(work, k, at(qp.b, k))


@lean_helper
def _set_prior(qp: StagedQP, work: Workspace) -> None:
    nx = len(qp.mean)
    clear(work.means[0])
    clear(work.peaks[0])
    for i in range(nx):
        work.means[0, i] = qp.mean[i]
        clear(work.roots[0, i])
        for j in range(nx):
            work.roots[0, i, j] = qp.root[i, j]
            work.peaks[0, j] = max(work.peaks[0, j], abs(qp.root[i, j]))


@lean_helper
def _load_model(qp: StagedQP, work: Workspace, k: int) -> None:
    """W = [C 0 I; E; A G 0]ᵀ, and the noises' rows of U W."""
    nx, nw = qp.G.shape[1:]
    ny = qp.y.shape[1]
    nc = len(qp.softness)
    W = work.W
    for j in range(len(W)):
        clear(W[j])
    _place_transposed(at(qp.C, k), W, 0, 0)
    _place_transposed(at(qp.E, k), W, 0, ny)
    _place_transposed(at(qp.A, k), W, 0, ny + nc)
    _place_transposed(at(qp.G, k), W, nx, ny + nc)
    for i in range(ny):
        W[nx + nw + i, i] = 1.0
    _multiply(at(qp.Q_root, k), W[nx:], work.noise)
    _multiply(at(qp.R_root, k), W[nx + nw :], work.noise[nw:])


@lean_helper
def _multiply(root: Array, rows: Array, out: Array) -> None:
    """out = root·rows, in as many rows as the root has. Its zeros cost nothing."""
    for i in range(len(root)):
        clear(out[i])
        for j in range(len(root)):
            if root[i, j] != 0.0:
                add_scaled(out[i], root[i, j], rows[j])


@lean_helper
def _place_transposed(block: Array, W: Array, row: int, column: int) -> None:
    for i in range(len(block)):
        for j in range(block.shape[1]):
            W[row + j, column + i] = block[i, j]


@lean_helper
def _open_stage(work: Workspace, k: int) -> None:
    """μ = Wᵀ(x̄, 0, 0) and M = blkdiag(root, Q_root, R_root) W."""
    root = work.roots[k]
    nx = len(root)
    combine(work.means[k], work.W[:nx], work.mu)
    for i in range(nx):
        start = i if k else 0  # only the prior's root need not be triangular
        combine(root[i, start:], work.W[start:nx], work.M[i])
    for i in range(len(work.noise)):
        copy(work.noise[i], work.M[nx + i])


@lean_helper
def _update(qp: StagedQP, work: Workspace, k: int, column: int) -> None:
    """The measurement update for one output: a sensor if it was read, or a row of E if it is held."""
    ny = qp.y.shape[1]
    row = column - ny
    if column < ny:
        value = qp.y[k, column]
        variance = 0.0  # the sensor's noise is among the variables
    else:
        value = work.target[k, row]
        variance = work.variance[k, row]
    note = work.notes[k, column]
    is_observed = variance < IGNORED and not np.isnan(value)
    note.is_observed = is_observed
    if not is_observed:
        return
    is_exact_row = column >= ny and variance == 0.0
    negligible = _negligible(qp, work, k, row) if is_exact_row else 0.0
    innovation = value - work.mu[column]
    _observe(work, k, column, innovation, variance, negligible)
    is_implied = is_exact_row and note.beta == 0.0
    if is_implied and -work.side[k, row] * innovation > work.tolerance[row]:
        note.weight = _CONTRADICTION / innovation


@lean_helper
def _negligible(qp: StagedQP, work: Workspace, k: int, row: int) -> float:
    """The spread that rounding alone may leave in a row of E."""
    E = at(qp.E, k)
    column = qp.y.shape[1] + row
    size = 0.0
    for j in range(len(qp.mean)):
        size += abs(E[row, j]) * work.peaks[k, j]
    for i in range(len(work.noise)):
        size += abs(work.noise[i, column])
    return _DEPENDENT * size


@lean_helper
def _observe(
    work: Workspace, k: int, column: int, innovation: float, variance: float, negligible: float
) -> None:
    """Condition on an output that is seen with this variance.

    After the reflection only row p of M bears on the output, with spread σ. With s = σ² + variance,
    the gain is σ M[p]/s and that row shrinks by √(variance/s).
    """
    note = work.notes[k, column]
    sigma = reflect(work.M, column, work.reflections[k, column], note, work.live, negligible)
    s = sigma * sigma + variance
    inverse = 1.0 / s if s > 0.0 else 0.0
    if sigma == 0.0:
        shrink = 1.0
    elif variance == 0.0:
        shrink = 0.0
    else:
        shrink = math.sqrt(variance * inverse)
    informed = work.M[note.pivot]
    gain = work.gains[k, column]
    scale(informed, sigma * inverse, gain)
    add_scaled(work.mu, innovation, gain)
    scale(informed, shrink, informed)
    note.shrink = shrink
    note.shift = sigma * inverse * innovation
    note.weight = inverse * innovation


@lean_helper
def _predict(work: Workspace, k: int, b: Array) -> None:
    """The time update. Each of the next state's columns in M gives up its pivot row to a triangular root."""
    nx = len(b)
    first_state = work.gains.shape[1]
    mean = work.means[k + 1]
    root = work.roots[k + 1]
    peak = work.peaks[k + 1]
    clear(mean)
    copy(work.peaks[k], peak)
    for i in range(nx):
        column = first_state + i
        mean[i] = work.mu[column] + b[i]
        clear(root[i])
        note = work.notes[k, column]
        sigma = reflect(work.M, column, work.reflections[k, column], note, work.live, 0.0)
        if sigma != 0.0:
            taken = work.M[note.pivot]
            root[i, i] = sigma
            peak[i] = max(peak[i], abs(sigma))
            for j in range(i + 1, nx):
                entry = taken[first_state + j]
                root[i, j] = entry
                peak[j] = max(peak[j], abs(entry))
            clear(taken)
