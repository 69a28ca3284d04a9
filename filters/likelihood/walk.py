"""The Kalman filter along tangents that its caller chooses, with noises that may have means."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.angles import Angles
from arrival_mhe.filters.gaussian import Gaussian, marginal
from arrival_mhe.filters.kalman import advance, joint
from arrival_mhe.filters.likelihood.screening import measure_screened
from arrival_mhe.filters.maps import AffineMap

_NO_NOISE = np.zeros((0, 0))


class Reading(NamedTuple):
    """Each array has an entry for each channel, which is NaN where nothing was measured."""

    errors: Array  # given the channels before it, as in `innovations`
    variances: Array
    cleaned: Array  # C x + v: y less the tangent's offset, whole turns and gross errors


class Walk:
    """The roots in the tangents do not count: each call says what its noise is."""

    def __init__(self, start: Gaussian, angles: Angles, doubted: NDArray[np.bool_]) -> None:
        self.belief = start
        self._angles = angles
        self._doubted = doubted.astype(float)  # the channels that may have gross errors
        self._streaks = np.zeros(len(doubted))

    def read(self, sensor: AffineMap, v: Gaussian, y: Array) -> Reading:
        mean, root = self.belief
        cleaned = self._angles.nearest(y, sensor(mean) + v.mean) - sensor.offset
        z, U = joint(mean, root, _NO_NOISE, v.root)
        z[len(mean) :] = v.mean
        C = np.ascontiguousarray(sensor.matrix)
        errors, variances = measure_screened(z, U, C, cleaned, self._doubted, self._streaks)
        self.belief = marginal(z, U, len(mean))
        return Reading(errors, variances, cleaned)

    def advance(self, step: AffineMap, w: Gaussian) -> None:
        mean, root = self.belief
        z, U = joint(mean, root, w.root, _NO_NOISE)
        z[len(mean) :] = w.mean
        self.belief = Gaussian(*advance(z, U, step.matrix, step.gain, step.offset))
