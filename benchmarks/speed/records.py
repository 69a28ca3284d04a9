"""Whole records beside filterpy's, and a step under a noise law beside one without."""

from collections.abc import Iterator
from dataclasses import replace

from scipy import stats

from arrival_mhe.benchmarks.plants.linear import rao
from arrival_mhe.benchmarks.speed.timing import Race, Runner, race, sample_count, stepping
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.models.linear import LinearModel

_RECORD = 2_000  # samples
_WARM_UP = 50


def run(effort: float) -> Iterator[Race]:
    """Both sides give the means and the covariances."""
    from filterpy.kalman import KalmanFilter

    plant = replace(rao(), samples=_RECORD)
    model, Y = plant.model, plant.trial(0).Y
    assert isinstance(model, LinearModel)
    kalman = KalmanFilter(model.nx, model.ny)
    kalman.F = model.A
    kalman.H = model.C
    kalman.Q = model.G @ model.Q @ model.G.T
    kalman.R = model.R

    def running(arrival: str) -> Runner:
        mhe = MHE(model, 10, arrival=arrival, w_bounds=(0, None))
        return Runner(lambda k: mhe.run(Y, progress=False), before=lambda k: mhe.reset())

    runners = {name: running(name) for name in ("ekf", "moments")}
    runners["filterpy batch_filter, no bounds"] = Runner(lambda k: kalman.batch_filter(Y))
    title = f"run on rao, N = 10, {_RECORD:,} samples"
    yield race(title, runners, range(sample_count(30, effort, 1)), 1, turn=1)


def laws(effort: float) -> Iterator[Race]:
    count = sample_count(2000, effort, _WARM_UP)
    plant = replace(rao(), samples=count)
    Y = plant.trial(0).Y
    estimators = {
        "ekf": MHE(plant.model, 2, arrival="ekf", w_bounds=(0, None)),
        "moments": MHE(plant.model, 2, w_bounds=(0, None)),
        "half-normal law": MHE(plant.model, 2, w_law=stats.halfnorm()),
        "sparse law": MHE(plant.model, 2, w_law=Law((0.75, 0.0), (0.25, stats.halfnorm(scale=2)))),
        "lognormal law": MHE(plant.model, 2, w_law=stats.lognorm(0.8, scale=0.6)),
    }
    runners = {name: stepping(estimator, Y, compared=False) for name, estimator in estimators.items()}
    yield race("rao, N = 2, with noise laws", runners, range(count), _WARM_UP)
