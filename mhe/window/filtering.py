"""The Kalman filter over a window, which gives the covariances that estimators report."""

import numpy as np

from arrival_mhe.arrival.sites.past import NO_SITES
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.equalities import variance_of_terms
from arrival_mhe.filters.gaussian import observe
from arrival_mhe.filters.kalman import stage
from arrival_mhe.filters.stages import Stages, measured, predicted, stage_at
from arrival_mhe.qp import StagedQP
from arrival_mhe.qp.problem import fill_bounds

_EXACT = 1e-22  # a row is seen no better than this share of its terms' variance


def last_belief(qp: StagedQP, sites: Array | None = None) -> tuple[Array, Array]:
    """The mean and root of the last stage's (x, w, v), given the prior, the measurements and the equalities.

    Inequalities count only through their `sites`, as in `Window`.
    """
    return filtered(qp[:], NO_SITES if sites is None else sites)


@kernel
def filtered(arrays: tuple[Array, ...], sites: Array) -> tuple[Array, Array]:
    qp = StagedQP(*arrays)
    stages = Stages(qp.A, qp.G, qp.Q_root, qp.b, qp.C, qp.R_root, qp.y)
    observed = row_observations(qp, sites)
    z, U = measured(qp.mean, qp.root, stage_at(stages, 0))
    for k in range(len(qp.y)):
        if k:
            mean, root = predicted(z, U, stage_at(stages, k - 1))
            z, U = measured(mean, root, stage_at(stages, k))
        for row in range(len(qp.softness)):
            value, variance = observed[k, row]
            if variance < np.inf:
                h = stage(qp.E, k)[row]
                observe(z, U, h, value, max(variance, _EXACT * variance_of_terms(U, h)))
    return z, U


@kernel
def row_observations(qp: StagedQP, sites: Array) -> Array:
    """The value and variance (T, nc, 2) at which each row is seen: as an equality, by its site, or not at all."""
    T, nc = len(qp.y), len(qp.softness)
    lower, upper = np.empty((T, nc)), np.empty((T, nc))
    fill_bounds(qp, lower, upper)
    observed = np.zeros((T, nc, 2))
    for k in range(T):
        for row in range(nc):
            if lower[k, row] == upper[k, row]:
                observed[k, row, 0] = lower[k, row]
                observed[k, row, 1] = qp.softness[row]
            elif len(sites):
                observed[k, row, 0] = sites[k, row, 0]
                observed[k, row, 1] = sites[k, row, 1]
            else:
                observed[k, row, 1] = np.inf
    return observed
