"""The moving horizon estimator, as users meet it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from arrival_mhe.arrival import Prior, Updater
from arrival_mhe.arrival.sites.choosing import chosen_updater
from arrival_mhe.arrival.sites.stated import Laws
from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Bounds, Values
from arrival_mhe.base.errors import interrupt_behind
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.output import PathLike
from arrival_mhe.base.records import Record, as_input, as_measurement, as_record, whole_samples
from arrival_mhe.base.sealed import Sealed
from arrival_mhe.estimators import checkpoint
from arrival_mhe.estimators.combinations import Options, check_together
from arrival_mhe.estimators.running import Feed, step_through
from arrival_mhe.estimators.session import Session
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.models.base import Model
from arrival_mhe.qp import Solver
from arrival_mhe.results.collecting import empty_run, smoothed_run
from arrival_mhe.results.estimate import Estimate
from arrival_mhe.results.forecasting import future_record
from arrival_mhe.results.run import Run
from arrival_mhe.terms.conditions import ConditionReader, Conditions, by_sample
from arrival_mhe.terms.constraints import ConvexConstraints, Inequality, gather_rows
from arrival_mhe.terms.losses import Loss, make_loss
from arrival_mhe.terms.stated import Constraints
from arrival_mhe.window.kinds import staging_for
from arrival_mhe.window.loop import WindowLoop
from arrival_mhe.window.solving import WindowSolver

MAX_HORIZON = 1_000_000


class MHE(Sealed):
    """Estimates x[k] from y[k-N] .. y[k] and a prior (m, P) that sums up all earlier samples:

        minimise  ½|x[k-N] - m|²_P⁻¹ + ½ Σ |w|²_Q⁻¹ + ½ Σ |v|²_R⁻¹   subject to the model and the bounds

    Args:
        horizon: N, the number of transitions in the window. None keeps every sample.
        x0, P0: the mean and covariance of x[0] before y[0] is seen.
        arrival: the updater that carries the prior forward, by name or as an object.
        x_bounds, w_bounds, v_bounds, z_bounds: (lower, upper), each None, a scalar or a vector.
        w_law, v_law: a `Law` or a scipy.stats distribution in place of the model's Gaussian: one for all entries,
            or a list with None for those that keep it. `w_law` may be "learn". The estimate is then the
            posterior mean, and the arrival cost follows from the laws.
        inequalities: general linear constraints, as `Inequality` objects.
        constraints: nonlinear equalities and inequalities, as `Constraint` objects. It takes an `Inequality` too.
        convex_constraints: a function (x, w, v) that returns CVXPY constraints on the window.
        solver: "auto", "riccati", "osqp" or "cvxpy"; for a nonlinear model also "ipopt".
        on_infeasible: "raise", or "relax" to soften the bounds and say so in the status.
        estimate: "mode", the default, reports the optimum. "mean" reports the posterior mean, which bounds do not bias.
        loss: `Huber`, `Fair` or `Hampel`, in place of the squares of v.
        advanced_step: lets `prepare` do the solve between samples.
        max_iterations, tolerance: of a nonlinear model's SQP. The tolerance is in standard deviations.

    A call that raises leaves the estimator as it was.
    """

    _remedy = "make a new one with that argument, as in MHE(model, horizon, x0, P0, x_bounds=...)"

    @names_mistyped_options
    def __init__(
        self,
        model: Model,
        horizon: int | None = 10,
        x0: Values = None,
        P0: Values = 1.0,
        *,
        arrival: str | Updater = "moments",
        x_bounds: Bounds = None,
        w_bounds: Bounds = None,
        v_bounds: Bounds = None,
        z_bounds: Bounds = None,
        w_law: Laws = None,
        v_law: Laws = None,
        inequalities: Inequality | Sequence[Inequality] = (),
        constraints: Constraints = (),
        convex_constraints: ConvexConstraints | None = None,
        solver: str | Solver = "auto",
        on_infeasible: str = "raise",
        estimate: str | None = None,
        loss: Loss | str | None = None,
        advanced_step: bool = False,
        max_iterations: int = 100,
        tolerance: float = 1e-6,
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                f"model must be one of ours; got {type(model).__name__}. See LinearModel.from_system"
            )
        self._model = model
        self._is_advanced = checks.flag(advanced_step, "advanced_step")
        self._first_prior = Prior.from_root(*model.initial_belief(x0, P0))
        self._unstated_input = None if model.nu else np.zeros(0)
        if horizon is not None:
            horizon = checks.whole(horizon, "horizon", most=MAX_HORIZON)
        rows = gather_rows(
            model, x_bounds, w_bounds, v_bounds, z_bounds, inequalities, w_law, v_law, constraints
        )
        if rows.curved is not None:
            rows.curved.check(self._first_prior.mean)
        robust = None if loss is None else make_loss(loss, model.ny)
        if estimate is None:
            estimate = "mode" if rows.laws is None else "mean"
        reports_mean = checks.one_of(estimate, ("mode", "mean"), "estimate") == "mean"
        window_solver = WindowSolver(
            solver,
            on_infeasible,
            convex_constraints=convex_constraints,
            loss=robust,
            max_iterations=max_iterations,
            tolerance=tolerance,
        )

        options = Options(
            mean=reports_mean,
            loss=robust is not None,
            convex_constraints=convex_constraints is not None,
            advanced_step=self._is_advanced,
            ipopt=solver == "ipopt",
            whole_record=horizon is None,
        )
        check_together(options, rows, model.ny)

        staging = staging_for(model, rows, robust, options.ipopt)
        self._loop = WindowLoop(
            staging, window_solver, chosen_updater(arrival, rows.laws), horizon, reports_mean
        )
        self._corrector = WindowSolver(loss=robust, tolerance=tolerance)
        self._conditions = ConditionReader(model, rows, is_robust=robust is not None)
        self.reset()
        self._seal()

    @property
    def model(self) -> Model:
        return self._model

    @property
    def horizon(self) -> int | None:
        return self._loop.horizon

    @property
    def arrival(self) -> Updater:
        return self._loop.updater

    @property
    def advanced_step(self) -> bool:
        return self._is_advanced

    @property
    def learned_law(self) -> Law | list[Law | None]:
        """What `w_law="learn"` has found so far, in the form that `w_law` takes: one law, or one for each noise."""
        laws = self._loop.staging.rows.laws
        if laws is None or laws.learner is None:
            raise AttributeError("learned_law needs an estimator that was made with w_law='learn'")
        found = laws.process_laws(self._session.settled().prior, self._model.nw)
        return found if len(found) > 1 or found[0] is None else found[0]

    @property
    def samples(self) -> int:
        """How many have been taken, skipped ones included."""
        return self._session.samples

    @property
    def period(self) -> float | None:
        """The time from one sample to the next: the model's dt. For a model without one, `run` measures it."""
        return self._session.clock.period

    @period.setter
    def period(self, period: float | None) -> None:
        period = None if period is None else checks.positive(period, "period")
        self._session.clock = replace(self._session.clock, period=period)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._model!r}, horizon={self.horizon}, arrival={self.arrival!r})"

    def __copy__(self) -> Self:
        return copy.deepcopy(self)  # two estimators must not write to one tape

    def reset(self) -> None:
        """Forget all samples."""
        self._session: Session = Session(
            self._loop, self._corrector, self._first_prior, may_stretch=not self._is_advanced
        )

    def step(
        self,
        y: Values,
        u: Values = None,
        *,
        t: object = None,
        time_unit: str | None = None,
        R: Values = None,
        Q: Values = None,
        x_bounds: Bounds = None,
    ) -> Estimate:
        """Take the sample y[k], with NaN or None for a channel that was not measured.

        `u` is u[k]. In closed loop, leave it out and call `apply` once it is chosen. With the time `t`,
        skipped samples count as not measured, and a continuous model steps over the real interval.
        A timestamp counts in `time_unit`.

        `R` and `x_bounds` take the place of the usual ones for this sample, and `Q` for the transition out of it.
        An entry that is None or NaN stays as usual.
        """
        applied = self._unstated_input if u is None else as_input(self._model, u)
        is_usual = R is None and Q is None and x_bounds is None
        if t is None:
            if time_unit is not None:
                raise ValueError("time_unit is the unit in which t counts; pass t too, or leave it out")
            if is_usual and (estimate := self._session.offer(y, applied)) is not None:
                return estimate
        measured = as_measurement(self._model, y, t is not None)
        conditions = None if is_usual else self._conditions.one(measured, R, Q, x_bounds)
        return self._step(measured, applied, t, time_unit, conditions)

    def _step(
        self, y: Array, u: Array | None, t: object, time_unit: str | None, conditions: Conditions | None
    ) -> Estimate:
        try:
            if t is None:
                return self._session.step(y, u, conditions)
            clock, now = self._session.clock.read_one(t, time_unit, self.samples)
            return self._session.step_at(y, u, clock, now, conditions)
        except SystemError as error:
            raise interrupt_behind(error) or error from None

    def apply(self, u: Values) -> None:
        """Give the input u[k] that is held from the last sample to the next."""
        self._session.apply(as_input(self._model, u))

    def prepare(self, u: Values = None) -> Array:
        """Between samples, do the next one's solve. `u` is as for `apply`. Return the predicted state."""
        if not self._is_advanced:
            raise ValueError("prepare needs an estimator made with advanced_step=True")
        if u is not None and self.samples:
            self.apply(u)
        return self._session.prepare()

    def amend(
        self,
        y: Values,
        age: int | None = None,
        *,
        t: object = None,
        time_unit: str | None = None,
        R: Values = None,
    ) -> Estimate:
        """Add a measurement that arrived late, taken `age` samples ago or at time `t`, with its own `R` if it has one.

        On a continuous model, one between two samples becomes a sample of its own.
        Return the current estimate, as it would be had the measurement come on time.
        """
        if (age is None) == (t is None) or (t is None and time_unit is not None):
            raise ValueError("amend needs either age, in samples, or the time t")
        measured = as_measurement(self._model, y, is_timed=True)
        conditions = self._conditions.one(measured, R, None, None)
        if t is None:
            return self._session.amend(measured, checks.whole(age, "age"), conditions)
        _, time = self._session.clock.read_one(t, time_unit, self.samples)
        return self._session.amend_at(measured, time, conditions)

    def run(
        self,
        Y: Values,
        U: Values = None,
        *,
        t: object = None,
        time_unit: str | None = None,
        R: Values = None,
        Q: Values = None,
        x_bounds: Bounds = None,
        covariance: bool = True,
        progress: bool | None = None,
    ) -> Run:
        """Call `step` for each row of Y (T, ny) and U (T, nu), which may be DataFrames.

        `t` gives the samples' times, and defaults to a DataFrame's index where that tells time.
        Timestamps count in `time_unit`. With `advanced_step`, `prepare` is called between the rows.
        `R`, `Q` and each side of `x_bounds` have what `step` takes for each row of Y, or one number for all.
        If a step fails, the estimator is as it was before the call, and the error's `run` holds the rows done.
        """
        session = self._session
        record = as_record(self._model, Y, U, t, time_unit)
        clock, times = session.clock.read(record.times, time_unit, self.samples)
        conditions = self._conditions.for_rows(record, R, Q, x_bounds)
        run = empty_run(self._loop.staging, record, covariance)
        feed = Feed(
            record,
            times,
            step_row=lambda k: self._step_row(record, k, times, conditions[k]),
            is_ordinary=type(self).step is MHE.step and not any(conditions),
        )
        with session.undone_on_error():
            session.clock = clock
            step_through(session, self._loop.staging, feed, run, progress)
            session.clock = session.clock.after(record.times, self.samples)
        return run

    def _step_row(
        self, record: Record, k: int, times: Array | None, conditions: Conditions | None
    ) -> Estimate:
        if self._is_advanced:
            self.prepare()
        t = None if times is None else times[k]
        if conditions is None:  # a subclass may have its own `step`
            return self.step(record.y[k], record.u[k] if self._model.nu else None, t=t)
        return self._step(record.y[k], record.u[k].copy(), t, None, conditions)

    def smooth(
        self,
        Y: Values,
        U: Values = None,
        *,
        t: object = None,
        time_unit: str | None = None,
        R: Values = None,
        Q: Values = None,
        x_bounds: Bounds = None,
        covariance: bool = True,
    ) -> Run:
        """Estimate every state from the whole record and x0, P0, in one solve. The estimator is not changed."""
        if self._loop.staging.rows.learns:
            raise ValueError(
                "smooth cannot learn a law; call run, then smooth with MHE(w_law=mhe.learned_law)"
            )
        record = as_record(self._model, Y, U, t, time_unit)
        if not len(record.y):
            return empty_run(self._loop.staging, record, covariance)
        samples = whole_samples(self._model, record, time_unit)
        by_row = self._conditions.for_rows(record, R, Q, x_bounds)
        conditions = by_sample(by_row, record.y, samples.rows)
        state = self._loop.solve_record(self._first_prior, samples, conditions=conditions)
        return smoothed_run(
            self._loop.staging, record, state, samples.rows, checks.flag(covariance, "covariance")
        )

    def jump(self, f: Callable[[Array], Values]) -> Estimate | None:
        """Change the current state to f(x), as a dose, a refill or a reset does. Return the estimate after it.

        The window and the covariance carry on through f's tangent at the estimate. Before the first sample, it
        changes x0 and P0 until the next `reset`, and returns None.
        """
        return self._session.jump(f)

    def forecast(self, n: int, U: Values = None) -> Run:
        """The next n samples: `x` and `std`, `predicted` and `predicted_std`. The estimator is not changed.

        `U` has those samples' inputs, as in `run`. By default the last input is held.
        """
        return self._session.forecast(
            future_record(self._model, self._session.clock, self._session.settled(), n, U)
        )

    def save(self, path: PathLike) -> None:
        """Write a checkpoint. An existing file is replaced only once the new one is complete."""
        session = self._session
        checkpoint.write(
            path, self._loop, checkpoint.Contents(session.settled(), session.clock, session.is_prepared)
        )

    def restore(self, path: PathLike) -> Self:
        """Go on from a checkpoint of an estimator that was made with the same arguments."""
        saved = checkpoint.read(path, self._loop)
        self._session.resume(saved.state, saved.clock, saved.is_prepared and self._is_advanced)
        return self
