"""The samples to come, as a Kalman filter predicts them with the noises' true moments."""

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.clock import Clock
from arrival_mhe.base.errors import ModelError
from arrival_mhe.base.records import Record, as_record
from arrival_mhe.filters.gaussian import Gaussian, observe, square_root
from arrival_mhe.filters.truncation import truncate
from arrival_mhe.models.base import Model
from arrival_mhe.results.collecting import empty_run
from arrival_mhe.results.columns import FORECAST
from arrival_mhe.results.run import Run
from arrival_mhe.terms.constraints import Rows
from arrival_mhe.terms.noises import NoiseMoments
from arrival_mhe.window.staging import Staging
from arrival_mhe.window.state import State, Unstarted
from arrival_mhe.window.tape import Span

_LONGEST = 1_000_000
_KNOWN = 1e-11  # a row whose spread is below this share of its terms' has none but rounding
_KEPT = 1e-5  # the same for a constraint that the dynamics keep, up to an integrator's error
_TANGENTS = 8  # that are tried for one sample
_SETTLED = 1e-6  # standard deviations


def future_record(model: Model, clock: Clock, state: State | Unstarted, n: int, U: Values) -> Record:
    """The next n samples, indexed as U is, or by how far ahead they are: in time if that is known, else in samples."""
    n = checks.whole(n, "the length of a forecast", 1, _LONGEST)
    if model.nu and isinstance(state, State) and state.u is None:
        raise ValueError("a forecast starts with the last sample's input; pass u to step, or call apply(u)")
    if U is None and model.nu and state.u is not None:
        U = np.tile(state.u, (n, 1))
    record = as_record(model, np.full((n, model.ny), np.nan), U, t=False)
    if record.index is not None:
        return record
    ahead = np.arange(1, n + 1)
    if clock.now(state.span.samples) is None or clock.period is None:
        return record._replace(index=ahead)
    if clock.unit is None:
        return record._replace(index=clock.period * ahead)
    return record._replace(index=np.round(1e9 * clock.unit * clock.period * ahead).astype("timedelta64[ns]"))


def forecast_run(staging: Staging, ahead: Span, start: Gaussian, prior: Prior, record: Record) -> Run:
    """`ahead` has the record's rows. `start` is the belief at the row before them, or at the very first sample."""
    run = empty_run(staging, record, covariance=True)
    run.P = P = np.empty((len(run), staging.model.nx, staging.model.nx))
    run.S = S = np.empty((len(run), staging.model.ny, staging.model.ny))
    run.weights = None
    run.status = [FORECAST] * len(run)
    belief = start
    for k, row in enumerate(range(ahead.start, ahead.stop)):
        noises = staging.noises(ahead, row, prior, belief.mean)
        if ahead.sample_at(row):
            belief = _predicted(staging, ahead, row - 1, belief, noises)
        if not (np.isfinite(belief.mean).all() and np.isfinite(belief.root).all()):
            raise ModelError(f"the forecast is not finite after {k + 1} samples; shorten it, or check U")
        belief = _within_bounds(staging.rows, belief)
        if staging.rows.curved is not None:
            belief = _within_constraints(staging.rows, belief, ahead.tape.u[row])
        sensor = staging.sensor(ahead, row).linearised(belief.mean)
        seen = np.vstack([belief.root @ sensor.matrix.T, noises.v.root])
        run.x[k] = belief.mean
        run.predicted[k] = sensor(belief.mean) + noises.v.mean
        P[k] = belief.root.T @ belief.root
        S[k] = seen.T @ seen
    run.z[:] = staging.algebraic_at(ahead, run.x)
    return run


def _predicted(staging: Staging, span: Span, row: int, belief: Gaussian, noises: NoiseMoments) -> Gaussian:
    step = staging.transition(span, row).linearised(belief.mean)
    mean = step(belief.mean) + step.gain @ noises.w.mean
    return Gaussian(mean, square_root(np.vstack([belief.root @ step.matrix.T, noises.w.root @ step.gain.T])))


def _within_bounds(rows: Rows, belief: Gaussian) -> Gaussian:
    """Cut off at each bound on the states in turn, as the window would be."""
    mean, root = belief.mean.copy(), belief.root.copy()
    on_states, on_noises = np.split(rows.E, [len(mean)], axis=1)
    for row in np.flatnonzero(~on_noises.any(axis=1)):
        h: Array = on_states[row].copy()
        if np.linalg.norm(root @ h) > _KNOWN * np.linalg.norm(root * h):
            truncate(mean, root, h, rows.lower[row], rows.upper[row])
    return Gaussian(mean.clip(*rows.x_bounds), root)


def _within_constraints(rows: Rows, belief: Gaussian, u: Array) -> Gaussian:
    """Given the nonlinear constraints, each by its tangent where the mean ends up."""
    from arrival_mhe.terms.curved import LinearRows  # it needs CasADi

    assert rows.curved is not None
    nx = len(belief.mean)
    on_states = ~rows.E[:, nx:].any(axis=1)
    linear = LinearRows(rows.E[on_states, :nx], rows.lower[on_states], rows.upper[on_states])
    x = rows.curved.onto(belief.mean, u, linear)
    for _ in range(_TANGENTS):
        if x is None:
            break
        mean, root = belief.mean.copy(), belief.root.copy()
        slopes, lower, upper = (part[0] for part in rows.curved.tangents(x[None], u[None]))
        for h, low, high in zip(slopes, lower, upper, strict=True):
            if not np.linalg.norm(root @ h) > _KEPT * np.linalg.norm(root * h):
                continue
            if low == high:
                observe(mean, root, h, low, 0.0)
            else:
                truncate(mean, root, h, low, high)
        before, x = x, rows.curved.onto(mean, u, linear)
        if x is not None and (np.abs(x - before) <= _SETTLED * np.linalg.norm(belief.root, axis=0)).all():
            break
    if x is None:
        raise ModelError(
            f"the forecast finds no state near {belief.mean} that meets the constraints; check U"
        )
    return Gaussian(x.clip(*rows.x_bounds), root)
