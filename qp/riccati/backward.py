"""The backward sweep: the smoother. It undoes the reflections of `forward`, whose notation it shares."""

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper, lean_kernel, lean_vector_helper
from arrival_mhe.qp.problem import StagedQP, at
from arrival_mhe.qp.riccati.lanes import clear, combine, copy, inner
from arrival_mhe.qp.riccati.reflections import reflect_vector
from arrival_mhe.qp.riccati.workspace import Workspace

# The values of `of_mean`, the share of the means that goes into a vector.
POINT = 1.0
DEVIATION = 0.0  # a difference of two points, in which the means cancel


@lean_kernel
def backward(qp: StagedQP, work: Workspace, z: Array, duals: Array, multipliers: Array) -> None:
    """Write the optimum and its multipliers, as `Solution` defines them."""
    T = len(qp.y)
    clear(work.xi)
    for k in range(T - 1, -1, -1):
        if k < T - 1:
            _undo_prediction(work, k, work.xi)
        undo_observations(work, k, work.xi, POINT)
        stage_variables(qp, work, k, work.xi, POINT, z[k])
        _stage_duals(qp, work, k, duals, multipliers)


@lean_helper
def _undo_prediction(work: Workspace, k: int, xi: Array) -> None:
    """Turn ξ of stage k + 1 into that of stage k. Directions that the next state does not see stay at zero."""
    first_state = work.gains.shape[1]
    following = work.scratch
    copy(xi, following)
    clear(xi)
    for column in range(work.notes.shape[1] - 1, first_state - 1, -1):
        note = work.notes[k, column]
        if note.beta != 0.0:
            xi[note.pivot] = following[column - first_state]
            reflect_vector(xi, work.reflections[k, column], note)


@lean_helper
def undo_observations(work: Workspace, k: int, xi: Array, of_mean: float) -> None:
    """Turn ξ after the stage's observations into ξ before them."""
    for column in range(work.gains.shape[1] - 1, -1, -1):
        note = work.notes[k, column]
        if note.is_observed:
            xi[note.pivot] = note.shrink * xi[note.pivot] + of_mean * note.shift
            reflect_vector(xi, work.reflections[k, column], note)


@lean_helper
def stage_variables(qp: StagedQP, work: Workspace, k: int, xi: Array, of_mean: float, z: Array) -> None:
    """z = of_mean·z̄ + Uᵀξ"""
    nx, nw = qp.G.shape[1:]
    deviation = work.scratch[: work.means.shape[1]]
    combine(xi, work.roots[k], deviation)
    for i in range(len(z)):
        z[i] = of_mean * work.means[k, i] + deviation[i] if i < nx else 0.0
    _add_product(z[nx : nx + nw], xi[nx:], at(qp.Q_root, k))
    _add_product(z[nx + nw :], xi[nx + nw :], at(qp.R_root, k))


@lean_helper
def _stage_duals(qp: StagedQP, work: Workspace, k: int, duals: Array, multipliers: Array) -> None:
    """The outputs' duals are d = (η, -λ, p[k+1]). An observation's own is ν/s - gainᵀd, and p[k] is W d."""
    T, ny = qp.y.shape
    nx = len(qp.mean)
    nc = len(qp.softness)
    d = work.mu
    clear(d)
    if k < T - 1:
        for i in range(nx):
            d[ny + nc + i] = duals[k + 1, i]
    for column in range(ny + nc - 1, -1, -1):
        note = work.notes[k, column]
        if note.is_observed:
            d[column] = note.weight - inner(d, work.gains[k, column])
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


@lean_vector_helper
def _add_product(out: Array, weights: Array, rows: Array) -> None:
    """out += rowsᵀ weights, for rows without padding."""
    for j in range(len(rows)):
        weight = weights[j]
        if weight != 0.0:
            for i in range(len(out)):
                out[i] += weight * rows[j, i]
