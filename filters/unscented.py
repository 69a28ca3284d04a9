"""The unscented Kalman filter."""

from functools import cache
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.gaussian import Gaussian, marginal
from arrival_mhe.filters.kalman import measure
from arrival_mhe.filters.loop import Filter
from arrival_mhe.filters.maps import NoisyMap

_ROUNDING = 1e-14  # of the terms that an image is summed from. A smaller bend is none


class _Image(NamedTuple):
    """Of a belief under a noisy map. Side by side, the two blocks of rows are a root of the joint covariance."""

    mean: Array
    state_rows: Array
    image_rows: Array


@cache
def _unit_points(n: int) -> tuple[Array, Array]:
    """Julier's points for (0, I), the centre first, and their weights. With κ ≥ 0 none is negative."""
    from filterpy.kalman import JulierSigmaPoints

    rule = JulierSigmaPoints(n, kappa=max(3.0 - n, 0.0))
    return rule.sigma_points(np.zeros(n), np.eye(n)), rule.Wm


def _through(belief: Gaussian, function: NoisyMap) -> _Image:
    """The points only correct the tangent, so a tiny or huge spread is not lost to rounding against the mean."""
    mean, root = belief
    unit, weights = _unit_points(len(mean))
    steps = unit @ root
    images = function(mean + steps)
    if not np.isfinite(images).all():
        raise ValueError(
            "the model fails at a sigma point; use a smaller P0, or a method that needs no points"
        )
    tangent = function.linearised(mean)
    bends = images - images[0] - steps @ tangent.matrix.T
    terms = np.abs(images) + (np.abs(mean) + np.abs(steps)) @ np.abs(tangent.matrix).T
    bends[np.abs(bends) < _ROUNDING * terms] = 0.0

    # Regress the bends on the unit points. What is left over acts as a further noise.
    centre = weights @ bends
    slopes = (unit.T * weights) @ bends
    unexplained = np.sqrt(weights)[:, None] * (bends - centre - unit @ slopes)
    image_rows = np.vstack([root @ tangent.matrix.T + slopes, unexplained, tangent.root @ tangent.gain.T])
    state_rows = np.pad(root, ((0, len(image_rows) - len(root)), (0, 0)))
    return _Image(images[0] + centre, state_rows, image_rows)


def predicted(belief: Gaussian, transition: NoisyMap) -> Gaussian:
    image = _through(belief, transition)
    return marginal(image.mean, image.image_rows, len(image.mean))


def corrected(belief: Gaussian, sensor: NoisyMap, y: Array) -> Gaussian:
    image = _through(belief, sensor)
    z = np.append(belief.mean, image.mean)
    U = np.hstack([image.state_rows, image.image_rows])
    measure(z, U, np.zeros((len(y), 0)), y)  # z ends in y itself, so C has nothing to add
    return marginal(z, U, len(belief.mean))


class UnscentedKalmanFilter(Filter):
    """Carries the belief through the model by sigma points. On a linear model it is the Kalman filter."""

    def _predict(self, belief: Gaussian, transition: NoisyMap) -> Gaussian:
        return predicted(belief, transition)

    def _correct(self, belief: Gaussian, sensor: NoisyMap, y: Array) -> Gaussian:
        return corrected(belief, sensor, y)
