"""One estimator on one trial."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.arrival import Updater
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.sampling import regular_samples, usual_interval
from arrival_mhe.benchmarks.plant import Subject, Trial
from arrival_mhe.benchmarks.study.baselines import baselines
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.filters.recursive import Filter

FAILURES = (RuntimeError, ValueError, ArithmeticError)  # what a diverging estimator may raise
_BLOCKS = 20  # that a log is cut into for the bootstrap


class Track(NamedTuple):
    """An estimator's course along a trial."""

    x: Array
    predicted: Array  # filled only for a log
    seconds: float  # the median step
    failure: str


class Reference(NamedTuple):
    """A trial, and the full-information estimator's optimum along it."""

    trial: Trial
    track: Track


class Score(NamedTuple):
    squares: list[float]  # of the errors, summed over each block
    counts: list[int]
    last_quarter: float  # mean squared error
    distance: float  # mean squared distance from the FIE
    seconds: float
    failure: str


class Job(NamedTuple):
    """What all of a study's tasks share. `updaters` maps a name to the updater for each horizon."""

    subject: Subject
    updaters: dict[str, dict[int, Updater]]
    options: dict[str, Any]

    def reference(self, seed: int) -> Reference:
        trial = self.subject.trial(seed)
        options = self.options | {"estimate": "mode", "advanced_step": False}
        mhe = self.subject.estimator("smoother", self.subject.reference_horizon, **options)
        track = follow(mhe, trial)
        if track.failure:
            raise ValueError(f"the full-information estimator fails on trial {seed}: {track.failure}")
        return Reference(trial, track)

    def scores(self, name: str, seed: int, reference: Reference) -> list[Score]:
        """For an updater, a score for each horizon. For a baseline, one."""
        subject = self.subject
        trial = reference.trial
        if name == "FIE":
            tracks = [reference.track]
        elif name in self.updaters:
            made = [
                subject.estimator(arrival, N, **self.options) for N, arrival in self.updaters[name].items()
            ]
            tracks = [follow(mhe, trial) for mhe in made]
        else:
            tracks = [follow(baselines(subject)[name](seed), trial)]
        return [_score(track, trial, reference.track.x, subject.settling) for track in tracks]


def follow(estimator: MHE | Filter, trial: Trial) -> Track:
    """Run over the trial. From a failure on, the estimates are NaN."""
    model = estimator.model
    Y, U, times = trial.Y, trial.U, trial.t
    rows = list(range(len(Y)))  # of the trial, among the samples that a filter takes
    intervals = np.zeros(len(Y))
    if not isinstance(estimator, MHE):
        period = model.dt or (None if times is None else usual_interval(times))
        Y, U, intervals, rows = regular_samples(model, period, Y, U, times)
    elif times is not None:
        estimator.period = estimator.period or usual_interval(times)
    x = np.full((len(Y), model.nx), np.nan)
    predicted = np.full(Y.shape, np.nan)
    seconds = []
    failure = ""
    result: Any = estimator
    try:
        with np.errstate(all="ignore"):
            for k, y in enumerate(Y):
                if k and isinstance(estimator, MHE) and estimator.advanced_step:
                    estimator.prepare()
                u = U[k] if model.nu else None
                began = time.perf_counter()
                if isinstance(estimator, MHE):
                    result = estimator.step(y, u, t=None if times is None else times[k])
                else:
                    estimator.step(y, u, intervals[k] if model.continuous else None)
                seconds.append(time.perf_counter() - began)
                x[k] = result.x
                if trial.X is None:
                    predicted[k] = result.predicted
    except FAILURES as error:
        failure = f"{type(error).__name__}: {error}"
    return Track(x[rows], predicted[rows], float(np.median(seconds)) if seconds else math.nan, failure)


def _score(track: Track, trial: Trial, reference: Array, settling: int) -> Score:
    with np.errstate(all="ignore"):
        if trial.X is None:
            seen = ~np.isnan(trial.Y)
            squares = np.where(seen, (trial.Y - track.predicted) ** 2, 0.0).sum(axis=1)
            counts = seen.sum(axis=1)
        else:
            squares = ((track.x - trial.X) ** 2).sum(axis=1)
            counts = np.ones(len(trial.X), int)
        squares[np.isnan(squares) | np.isnan(track.x).any(axis=1)] = np.inf
        blocks = np.array_split(np.arange(settling, len(squares)), _BLOCKS if trial.X is None else 1)
        late = slice(max(settling, len(squares) - len(squares) // 4), None)
        distance = float(((track.x - reference) ** 2).sum(axis=1)[settling:].mean())
        return Score(
            squares=[float(squares[block].sum()) for block in blocks],
            counts=[int(counts[block].sum()) for block in blocks],
            last_quarter=float(squares[late].sum() / max(counts[late].sum(), 1)),
            distance=math.inf if math.isnan(distance) else distance,
            seconds=track.seconds,
            failure=track.failure,
        )
