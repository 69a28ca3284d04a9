"""The sample loop that the stand-alone filters share, and the Kalman filter itself."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from arrival_mhe.filters import checks
from arrival_mhe.filters.compiled import Array
from arrival_mhe.filters.gaussian import square_root
from arrival_mhe.filters.kalman import advance, joint, measure
from arrival_mhe.filters.maps import NoisyMap, System
from arrival_mhe.filters.truncation import truncate

Belief = tuple[Array, Array]  # a mean, and rows whose Gram matrix is the covariance
_NONE = np.zeros((0, 0))


class Filter(ABC):
    """Takes any `arrival_mhe` model, with the conventions of `MHE` for x0, P0, y and u."""

    def __init__(self, model: System, x0: Any = None, P0: Any = 1.0) -> None:
        self.model = model
        self._belief = self._before = model.initial_belief(x0, P0)
        self._samples, self._input = 0, np.zeros(model.nu)

    @property
    def x(self) -> Array:
        return self._belief[0][: self.model.nx].copy()

    @property
    def P(self) -> Array:
        root = self._belief[1][:, : self.model.nx]
        return root.T @ root

    @property
    def predicted(self) -> Array:
        """The last y, as predicted before it was seen."""
        return self.model.sensor(self._samples - 1, self._input)(self._before[0][: self.model.nx])

    def step(self, y: Any, u: Any = None, dt: float | None = None) -> Array:
        """Take y[k] and u[k], `dt` after the last sample, and return the estimate of x[k]."""
        y = checks.measurement(y, self.model.ny)
        u = checks.vector(() if u is None else u, self.model.nu, "u")
        before = self._belief
        if self._samples:
            before = self._predict(before, self.model.transition(self._samples - 1, self._input, dt))
        belief = self._correct(before, self.model.sensor(self._samples, u), y)
        if not (np.isfinite(belief[0]).all() and np.isfinite(belief[1]).all()):
            raise ValueError(
                "the filter's estimate is no longer finite; the model fails at the states it tried"
            )
        self._before, self._belief, self._input, self._samples = before, belief, u, self._samples + 1
        return self.x

    def run(self, Y: Any, U: Any = None) -> Array:
        """The estimates (T, nx) for a whole record."""
        samples = zip(*checks.records(Y, U, self.model.ny, self.model.nu), strict=True)
        return np.reshape([self.step(y, u) for y, u in samples], (-1, self.model.nx))

    @abstractmethod
    def _predict(self, belief: Belief, transition: NoisyMap) -> Belief: ...

    @abstractmethod
    def _correct(self, belief: Belief, sensor: NoisyMap, y: Array) -> Belief: ...


def corrected(belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
    """The Kalman measurement update. The belief may go on past the states that the sensor takes."""
    C, offset, _, R_root = sensor.linearised(belief[0])
    z, U = joint(*belief, _NONE, R_root)
    measure(z, U, C, y - offset)
    return marginal(z, U, len(belief[0]))


def marginal(z: Array, U: Array, size: int) -> Belief:
    """The belief about the first entries."""
    return z[:size].copy(), square_root(U[:, :size].copy())


class KalmanFilter(Filter):
    """The Kalman filter by square roots. On a nonlinear model it is the extended Kalman filter."""

    def _predict(self, belief: Belief, transition: NoisyMap) -> Belief:
        A, b, G, Q_root = transition.linearised(belief[0])
        return advance(*joint(*belief, Q_root, _NONE), A, G, b)

    def _correct(self, belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
        return corrected(belief, sensor, y)


class TruncatedKalmanFilter(Filter):
    """A constrained Kalman filter. After each measurement it cuts the belief off at the bounds on x and on
    the last w, and keeps the mean and covariance. A state that rests on a bound is pushed away from it.
    """

    def __init__(
        self, model: System, x0: Any = None, P0: Any = 1.0, x_bounds: Any = None, w_bounds: Any = None
    ) -> None:
        super().__init__(model, x0, P0)
        sides = [checks.bounds(x_bounds, model.nx, "x_bounds"), checks.bounds(w_bounds, model.nw, "w_bounds")]
        self._lower, self._upper = np.hstack(sides)

    def _predict(self, belief: Belief, transition: NoisyMap) -> Belief:
        """The belief about the next state and the noise that led to it."""
        A, b, G, Q_root = transition.linearised(belief[0])
        padding = (0, len(Q_root))
        A, G, b = np.pad(A, (padding, (0, 0))), np.vstack([G, np.eye(len(Q_root))]), np.pad(b, padding)
        return advance(*joint(*belief, Q_root, _NONE), A, G, b)

    def _correct(self, belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
        z, U = corrected(belief, sensor.linearised(belief[0][: self.model.nx]), y)
        for i, h in reversed(list(enumerate(np.eye(len(z))))):
            truncate(z, U, h, self._lower[i], self._upper[i])
        return marginal(z, U, self.model.nx)
