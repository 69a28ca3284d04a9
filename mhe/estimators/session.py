"""All that changes as an estimator runs. Its methods take arguments that are already checked."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base import sampling
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.clock import Clock
from arrival_mhe.base.records import Record
from arrival_mhe.filters.gaussian import Gaussian, square_root
from arrival_mhe.qp import SolverError
from arrival_mhe.results.estimate import Estimate, TrailEstimate
from arrival_mhe.results.forecasting import forecast_run
from arrival_mhe.results.run import Run
from arrival_mhe.terms.conditions import Conditions
from arrival_mhe.window import revising
from arrival_mhe.window.advanced import Correction, Prepared
from arrival_mhe.window.compiled.stretch import Stretch, Stretcher
from arrival_mhe.window.covariances import state_root
from arrival_mhe.window.journal import Journal
from arrival_mhe.window.jumps import tangent_jump
from arrival_mhe.window.loop import WindowLoop
from arrival_mhe.window.overrides import jump_at
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.state import State, Unstarted

_CALM = 4  # ordinary samples in a row before a stretch, which costs about that many to start
_SAME_TIME = 1e-6  # of an interval


class Session:
    """The state and the clock, and with the advanced step what is prepared or put off.

    Each is replaced only once the work has succeeded, so a call that raises changes nothing.
    """

    def __init__(self, loop: WindowLoop, corrector: WindowSolver, prior: Prior, may_stretch: bool) -> None:
        self._loop = loop
        self._staging = loop.staging
        self._model = loop.staging.model
        self._corrector = corrector
        self._interval = self._model.interval
        self._state: State | Unstarted = loop.start(prior)
        self._stretcher = Stretcher.for_loop(loop) if may_stretch else None
        self._stretch: Stretch | None = None  # while there is one, it has the state
        self._calm_since = 0  # the last sample that was not ordinary
        self.clock = Clock(self._model.dt)
        self.journal: Journal | None = None  # during a run, which must also hear of skipped samples
        self._prepared: Prepared | None = None
        self._put_off: Correction | None = None  # while there is one, `state` lacks its measurement
        self._spent: Correction | None = None  # so that `prepare` frees it, and not the urgent `step`

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_state": self.state, "_stretch": None}

    @property
    def state(self) -> State | Unstarted:
        return self._state if self._stretch is None else self._stretch.state()

    @state.setter
    def state(self, state: State | Unstarted) -> None:
        self._state = state
        self._stretch = None

    @property
    def samples(self) -> int:
        return self._state.span.samples if self._stretch is None else self._stretch.samples

    @property
    def is_prepared(self) -> bool:
        return self._prepared is not None

    def offer(self, y: object, u: Array | None) -> Estimate | None:
        """The next sample, if a stretch is open and takes it as it is. This y alone need not have been checked."""
        stretch = self._stretch
        if stretch is not None and stretch.has_room and (x := stretch.take(y, u)) is not None:
            return TrailEstimate(x, stretch.trail, stretch.done)
        return None

    def step(self, y: Array, u: Array | None, conditions: Conditions | None = None) -> Estimate:
        """The next sample."""
        if conditions is None and self._open_stretch() and (estimate := self.offer(y, u)):
            return estimate
        prepared = self._prepared if conditions is None else None  # it was solved under the usual ones
        if prepared is not None and (estimate := self._corrected(prepared, y, u)):
            return estimate
        self._prepared = None  # its row is written over
        return self._take(self._loop.advance(self.settled(), y, u, self._interval, conditions))

    def _open_stretch(self, expected: int = 1) -> Stretch | None:
        """One with room for the next sample, if the loop allows it."""
        stretch = self._stretch
        if stretch is not None and stretch.has_room:
            return stretch
        if self._stretcher is None or (stretch is not None and stretch.has_failed):
            return None
        state = self.state
        if stretch is None and state.span.samples < self._calm_since + _CALM:
            return None
        self._state = state
        self._stretch = self._stretcher.started(state, expected) if isinstance(state, State) else None
        return self._stretch

    def step_many(self, record: Record, times: Array | None, rows: Run, first: int) -> int:
        """Take and fill as many ordinary rows from `first` on as one compiled call can. Return their number."""
        stretch = self._open_stretch(expected=len(record.y) - first)
        if stretch is None or not stretch.trail.plan.fills_rows:
            return 0
        Y, U = record.y[first:], record.u[first:]
        times = None if times is None else times[first:]
        count = min(len(Y), stretch.trail.room - stretch.done)
        if times is not None:
            before = self.clock.now(self.samples)
            t = np.append(math.nan if before is None else before, times[:count])
            count = int(np.argmin(np.append(sampling.are_usual(self._model, self.clock.period, t), False)))
        taken = stretch.take_many(Y[:count], U[:count])
        is_stuck = taken < count
        if taken:
            chosen = slice(first, first + taken)
            stretch.fill(rows.x[chosen], rows.predicted[chosen], None if rows.P is None else rows.P[chosen])
            rows.status[chosen] = ["optimal"] * taken
        if taken and self.journal is not None:
            self.journal.note(stretch.state())
        if taken and times is not None:
            stretch.stamp(times[:taken], taken)
            self.clock = self.clock.at(float(times[taken - 1]), self.samples)
        if is_stuck:
            self.settled()
        return taken

    def step_at(
        self, y: Array, u: Array | None, clock: Clock, now: float, conditions: Conditions | None = None
    ) -> Estimate:
        """A sample with its time, and the clock that has read it."""
        before = clock.now(self.samples)
        steps = None
        if before is not None and before != now:
            steps = sampling.split_interval(self._model, clock.period, before, now)
        if before == now:
            estimate = self._merged(y, u, conditions)
        elif steps is None or (steps.number, steps.length) == (1, self._interval):
            estimate = self.step(y, u, conditions)
            (self._stretch or self._state.span).stamp(now)
        else:
            estimate = self._take(
                self._loop.advance_by(self._started(), steps, y, u, conditions, self.journal)
            )
        self.clock = clock.at(now, self.samples)
        return estimate

    def _merged(self, y: Array, u: Array | None, conditions: Conditions | None) -> Estimate:
        """Further readings at the last sample's time."""
        state = self._started()
        if jump_at(state.span.tape, state.span.last) is not None:
            raise ValueError(
                "the state has jumped since the sample at this time. Give a reading after the jump a later t, "
                "and pass one from before it to amend"
            )
        state = revising.amended(self._loop, state, y, 0, conditions)
        return self._take(state if u is None else state.with_input(u))

    def _take(self, state: State) -> Estimate:
        if state.u is not None:
            self._staging.try_input(state, state.u)
        self.state = state
        self._prepared = None
        return Estimate(state, self._staging)

    def apply(self, u: Array) -> None:
        if self._stretch is not None:
            self._stretch.held = u
            return
        if isinstance(self.state, Unstarted):
            raise ValueError("apply(u) follows step(y): x0 already describes the state at the first sample")
        self._staging.try_input(self.state, u)
        if self.state.u is None or not np.array_equal(u, self.state.u):
            self._prepared = None
        self.state = self.state.with_input(u)

    def amend(self, y: Array, age: int, conditions: Conditions | None) -> Estimate:
        self.state = revising.amended(self._loop, self._started(), y, age, conditions)
        return Estimate(self.state, self._staging)

    def amend_at(self, y: Array, time: float, conditions: Conditions | None) -> Estimate:
        """A discrete model takes it for the nearest sample's. On a continuous one it lands at its own time."""
        state = self._started()
        times = state.span.tape.t[state.span.rows]
        offsets = np.abs(times[::-1] - time)
        jitter = sampling.JITTER * (self.clock.period or 0.0)
        rounding = _SAME_TIME * self._interval + 2.0 * math.ulp(time)
        if (offsets <= (rounding if self._model.continuous else jitter)).any():
            return self.amend(y, int(np.nanargmin(offsets)), conditions)
        if self._model.continuous and (times < time).any() and (times > time).any():
            self.state = revising.inserted(self._loop, state, y, time, conditions)
            self.clock = self.clock.with_earlier_sample()
            return Estimate(self.state, self._staging)
        if self._model.continuous and 0.0 < time - times[-1] <= jitter:  # not late after all
            return self.step_at(y, state.u, self.clock, time, conditions)
        between = "" if self._model.continuous else ", and one between two samples a continuous model"
        raise ValueError(
            f"no sample in the window has the time {time:.12g}; one that is too old needs a longer horizon{between}"
        )

    def jump(self, f: Callable[[Array], Values]) -> Estimate | None:
        """Before the first sample it changes the prior, and there is no estimate yet."""
        state, names = self.settled(), self._model.state_names
        if isinstance(state, Unstarted):
            mean, root = state.prior.mean, state.prior.root
            jump = tangent_jump(f, mean, np.linalg.norm(root, axis=0), names)
            self.state = Unstarted(state.span, Prior.from_root(jump(mean), square_root(root @ jump.matrix.T)))
            return None
        before = Estimate(state, self._staging)
        jump = tangent_jump(f, before.x, np.sqrt(np.diag(before.P)), names)
        return self._take(revising.jumped(self._loop, state, jump))

    def forecast(self, record: Record) -> Run:
        state = self.settled()
        if isinstance(state, Unstarted):
            start = Gaussian(state.prior.mean, state.prior.root)
        else:
            start = Gaussian(state.x, state_root(self._staging, state, state.sites))
        return forecast_run(self._staging, self._loop.extended(state, record.u), start, state.prior, record)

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
        """The state, after any full solve that an advanced step has put off. This ends a stretch."""
        if self._stretch is not None:
            self.state = self._stretch.state()
            self._calm_since = self.samples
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
        self._calm_since = state.span.samples
        return state

    def resume(self, state: State | Unstarted, clock: Clock, is_prepared: bool) -> None:
        """Go on from an earlier or a stored point."""
        self.state = state
        self.clock = clock
        self._calm_since = state.span.samples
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
