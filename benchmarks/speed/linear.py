"""The linear suites."""

import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.benchmarks.plant import Plant
from arrival_mhe.benchmarks.plants.linear import rao, scaled, slides_example
from arrival_mhe.benchmarks.plants.variety import random_model
from arrival_mhe.benchmarks.speed import peers
from arrival_mhe.benchmarks.speed.timing import Race, Runner, race, sample_count, stepping
from arrival_mhe.estimators.explicit import ExplicitMHE
from arrival_mhe.models.linear import LinearModel

_WARM_UP = 10
_LOOSE = 1e-2  # of a standard deviation; the iterative peers would be slower if held to more
_OTHERS = ("smoother", "active-set", "forgetting", "constant-trace", "gradient", "moments")


def _record(model: LinearModel, samples: int) -> tuple[Any, Array]:
    plant = Plant(model, scaled("half-normal", np.ones(model.nw)), samples=max(samples, 30))
    trial = plant.trial(0)
    return trial.X, trial.Y[:samples]


def _bare(windows: peers.Windows) -> dict[str, Runner]:
    return {
        "bare OSQP": peers.bare_osqp(windows),
        "bare DAQP, new Hessian": peers.bare_daqp(windows, new_hessian=True),
        "bare DAQP, fixed Hessian": peers.bare_daqp(windows, new_hessian=False),
        "bare PIQP": peers.bare_piqp(windows, multistage=False),
        "bare PIQP, multistage": peers.bare_piqp(windows, multistage=True),
    }


def step(effort: float) -> Iterator[Race]:
    count, model = sample_count(1000, effort, _WARM_UP), rao().model
    assert isinstance(model, LinearModel)
    Y = _record(model, 10 + count)[1]
    windows = peers.Windows(model, 10, Y)
    runners = {
        name: stepping(windows.estimator(name), Y[10:], compared=name == "ekf") for name in ("ekf", *_OTHERS)
    }
    runners |= {"filterpy Kalman step": peers.filterpy_step(windows), "CVXPY loop": peers.cvxpy_loop(windows)}
    runners |= {"do-mpc": peers.do_mpc_step(windows)} | _bare(windows)
    yield race("rao, N = 10", runners, range(count), _WARM_UP, agree=1e-3)


def sizes(effort: float) -> Iterator[Race]:
    count = sample_count(150, effort, _WARM_UP)
    for nx, N in (2, 200), (12, 50), (30, 20):
        model: Any = rao().model if nx == 2 else random_model(0, nx, nx // 2, nx // 3)
        X, Y = _record(model, N + count)
        for windows in peers.Windows(model, N, Y), _with_state_bounds(model, N, X, Y):
            active = (
                f" and state bounds active on {windows.active:.0%} of the stages" if windows.active else ""
            )
            runners = {"ekf": stepping(windows.estimator("ekf"), Y[N:])} | _bare(windows)
            yield race(f"{nx} states, N = {N}, w ≥ 0{active}", runners, range(count), _WARM_UP, _LOOSE)


def _with_state_bounds(model: LinearModel, N: int, X: Array, Y: Array) -> peers.Windows:
    """Limits on the last state, narrowed until they are active on a fifth of the stages."""
    for share in np.arange(0.04, 0.45, 0.02):
        limits = np.full((2, model.nx), np.inf) * [[-1.0], [1.0]]
        limits[:, -1] = np.quantile(X[:, -1], [share, 1.0 - share])
        if (windows := peers.Windows(model, N, Y, limits)).active >= 0.2:
            break
    return windows


def horizon(effort: float) -> Iterator[Race]:
    count, plant = sample_count(100, effort, _WARM_UP), rao()
    lengths = [N for N in (10, 100, 1000, 10_000) if max(100, 10_000 * effort) >= N]
    Y = replace(plant, samples=max(int(100_000 * effort), lengths[-1] + count)).trial(0).Y
    runners = {}
    for N in lengths:
        mhe = plant.estimator("ekf", N)
        mhe.run(Y[:N], covariance=False)
        runners[f"N = {N:,}"] = stepping(mhe, Y[N : N + count], compared=False)
    notes = []
    for samples in len(Y) // 10, len(Y):
        began = time.perf_counter()
        plant.estimator("ekf", 0).smooth(Y[:samples])
        seconds = time.perf_counter() - began
        tracemalloc.start()
        plant.estimator("ekf", 0).smooth(Y[:samples])
        notes.append(
            f"{samples:,} samples take {seconds:.2f} s and {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        )
        tracemalloc.stop()
    yield race("rao by horizon", runners, range(count), _WARM_UP)._replace(note=f"smooth: {'; '.join(notes)}")


def explicit(effort: float) -> Iterator[Race]:
    for number in 1, 2:
        count = sample_count(200, effort, _WARM_UP)
        model, options, (_, Y, U, _) = slides_example(number, 50 + count)
        mhe, twin = ExplicitMHE(model, 50, **options), ExplicitMHE(model, 50, **options)
        mhe.run(Y[:50], U[:50])
        centres = [twin.step(y, u).prior.mean for y, u in zip(Y, U, strict=True)][50:]
        runners = {
            "ExplicitMHE": stepping(mhe, Y[50:], U[50:]),
            "CVXPY": _cvxpy_explicit(model, options, centres, Y),
        }
        yield race(f"explicit, example {number}, N = 50", runners, range(count), _WARM_UP, agree=1e-5)


def _cvxpy_explicit(model: LinearModel, options: dict[str, Any], centres: list[Array], Y: Array) -> Runner:
    """The examples' input is always 1."""
    import cvxpy as cp

    x, previous, y = cp.Variable((51, model.nx)), cp.Parameter((51, model.nx)), cp.Parameter((51, 1))
    cost = cp.sum_squares(y - x @ model.C.T) / model.R.item() + options["alpha"] * cp.sum_squares(
        x - previous
    )
    constraints = [x[1:] == x[:-1] @ model.A.T + np.ones((50, 1)) @ model.B.T]
    constraints += [x[:, 0] >= 0.0, x[:, 0] <= 0.2] if "x_bounds" in options else []
    problem = cp.Problem(cp.Minimize(cost), constraints)

    def before(k: int) -> None:
        trajectory = [centres[k]]
        for _ in range(50):
            trajectory.append(model.A @ trajectory[-1] + model.B[:, 0])
        previous.value, y.value = np.array(trajectory), Y[k : k + 51]

    return Runner(
        lambda k: problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11),
        lambda _: x.value[-1],
        before,
    )
