"""One estimator on one trial."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.sampling import regular_samples, usual_interval
from arrival_mhe.benchmarks.plant import LAW_OPTIONS, Subject, Trial
from arrival_mhe.benchmarks.study.baselines import baselines
from arrival_mhe.benchmarks.study.contenders import Contender
from arrival_mhe.benchmarks.study.findings import FIE
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.filters.recursive import Filter

FAILURES = (RuntimeError, ValueError, ArithmeticError)  # what a diverging estimator may raise
_BLOCKS = 20  # that a log is cut into for the bootstrap
_ROUNDING = 1e-9  # of a state's size. An error so small is covered, even where σ is zero


class Track(NamedTuple):
    """An estimator's course along a trial."""

    x: Array
    variances: Array  # of each state, as reported. Filled only for a simulation
    errors: Array  # of the one-step predictions. Filled only for a log
    seconds: float  # the median step
    failure: str


class Reference(NamedTuple):
    """A trial, and the full-information estimator's optimum along it."""

    trial: Trial
    track: Track


class Score(NamedTuple):
    """A log has a channel for each output, and is cut into blocks. A simulation is one block of one channel."""

    squares: list[list[float]]  # of the errors, summed over each block, by channel
    counts: list[list[int]]
    last_quarter: list[float]  # each channel's part of the mean squared error
    distance: float  # mean squared distance from the FIE
    seconds: float
    failure: str
    coverage: float | None
    variance: float | None  # the mean trace of P


class Job(NamedTuple):
    """What all of a study's tasks share. `updaters` maps a name to the updater for each horizon."""

    subject: Subject
    updaters: dict[str, dict[int, Contender]]
    options: dict[str, Any]

    def reference(self, seed: int) -> Reference:
        trial = self.subject.trial(seed)
        options = {name: value for name, value in self.options.items() if name not in LAW_OPTIONS}
        options |= {"estimate": "mode", "advanced_step": False}
        mhe = self.subject.estimator("smoother", self.subject.reference_horizon, **options)
        track = follow(mhe, trial)
        if track.failure:
            raise ValueError(f"the full-information estimator fails on trial {seed}: {track.failure}")
        return Reference(trial, track)

    def scores(self, name: str, seed: int, reference: Reference) -> list[Score]:
        """For an updater, a score for each horizon. For a baseline, one."""
        subject = self.subject
        trial = reference.trial
        if name == FIE:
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
    variances = x.copy()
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
                else:
                    variances[k] = result.P.diagonal()
    except FAILURES as error:
        failure = f"{type(error).__name__}: {error}"
    median = float(np.median(seconds)) if seconds else math.nan
    return Track(x[rows], variances[rows], trial.Y - predicted[rows], median, failure)


def _score(track: Track, trial: Trial, reference: Array, settling: int) -> Score:
    with np.errstate(all="ignore"):
        if trial.X is None:
            counts = ~np.isnan(trial.Y)
            squares = np.where(counts, track.errors**2, 0.0)
            coverage = variance = None
        else:
            counts = np.ones((len(trial.X), 1), bool)
            squares = ((track.x - trial.X) ** 2).sum(axis=1, keepdims=True)
            reach = 2.0 * np.sqrt(track.variances) + _ROUNDING * np.abs(trial.X)
            coverage = float((np.abs(track.x - trial.X) <= reach)[settling:].mean())
            variance = _mean_or_infinite(track.variances.sum(axis=1)[settling:])
        squares[np.isnan(squares) | np.isnan(track.x).any(axis=1, keepdims=True)] = np.inf
        blocks = np.array_split(np.arange(settling, len(squares)), _BLOCKS if trial.X is None else 1)
        late = slice(max(settling, len(squares) - len(squares) // 4), None)
        return Score(
            squares=[squares[block].sum(axis=0).tolist() for block in blocks],
            counts=[counts[block].sum(axis=0).tolist() for block in blocks],
            last_quarter=(squares[late].sum(axis=0) / max(counts[late].sum(), 1)).tolist(),
            distance=_mean_or_infinite(((track.x - reference) ** 2).sum(axis=1)[settling:]),
            seconds=track.seconds,
            failure=track.failure,
            coverage=coverage,
            variance=variance,
        )


def _mean_or_infinite(values: Array) -> float:
    """A failure has left NaN."""
    mean = float(values.mean())
    return math.inf if math.isnan(mean) else mean
