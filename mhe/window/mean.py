"""The window's posterior mean, by expectation propagation over its bounds.

Each bound is stood in for by a Gaussian observation of its row, its site. A site is tuned until the row has the
mean and variance that it would have with the real bound and all the other sites.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.truncation import truncated_each
from arrival_mhe.qp import Solution, StagedQP
from arrival_mhe.qp.admissible import is_admissible
from arrival_mhe.qp.problem import apply, snap_to_bounds
from arrival_mhe.qp.riccati.held import HeldRows
from arrival_mhe.window.state import State

_MAX_SWEEPS = 100
_TOLERANCE = 2e-3  # standard deviations
_ROUNDING = 1e-11  # a row whose spread is below this share of its value is known exactly
_NO_PRECISION = 1e-199  # a site with less says nothing
_NARROWEST = 1e-8  # share of its variance that a site may leave of a row
# The share of the way that sites move in a sweep. All move at once, so those on one direction overshoot together.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 0.7, 0.1, 0.8


class Mean(NamedTuple):
    z: Array
    status: str
    sites: Array | None  # (T, nc, 2): the value and the variance of each


def at_mean(state: State) -> State:
    """The solved window, reporting its mean."""
    mean = posterior_mean(state.qp, state.solution)
    return state._replace(
        solution=state.solution._replace(status=mean.status), reported=mean.z, sites=mean.sites
    )


def posterior_mean(qp: StagedQP, mode: Solution) -> Mean:
    """A window that had to be relaxed has no posterior, and keeps its mode.

    So does one whose mean was not found, and its status says so.
    """
    sites = _Sites(qp, mode)
    if mode.status == "relaxed" or not sites.bounded.any():
        return Mean(mode.z, mode.status, None)
    held = HeldRows(qp)
    damping = _FIRST_DAMPING
    last_error = np.inf
    for _ in range(_MAX_SWEEPS):
        values, variances = sites.observations()
        z = held.solve(values, variances).z
        _, row_spreads = held.spreads()
        match = sites.match(apply(qp.E, z), row_spreads)
        if match.error < _TOLERANCE:
            snap_to_bounds(qp, sites.lower, sites.upper, z)
            if not is_admissible(qp, z):
                return Mean(mode.z, "inaccurate", None)
            return Mean(z, mode.status, np.stack([values, variances], axis=-1))
        if match.error > last_error:
            damping = max(0.7 * damping, _LEAST_DAMPING)
        else:
            damping = min(1.1 * damping, _MOST_DAMPING)
        last_error = match.error
        sites.move_towards(match, damping)
    return Mean(mode.z, "iteration-limit", None)


class _Match(NamedTuple):
    """The sites that would give the live rows their right moments."""

    live: NDArray[np.bool_]
    precision: Array
    pull: Array
    error: float  # of the rows' means as they are, in standard deviations


class _Sites:
    """A site is exp(pull·d - precision·d²/2), where d is the row's distance from its value at the mode."""

    def __init__(self, qp: StagedQP, mode: Solution) -> None:
        self.lower, self.upper = qp.bounds()
        self.bounded = (np.isfinite(self.lower) | np.isfinite(self.upper)) & (self.lower < self.upper)
        self._origin = apply(qp.E, mode.z)
        self._precision = np.zeros(self.lower.shape)
        self._pull = np.zeros(self.lower.shape)

    def observations(self) -> tuple[Array, Array]:
        """The value at which each row is seen, and the variance. An equality is seen exactly."""
        variances = np.where(
            self.lower == self.upper, 0.0, 1.0 / np.maximum(self._precision, _NO_PRECISION / 10)
        )
        values = self._origin + self._pull * variances
        return values, np.where(variances < 1.0 / _NO_PRECISION, variances, np.inf)

    def match(self, means: Array, spreads: Array) -> _Match:
        """From the rows' posterior under the present sites."""
        live = self.bounded & (spreads > _ROUNDING * np.abs(self._origin) + 1e-100)
        mean = (means - self._origin)[live]
        variance = spreads[live] ** 2
        # The cavity is the row's belief without its own site.
        cavity_variance = variance / np.maximum(1.0 - self._precision[live] * variance, 1e-10)
        cavity_mean = mean + cavity_variance * (self._precision[live] * mean - self._pull[live])
        cavity_spread = np.sqrt(cavity_variance)
        lower = ((self.lower - self._origin)[live] - cavity_mean) / cavity_spread
        upper = ((self.upper - self._origin)[live] - cavity_mean) / cavity_spread
        shift, shrink = truncated_each(lower, upper)
        wanted = cavity_mean + cavity_spread * shift
        precision = (1.0 / np.clip(shrink, _NARROWEST, 1.0) - 1.0) / cavity_variance
        error = np.max(np.abs(wanted - mean) / spreads[live], initial=0.0)
        return _Match(live, precision, precision * wanted + shift / cavity_spread, float(error))

    def move_towards(self, match: _Match, share: float) -> None:
        self._precision[match.live] += share * (match.precision - self._precision[match.live])
        self._pull[match.live] += share * (match.pull - self._pull[match.live])
