"""The window's posterior mean, by expectation propagation over its bounds."""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.truncation import truncated_each
from arrival_mhe.qp import Solution, StagedQP
from arrival_mhe.qp.admissible import is_admissible
from arrival_mhe.qp.problem import apply, snap_to_bounds
from arrival_mhe.qp.riccati.held import HeldRows

_MAX_SWEEPS = 100
_TOLERANCE = 2e-3  # standard deviations


def posterior_mean(qp: StagedQP, mode: Solution) -> tuple[Array, Solution, Array | None]:
    """Each bound is stood in for by a Gaussian observation of its row, its site.

    A site is tuned until the row has the mean and variance that it would have with the real bound and
    all the other sites. A window that had to be relaxed has no posterior, and keeps its mode.
    So does one whose mean was not found, and its status says so.
    Return the mean, the mode with its final status, and the sites.
    """
    lower, upper = qp.bounds()
    bounded = (np.isfinite(lower) | np.isfinite(upper)) & (lower < upper)
    if mode.status == "relaxed" or not bounded.any():
        return mode.z, mode, None
    held, at_mode = HeldRows(qp), apply(qp.E, mode.z)
    precision, pull = np.zeros((2, *lower.shape))  # a site is exp(pull·d - precision·d²/2), d = E z - at_mode
    damping, last_error = 0.7, np.inf
    for _ in range(_MAX_SWEEPS):
        site_variance = np.where(lower == upper, 0.0, 1.0 / np.maximum(precision, 1e-200))
        informative = site_variance < 1e199
        sites = at_mode + pull * site_variance, np.where(informative, site_variance, np.inf)
        z = held.solve(*sites).z
        spread = held.spreads()[1]
        live = bounded & (spread > 1e-11 * np.abs(at_mode) + 1e-100)
        mean, variance = (apply(qp.E, z) - at_mode)[live], spread[live] ** 2
        rest_variance = variance / np.maximum(1.0 - precision[live] * variance, 1e-10)
        rest_mean = mean + rest_variance * (precision[live] * mean - pull[live])
        rest_spread = np.sqrt(rest_variance)
        shift, shrink = truncated_each(
            *(((side - at_mode)[live] - rest_mean) / rest_spread for side in (lower, upper))
        )
        wanted = rest_mean + rest_spread * shift
        error = np.max(np.abs(wanted - mean) / spread[live], initial=0.0)
        if error < _TOLERANCE:
            break
        # All sites move at once, so those that bear on one direction overshoot together.
        damping, last_error = (
            max(0.7 * damping, 0.1) if error > last_error else min(1.1 * damping, 0.8),
            error,
        )
        new_precision = (1.0 / np.clip(shrink, 1e-8, 1.0) - 1.0) / rest_variance
        precision[live] += damping * (new_precision - precision[live])
        pull[live] += damping * (new_precision * wanted + shift / rest_spread - pull[live])
    else:
        return mode.z, mode._replace(status="iteration-limit"), None
    snap_to_bounds(qp, lower, upper, z)
    if not is_admissible(qp, z):
        return mode.z, mode._replace(status="inaccurate"), None
    return z, mode, np.stack(sites, axis=-1)
