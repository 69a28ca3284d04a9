"""The linear suites."""

import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.benchmarks.plant import Plant, Trial
from arrival_mhe.benchmarks.plants.linear import rao, scaled, slides_example
from arrival_mhe.benchmarks.plants.variety import random_model
from arrival_mhe.benchmarks.speed import peers
from arrival_mhe.benchmarks.speed.hpipm import bare_hpipm
from arrival_mhe.benchmarks.speed.timing import Race, Runner, race, sample_count, stepping
from arrival_mhe.estimators.explicit import ExplicitMHE
from arrival_mhe.models.linear import LinearModel

_WARM_UP = 10
_RAO_HORIZON = 10
_EXPLICIT_HORIZON = 50
_ACTIVE_SHARE = 0.2  # of the stages, on which the state bounds are to be active
_OFTEN_ACTIVE_SHARE = 1 / 3
_LOOSE = 1e-2  # of a standard deviation; the iterative peers would be slower if held to more
_OTHERS = ("smoother", "active-set", "forgetting", "constant-trace", "gradient", "moments")


def _trial(model: LinearModel, samples: int) -> Trial:
    """The true states may go on for longer, since a plant has a least length."""
    plant = Plant(model, scaled("half-normal", np.ones(model.nw)), samples=max(samples, 30))
    trial = plant.trial(0)
    return trial._replace(Y=trial.Y[:samples])


def _rao_model() -> LinearModel:
    model = rao().model
    assert isinstance(model, LinearModel)
    return model


def _bare(windows: peers.Windows) -> dict[str, Runner]:
    return {
        "bare OSQP": peers.bare_osqp(windows),
        "bare DAQP, new Hessian": peers.bare_daqp(windows, new_hessian=True),
        "bare DAQP, fixed Hessian": peers.bare_daqp(windows, new_hessian=False),
        "bare PIQP": peers.bare_piqp(windows, multistage=False),
        "bare PIQP, multistage": peers.bare_piqp(windows, multistage=True),
    }


def step(effort: float) -> Iterator[Race]:
    count = sample_count(1000, effort, _WARM_UP)
    model = _rao_model()
    Y = _trial(model, _RAO_HORIZON + count).Y
    windows = peers.Windows(model, _RAO_HORIZON, Y)
    runners = {
        name: stepping(windows.estimator(name), Y[_RAO_HORIZON:], compared=name == "ekf")
        for name in ("ekf", *_OTHERS)
    }
    runners |= {"filterpy Kalman step": peers.filterpy_step(windows), "CVXPY loop": peers.cvxpy_loop(windows)}
    runners |= {"do-mpc": peers.do_mpc_step(windows)} | _bare(windows)
    hpipm, note = bare_hpipm(windows)
    title = f"rao, N = {_RAO_HORIZON}"
    yield race(title, runners | hpipm, range(count), _WARM_UP, agree=1e-3)._replace(note=note)


def sizes(effort: float) -> Iterator[Race]:
    count = sample_count(150, effort, _WARM_UP)
    for nx, N in (2, 200), (12, 50), (30, 20):
        model = _model_of_size(nx)
        trial = _trial(model, N + count)
        for windows in peers.Windows(model, N, trial.Y), _with_state_bounds(model, N, trial, _ACTIVE_SHARE):
            runners = {"ekf": stepping(windows.estimator("ekf"), trial.Y[N:])} | _bare(windows)
            yield _beside_hpipm(windows, runners)


def slow_samples(effort: float) -> Iterator[Race]:
    """Enough samples for a 99th percentile. With gaps, the windows cannot share one factorisation."""
    nx, N = 12, 50
    model = _model_of_size(nx)
    trial = _trial(model, N + sample_count(1000, effort, _WARM_UP))
    windows = _with_state_bounds(model, N, trial, _OFTEN_ACTIVE_SHARE)
    with_gaps = trial.Y[N:].copy()
    with_gaps[:: N // 2, 0] = np.nan
    runners = {
        "ekf": stepping(windows.estimator("ekf"), trial.Y[N:]),
        "ekf, a gap in every window": stepping(windows.estimator("ekf"), with_gaps, compared=False),
        "bare DAQP, fixed Hessian": peers.bare_daqp(windows, new_hessian=False),
    }
    result = _beside_hpipm(windows, runners)
    ratios = ", ".join(f"{timing.slowest / timing.median:.1f}" for timing in result.timings)
    yield result._replace(note=f"The 99th percentile over the median, row by row: {ratios}\n{result.note}")


def _model_of_size(nx: int) -> LinearModel:
    return _rao_model() if nx == 2 else random_model(0, nx, nw=nx // 2, ny=nx // 3)


def _beside_hpipm(windows: peers.Windows, runners: dict[str, Runner]) -> Race:
    title = f"{windows.model.nx} states, N = {windows.N}, w ≥ 0"
    if windows.active:
        title += f" and state bounds active on {windows.active:.0%} of the stages"
    hpipm, note = bare_hpipm(windows)
    return race(title, runners | hpipm, range(len(windows.priors)), _WARM_UP, _LOOSE)._replace(note=note)


def _with_state_bounds(model: LinearModel, N: int, trial: Trial, active_share: float) -> peers.Windows:
    """Limits on the last state, narrowed until they are active on this share of the stages."""
    X, Y = np.asarray(trial.X), trial.Y
    for share in np.arange(0.04, 0.45, 0.02):
        limits = np.full((2, model.nx), np.inf) * [[-1.0], [1.0]]
        limits[:, -1] = np.quantile(X[:, -1], [share, 1.0 - share])
        windows = peers.Windows(model, N, Y, limits)
        if windows.active >= active_share:
            break
    return windows


def horizon(effort: float) -> Iterator[Race]:
    count = sample_count(100, effort, _WARM_UP)
    plant = rao()
    lengths = [N for N in (10, 100, 1000, 10_000) if max(100, 10_000 * effort) >= N]
    Y = replace(plant, samples=max(int(100_000 * effort), lengths[-1] + count)).trial(0).Y
    runners = {}
    for N in lengths:
        mhe = plant.estimator("ekf", N)
        mhe.run(Y[:N], covariance=False)
        runners[f"N = {N:,}"] = stepping(mhe, Y[N : N + count], compared=False)
    notes = [_cost_of_smoothing(plant, Y[:samples]) for samples in (len(Y) // 10, len(Y))]
    yield race("rao by horizon", runners, range(count), _WARM_UP)._replace(note=f"smooth: {'; '.join(notes)}")


def _cost_of_smoothing(plant: Plant, Y: Array) -> str:
    """In two runs, since tracing the memory takes time."""
    began = time.perf_counter()
    plant.estimator("ekf", 0).smooth(Y)
    seconds = time.perf_counter() - began
    tracemalloc.start()
    plant.estimator("ekf", 0).smooth(Y)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return f"{len(Y):,} samples take {seconds:.2f} s and {peak / 1e6:.0f} MB"


def explicit(effort: float) -> Iterator[Race]:
    N = _EXPLICIT_HORIZON
    count = sample_count(200, effort, _WARM_UP)
    for number in 1, 2:
        model, options, trial = slides_example(number, N + count)
        Y, U = trial.Y, trial.U
        mhe = ExplicitMHE(model, N, **options)
        mhe.run(Y[:N], U[:N])
        twin = ExplicitMHE(model, N, **options)
        centres = [twin.step(y, u).prior.mean for y, u in zip(Y, U, strict=True)][N:]
        runners = {
            "ExplicitMHE": stepping(mhe, Y[N:], U[N:]),
            "CVXPY": _cvxpy_explicit(model, options, centres, Y),
        }
        yield race(f"explicit, example {number}, N = {N}", runners, range(count), _WARM_UP, agree=1e-5)


def _cvxpy_explicit(model: LinearModel, options: dict[str, Any], centres: list[Array], Y: Array) -> Runner:
    """The examples' input is always 1."""
    import cvxpy as cp

    N = _EXPLICIT_HORIZON
    x = cp.Variable((N + 1, model.nx))
    previous = cp.Parameter((N + 1, model.nx))
    y = cp.Parameter((N + 1, 1))
    misfit = cp.sum_squares(y - x @ model.C.T) / model.R.item()
    cost = misfit + options["alpha"] * cp.sum_squares(x - previous)
    constraints = [x[1:] == x[:-1] @ model.A.T + np.ones((N, 1)) @ model.B.T]
    if "x_bounds" in options:
        constraints += [x[:, 0] >= 0.0, x[:, 0] <= 0.2]
    problem = cp.Problem(cp.Minimize(cost), constraints)

    def before(k: int) -> None:
        trajectory = [centres[k]]
        for _ in range(N):
            trajectory.append(model.A @ trajectory[-1] + model.B[:, 0])
        previous.value = np.array(trajectory)
        y.value = Y[k : k + N + 1]

    return Runner(
        step=lambda k: problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11),
        estimate=lambda _: x.value[-1],
        before=before,
    )
