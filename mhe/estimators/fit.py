"""Estimation over a whole record, with errors in all variables."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from arrival_mhe.arrival import Fixed, Prior
from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.progress import progress_bar
from arrival_mhe.base.records import as_record, ordered_columns, whole_samples
from arrival_mhe.filters.gaussian import observe
from arrival_mhe.filters.kalman import filter_through
from arrival_mhe.models.functions import FunctionModel
from arrival_mhe.qp import Solution, StagedQP
from arrival_mhe.results.collecting import smoothed_run
from arrival_mhe.results.run import Run
from arrival_mhe.terms.constraints import gather_rows
from arrival_mhe.terms.losses import make_loss
from arrival_mhe.window.loop import WindowLoop
from arrival_mhe.window.nonlinear import NonlinearStaging
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.tape import State, Tape


@dataclass(frozen=True)
class Fit:
    parameters: dict[str, float]  # at the last sample, if they drift
    covariance: Array  # of the parameters, by the linearised model. It ignores the inequalities
    run: Run  # the smoothed states, and the fitted y as `predicted`
    inputs: Array  # the reconciled U
    status: str
    iterations: int

    @property
    def std(self) -> dict[str, float]:
        return dict(zip(self.parameters, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    def __repr__(self) -> str:
        values = [f"{name}={value:.6g} ± {self.std[name]:.2g}" for name, value in self.parameters.items()]
        return f"Fit({', '.join([*values, f'status={self.status!r}'])})"


@names_mistyped_options
def fit(
    model: FunctionModel, Y: Any, U: Any = None, x0: Any = None, P0: Any = 1.0, *, t: Any = None,
    time_unit: str | None = None, x_end: Any = None, input_noise: Any = None, guess: Any = None, x_bounds: Any = None,
    w_bounds: Any = None, z_bounds: Any = None, loss: Any = None, max_iterations: int = 100, tolerance: float = 1e-6,
) -> Fit:  # fmt: skip
    """Estimate a model's parameters and all its states from one record. The other arguments are `MHE`'s.

    Every sample's state is an unknown of its own, so an unstable model is no obstacle.

    Args:
        x0, P0: a variance of 0 makes that entry of x0 an initial condition.
        x_end: conditions on the last state, with NaN or None for a free entry: a boundary-value problem.
        input_noise: the covariance of the errors in U, which are then estimated too.
        guess: the states (T, nx) to start from. By default, a simulation, or a filter's if that runs away.
    """
    if not isinstance(model, FunctionModel):
        raise TypeError("fit needs a model made from functions; for a LinearModel use MHE(...).smooth")
    record = as_record(model, Y, U, t, time_unit)
    checks.whole(len(record.y), "the number of samples", 1)
    samples, (mean, root) = (
        whole_samples(model, record, time_unit),
        model.initial_belief(x0, P0),
    )
    limits, given, own = np.array(model.state_bounds(x_bounds)), model.nx, model.own_states
    noises = np.array(model.noise_bounds(w_bounds))
    own_names = model.state_names[:own]
    if input_noise is not None:
        input_noise = labels.ordered_matrix(input_noise, model.input_names, model.input_names, "input_noise")
        spread, count = checks.covariance_root(input_noise, model.nu, "input_noise"), model.nu
        model = model.with_offsets(
            tuple(range(count)), spread, [f"error_{name}" for name in model.input_names], 0.0
        )
        mean, root = np.pad(mean, (0, count)), np.pad(root, (0, count)) + np.pad(spread, (given, 0))
        limits = np.hstack([limits, checks.bounds(None, count, "")])
        noises = np.hstack([noises, checks.bounds(None, model.nw - noises.shape[1], "")])
    with progress_bar() as bar:
        staging = _EndedStaging(model, gather_rows(model, limits, noises, None, z_bounds))
        staging.end = checks.measurement(labels.ordered(x_end, own_names, "x_end", np.nan), own, "x_end")
        staging.tick = partial(bar.advance, bar.add_task("Fitting", total=None))
        staging.use_loss(None if loss is None else make_loss(loss, model.ny))
        solver = WindowSolver("riccati", "raise", None, staging.loss, max_iterations, tolerance)
        start = None
        if guess is not None:
            states = checks.record(ordered_columns(guess, own_names, "guess"), own, "guess")
            if len(states) != len(record.y):
                raise ValueError(
                    f"guess must have a row for each of the {len(record.y)} rows of Y; got {len(states)}"
                )
            z = np.tile(np.pad(mean, (0, model.nw + model.ny)), (len(samples.y), 1))
            z[:, :own] = states[np.searchsorted(samples.rows, np.arange(len(z)))]
            start = Solution(z, z[:, :0], np.zeros((0, 0)), "", 0)
        state = WindowLoop(staging, solver, Fixed(), None, False).solve_record(
            Prior.from_root(mean, root), samples, start
        )
    run, chosen = smoothed_run(staging, record, state, samples.rows), slice(own, own + len(model.estimated))
    inputs = record.u + (0.0 if input_noise is None else run.x[:, given:])
    values = dict(zip(model.estimated, run.x[-1, chosen].tolist(), strict=True))
    return Fit(values, _covariance(state, staging.end)[chosen, chosen], run, inputs, *state.solution[3:])


class _EndedStaging(NonlinearStaging):
    """With a row that holds each given entry of the last state."""

    end: Array
    tick: Any

    def linearise(self, prior: Prior, tape: Tape, rows: slice, z: Array) -> StagedQP | None:
        self.tick()
        qp, held = super().linearise(prior, tape, rows, z), np.flatnonzero(~np.isnan(self.end))
        if qp is None or not len(held):
            return qp
        lower, upper = np.full((2, len(z), len(held)), np.inf) * [[[-1.0]], [[1.0]]]
        lower[-1] = upper[-1] = self.end[held]
        return qp.with_rows(np.eye(z.shape[1])[None, held], lower, upper, np.zeros(len(held)))


def _covariance(state: State, end: Array) -> Array:
    z, U = filter_through(*state.qp[:9])
    for i in np.flatnonzero(~np.isnan(end)):
        observe(z, U, np.eye(len(z))[i], end[i], 0.0)
    return U.T @ U
