"""One test of a solution, whichever solver found it."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import Solution, StagedQP, apply

TOLERANCE = 1e-7  # a solution within this is "optimal"
USABLE = 1e-4  # up to this it is returned as "inaccurate"; beyond, the solver raises

# An error is divided by a size: the noise, to which these shares are added.
_OF_RANGE = 1e-2  # of a variable's range over the window
_OF_VALUE = 1e-6  # of its largest value
_OF_TERMS = 1e-4  # of a sum's terms: if they cancel they leave rounding, which no solver can avoid
_OF_OTHERS = 1e-8  # of the largest size, whose rounding reaches even a variable that is zero throughout
_WIDEST_PRIOR = 1.0  # a vague prior must not excuse errors
_LEAST = 1e-300  # keeps a size positive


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
    size = _sizes(qp, solution.z)
    inequalities, complementarity = _row_errors(qp, solution, size)
    return Residuals(
        equalities=_equalities(qp, solution.z, size),
        inequalities=inequalities,
        stationarity=_stationarity(qp, solution, size),
        complementarity=complementarity,
    )


def _sizes(qp: StagedQP, z: Array) -> Array:
    """What counts as a unit error in each variable."""
    w, v = qp.noise_spreads()
    prior = np.minimum(np.linalg.norm(qp.root, axis=0), _WIDEST_PRIOR)
    x = apply(np.abs(qp.G), w).max(axis=0) + prior
    noise = np.concatenate([x, w, v])
    size: Array = noise + _OF_RANGE * np.ptp(z, axis=0) + _OF_VALUE * np.abs(z).max(axis=0)
    return size


def _equalities(qp: StagedQP, z: Array, size: Array) -> float:
    x, w, v = qp.split(z)
    x_size, _, v_size = qp.split(size)
    predicted = apply(qp.A, x) + apply(qp.G, w) + qp.b
    sensors = np.where(np.isnan(qp.y), 0.0, qp.y - apply(qp.C, x) - v)
    return max(
        _ratio(x[1:] - predicted[:-1], x_size + apply(np.abs(qp.A), x_size).max(axis=0)),
        _ratio(sensors, v_size + apply(np.abs(qp.C), x_size)),
    )


def _row_errors(qp: StagedQP, solution: Solution, size: Array) -> tuple[float, float]:
    """The errors in the inequalities and in complementarity."""
    lower, upper = qp.bounds()
    force = solution.multipliers
    value = apply(qp.E, solution.z) - qp.softness * force
    row_size = apply(np.abs(qp.E), size) + _OF_VALUE * qp.softness * np.abs(force)
    violation = np.maximum(np.maximum(lower - value, value - upper), 0.0)
    # Either the row is on the bound that its multiplier pushes from, or the push moves nothing.
    slack = np.abs(np.where(force > 0.0, upper, lower) - value) / np.maximum(row_size, _LEAST)
    push = np.abs(force) * row_size
    return _ratio(violation, row_size), float(np.minimum(slack, push).max(initial=0.0))


def _stationarity(qp: StagedQP, solution: Solution, size: Array) -> float:
    nx = len(qp.mean)
    x, w, v = qp.split(solution.z)
    x_size, w_size, v_size = qp.split(size)
    p = solution.duals[:, :nx]
    eta = solution.duals[:, nx:]
    p_next = np.vstack([p[1:], np.zeros(nx)])
    on_x, on_w, on_v = qp.split(_pull(qp, p_next, eta, -solution.multipliers))

    absolute = qp._replace(A=np.abs(qp.A), G=np.abs(qp.G), C=np.abs(qp.C), E=np.abs(qp.E))
    terms = _pull(absolute, np.abs(p_next), np.abs(eta), np.abs(solution.multipliers))
    x_terms, w_terms, v_terms = qp.split(_OF_TERMS * terms.max(axis=0))
    return max(
        _ratio(p - on_x, x_terms + 1.0 / np.maximum(x_size, _LEAST)),
        _ratio(eta * np.isnan(qp.y), 1.0 / v_size),  # a sensor that was not read pulls nothing
        _mismatch(x[0] - qp.mean, qp.root, p[0], x_terms, x_size),
        _mismatch(w, qp.Q_root, on_w, w_terms, w_size),
        _mismatch(v, qp.R_root, on_v, v_terms, v_size),
    )


def _pull(qp: StagedQP, p_next: Array, eta: Array, force: Array) -> Array:
    """On each variable: (Aᵀp[k+1] + Cᵀη, Gᵀp[k+1], η) + Eᵀforce."""
    on_x = apply(qp.A.mT, p_next) + apply(qp.C.mT, eta)
    on_w = apply(qp.G.mT, p_next)
    pull: Array = np.hstack([on_x, on_w, eta]) + apply(qp.E.mT, force)
    return pull


def _mismatch(deviation: Array, root: Array, pull: Array, pull_terms: Array, size: Array) -> float:
    """The error in deviation = covariance·pull."""
    covariance = root.mT @ root
    scale = size + np.linalg.norm(root, axis=-2) + apply(np.abs(covariance), pull_terms)
    return _ratio(deviation - apply(covariance, pull), scale)


def _ratio(error: Array, size: Array) -> float:
    """The largest error, each over its size."""
    floored = size + _OF_OTHERS * size.max(initial=0.0) + _LEAST
    return float((np.abs(error) / floored).max(initial=0.0))
