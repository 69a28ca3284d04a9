"""The Kalman filter, and its variant that cuts the belief off at bounds."""

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, Bounds, Values
from arrival_mhe.filters.gaussian import Gaussian, marginal
from arrival_mhe.filters.kalman import advance, joint, measure
from arrival_mhe.filters.loop import Belief, Filter
from arrival_mhe.filters.maps import AffineMap, NoisyMap, System
from arrival_mhe.filters.truncation import truncate

__all__ = ["Belief", "Filter", "KalmanFilter", "TruncatedKalmanFilter", "corrected", "predicted"]

_NO_NOISE = np.zeros((0, 0))  # the root of a noise that is left out of the joint vector


def predicted(belief: Gaussian, transition: NoisyMap) -> Gaussian:
    """The Kalman time update."""
    tangent = transition.linearised(belief.mean)
    z, U = joint(belief.mean, belief.root, tangent.root, _NO_NOISE)
    return Gaussian(*advance(z, U, tangent.matrix, tangent.gain, tangent.offset))


def corrected(belief: Gaussian, sensor: NoisyMap, y: Array) -> Gaussian:
    """The Kalman measurement update. The belief may go on past the states that the sensor takes."""
    tangent = sensor.linearised(belief.mean)
    z, U = joint(belief.mean, belief.root, _NO_NOISE, tangent.root)
    measure(z, U, tangent.matrix, y - tangent.offset)
    return marginal(z, U, len(belief.mean))


class KalmanFilter(Filter):
    """The Kalman filter by square roots. On a nonlinear model it is the extended Kalman filter."""

    def _predict(self, belief: Gaussian, transition: NoisyMap) -> Gaussian:
        return predicted(belief, transition)

    def _correct(self, belief: Gaussian, sensor: NoisyMap, y: Array) -> Gaussian:
        return corrected(belief, sensor, y)


class TruncatedKalmanFilter(Filter):
    """A constrained Kalman filter. After each measurement it cuts the belief off at the bounds on x and on
    the last w, and keeps the mean and covariance. A state that rests on a bound is pushed away from it.
    """

    def __init__(
        self,
        model: System,
        x0: Values = None,
        P0: Values = 1.0,
        x_bounds: Bounds = None,
        w_bounds: Bounds = None,
    ) -> None:
        super().__init__(model, x0, P0)
        x_bounds = labels.ordered_bounds(x_bounds, model.state_names, "x_bounds")
        sides = [checks.bounds(x_bounds, model.nx, "x_bounds"), model.noise_bounds(w_bounds)]
        self._lower, self._upper = np.hstack(sides)

    def _predict(self, belief: Gaussian, transition: NoisyMap) -> Gaussian:
        """The belief about the next state and the noise that led to it."""
        return predicted(belief, _with_noise_appended(transition.linearised(belief.mean)))

    def _correct(self, belief: Gaussian, sensor: NoisyMap, y: Array) -> Gaussian:
        z, U = corrected(belief, sensor.linearised(belief.mean[: self.model.nx]), y)
        axes = np.eye(len(z))
        for i in reversed(range(len(z))):  # noises first, since they are what moves a state to its bound
            truncate(z, U, axes[i], self._lower[i], self._upper[i])
        return marginal(z, U, self.model.nx)


def _with_noise_appended(transition: AffineMap) -> AffineMap:
    """x ↦ (A x + b + G w, w)."""
    nw = len(transition.root)
    return AffineMap(
        matrix=np.pad(transition.matrix, ((0, nw), (0, 0))),
        offset=np.pad(transition.offset, (0, nw)),
        gain=np.vstack([transition.gain, np.eye(nw)]),
        root=transition.root,
    )
