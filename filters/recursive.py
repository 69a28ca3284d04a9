"""The sample loop that the stand-alone filters share, and the Kalman filter itself."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from arrival_mhe.base import checks, labels, sampling
from arrival_mhe.base.arrays import Array, read_only
from arrival_mhe.base.clock import Clock
from arrival_mhe.base.records import as_input, as_measurement, as_record
from arrival_mhe.base.sealed import Sealed
from arrival_mhe.filters.gaussian import square_root
from arrival_mhe.filters.kalman import advance, joint, measure
from arrival_mhe.filters.maps import NoisyMap, System
from arrival_mhe.filters.truncation import truncate

Belief = tuple[Array, Array]  # a mean, and rows whose Gram matrix is the covariance
_NONE = np.zeros((0, 0))


class Filter(Sealed, ABC):
    """Takes any `arrival_mhe` model, with the conventions of `MHE` for x0, P0, y, u, labels and times."""

    _remedy = "make a new filter with that argument, as in KalmanFilter(model, x0, P0)"

    def __init__(self, model: System, x0: Any = None, P0: Any = 1.0) -> None:
        self.model = model
        self._belief = self._before = model.initial_belief(x0, P0)
        self._samples = 0
        self._input = np.zeros(model.nu)
        self._clock = Clock(model.dt)
        self._seal()

    @property
    def x(self) -> Array:
        return read_only(self._belief[0][: self.model.nx].copy())

    @property
    def P(self) -> Array:
        root = self._belief[1][:, : self.model.nx]
        return read_only(root.T @ root)

    @property
    def predicted(self) -> Array:
        """The last y, as predicted before it was seen."""
        return self.model.sensor(self._samples - 1, self._input)(self._before[0][: self.model.nx])

    def step(
        self, y: Any, u: Any = None, dt: float | None = None, *, t: Any = None, time_unit: str | None = None
    ) -> Array:
        """Take y[k] and u[k], `dt` after the last sample or at the time `t`. Return the estimate of x[k]."""
        y = as_measurement(self.model, y, is_timed=t is not None or dt is not None)
        u = as_input(self.model, () if u is None else u)
        if (t is not None and dt is not None) or (t is None and time_unit is not None):
            raise ValueError("pass either the interval dt, or the time t with its time_unit")
        with self._undone_on_error():
            if t is not None:
                self._clock, now = self._clock.read_one(t, time_unit, self._samples)
                self._take_at(now, y, u)
            elif dt and self._samples:
                self._take_after(checks.positive(dt, "dt"), y, u)
            else:
                self._take(y, u, None)
        return self.x.copy()

    def run(self, Y: Any, U: Any = None, *, t: Any = None, time_unit: str | None = None) -> Array:
        """The estimates (T, nx) for a whole record. If a step fails, the error's `run` holds the rows done."""
        record = as_record(self.model, Y, U, t, time_unit)
        before = self._samples
        estimates: list[Array] = []
        try:
            with self._undone_on_error():
                self._clock, times = self._clock.read(record.times, time_unit, before)
                for k, (y, u) in enumerate(zip(record.y, record.u, strict=True)):
                    estimates.append(self.step(y, u, t=None if times is None else times[k]))
                self._clock = self._clock.after(record.times, self._samples)
                if times is not None:
                    sampling.warn_of_gaps(self.model, times, self._samples - before)
        except BaseException as error:
            vars(error)["run"] = np.reshape(estimates, (-1, self.model.nx))
            raise
        return np.reshape(estimates, (-1, self.model.nx))

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """A step replaces attributes and edits none, but for the state of a random generator."""
        attributes = dict(vars(self))
        generators = [
            value.bit_generator for value in attributes.values() if isinstance(value, np.random.Generator)
        ]
        states = [generator.state for generator in generators]
        try:
            yield
        except BaseException:
            vars(self).update(attributes)
            for generator, state in zip(generators, states, strict=True):
                generator.state = state
            raise

    def _take_at(self, now: float, y: Array, u: Array) -> None:
        before = self._clock.now(self._samples)
        if before is None:
            self._take(y, u, None)
        elif now == before:
            self._take_again(y, u)
        else:
            self._take_across(before, now, y, u)
        self._clock = self._clock.at(now, self._samples)

    def _take_after(self, dt: float, y: Array, u: Array) -> None:
        before = self._clock.now(self._samples)
        if self.model.continuous:
            self._take(y, u, dt)
        else:
            self._take_across(0.0, dt, y, u)
        if before is not None:
            self._clock = self._clock.at(before + dt, self._samples)

    def _take_across(self, before: float, now: float, y: Array, u: Array) -> None:
        """Through any skipped samples."""
        steps = sampling.split_interval(self.model, self._clock.period, before, now)
        for _ in range(steps.number - 1):
            self._take(y * np.nan, self._input, steps.length)
        self._take(y, u, steps.length)

    def _take(self, y: Array, u: Array, dt: float | None) -> None:
        before = self._belief
        if self._samples:
            before = self._predict(before, self.model.transition(self._samples - 1, self._input, dt))
        self._measure(before, y, u)

    def _take_again(self, y: Array, u: Array) -> None:
        """A further row of the last sample."""
        self._samples -= 1
        self._measure(self._before, sampling.merged(self._measured, y), u)

    def _measure(self, before: Belief, y: Array, u: Array) -> None:
        belief = self._correct(before, self.model.sensor(self._samples, u), y)
        if not (np.isfinite(belief[0]).all() and np.isfinite(belief[1]).all()):
            raise ValueError(
                "the filter's estimate is no longer finite; the model fails at the states it tried"
            )
        self._before = before
        self._belief = belief
        self._measured: Array = y
        self._input = u
        self._samples += 1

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
        x_bounds = labels.ordered_bounds(x_bounds, model.state_names, "x_bounds")
        sides = [checks.bounds(x_bounds, model.nx, "x_bounds"), model.noise_bounds(w_bounds)]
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
