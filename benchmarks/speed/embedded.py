"""The batch reactor beside acados, solved to the end and with one iteration a sample."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.benchmarks.plant import Plant, Trial
from arrival_mhe.benchmarks.plants.nonlinear import batch
from arrival_mhe.benchmarks.speed.acados_mhe import HOW_TO_FIND, AcadosMHE, is_found
from arrival_mhe.benchmarks.speed.timing import Race, Runner, race
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.nonlinear import ODEModel
from arrival_mhe.results.estimate import Estimate

N = 10  # the horizon
_START = 20  # samples of each trial that are ours alone, so that both sides go on from the same window
_TIMED = 60  # samples after those; later the reactor is at rest, which would make the windows easy
_TRIALS = 20
_AGREEMENT = 1e-4  # about a hundredth of the estimates' error


def acados(effort: float) -> Iterator[Race]:
    plant = replace(batch(steps=None), samples=_START + _TIMED)
    trials = [plant.trial(seed) for seed in range(max(round(_TRIALS * effort), 1))]
    yield _race(plant, trials, "default settings", "SQP", {})
    yield _race(plant, trials, "one iteration a sample", "SQP_RTI", {"max_iterations": 1})


def _race(plant: Plant, trials: list[Trial], title: str, method: str, options: dict[str, Any]) -> Race:
    """Sample k is the timed sample k % _TIMED of trial k // _TIMED."""
    Y = [y for trial in trials for y in trial.Y[_START:]]
    truth = np.concatenate([np.asarray(trial.X)[_START:] for trial in trials])
    estimators = [plant.estimator("ekf", N, **options) for _ in trials]
    starts = [_started(mhe, trial) for mhe, trial in zip(estimators, trials, strict=True)]
    found: dict[str, list[Array]] = {"ours": [], "acados": []}

    def noted(name: str, x: Array) -> Array:
        found[name].append(x)
        return x

    runners = {
        "ekf": Runner(lambda k: estimators[k // _TIMED].step(Y[k]), lambda result: noted("ours", result.x))
    }
    runners["moments"] = _with_default_updater(plant, trials, Y, options)
    title = f"batch, N = {N}, {title}"
    if not is_found():
        return race(title, runners, range(len(Y)), N)._replace(note=HOW_TO_FIND)

    def take_over(k: int) -> None:
        trial, sample = divmod(k, _TIMED)
        if sample == 0:
            peer.take_over(starts[trial], trials[trial].Y[_START - N - 1 : _START])

    assert isinstance(plant.model, ODEModel)
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        peer = AcadosMHE(plant.model, N, method, Path(folder))
        runners[f"acados {method}, RK4"] = Runner(
            lambda k: peer.step(Y[k]), lambda x: noted("acados", x), take_over
        )
        result = race(title, runners, range(len(Y)), N, _AGREEMENT)
    errors = ", ".join(f"{name} {_rmse(x, truth):.4g}" for name, x in found.items())
    return result._replace(note=f"RMSE: {errors}. acados reported {peer.failures} failures")


def _with_default_updater(
    plant: Plant, trials: list[Trial], Y: list[Array], options: dict[str, Any]
) -> Runner:
    """Its priors differ, and so do its estimates."""
    estimators = [plant.estimator("moments", N, **options) for _ in trials]
    for mhe, trial in zip(estimators, trials, strict=True):
        _started(mhe, trial)
    return Runner(lambda k: estimators[k // _TIMED].step(Y[k]))


def _started(mhe: MHE, trial: Trial) -> Estimate:
    return [mhe.step(y) for y in trial.Y[:_START]][-1]


def _rmse(x: list[Array], truth: Array) -> float:
    return float(np.sqrt(((np.array(x) - truth) ** 2).sum(axis=1).mean()))
