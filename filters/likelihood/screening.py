"""A measurement update that gross errors cannot mislead, by cleaning the readings (Martin and Thomson 1982)."""

import math

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, move
from arrival_mhe.filters.kalman import sensor_row
from arrival_mhe.filters.likelihood.innovations import log_densities
from arrival_mhe.qp.problem import dot

# In standard deviations of the prediction error.
CLIPPED = 2.0  # a larger error counts as this one. So up to a fifth of the readings may be wrong
GROSS = 4.0  # a reading with a larger error is left out. One sound reading in 16,000 is
_PATIENCE = 3  # after so many in a row, it may be the state that is off, and they count as clipped

# Clipping takes from a standard normal's variance, and this factor gives it back.
_TAILS = math.erfc(CLIPPED / math.sqrt(2.0))
_DENSITY = math.exp(-0.5 * CLIPPED**2) / math.sqrt(2.0 * math.pi)
_RESTORING = 1.0 / math.sqrt(1.0 - 2.0 * CLIPPED * _DENSITY + (CLIPPED**2 - 1.0) * _TAILS)


def screened_densities(errors: Array, variances: Array, doubted: NDArray[np.bool_]) -> Array:
    """As `log_densities`, but no error of a doubted channel costs more than the least gross one."""
    limits = np.where(doubted, GROSS, np.inf) * np.sqrt(variances)
    return log_densities(np.clip(errors, -limits, limits), variances)


@kernel
def measure_screened(
    z: Array, U: Array, C: Array, y: Array, doubted: Array, streaks: Array
) -> tuple[Array, Array]:
    """As `measure`, with the readings of the `doubted` channels cleaned in place.

    Return the errors before cleaning, and their variances. `streaks` counts each channel's gross errors in a row.
    """
    h = np.empty(len(z))
    errors = np.full(len(y), np.nan)
    variances = np.full(len(y), np.nan)
    for channel in range(len(y)):
        if np.isnan(y[channel]):
            continue
        sensor_row(C, channel, h)
        row, sigma = concentrate(U, h)
        expected = dot(h, z)
        errors[channel] = y[channel] - expected
        variances[channel] = sigma * sigma
        distance = errors[channel] / sigma
        if doubted[channel]:
            streaks[channel] = streaks[channel] + 1.0 if abs(distance) > GROSS else 0.0
            if 0.0 < streaks[channel] <= _PATIENCE:
                y[channel] = np.nan
                continue
            distance = _RESTORING * min(max(distance, -CLIPPED), CLIPPED)
            y[channel] = expected + distance * sigma
        move(z, U, row, distance, 0.0)
    return errors, variances
