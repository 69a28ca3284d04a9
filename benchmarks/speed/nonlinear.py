"""The suites for nonlinear models and the advanced step."""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from arrival_mhe.arrival import DoMPCArrival
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.progress import track
from arrival_mhe.benchmarks.plant import Plant, Trial
from arrival_mhe.benchmarks.plants import make_plant
from arrival_mhe.benchmarks.plants.nonlinear import tclab
from arrival_mhe.benchmarks.speed.peers import import_do_mpc, quiet_do_mpc_estimator
from arrival_mhe.benchmarks.speed.timing import Race, Runner, Timing, race, sample_count, stepping
from arrival_mhe.estimators.fit import fit
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.models.nonlinear import ODEModel
from arrival_mhe.results.estimate import Estimate
from arrival_mhe.symbolic.backend import ca

N = 10  # the horizon


def _started(plant: Plant, trial: Trial, **options: Any) -> MHE:
    """One sample short of a full window."""
    mhe = plant.estimator("smoother", N, **options)
    mhe.run(trial.Y[:N], trial.U[:N], covariance=False, progress=False)
    return mhe


def _trial(name: str, count: int) -> tuple[Plant, Trial]:
    plant = replace(make_plant(name), samples=N + count, settling=0)
    return plant, plant.trial(0)


def nonlinear(effort: float) -> Iterator[Race]:
    for name in "batch", "cstr":
        count = sample_count(150, effort, N)
        plant, trial = _trial(name, count)
        Y, U = trial.Y[N:], trial.U[N:]
        twin = _started(plant, trial)
        estimates = [twin.step(y, u) for y, u in zip(Y, U, strict=True)]
        theirs: list[Array] = []
        runners = {
            "smoother": stepping(_started(plant, trial), Y, U),
            "do-mpc": _do_mpc(plant, trial, estimates, theirs),
        }
        result = race(f"{name}, N = {N}", runners, range(count), N, agree=np.inf)
        truth = np.asarray(trial.X)[N:]
        ours = [estimate.x for estimate in estimates]
        yield result._replace(note=f"RMSE: ours {_rmse(ours, truth):.4g}, do-mpc {_rmse(theirs, truth):.4g}")


def _rmse(x: list[Array], truth: Array) -> float:
    """After the warm-up."""
    errors = (np.array(x) - truth)[N:]
    return float(np.sqrt((errors**2).sum(axis=1).mean()))


def _as_do_mpc_model(model: ODEModel) -> Any:
    """Its measurements are our outputs, and then the inputs."""
    equations = model.equations()
    theirs = import_do_mpc().model.Model("continuous")
    x = theirs.set_variable("_x", "x", (model.nx, 1))
    u = theirs.set_variable("_u", "u", (model.nu, 1)) if model.nu else ca.SX(0, 1)
    f, h = ca.Function("model", [equations.x, equations.u], [equations.f, equations.h])(x, u)
    theirs.set_rhs("x", f, process_noise=True)
    theirs.set_meas("y", h)
    if model.nu:
        theirs.set_meas("applied", u, meas_noise=False)
    return theirs


def _do_mpc(plant: Plant, trial: Trial, estimates: list[Estimate], found: list[Array]) -> Runner:
    """With the same collocation, scaled states and our priors. Its estimates are added to `found`."""
    model = plant.model
    assert isinstance(model, ODEModel)
    theirs = _as_do_mpc_model(model)
    Q = model.Q_root.T @ model.Q_root
    R = model.R_root.T @ model.R_root
    # For the sizes and noises.
    stand_in = LinearModel(np.eye(model.nx), C=np.eye(model.ny, model.nx), Q=Q, R=R)
    adapter = DoMPCArrival(stand_in, N, plant.options["x0"])
    adapter.declare(theirs)
    theirs.setup()
    mhe = quiet_do_mpc_estimator(theirs, model.dt)
    mhe.settings.collocation_deg = len(model.D)
    mhe.settings.collocation_ni = model.steps
    adapter.attach(mhe)
    lower, _ = model.state_bounds(plant.options["x_bounds"])
    mhe.bounds["lower", "_x", "x"] = lower
    mhe.setup()
    mhe.x0 = estimates[0].x
    mhe.u0 = trial.U[0]
    mhe.set_initial_guess()
    readings = np.hstack([trial.Y, np.roll(trial.U, 1, axis=0)])
    for y in readings[:N]:
        mhe.make_step(y)

    def before(k: int) -> None:
        window = estimates[k].window
        adapter.use(estimates[k].prior.measured(window.y[0], window.C[0], R))

    def estimate(x: Array) -> Array:
        found.append(x.ravel())
        return x

    return Runner(lambda k: mhe.make_step(readings[N + k]), estimate, before)


def column(effort: float) -> Iterator[Race]:
    count = sample_count(12, effort, 2)
    plant, trial = _trial("column", count)
    ours = _started(plant, trial)
    theirs = plant.estimator("smoother", N, solver="ipopt")
    # Starting from a window of ours spares IPOPT the set-up for each shorter window.
    theirs._session.state = _started(plant, trial)._session.state
    runners = {
        name: stepping(mhe, trial.Y[N:], trial.U[N:]) for name, mhe in (("smoother", ours), ("IPOPT", theirs))
    }
    note = ""
    if sys.platform == "linux":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        note = f"peak memory before IPOPT starts, earlier suites included: {peak:.0f} MB"
    # IPOPT's equal collocation steps and our adaptive ones differ by the integration error, in holdups that are
    # known to about 30.
    yield race(f"column, N = {N}", runners, range(count), 2, agree=1e-3)._replace(note=note)


def batch(effort: float) -> Iterator[Race]:
    model = tclab(Q=1e-4)
    records = {}
    for samples in max(int(2000 * effort), 30) * np.array([1, 10]):
        U = 50.0 * (np.arange(samples)[:, None] // [37, 53] % 2)
        start = [19.0] * 4 + [5.0, 22.0, 0.006, 0.003]
        plant = Plant(model, start=start, inputs=U, samples=samples, settling=0)
        records[f"{samples:,} samples"] = plant.trial(0)
    seconds: dict[str, list[float]] = {name: [] for name in records}
    title = "a batch fit of four parameters, per iteration"
    for _ in track(range(max(round(9 * effort), 2)), title):  # in turns, as in `race`
        for name, trial in records.items():
            began = time.perf_counter()
            iterations = fit(model, trial.Y, trial.U, 19.0).iterations
            seconds[name].append((time.perf_counter() - began) / iterations)
    yield Race(title, [Timing(name, float(np.median(s)), max(s)) for name, s in seconds.items()])


def advanced(effort: float, name: str = "cstr", samples: int = 150) -> Iterator[Race]:
    count = sample_count(samples, effort, 2)
    plant, trial = _trial(name, count)
    Y, U = trial.Y[N:], trial.U[N:]
    ahead = _started(plant, trial, advanced_step=True)
    runners = {
        "advanced step": stepping(ahead, Y, U)._replace(before=lambda k: ahead.prepare()),
        "full step": stepping(_started(plant, trial), Y, U),
    }
    yield race(f"{name}, from measurement to estimate", runners, range(count), 2, agree=np.inf)


def advanced_column(effort: float) -> Iterator[Race]:
    return advanced(effort, "column", 12)
