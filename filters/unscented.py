"""The unscented Kalman filter."""

from functools import cache

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.kalman import measure
from arrival_mhe.filters.maps import NoisyMap
from arrival_mhe.filters.recursive import Belief, Filter, marginal


@cache
def _unit_points(n: int) -> tuple[Array, Array]:
    """Julier's points for (0, I). With κ ≥ 0 no weight is negative, so square roots suffice."""
    from filterpy.kalman import JulierSigmaPoints

    rule = JulierSigmaPoints(n, kappa=max(3.0 - n, 0.0))
    return rule.sigma_points(np.zeros(n), np.eye(n)), rule.Wm


def _through(belief: Belief, function: NoisyMap) -> tuple[Array, Array, Array]:
    """The mean of the noisy image, and a joint root in two parts: the state's columns and the image's."""
    mean, root = belief
    unit, weights = _unit_points(len(mean))
    images = function(mean + unit @ root)
    if not np.isfinite(images).all():
        raise ValueError(
            "the model fails at a sigma point; use a smaller P0, or a method that needs no points"
        )
    # The points only correct the tangent, so a tiny or huge spread is not lost to rounding against the mean.
    tangent, _, gain, noise_root = function.linearised(mean)
    bends = images - images[0] - unit @ root @ tangent.T
    bends[
        np.abs(bends) < 1e-14 * (np.abs(images) + (np.abs(mean) + np.abs(unit @ root)) @ np.abs(tangent).T)
    ] = 0.0
    centre, slopes = weights @ bends, (unit.T * weights) @ bends
    unexplained = np.sqrt(weights)[:, None] * (bends - centre - unit @ slopes)
    image_rows = np.vstack([root @ tangent.T + slopes, unexplained, noise_root @ gain.T])
    return images[0] + centre, np.pad(root, ((0, len(image_rows) - len(root)), (0, 0))), image_rows


def predicted(belief: Belief, transition: NoisyMap) -> Belief:
    mean, _, rows = _through(belief, transition)
    return marginal(mean, rows, len(mean))


def corrected(belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
    expected, state_rows, y_rows = _through(belief, sensor)
    z, U = np.append(belief[0], expected), np.hstack([state_rows, y_rows])
    measure(z, U, np.zeros((len(y), 0)), y)
    return marginal(z, U, len(belief[0]))


class UnscentedKalmanFilter(Filter):
    """Carries the belief through the model by sigma points. On a linear model it is the Kalman filter."""

    def _predict(self, belief: Belief, transition: NoisyMap) -> Belief:
        return predicted(belief, transition)

    def _correct(self, belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
        return corrected(belief, sensor, y)
