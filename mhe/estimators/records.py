"""Whole records: a loop of steps, or one solve."""

from typing import TYPE_CHECKING

import numpy as np

from arrival_mhe.estimators import clock
from arrival_mhe.estimators.frames import Record
from arrival_mhe.estimators.run import Run
from arrival_mhe.estimators.staging import Staging
from arrival_mhe.estimators.tape import State
from arrival_mhe.progress import track
from arrival_mhe.qp import SolverError

if TYPE_CHECKING:
    from arrival_mhe.estimators.mhe import MHE


def step_through(
    mhe: "MHE", staging: Staging, record: Record, covariance: bool, progress: bool | None
) -> Run:
    model, run, before = mhe.model, empty_run(staging, record, covariance), mhe.samples
    for k in track(range(len(run)), "Estimating", progress):
        try:
            if mhe.advanced_step and mhe.samples:
                mhe.prepare()
            estimate = mhe.step(
                record.y[k], record.u[k] if model.nu else None, t=None if record.t is None else record.t[k]
            )
            run.x[k], run.predicted[k], run.status[k] = estimate.x, estimate.predicted, estimate.status
            if run.P is not None:
                run.P[k] = estimate.P
            if run.algebraic_names:
                run.z[k] = estimate.z
            if run.weights is not None:
                run.weights[k] = estimate.weights
        except (SolverError, ValueError, KeyboardInterrupt) as error:
            error.add_note(f"This happened at row {k} of the record.")
            vars(error)["run"] = run.rows(slice(k))
            raise
    if record.t is not None:
        clock.warn_of_gaps(model, record.t, max(mhe.samples - before - len(np.unique(record.t)), 0))
    return run


def smoothed_run(staging: Staging, record: Record, state: State, rows: list[int]) -> Run:
    """From the window over the whole record, in which `rows` are the stages of the record's rows."""
    run, (x, _, v) = empty_run(staging, record, covariance=False), state.qp.split(state.reported[rows])
    run.x[:], run.z[:], run.predicted[:] = x, staging.algebraic(state)[rows], record.y - v
    run.status = [state.solution.status] * len(run)
    run.weights = None if run.weights is None else staging.weights(state)[rows]
    return run


def empty_run(staging: Staging, record: Record, covariance: bool) -> Run:
    model, T = staging.model, len(record.y)
    return Run(
        x=np.empty((T, model.nx)),
        P=np.empty((T, model.nx, model.nx)) if covariance else None,
        z=np.empty((T, len(model.algebraic_names))),
        y=record.y,
        predicted=np.empty_like(record.y),
        weights=None if staging.loss is None else np.empty_like(record.y),
        status=[""] * T,
        index=record.labels,
        state_names=model.state_names,
        algebraic_names=model.algebraic_names,
        output_names=record.output_names,
        x_bounds=staging.rows.x_bounds,
    )
