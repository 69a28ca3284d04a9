"""The suites for nonlinear models and the advanced step."""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from arrival_mhe.arrival import DoMPCArrival
from arrival_mhe.base.progress import track
from arrival_mhe.benchmarks.plant import Plant, Trial
from arrival_mhe.benchmarks.plants import make_plant
from arrival_mhe.benchmarks.plants.nonlinear import tclab
from arrival_mhe.benchmarks.speed.peers import import_do_mpc
from arrival_mhe.benchmarks.speed.timing import Race, Runner, Timing, race, sample_count, stepping
from arrival_mhe.estimators.fit import fit
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.symbolic.backend import ca

N = 10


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
        Y, U, twin = trial.Y[N:], trial.U[N:], _started(plant, trial)
        estimates = [twin.step(y, u) for y, u in zip(Y, U, strict=True)]
        theirs: list[Any] = []
        runners = {
            "smoother": stepping(_started(plant, trial), Y, U),
            "do-mpc": _do_mpc(plant, trial, estimates, theirs),
        }
        result = race(f"{name}, N = {N}", runners, range(count), N, agree=np.inf)
        errors = (
            np.sqrt(((x - np.asarray(trial.X)[N:])[N:] ** 2).sum(axis=1).mean())
            for x in ([e.x for e in estimates], theirs)
        )
        yield result._replace(note="RMSE: ours {:.4g}, do-mpc {:.4g}".format(*errors))


def _do_mpc(plant: Plant, trial: Trial, estimates: list[Any], found: list[Any]) -> Runner:
    """With the same collocation, scaled states and our priors."""
    model: Any = plant.model
    do_mpc, equations = import_do_mpc(), model.equations()
    theirs = do_mpc.model.Model("continuous")
    x, u = (
        theirs.set_variable("_x", "x", (model.nx, 1)),
        theirs.set_variable("_u", "u", (model.nu, 1)) if model.nu else ca.SX(0, 1),
    )
    f, h = ca.Function("model", [equations.x, equations.u], [equations.f, equations.h])(x, u)
    theirs.set_rhs("x", f, process_noise=True)
    theirs.set_meas("y", h)
    if model.nu:
        theirs.set_meas("applied", u, meas_noise=False)
    Q, R = model.Q_root.T @ model.Q_root, model.R_root.T @ model.R_root
    adapter = DoMPCArrival(
        LinearModel(np.eye(model.nx), C=np.eye(model.ny, model.nx), Q=Q, R=R), N, plant.options["x0"]
    )
    adapter.declare(theirs)
    theirs.setup()
    mhe = do_mpc.estimator.MHE(theirs)
    mhe.settings.t_step, mhe.settings.meas_from_data, mhe.settings.store_lagr_multiplier = (
        model.dt,
        True,
        False,
    )
    mhe.settings.collocation_deg, mhe.settings.collocation_ni = len(model.D), model.steps
    mhe.settings.supress_ipopt_output()
    adapter.attach(mhe)
    mhe.bounds["lower", "_x", "x"] = model.state_bounds(plant.options["x_bounds"])[0]
    mhe.setup()
    mhe.x0, mhe.u0 = estimates[0].x, trial.U[0]
    mhe.set_initial_guess()
    readings = np.hstack([trial.Y, np.roll(trial.U, 1, axis=0)])
    for y in readings[:N]:
        mhe.make_step(y)

    def before(k: int) -> None:
        window = estimates[k].window
        adapter.use(estimates[k].prior.measured(window.y[0], window.C[0], R))

    def estimate(x: Any) -> Any:
        found.append(x.ravel())
        return x

    return Runner(lambda k: mhe.make_step(readings[N + k]), estimate, before)


def column(effort: float) -> Iterator[Race]:
    count = sample_count(12, effort, 2)
    plant, trial = _trial("column", count)
    ours, theirs = _started(plant, trial), plant.estimator("smoother", N, solver="ipopt")
    theirs._session.state = _started(
        plant, trial
    )._session.state  # which spares IPOPT the set-up for each shorter window
    runners = {
        name: stepping(mhe, trial.Y[N:], trial.U[N:]) for name, mhe in (("smoother", ours), ("IPOPT", theirs))
    }
    note = ""
    if sys.platform == "linux":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        note = f"peak memory before IPOPT starts, earlier suites included: {peak:.0f} MB"
    yield race(f"column, N = {N}", runners, range(count), 2)._replace(note=note)


def batch(effort: float) -> Iterator[Race]:
    model, records = tclab(Q=1e-4), {}
    for samples in max(int(2000 * effort), 30) * np.array([1, 10]):
        U = 50.0 * (np.arange(samples)[:, None] // [37, 53] % 2)
        start = [19.0] * 4 + [5.0, 22.0, 0.006, 0.003]
        records[f"{samples:,} samples"] = Plant(
            model, start=start, inputs=U, samples=samples, settling=0
        ).trial(0)
    seconds: dict[str, list[float]] = {name: [] for name in records}
    title = "a batch fit of four parameters, per iteration"
    for _ in track(range(max(round(9 * effort), 2)), title):  # in turns, as in `race`
        for name, (_, Y, U, _) in records.items():
            began = time.perf_counter()
            iterations = fit(model, Y, U, 19.0).iterations
            seconds[name].append((time.perf_counter() - began) / iterations)
    yield Race(title, [Timing(name, float(np.median(s)), max(s), np.nan) for name, s in seconds.items()])


def advanced(effort: float, name: str = "cstr", samples: int = 150) -> Iterator[Race]:
    count = sample_count(samples, effort, 2)
    plant, trial = _trial(name, count)
    Y, U, ahead = trial.Y[N:], trial.U[N:], _started(plant, trial, advanced_step=True)
    runners = {
        "advanced step": stepping(ahead, Y, U)._replace(before=lambda k: ahead.prepare()),
        "full step": stepping(_started(plant, trial), Y, U),
    }
    yield race(f"{name}, from measurement to estimate", runners, range(count), 2, agree=np.inf)


def advanced_column(effort: float) -> Iterator[Race]:
    return advanced(effort, "column", 12)
