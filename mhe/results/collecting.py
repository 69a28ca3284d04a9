"""Whole records: a loop of steps, or one solve."""

from typing import TYPE_CHECKING

import numpy as np

from arrival_mhe.base import sampling
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.progress import track
from arrival_mhe.base.records import Record
from arrival_mhe.results.estimate import Estimate
from arrival_mhe.results.run import Run
from arrival_mhe.window.staging import Staging
from arrival_mhe.window.tape import State

if TYPE_CHECKING:
    from arrival_mhe.estimators.mhe import MHE


def step_through(
    mhe: "MHE", staging: Staging, record: Record, t: Array | None, covariance: bool, progress: bool | None
) -> Run:
    """An error on the way gains the attribute `run`, with the rows that were done."""
    run = empty_run(staging, record, covariance)
    before = mhe.samples
    done = 0
    try:
        for k in track(range(len(run)), "Estimating", progress):
            if mhe.advanced_step and mhe.samples:
                mhe.prepare()
            u = record.u[k] if mhe.model.nu else None
            _fill_row(run, k, mhe.step(record.y[k], u, t=None if t is None else t[k]))
            done += 1
        if t is not None:
            sampling.warn_of_gaps(mhe.model, t, mhe.samples - before)
    except BaseException as error:
        if done < len(run):
            error.add_note(f"This happened at row {done} of the record.")
        vars(error)["run"] = run.rows(slice(done))
        raise
    return run


def _fill_row(run: Run, k: int, estimate: Estimate) -> None:
    run.x[k] = estimate.x
    run.predicted[k] = estimate.predicted
    run.status[k] = estimate.status
    if run.P is not None:
        run.P[k] = estimate.P
    if run.algebraic_names:
        run.z[k] = estimate.z
    if run.weights is not None:
        run.weights[k] = estimate.weights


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
        index=record.index,
        state_names=model.state_names,
        algebraic_names=model.algebraic_names,
        output_names=record.output_names,
        x_bounds=staging.rows.x_bounds,
    )
