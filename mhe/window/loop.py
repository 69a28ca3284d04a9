"""The one window loop. Each method maps a state to a new one, and changes nothing that an earlier state reads."""

import math

from arrival_mhe.arrival import Prior, Updater
from arrival_mhe.arrival.window import next_prior
from arrival_mhe.base import sampling
from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import Solution
from arrival_mhe.window import relock
from arrival_mhe.window.mean import posterior_mean
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.staging import Staging, build
from arrival_mhe.window.tape import State, Tape

MAX_WINDOW_BYTES = 32e9


class WindowLoop:
    def __init__(
        self,
        staging: Staging,
        solver: WindowSolver,
        updater: Updater,
        horizon: int | None,
        reports_mean: bool,
    ) -> None:
        self.staging, self.solver, self.updater, self.reports_mean = staging, solver, updater, reports_mean
        self._model, self._longest = staging.model, math.inf if horizon is None else horizon
        self._relocks = getattr(solver.loss, "patience", None) is not None
        if self._relocks:
            staging.shapes["rejections"] = (self._model.ny,)
        self._check_memory((horizon or 0) + 1, "horizon")

    def start(self, prior: Prior) -> State:
        return State(self.staging.new_tape(), 0, 0, 0, prior, None, None, None, None)  # type: ignore[arg-type]

    def advance(self, state: State, y: Array, u: Array | None, dt: float) -> State:
        """Append the sample, move the prior past the stage that leaves, and solve."""
        state = self._append(state, y, u, dt)
        tape, start, stop, samples, prior, _, solution, _, _, _ = state
        shift = 0
        if stop - start > self._longest:
            prior, shift = next_prior(self.updater, prior, self.staging.departure(state)), 1
        return self.fit(tape, start + shift, stop + 1, samples + 1, prior, solution, shift, u)

    def _append(self, state: State, y: Array, u: Array | None, dt: float) -> State:
        """Write a sample just past the window. Return the same state, on a new tape if that was full."""
        if state.stop == len(state.tape.y):
            state = state.compacted()
        tape, _, stop, samples, _, _, _, _, held, _ = state
        if samples:
            if held is None:
                raise ValueError(
                    "the last sample's input is missing; pass u to step, or call apply(u) after it"
                )
            self.staging.link(tape, stop - 1, samples - 1, held, dt)
        self.staging.record(tape, stop, samples, y, self.sensed_input(held) if u is None else u)
        tape.t[stop] = math.nan
        return state

    def sensed_input(self, held: Array | None) -> Array:
        """For a sample that came without one."""
        if self._model.feeds_through:
            raise ValueError("y depends on u in this model, so step needs the input too: step(y, u)")
        return self.staging.usual_input if held is None else held

    def fit(
        self, tape: Tape, start: int, stop: int, samples: int, prior: Prior, guess: Solution | None, shift: int,
        u: Array | None, may_relock: bool = True,
    ) -> State:  # fmt: skip
        """Solve the window of these rows."""
        qp, solution = self.staging.fit(self.solver, prior, tape, start, stop, guess, shift)
        reported, sites = solution.z, None
        if self.reports_mean:
            reported, solution, sites = posterior_mean(qp, solution)
        tape.filtered[stop - 1] = reported[-1, : len(prior.mean)]
        state: State = build(State, (tape, start, stop, samples, prior, qp, solution, reported, u, sites))
        return relock.reconsidered(self, state) if self._relocks and may_relock else state

    def advance_to(
        self, state: State, before: float | None, now: float, period: float | None, y: Array, u: Array | None
    ) -> State:
        """From the time `before`, if that is known, through any skipped samples."""
        if before is None:
            state = self.advance(state, y, u, 0.0)
            state.tape.t[state.stop - 1] = now
            return state
        if now == before:
            state = self.amended(state, y, 0)
            return state if u is None else state._replace(u=u)
        count, dt = sampling.split_interval(self._model, period, before, now)
        for left in range(count - 1, -1, -1):
            state = self.advance(state, y * math.nan, state.u, dt) if left else self.advance(state, y, u, dt)
            state.tape.t[state.stop - 1] = now - (now - before) * left / count if left else now
        return state

    def amended(self, state: State, y: Array, age: int) -> State:
        state = state.compacted()
        tape, start, stop, samples, prior, _, guess, _, u, _ = state
        row = stop - 1 - age
        if row < start:
            raise ValueError(
                f"a measurement of age {age} is too old: the window holds {stop - start} samples. "
                "Use a horizon at least as long as the longest delay"
            )
        self.staging.record(tape, row, samples - 1 - age, sampling.merged(tape.y[row], y), tape.u[row])
        # Updaters read the estimates reported since then, so those are made again too.
        for end in range(row + 1, stop + 1):
            state = self.fit(tape, start, end, samples - stop + end, prior, guess, 0, u, end == stop)
        return state

    def solve_record(self, prior: Prior, samples: sampling.Samples, guess: Solution | None = None) -> State:
        """One window over a whole record."""
        self._check_memory(len(samples.y), "the record")
        state = self.start(prior)
        for k, (y, u, dt) in enumerate(zip(samples.y, samples.u, samples.dt, strict=True), 1):
            state = self._append(state, y, u, dt)._replace(stop=k, samples=k, u=u)
        return self.fit(state.tape, 0, state.stop, state.samples, prior, guess, 0, state.u, False)

    def _check_memory(self, stages: int, name: str) -> None:
        model = self._model
        outputs = model.ny + len(self.staging.rows.E) + model.nx
        needed = 8.0 * stages * outputs * (outputs + model.nx + model.nw + model.ny)
        if needed > MAX_WINDOW_BYTES:
            raise ValueError(
                f"{name} is too long for this model: the window would take {needed / 1e9:.0f} GB, "
                f"above the limit of {MAX_WINDOW_BYTES / 1e9:.0f} GB; shorten it"
            )
