"""All that changes as an estimator runs. Its methods take arguments that are already checked."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base import sampling
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.clock import Clock
from arrival_mhe.qp import SolverError
from arrival_mhe.results.estimate import Estimate
from arrival_mhe.window.advanced import Correction, Prepared
from arrival_mhe.window.loop import WindowLoop
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.state import State, Unstarted


class Session:
    """The state and the clock, and with the advanced step what is prepared or put off.

    Each is replaced only once the work has succeeded, so a call that raises changes nothing.
    """

    def __init__(self, loop: WindowLoop, corrector: WindowSolver, prior: Prior) -> None:
        self._loop = loop
        self._staging = loop.staging
        self._model = loop.staging.model
        self._corrector = corrector
        self._interval = self._model.interval
        self.state: State | Unstarted = loop.start(prior)
        self.clock = Clock(self._model.dt)
        self._prepared: Prepared | None = None
        self._put_off: Correction | None = None  # while there is one, `state` lacks its measurement
        self._spent: Correction | None = (
            None  # kept, so that `prepare` frees its arrays and not the urgent `step`
        )

    @property
    def samples(self) -> int:
        return self.state.span.samples

    @property
    def is_prepared(self) -> bool:
        return self._prepared is not None

    def step(self, y: Array, u: Array | None) -> Estimate:
        """The next sample."""
        if self._prepared is not None and (estimate := self._corrected(self._prepared, y, u)):
            return estimate
        return self._take(self._loop.advance(self.settled(), y, u, self._interval))

    def step_at(self, y: Array, u: Array | None, clock: Clock, now: float) -> Estimate:
        """A sample with its time, and the clock that has read it."""
        before = clock.now(self.samples)
        steps = None
        if before is not None and before != now:
            steps = sampling.split_interval(self._model, clock.period, before, now)
        if before == now:
            state = self._loop.amended(self._started(), y, age=0)
            estimate = self._take(state if u is None else state.with_input(u))
        elif steps is None or (steps.number, steps.length) == (1, self._interval):
            estimate = self.step(y, u)
            self.state.span.stamp(now)
        else:
            estimate = self._take(self._loop.advance_by(self._started(), steps, y, u))
        self.clock = clock.at(now, self.samples)
        return estimate

    def _take(self, state: State) -> Estimate:
        if state.u is not None:
            self._staging.try_input(state, state.u)
        self.state = state
        self._prepared = None
        return Estimate(state, self._staging)

    def apply(self, u: Array) -> None:
        if isinstance(self.state, Unstarted):
            raise ValueError("apply(u) follows step(y): x0 already describes the state at the first sample")
        self._staging.try_input(self.state, u)
        if self.state.u is None or not np.array_equal(u, self.state.u):
            self._prepared = None
        self.state = self.state.with_input(u)

    def amend(self, y: Array, age: int) -> Estimate:
        self.state = self._loop.amended(self._started(), y, age)
        self._prepared = None
        return Estimate(self.state, self._staging)

    def age_at(self, time: float) -> int | None:
        """Of the window's sample with this time, if it has one."""
        span = self.state.span
        offsets = np.abs(span.tape.t[span.rows][::-1] - time)
        is_near = offsets <= sampling.JITTER * (self.clock.period or 0.0)
        return int(np.nanargmin(offsets)) if is_near.any() else None

    def prepare(self) -> Array:
        """Solve the next window without its measurement, and return the predicted state."""
        self._spent = self._put_off
        self._prepared = None
        state = self.settled()
        if isinstance(state, Unstarted):
            return state.prior.mean.copy()
        self._prepared = Prepared(self._loop, self._corrector, state)
        return self._prepared.state.x.copy()

    def _corrected(self, prepared: Prepared, y: Array, u: Array | None) -> Estimate | None:
        try:
            correction = prepared.corrected(y, u)
        except SolverError:  # the full window has more freedom
            self._prepared = None
            return None
        self.state = prepared.state.with_input(u)
        self._prepared = None
        self._put_off = correction
        return Estimate(correction, self._staging)

    def settled(self) -> State | Unstarted:
        """The state, after any full solve that an advanced step has put off."""
        if self._put_off is None or isinstance(self.state, Unstarted):
            return self.state
        correction, self._put_off = self._put_off, None
        try:
            self.state = correction.settled().with_input(self.state.u)
        except SolverError as error:
            error.add_note(
                "This was the last sample's full solve, so that sample now counts as not measured."
            )
            raise
        return self.state

    def _started(self) -> State:
        """The settled state, for a call that is no plain step. It may write over a prepared sample's row."""
        state = self.settled()
        if isinstance(state, Unstarted):
            raise ValueError("there is no sample yet to add a measurement to; call step first")
        self._prepared = None
        return state

    def resume(self, state: State | Unstarted, clock: Clock, is_prepared: bool) -> None:
        """Go on from an earlier or a stored point."""
        self.state = state
        self.clock = clock
        self._prepared = None
        self._put_off = None
        if is_prepared:
            self.prepare()

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        state, clock, is_prepared = self.settled(), self.clock, self.is_prepared
        try:
            yield
        except BaseException:
            self.resume(state, clock, is_prepared)
            raise
