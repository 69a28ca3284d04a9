"""The moving horizon estimator, as users meet it."""

import copy
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, is_dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from arrival_mhe.arrival import Prior, Updater, make_updater
from arrival_mhe.base import checks, sampling
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.clock import Clock
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.output import PathLike
from arrival_mhe.base.records import as_input, as_measurement, as_record, whole_samples
from arrival_mhe.base.sealed import Sealed
from arrival_mhe.estimators import checkpoint
from arrival_mhe.models.base import Model
from arrival_mhe.qp import Solver, SolverError
from arrival_mhe.results import collecting as records
from arrival_mhe.results.estimate import Estimate
from arrival_mhe.results.run import Run
from arrival_mhe.terms.constraints import Inequality, gather_rows
from arrival_mhe.terms.losses import make_loss
from arrival_mhe.window.advanced import Ahead
from arrival_mhe.window.loop import WindowLoop
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.staging import build
from arrival_mhe.window.tape import State

if TYPE_CHECKING:
    from arrival_mhe.terms.losses import Loss

MAX_HORIZON = 1_000_000


class MHE(Sealed):
    """Estimates x[k] from y[k-N] .. y[k] and a prior (m, P) that sums up all earlier samples:

        minimise  ½|x[k-N] - m|²_P⁻¹ + ½ Σ |w|²_Q⁻¹ + ½ Σ |v|²_R⁻¹   subject to the model and the bounds

    Args:
        horizon: N, the number of transitions in the window. None keeps every sample.
        x0, P0: the mean and covariance of x[0] before y[0] is seen.
        arrival: the updater that carries the prior forward, by name or as an object.
        x_bounds, w_bounds, v_bounds, z_bounds: (lower, upper), each None, a scalar or a vector.
        inequalities: general linear constraints, as `Inequality` objects.
        convex_constraints: a function (x, w, v) that returns CVXPY constraints on the window.
        solver: "auto", "riccati", "osqp" or "cvxpy"; for a nonlinear model also "ipopt".
        on_infeasible: "raise", or "relax" to soften the bounds and say so in the status.
        estimate: "mode" reports the optimum. "mean" reports the posterior mean, which bounds do not bias.
        loss: `Huber`, `Fair` or `Hampel`, in place of the squares of v.
        advanced_step: lets `prepare` do the solve between samples.
        max_iterations, tolerance: of a nonlinear model's SQP. The tolerance is in standard deviations.

    A call that raises leaves the estimator as it was.
    """

    _clock: Clock
    _remedy = "make a new one with that argument, as in MHE(model, horizon, x0, P0, x_bounds=...)"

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
        loss: "Loss | str | None" = None,
        advanced_step: bool = False,
        max_iterations: int = 100,
        tolerance: float = 1e-6,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                f"model must be one of ours; got {type(model).__name__}. See LinearModel.from_system"
            )
        self._model, self._advanced = model, checks.flag(advanced_step, "advanced_step")
        self._horizon = None if horizon is None else checks.whole(horizon, "horizon", most=MAX_HORIZON)
        self._first_prior = Prior.from_root(*model.initial_belief(x0, P0))
        rows = gather_rows(model, x_bounds, w_bounds, v_bounds, z_bounds, inequalities)
        robust = None if loss is None else make_loss(loss, model.ny)
        windows = WindowSolver(solver, on_infeasible, convex_constraints, robust, max_iterations, tolerance)
        reports_mean = checks.one_of(estimate, ("mode", "mean"), "estimate") == "mean"
        _refuse_together(
            {
                "estimate='mean'": reports_mean,
                "convex_constraints": convex_constraints,
                "advanced_step": self._advanced,
            },
            {"solver='ipopt'": solver == "ipopt", "loss": robust},
            {"loss": robust, "a bound on v": rows.E[:, -model.ny :].any()},
        )
        self._staging = model.staging(rows, solver == "ipopt")
        self._staging.use_loss(robust)
        self._loop = WindowLoop(self._staging, windows, make_updater(arrival), self._horizon, reports_mean)
        self._corrector = WindowSolver("riccati", "raise", None, robust, tolerance=tolerance)
        self._nx = model.nx
        self._unstated = None if model.nu else np.zeros(0)
        self._tries_inputs = self._staging.tries_inputs and model.nu > 0
        self.reset()
        self._seal()

    @property
    def model(self) -> Model:
        return self._model

    @property
    def horizon(self) -> int | None:
        return self._horizon

    @property
    def arrival(self) -> Updater:
        return self._loop.updater

    @property
    def advanced_step(self) -> bool:
        return self._advanced

    @property
    def samples(self) -> int:
        """How many have been taken, skipped ones included."""
        return self._state.samples

    @property
    def period(self) -> float | None:
        """The time from one sample to the next: the model's dt. For a model without one, `run` measures it."""
        return self._clock.period

    @period.setter
    def period(self, period: float | None) -> None:
        self._clock = replace(
            self._clock, period=None if period is None else checks.positive(period, "period")
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._model!r}, horizon={self._horizon}, arrival={self.arrival!r})"

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # two estimators must not write to one tape

    def reset(self) -> None:
        """Forget all samples."""
        self._state = self._loop.start(self._first_prior)
        self._clock = Clock(self._model.dt)
        self._ahead: Ahead | None = None
        self._spent: Ahead | None = None

    def step(self, y: Any, u: Any = None, *, t: Any = None, time_unit: str | None = None) -> Estimate:
        """Take the sample y[k], with NaN or None for a channel that was not measured.

        `u` is u[k]. In closed loop, leave it out and call `apply` once it is chosen. With the time `t`,
        skipped samples count as not measured, and a continuous model steps over the real interval.
        A timestamp counts in `time_unit`.
        """
        y = as_measurement(self._model, y, t is not None)
        u = self._unstated if u is None else as_input(self._model, u)
        if t is not None:
            return self._timed_step(y, u, t, time_unit)
        if time_unit is not None:
            raise ValueError("time_unit is the unit in which t counts; pass t too, or leave it out")
        if self._ahead is not None and (corrected := self._corrected(self._ahead, y, u, math.nan)):
            return corrected
        return self._taken(self._loop.advance(self._state, y, u, 0.0), u)

    def _timed_step(self, y: Array, u: Array | None, t: Any, time_unit: str | None) -> Estimate:
        clock, now = self._clock.read_one(t, time_unit, self.samples)
        before = clock.now(self.samples)
        estimate = None
        if self._ahead is not None and self._is_on_time(before, now):
            estimate = self._corrected(self._ahead, y, u, now)
        if estimate is None:
            estimate = self._taken(self._loop.advance_to(self._settled(), before, now, clock.period, y, u), u)
        self._clock = clock.at(now, self.samples)
        return estimate

    def _is_on_time(self, before: float | None, now: float) -> bool:
        if before is None:
            return True
        return now != before and sampling.split_interval(self._model, self.period, before, now) == (1, 0.0)

    def _taken(self, state: State, u: Array | None) -> Estimate:
        if self._tries_inputs and u is not None:
            self._staging.try_input(state, u)
        self._state = state
        return Estimate(state.reported[-1, : self._nx].copy(), state, self._staging)

    def apply(self, u: Any) -> None:
        """Give the input u[k] that is held from the last sample to the next."""
        if not self._state.samples:
            raise ValueError("apply(u) follows step(y): x0 already describes the state at the first sample")
        u = as_input(self._model, u)
        if self._tries_inputs:
            self._staging.try_input(self._state, u)
        if self._ahead and not self._ahead.sample and not np.array_equal(u, self._state.u):  # type: ignore[arg-type]
            self._ahead = None
        self._state = build(State, (*self._state[:8], u, self._state.sites))

    def prepare(self, u: Any = None) -> Array:
        """Between samples, do the next one's solve. `u` is as for `apply`. Return the predicted state."""
        if not self._advanced:
            raise ValueError("prepare needs an estimator made with advanced_step=True")
        if not self._state.samples:
            return self._first_prior.mean.copy()
        if u is not None:
            self.apply(u)
        self._spent = self._ahead  # so that the next `prepare` frees its arrays, and not the urgent `step`
        self._ahead = Ahead(self._loop, self._corrector, self._settled())
        return self._ahead.state.reported[-1, : self._nx].copy()

    def _corrected(self, ahead: Ahead, y: Array, u: Array | None, time: float) -> Estimate | None:
        """The advanced step, if this is the sample that was prepared for. Otherwise make way for a full one."""
        if ahead.sample is None:
            try:
                estimate = ahead.correct(y, u)
            except SolverError:
                pass  # the full window has more freedom
            else:
                ahead.state.tape.t[ahead.state.stop - 1] = time
                self._state = build(State, (*ahead.state[:8], u, None))
                return estimate
        self._settled()
        return None

    def _settled(self) -> State:
        """The state, with any full solve that an advanced step has put off."""
        ahead, self._ahead = self._ahead, None
        if ahead is not None and ahead.sample is not None:
            try:
                self._state = ahead.settled()._replace(u=self._state.u)
            except SolverError as error:
                error.add_note(
                    "This was the last sample's full solve, so that sample now counts as not measured."
                )
                raise
        return self._state

    def amend(
        self, y: Any, age: int | None = None, *, t: Any = None, time_unit: str | None = None
    ) -> Estimate:
        """Add a measurement that arrived late, taken `age` samples ago or at time `t`.

        Return the current estimate, as it would be had the measurement come on time.
        """
        if (age is None) == (t is None) or (t is None and time_unit is not None):
            raise ValueError("amend needs either age, in samples, or the time t")
        y = as_measurement(self._model, y, is_timed=True)
        state = self._settled()
        age = checks.whole(age, "age") if t is None else self._age_at(t, time_unit)
        self._state = self._loop.amended(state, y, age)
        return Estimate(self._state.reported[-1, : self._nx].copy(), self._state, self._staging)

    def _age_at(self, t: Any, time_unit: str | None) -> int:
        state = self._state
        _, time = self._clock.read_one(t, time_unit, self.samples)
        offsets = np.abs(state.tape.t[state.start : state.stop][::-1] - time)
        if not (offsets <= sampling.JITTER * (self.period or 0.0)).any():
            raise ValueError(
                f"no sample in the window has the time {t}; one that is too old needs a longer horizon"
            )
        return int(np.nanargmin(offsets))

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
        Timestamps count in `time_unit`. With `advanced_step`, `prepare` is called between the rows.
        If a step fails, the estimator is as it was before the call, and the error's `run` holds the rows done.
        """
        record = as_record(self._model, Y, U, t, time_unit)
        clock, times = self._clock.read(record.times, time_unit, self.samples)
        with self._undone_on_error():
            self._clock = clock
            run = records.step_through(self, self._staging, record, times, covariance, progress)
            self._clock = self._clock.after(record.times, self.samples)
        return run

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        was_prepared = self._ahead is not None and self._ahead.sample is None
        state = self._state if was_prepared else self._settled()
        clock = self._clock
        try:
            yield
        except BaseException:
            self._state = state
            self._clock = clock
            self._ahead = None
            if was_prepared:  # the steps have written over the prepared sample
                self.prepare()
            raise

    def smooth(self, Y: Any, U: Any = None, *, t: Any = None, time_unit: str | None = None) -> Run:
        """Estimate every state from the whole record and x0, P0, in one solve. The estimator is not changed."""
        record = as_record(self._model, Y, U, t, time_unit)
        if not len(record.y):
            return records.empty_run(self._staging, record, covariance=False)
        samples = whole_samples(self._model, record, time_unit)
        return records.smoothed_run(
            self._staging, record, self._loop.solve_record(self._first_prior, samples), samples.rows
        )

    def save(self, path: PathLike) -> None:
        """Write a checkpoint. An existing file is replaced only once the new one is complete."""
        state = self._settled() if self._ahead and self._ahead.sample else self._state
        checkpoint.write(path, self._identity(), state, self._clock, self._ahead is not None)

    def restore(self, path: PathLike) -> Self:
        """Go on from a checkpoint of an estimator that was made with the same arguments."""
        self._state, self._clock, prepared = checkpoint.read(path, self._identity())
        self._ahead = None
        if prepared and self._advanced:
            self.prepare()
        return self

    def _identity(self) -> checkpoint.Identity:
        updater: Any = self.arrival
        loop, rows = self._loop, self._staging.rows
        settings = {
            "horizon": self._horizon,
            "arrival": type(updater).__name__,
            "objective": loop.solver.describe(),
        }
        settings["estimate"] = "mean" if loop.reports_mean else "mode"
        fields = astuple(updater) if is_dataclass(updater) else ()  # type: ignore[arg-type]
        tuning = [value for value in fields if isinstance(value, numbers.Real)]
        parts = {"model": self._model.signature(), "bounds": [*rows[:3], *rows.algebraic], "tuning": [tuning]}
        return checkpoint.Identity(settings, parts)


def _refuse_together(*groups: dict[str, Any]) -> None:
    for group in groups:
        if len(chosen := [name for name, used in group.items() if used]) > 1:
            raise ValueError(f"{chosen[0]} does not work together with {chosen[1]}; leave out one of them")
