"""The reference window of a constant model: the one whose prior has the Kalman filter's steady covariance P*.

All its stages have one factorisation. A window with the prior covariance P = P* + Δ is brought back to it:
x[0] = mean + P p is the reference's equation for the mean shifted by δ = Δ p. That shift changes the first costate
from p₀ to p = p₀ - Ω δ, so δ = K p₀ with K = (I + Δ Ω)⁻¹ Δ.

All that is kept is computed from the model alone. So no answer depends on which windows came before it.
"""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper, lean_kernel, lean_vector_helper
from arrival_mhe.qp.problem import StagedQP
from arrival_mhe.qp.riccati.dual.memory import Memory, Reference, Response
from arrival_mhe.qp.riccati.dual.response import respond
from arrival_mhe.qp.riccati.dual.stage_maps import stage_maps, write_row_maps
from arrival_mhe.qp.riccati.held import HeldRows
from arrival_mhe.qp.riccati.lanes import add_scaled, combine, copy, scale

_MODEL = ("A", "G", "Q_root", "C", "R_root", "E")  # in the order of `has_model`

# Shares of a state's standard deviation.
_SETTLED = 1e-14  # the Riccati recursion has ended when a whole stretch changes the root by less
_SAME_ROOT = 1e-13  # a prior that is this near is the steady one, but for rounding
_STRETCH = 50  # stages
_MOST_STRETCHES = 40


@np.errstate(all="ignore")  # the covariance of a state that no sensor sees may grow without limit
def write_reference(qp: StagedQP, memory: Memory) -> None:
    """Raises `LinAlgError` if the model has no steady state that the maps can describe."""
    T, nx, _, ny, nc = qp.sizes
    response, _, _, reference = memory
    model = {name: getattr(qp, name)[:1] for name in _MODEL}
    reference.model[:] = np.concatenate(list(model.values()), axis=None)
    without_data = qp._replace(mean=np.zeros(nx), b=np.zeros((1, nx)), y=np.zeros((T, ny)), **model)
    root = _steady_root(without_data)
    reference.root[:, :nx] = root
    reference.covariance[:, :nx] = root.T @ root
    maps = stage_maps(without_data, root[None])
    write_row_maps(without_data, maps, response)
    final = np.hstack([maps.z[0], maps.p[0], maps.eta[0]])
    reference.final[:, : final.shape[1]] = final
    for i, mean in enumerate(np.eye(nx)):
        respond(without_data._replace(mean=mean), response, np.zeros((T, nc)), response.by_mean[i])
        reference.information[i, :nx] = -response.outputs[:nx]


def _steady_root(qp: StagedQP) -> Array:
    """By the Riccati recursion from zero, where a state that no noise reaches is steady at once."""
    stretch = qp._replace(root=np.zeros_like(qp.root), y=np.zeros((_STRETCH, qp.y.shape[1])))
    for _ in range(_MOST_STRETCHES):
        root: Array = HeldRows(stretch).free_roots()[-1].copy()
        if _are_alike(root, stretch.root, _SETTLED):
            return root
        stretch = stretch._replace(root=root)
    raise np.linalg.LinAlgError("the Riccati recursion does not settle")


@lean_helper
def has_model(qp: StagedQP, reference: Reference) -> bool:
    """Whether every stage has the reference's matrices. The last stage's transition does not count.

    A matrix that serves all stages is the one by which the reference was chosen.
    """
    T = len(qp.y)
    start = 0
    for matrices, stages in (
        (qp.A, T - 1),
        (qp.G, T - 1),
        (qp.Q_root, T - 1),
        (qp.C, T),
        (qp.R_root, T),
        (qp.E, T),
    ):
        if len(matrices) > 1 and not _all_equal(matrices[:stages], reference.model[start:]):
            return False
        start += matrices.shape[1] * matrices.shape[2]
    return True


@lean_vector_helper
def _all_equal(matrices: Array, expected: Array) -> bool:
    differences = 0
    for matrix in matrices:
        for i in range(matrix.size):
            differences += matrix.flat[i] != expected[i]
    return differences == 0


@lean_helper
def set_prior_gain(root: Array, reference: Reference, response: Response) -> None:
    """K, for a prior with this root."""
    response.has_gain[0] = not _are_alike(root, reference.root, _SAME_ROOT)
    if not response.has_gain[0]:
        return
    nx = len(root)
    change = response.prior_gain
    for i in range(nx):
        scale(reference.covariance[i], -1.0, change[i])
        for k in range(nx):
            weight = root[k, i]
            if weight != 0.0:
                for j in range(nx):
                    change[i, j] += weight * root[k, j]
        combine(change[i], reference.information, reference.system[i])
        reference.system[i, i] += 1.0
    _eliminate(reference.system, change, reference.outputs)


@lean_helper
def _eliminate(matrix: Array, right: Array, scratch: Array) -> None:
    """right ← matrix⁻¹ right, by Gauss and Jordan with partial pivoting. The matrix is spent."""
    for column in range(len(matrix)):
        pivot = column
        for i in range(column, len(matrix)):
            if abs(matrix[i, column]) > abs(matrix[pivot, column]):
                pivot = i
        inverse = 1.0 / matrix[pivot, column]
        for part in matrix, right:
            scale(part[pivot], inverse, scratch)
            copy(part[column], part[pivot])
            copy(scratch[: part.shape[1]], part[column])
        for i in range(len(matrix)):
            if i != column:
                factor = -matrix[i, column]
                add_scaled(matrix[i], factor, matrix[column])
                add_scaled(right[i], factor, right[column])


@lean_kernel
def _are_alike(root: Array, other: Array, share: float) -> bool:
    """Whether two triangular roots differ only by the signs of their rows, and this share of each state's spread."""
    for j in range(len(root)):
        squares = 0.0
        squared_misses = 0.0
        for i in range(len(root)):
            entry = root[i, j] if root[i, i] * other[i, i] >= 0.0 else -root[i, j]
            squares += other[i, j] ** 2
            squared_misses += (entry - other[i, j]) ** 2
        if not squared_misses <= share**2 * squares < np.inf:
            return False
    return True
