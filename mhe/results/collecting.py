"""From estimates, or from one solve over a whole record, to a `Run`."""

import numpy as np

from arrival_mhe.base.records import Record
from arrival_mhe.results.estimate import Estimate
from arrival_mhe.results.predictions import Predictions
from arrival_mhe.results.run import Run
from arrival_mhe.window.covariances import smoothed_covariances
from arrival_mhe.window.journal import Journal
from arrival_mhe.window.staging import Staging
from arrival_mhe.window.state import State


def empty_run(staging: Staging, record: Record, covariance: bool) -> Run:
    """With room for each row of the record."""
    model = staging.model
    T = len(record.y)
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
        u=record.u,
        input_names=model.input_names,
    )


def fill_row(run: Run, k: int, estimate: Estimate) -> None:
    run.x[k] = estimate.x
    run.predicted[k] = estimate.predicted
    run.status[k] = estimate.status
    if run.P is not None:
        run.P[k] = estimate.P
    if run.algebraic_names:
        run.z[k] = estimate.z
    if run.weights is not None:
        run.weights[k] = estimate.weights


def smoothed_run(
    staging: Staging, record: Record, state: State, stages: list[int], covariance: bool = True
) -> Run:
    """From the window over the whole record, in which the record's rows are these stages."""
    run = empty_run(staging, record, covariance=False)
    x, _, v = state.qp.split(state.reported[stages])
    run.x[:] = x
    if covariance:
        run.P = smoothed_covariances(staging, state)[stages]
    run.z[:] = staging.algebraic(state)[stages]
    run.predicted[:] = record.y - v
    run.status = [state.solution.status] * len(run)
    if run.weights is not None:
        run.weights = staging.weights(state)[stages]
    journal = Journal(staging)
    journal.note(state)
    run.predictions = Predictions.of(journal.history(), stages)
    return run
