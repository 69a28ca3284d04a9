"""The sample loop that the stand-alone filters share. Each adds its own prediction and correction."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from arrival_mhe.base import checks, sampling
from arrival_mhe.base.arrays import Array, Values, read_only
from arrival_mhe.base.clock import Clock
from arrival_mhe.base.records import as_input, as_measurement, as_record
from arrival_mhe.base.sealed import Sealed
from arrival_mhe.filters.gaussian import Gaussian
from arrival_mhe.filters.maps import NoisyMap, System
from arrival_mhe.filters.unwrapping import unwrapped

# What a filter carries from sample to sample: a `Gaussian`, or a mean with a record of its spread of the filter's own.
Belief = tuple[Array, Array]


class Filter(Sealed, ABC):
    """Takes any `arrival_mhe` model, with the conventions of `MHE` for x0, P0, y, u, labels and times."""

    _remedy = "make a new filter with that argument, as in KalmanFilter(model, x0, P0)"

    def __init__(self, model: System, x0: Values = None, P0: Values = 1.0) -> None:
        self.model = model
        self._belief: Belief = model.initial_belief(x0, P0)
        self._before = self._belief  # as it was before the last y
        self._measured = np.full(model.ny, np.nan)
        self._samples = 0
        self._input = np.zeros(model.nu)
        self._clock = Clock(model.dt)
        self._seal()

    @property
    def x(self) -> Array:
        mean, _ = self._belief
        return read_only(mean[: self.model.nx].copy())

    @property
    def P(self) -> Array:
        _, rows = self._belief
        root = rows[:, : self.model.nx]
        return read_only(root.T @ root)

    @property
    def predicted(self) -> Array:
        """The last y, as predicted before it was seen. An angle is on the turn of its reading."""
        mean, _ = self._before
        sensor = self.model.sensor(self._samples - 1, self._input)
        return self.model.angles.nearest(sensor(mean[: self.model.nx]), self._measured)

    def step(
        self,
        y: Values,
        u: Values = None,
        dt: float | None = None,
        *,
        t: Values = None,
        time_unit: str | None = None,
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

    def run(self, Y: Values, U: Values = None, *, t: Values = None, time_unit: str | None = None) -> Array:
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
            transition = self.model.transition(self._samples - 1, self._input, dt)
            before = self._predict(Gaussian(*before), transition)
        self._measure(before, y, u)

    def _take_again(self, y: Array, u: Array) -> None:
        """A further row of the last sample."""
        self._samples -= 1
        self._measure(self._before, sampling.merged(self._measured, y), u)

    def _measure(self, before: Belief, y: Array, u: Array) -> None:
        prior = Gaussian(*before)
        sensor = unwrapped(
            self.model.sensor(self._samples, u), self.model.angles, prior.mean[: self.model.nx], y
        )
        belief = self._correct(prior, sensor, y)
        if not all(np.isfinite(part).all() for part in belief):
            raise ValueError(
                "the filter's estimate is no longer finite; the model fails at the states it tried"
            )
        self._before = before
        self._belief = belief
        self._measured = y
        self._input = u
        self._samples += 1

    @abstractmethod
    def _predict(self, belief: Gaussian, transition: NoisyMap) -> Belief: ...

    @abstractmethod
    def _correct(self, belief: Gaussian, sensor: NoisyMap, y: Array) -> Belief: ...
