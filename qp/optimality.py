"""One test of a solution, whichever solver found it."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.errors import InfeasibleError, SolverError
from arrival_mhe.qp.admissible import is_admissible
from arrival_mhe.qp.problem import Solution, StagedQP, apply, snap_to_bounds

TOLERANCE = 1e-7  # a solution within this is "optimal"
_EXACT = 1e-11  # on a degenerate problem the solution is off by far more than its residuals
USABLE = 1e-4  # up to this it is returned as "inaccurate"; beyond, the solver raises
NO_TRAJECTORY = "no trajectory satisfies the model, the measurements and the constraints"


class Residuals(NamedTuple):
    """The largest error in each of the KKT conditions, free of units."""

    equalities: float
    inequalities: float
    stationarity: float
    complementarity: float

    @property
    def worst(self) -> float:
        return float(np.nan_to_num(np.max(self), nan=np.inf))


def residuals(qp: StagedQP, solution: Solution) -> Residuals:
    """Measure the conditions stated in `Solution`.

    Errors count against the noise levels, not against the size of the data: a solver's own relative
    test passes large errors when the states are far from the origin.
    """
    x, w, v = qp.split(solution.z)
    seen = ~np.isnan(qp.y)
    size = _sizes(qp, solution.z)
    x_size, _, v_size = qp.split(size)
    dynamics = x[1:] - (apply(qp.A, x) + apply(qp.G, w) + qp.b)[:-1]
    sensors = np.where(seen, qp.y - apply(qp.C, x) - v, 0.0)
    equalities = max(
        _ratio(dynamics, x_size + apply(np.abs(qp.A), x_size).max(axis=0)),
        _ratio(sensors, v_size + apply(np.abs(qp.C), x_size)),
    )

    lower, upper = qp.bounds()
    force = solution.multipliers
    value, row_size = apply(qp.E, solution.z) - qp.softness * force, apply(np.abs(qp.E), size)
    row_size = row_size + 1e-6 * qp.softness * np.abs(force)
    violation = np.maximum(np.maximum(lower - value, value - upper), 0.0)
    # Either the row is on the bound that its multiplier pushes from, or the push moves nothing.
    slack = np.abs(np.where(force > 0.0, upper, lower) - value) / np.maximum(row_size, 1e-300)
    complementarity = np.minimum(slack, np.abs(force) * row_size).max(initial=0.0)
    return Residuals(
        equalities, _ratio(violation, row_size), _stationarity(qp, solution, size), float(complementarity)
    )


def _sizes(qp: StagedQP, z: Array) -> Array:
    """What counts as a unit error in each variable: its noise, or a millionth of its value."""
    w, v = (np.linalg.norm(root, axis=1).max(axis=0) for root in (qp.Q_root, qp.R_root))
    x = apply(np.abs(qp.G), w).max(axis=0) + np.minimum(np.linalg.norm(qp.root, axis=0), 1.0)
    return np.concatenate([x, w, v]) + np.ptp(z, axis=0) * 1e-2 + np.abs(z).max(axis=0) * 1e-6  # type: ignore[no-any-return]


def _stationarity(qp: StagedQP, solution: Solution, size: Array) -> float:
    nx = len(qp.mean)
    x, w, v = qp.split(solution.z)
    p, eta = solution.duals[:, :nx], solution.duals[:, nx:]
    following = np.vstack([p[1:], np.zeros(nx)])

    def gradient(A: Array, G: Array, C: Array, E: Array, p: Array, eta: Array, force: Array) -> list[Array]:
        parts = [apply(A.mT, p) + apply(C.mT, eta), apply(G.mT, p), eta]
        return qp.split(np.hstack(parts) + apply(E.mT, force))

    terms = (qp.A, qp.G, qp.C, qp.E, following, eta, -solution.multipliers)
    on_x, on_w, on_v = gradient(*terms)
    # Large terms that cancel leave rounding behind, which no solver can avoid.
    x_terms, w_terms, v_terms = (1e-4 * g.max(axis=0) for g in gradient(*map(np.abs, terms)))
    x_size, w_size, v_size = qp.split(size)

    def mismatch(deviation: Array, root: Array, pull: Array, pull_terms: Array, floor: Array) -> float:
        covariance = root.mT @ root
        scale = floor + np.linalg.norm(root, axis=-2) + apply(np.abs(covariance), pull_terms)
        return _ratio(deviation - apply(covariance, pull), scale)

    return max(
        _ratio(p - on_x, x_terms + 1.0 / np.maximum(x_size, 1e-300)),
        _ratio(eta * np.isnan(qp.y), 1.0 / v_size),
        mismatch(x[0] - qp.mean, qp.root, p[0], x_terms, x_size),
        mismatch(w, qp.Q_root, on_w, w_terms, w_size),
        mismatch(v, qp.R_root, on_v, v_terms, v_size),
    )


def _ratio(error: Array, scale: Array) -> float:
    # A variable that is exactly zero throughout has no scale; rounding from the others still reaches it.
    return float((np.abs(error) / (scale + 1e-8 * scale.max(initial=0.0) + 1e-300)).max(initial=0.0))


class Candidates:
    """Keeps the best of an iterative solver's attempts, and gives the verdict on it."""

    def __init__(self, qp: StagedQP, solver: str) -> None:
        self._qp, self._solver = qp, solver
        self._best: Solution | None = None
        self._error = np.inf

    @property
    def has_optimum(self) -> bool:
        return self._error <= TOLERANCE

    def offer(self, solution: Solution) -> bool:
        """Whether this attempt leaves nothing to gain by polishing."""
        with np.errstate(all="ignore"):
            error = residuals(self._qp, solution).worst
        if error < self._error:
            z = solution.z.copy()
            snap_to_bounds(self._qp, *self._qp.bounds(), z)
            if not is_admissible(self._qp, z):
                return False
            self._best, self._error = solution._replace(z=z), error
        return error <= _EXACT

    def best(self) -> Solution:
        if self._best is not None and self.has_optimum:
            return self._best._replace(status="optimal")
        error = refusal(
            self._qp,
            f"the {self._solver} solver found no optimum (residual {self._error:.1e}); "
            "try another solver, or rescale the states to similar sizes",
        )
        if isinstance(error, InfeasibleError) or self._best is None or self._error > USABLE:
            raise error
        return self._best._replace(status="inaccurate")


def refusal(qp: StagedQP, message: str) -> SolverError:
    """The error for a window that was not solved. The message is for one that is not infeasible."""
    from arrival_mhe.qp.feasibility import is_infeasible  # scipy.optimize is slow to import

    return InfeasibleError(NO_TRAJECTORY) if is_infeasible(qp) else SolverError(message)
