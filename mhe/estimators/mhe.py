"""The moving horizon estimator: the one window loop."""

import copy
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import astuple, is_dataclass
from typing import Any, Self

import numpy as np

from arrival_mhe.arrival import Prior, Updater, make_updater
from arrival_mhe.arrival.window import next_prior
from arrival_mhe.constraints import Inequality, gather_rows
from arrival_mhe.estimators import checkpoint, clock
from arrival_mhe.estimators.estimate import Estimate
from arrival_mhe.estimators.frames import Record, as_record
from arrival_mhe.estimators.mean import posterior_mean
from arrival_mhe.estimators.run import Run
from arrival_mhe.estimators.solving import WindowSolver
from arrival_mhe.estimators.staging import build
from arrival_mhe.estimators.tape import State, Tape
from arrival_mhe.files.output import PathLike
from arrival_mhe.filters import checks
from arrival_mhe.filters.compiled import Array
from arrival_mhe.models.base import Model
from arrival_mhe.options import names_mistyped_options
from arrival_mhe.progress import track
from arrival_mhe.qp import Solution, Solver, SolverError

MAX_HORIZON = 1_000_000
MAX_WINDOW_BYTES = 32e9
_FLOAT = np.dtype(float)


class MHE:
    """Estimates x[k] from y[k-N] .. y[k] and a prior (m, P) that sums up all earlier samples:

        minimise  ½|x[k-N] - m|²_P⁻¹ + ½ Σ |w|²_Q⁻¹ + ½ Σ |v|²_R⁻¹   subject to the model and the bounds

    Args:
        horizon: N, the number of transitions in the window. None keeps every sample.
        x0, P0: the mean and covariance of x[0] before y[0] is seen.
        arrival: the updater that carries the prior forward, by name or as an object.
        x_bounds, w_bounds, v_bounds, z_bounds: (lower, upper), each None, a scalar or a vector.
        inequalities: general linear constraints, as `Inequality` objects.
        convex_constraints: a function (x, w, v) that returns CVXPY constraints on the window.
        solver: "auto", "riccati", "osqp" or "cvxpy".
        on_infeasible: "raise", or "relax" to soften the bounds and say so in the status.
        estimate: "mode" reports the optimum. "mean" reports the posterior mean, which bounds do not bias.

    A call that raises leaves the estimator as it was.
    """

    @names_mistyped_options
    def __init__(
        self,
        model: Model,
        horizon: int | None = 10,
        x0: Any = None,
        P0: Any = 1.0,
        *,
        arrival: str | Updater = "moments",
        x_bounds: Any = None,
        w_bounds: Any = None,
        v_bounds: Any = None,
        z_bounds: Any = None,
        inequalities: Inequality | Sequence[Inequality] = (),
        convex_constraints: Callable[..., Any] | None = None,
        solver: str | Solver = "auto",
        on_infeasible: str = "raise",
        estimate: str = "mode",
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                f"model must be one of ours; got {type(model).__name__}. See LinearModel.from_system"
            )
        self._model = model
        self._horizon = None if horizon is None else checks.whole(horizon, "horizon", most=MAX_HORIZON)
        self._longest = math.inf if self._horizon is None else self._horizon
        self._updater = make_updater(arrival)
        self._first_prior = Prior.from_root(*model.initial_belief(x0, P0))
        self._x_bounds = model.state_bounds(x_bounds)
        rows = gather_rows(model, x_bounds, w_bounds, v_bounds, z_bounds, inequalities)
        self._staging = model.staging(rows)
        self._solver = WindowSolver(solver, on_infeasible, convex_constraints)
        self._reports_mean = checks.one_of(estimate, ("mode", "mean"), "estimate") == "mean"
        if self._reports_mean and convex_constraints is not None:
            raise ValueError("estimate='mean' knows only linear constraints; leave out convex_constraints")
        self._check_memory((self._horizon or 0) + 1, "horizon")
        self._nx, self._y_shape = model.nx, (model.ny,)
        self._no_input = np.zeros(model.nu)
        self._unstated = None if model.nu else self._no_input
        self.reset()

    @property
    def model(self) -> Model:
        return self._model

    @property
    def horizon(self) -> int | None:
        return self._horizon

    @property
    def arrival(self) -> Updater:
        return self._updater

    @property
    def samples(self) -> int:
        """How many have been taken, skipped ones included."""
        return self._state.samples

    def __repr__(self) -> str:
        return f"MHE({self._model!r}, horizon={self._horizon}, arrival={self._updater!r})"

    def __copy__(self) -> "MHE":
        return copy.deepcopy(self)  # two estimators must not write to one tape

    def reset(self) -> None:
        """Forget all samples."""
        self._state = self._start()
        self._time = math.nan
        self.period = self._model.dt  # of the samples; `run` measures it if the model has no dt

    def step(self, y: Any, u: Any = None, *, t: float | None = None) -> Estimate:
        """Take the sample y[k], with NaN or None for a channel that was not measured.

        `u` is u[k]. In closed loop, leave it out and call `apply` once it is chosen. With the time `t`,
        skipped samples count as not measured, and a continuous model steps over the real interval.
        """
        quick = type(y) is np.ndarray and y.dtype is _FLOAT and y.shape == self._y_shape
        if not (quick and math.inf not in map(abs, y.tolist())):
            y = checks.measurement(y, self._model.ny)
        u = self._unstated if u is None else self._input(u)
        if t is None:
            state, time = self._advance(self._state, y, u, 0.0), math.nan
        else:
            time = float(t if isinstance(t, float) and math.isfinite(t) else checks.vector(t, 1, "t")[0])
            state = self._advance_to(time, y, u)
        self._state, self._time = state, time
        return Estimate(state[7][-1, : self._nx].copy(), state, self._staging)

    def apply(self, u: Any) -> None:
        """Give the input u[k] that is held from the last sample to the next."""
        if not self._state.samples:
            raise ValueError("apply(u) follows step(y): x0 already describes the state at the first sample")
        self._state = self._state._replace(u=self._input(u))

    def amend(self, y: Any, age: int | None = None, *, t: float | None = None) -> Estimate:
        """Add a measurement that arrived late, taken `age` samples ago or at time `t`.

        Return the current estimate, as it would be had the measurement come on time.
        """
        state = self._state
        if (age is None) == (t is None):
            raise ValueError("amend needs either age, in samples, or the time t")
        if t is not None:
            offsets = np.abs(state.tape.t[state.start : state.stop][::-1] - checks.vector(t, 1, "t"))
            if not (offsets <= clock.JITTER * (self.period or 0.0)).any():
                raise ValueError(
                    f"no sample in the window has the time {t}; one that is too old needs a longer horizon"
                )
            age = int(np.nanargmin(offsets))
        self._state = self._amended(checks.measurement(y, self._model.ny), checks.whole(age, "age"))
        return Estimate(self._state.reported[-1, : self._nx].copy(), self._state, self._staging)

    def run(
        self,
        Y: Any,
        U: Any = None,
        *,
        t: Any = None,
        time_unit: str | None = None,
        covariance: bool = True,
        progress: bool | None = None,
    ) -> Run:
        """Call `step` for each row of Y (T, ny) and U (T, nu), which may be DataFrames.

        `t` gives the samples' times, and defaults to a DataFrame's index where that tells time.
        Timestamps count in `time_unit`. If a step fails, the error's `run` holds the rows before it.
        """
        record = as_record(self._model, Y, U, t, time_unit)
        if record.t is not None and self.period is None:
            self.period = clock.usual_interval(np.append(self._time, record.t))
        run, before = self._new_run(record, covariance), self._state.samples
        for k in track(range(len(run)), "Estimating", progress):
            try:
                time = None if record.t is None else record.t[k]
                estimate = self.step(record.y[k], record.u[k] if self._model.nu else None, t=time)
                run.x[k], run.predicted[k], run.status[k] = estimate.x, estimate.predicted, estimate.status
                if run.P is not None:
                    run.P[k] = estimate.P
                if run.algebraic_names:
                    run.z[k] = estimate.z
            except (SolverError, ValueError, KeyboardInterrupt) as error:
                error.add_note(f"This happened at row {k} of the record.")
                vars(error)["run"] = run.rows(slice(k))
                raise
        if record.t is not None:
            clock.warn_of_gaps(
                self._model, record.t, max(self._state.samples - before - len(np.unique(record.t)), 0)
            )
        return run

    def smooth(self, Y: Any, U: Any = None, *, t: Any = None, time_unit: str | None = None) -> Run:
        """Estimate every state from the whole record and x0, P0, in one solve. The estimator is not changed."""
        record = as_record(self._model, Y, U, t, time_unit)
        run = self._new_run(record, covariance=False)
        if len(run):
            state, rows = self._solve_record(record)
            x, _, v = state.qp.split(state.reported[rows])
            run.x[:], run.z[:], run.predicted[:] = x, self._staging.algebraic(state)[rows], record.y - v
            run.status = [state.solution.status] * len(run)
        return run

    def save(self, path: PathLike) -> None:
        """Write a checkpoint. An existing file is replaced only once the new one is complete."""
        checkpoint.write(path, self._identity(), self._state, (self._time, self.period))

    def restore(self, path: PathLike) -> Self:
        """Go on from a checkpoint of an estimator that was made with the same arguments."""
        self._state, (self._time, self.period) = checkpoint.read(path, self._identity())
        return self

    def _identity(self) -> checkpoint.Identity:
        updater: Any = self._updater
        rows = self._staging.rows
        settings = {
            "horizon": self._horizon,
            "arrival": type(updater).__name__,
            "objective": self._solver.describe(),
        }
        settings["estimate"] = "mean" if self._reports_mean else "mode"
        fields: Any = astuple(updater) if is_dataclass(updater) else ()
        tuning = [value for value in fields if isinstance(value, numbers.Real)]
        parts = {"model": self._model.signature(), "bounds": [*rows[:3], *rows.algebraic], "tuning": [tuning]}
        return checkpoint.Identity(settings, parts)

    def _start(self) -> State:
        unsolved: Any = None
        return State(self._staging.new_tape(), 0, 0, 0, self._first_prior, unsolved, unsolved, unsolved, None)

    def _advance(self, state: State, y: Array, u: Array | None, dt: float) -> State:
        """The window loop: append the sample, move the prior past the stage that leaves, and solve."""
        state = self._append(state, y, u, dt)
        tape, start, stop, samples, prior, _, solution, _, _, _ = state
        shift = 0
        if stop - start > self._longest:
            prior, shift = next_prior(self._updater, prior, self._staging.departure(state)), 1
        return self._fit(tape, start + shift, stop + 1, samples + 1, prior, solution, shift, u)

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
            self._staging.link(tape, stop - 1, samples - 1, held, dt)
        if u is None:
            if self._model.feeds_through:
                raise ValueError("y depends on u in this model, so step needs the input too: step(y, u)")
            u = self._no_input if held is None else held
        self._staging.record(tape, stop, samples, y, u)
        tape.t[stop] = math.nan
        return state

    def _fit(
        self, tape: Tape, start: int, stop: int, samples: int, prior: Prior, guess: Solution | None, shift: int,
        u: Array | None,
    ) -> State:  # fmt: skip
        qp, solution = self._staging.fit(self._solver.solve, prior, tape, start, stop, guess, shift)
        reported, sites = solution.z, None
        if self._reports_mean:
            reported, solution, sites = posterior_mean(qp, solution)
        tape.filtered[stop - 1] = reported[-1, : self._nx]
        return build(State, (tape, start, stop, samples, prior, qp, solution, reported, u, sites))  # type: ignore[no-any-return]

    def _advance_to(self, time: float, y: Array, u: Array | None) -> State:
        if time == self._time:
            state = self._amended(y, 0)
            return state if u is None else state._replace(u=u)
        state = self._state
        count, dt = clock.split_interval(self._model, self.period, self._time, time)
        for left in range(count - 1, -1, -1):
            state = (
                self._advance(state, y * math.nan, state.u, dt) if left else self._advance(state, y, u, dt)
            )
            state.tape.t[state.stop - 1] = time - (time - self._time) * left / count if left else time
        return state

    def _amended(self, y: Array, age: int) -> State:
        state = self._state.compacted()
        tape, start, stop, samples, prior, _, _, _, u, _ = state
        row = stop - 1 - age
        if row < start:
            raise ValueError(
                f"a measurement of age {age} is too old: the window holds {stop - start} samples. "
                "Use a horizon at least as long as the longest delay"
            )
        self._staging.record(tape, row, samples - 1 - age, clock.merged(tape.y[row], y), tape.u[row])
        # Updaters read the estimates reported since then, so those are made again too.
        for end in range(row + 1, stop + 1):
            state = self._fit(tape, start, end, samples - stop + end, prior, self._state.solution, 0, u)
        return state

    def _solve_record(self, record: Record) -> tuple[State, list[int]]:
        """One window over the record, and the stage of each of its rows."""
        samples = clock.regular_samples(self._model, record.y, record.u, record.t)
        self._check_memory(len(samples.y), "the record")
        state = self._start()
        for k, (y, u, dt) in enumerate(zip(samples.y, samples.u, samples.dt, strict=True), 1):
            state = self._append(state, y, u, dt)._replace(stop=k, samples=k, u=u)
        return self._fit(
            state.tape, 0, state.stop, state.samples, state.prior, None, 0, state.u
        ), samples.rows

    def _new_run(self, record: Record, covariance: bool) -> Run:
        model, T = self._model, len(record.y)
        return Run(
            x=np.empty((T, model.nx)),
            P=np.empty((T, model.nx, model.nx)) if covariance else None,
            z=np.empty((T, len(model.algebraic_names))),
            y=record.y,
            predicted=np.empty_like(record.y),
            status=[""] * T,
            index=record.labels,
            state_names=model.state_names,
            algebraic_names=model.algebraic_names,
            output_names=record.output_names,
            x_bounds=self._x_bounds,
        )

    def _input(self, u: Any) -> Array:
        if (
            type(u) is np.ndarray
            and u.dtype is _FLOAT
            and u.shape == self._no_input.shape
            and math.isfinite(sum(u.tolist()))
        ):
            return u.copy()
        if not self._model.nu and np.size(u):
            raise ValueError("u was given, but the model has no inputs; leave it out, or give the model B")
        return checks.vector(u, self._model.nu, "u")

    def _check_memory(self, stages: int, name: str) -> None:
        model = self._model
        outputs = model.ny + len(self._staging.rows.E) + model.nx
        needed = 8.0 * stages * outputs * (outputs + model.nx + model.nw + model.ny)
        if needed > MAX_WINDOW_BYTES:
            raise ValueError(
                f"{name} is too long for this model: the window would take {needed / 1e9:.0f} GB, "
                f"above the limit of {MAX_WINDOW_BYTES / 1e9:.0f} GB; shorten it"
            )
