"""From the scores of single trials to a study's cells."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.benchmarks.study.findings import FIE, Cell, contenders_for_best
from arrival_mhe.benchmarks.study.trial import Job, Score

_RESAMPLES = 1000  # of the bootstrap
_TAIL = _RESAMPLES // 40  # the resamples on each side of a 95% interval
_ROUNDING = 1e-24  # a mean squared error that is no divergence, even where the FIE is exact

Scores = dict[str, list[list[Score]]]  # of each name, by seed and horizon


class Units(NamedTuple):
    """What makes a log's channels comparable. A simulation's error has a single channel."""

    scales: list[float]  # by which each channel's errors are divided
    readings: list[int]  # that are scored


def units_of(scores: Scores) -> Units:
    """Several channels each count in the FIE's RMS error there, which needs no well-tuned R. One keeps its unit."""
    squares, counts = _blocks([score for (score,) in scores[FIE]])
    errors = _rms(squares.sum(axis=0), counts.sum(axis=0))
    is_scaled = (len(errors) > 1) & (errors**2 > _ROUNDING)
    return Units(np.where(is_scaled, errors, 1.0).tolist(), counts.sum(axis=0).tolist())


def cells_of(job: Job, scores: Scores, divergence: float) -> list[Cell]:
    weights = np.array(units_of(scores).scales) ** -2.0
    squares, counts = _blocks([score for (score,) in scores[FIE]])
    limit = max(divergence**2 * (squares @ weights).sum() / counts.sum(), _ROUNDING)
    trials = {
        (name, horizon): [by_horizon[i] for by_horizon in by_seed]
        for name, by_seed in scores.items()
        for i, horizon in enumerate(job.updaters.get(name, [None]))
    }
    resampled = {key: _resampled(scores, weights) for key, scores in trials.items()}
    cells = [_cell(*key, scores, weights, resampled[key], limit) for key, scores in trials.items()]
    best = min(contenders_for_best(cells), key=lambda cell: cell.rmse, default=None)
    if best is None:
        return cells
    yardstick = resampled[best.name, best.horizon]
    return [
        cell._replace(is_worse=_is_worse(resampled[cell.name, cell.horizon], yardstick)) for cell in cells
    ]


def _blocks(scores: list[Score]) -> tuple[Array, Array]:
    """The summed squares and their counts, with a row for each trial, or each block of a log."""
    return np.vstack([score.squares for score in scores]), np.vstack([score.counts for score in scores])


def _rms(squares: Array, counts: Array) -> Array:
    return np.asarray(np.sqrt(squares / np.maximum(counts, 1)))


def _resampled(scores: list[Score], weights: Array) -> Array:
    """The bootstrap's errors. Every cell takes the same picks, so that two can be compared pick by pick."""
    squares, counts = _blocks(scores)
    picks = np.random.default_rng(0).integers(len(squares), size=(_RESAMPLES, len(squares)))
    with np.errstate(over="ignore"):
        return _rms((squares @ weights)[picks].sum(axis=1), counts.sum(axis=1)[picks].sum(axis=1))


def _is_worse(resampled: Array, best: Array) -> bool:
    """Whether the 95% interval of their difference lies above zero."""
    return bool(np.count_nonzero(resampled <= best) <= _TAIL)


def _cell(
    name: str, horizon: int | None, scores: list[Score], weights: Array, resampled: Array, limit: float
) -> Cell:
    """A trial has diverged if its last quarter's mean squared error is beyond the limit."""
    squares, counts = _blocks(scores)
    with np.errstate(over="ignore"):
        diverged = [bool(score.failure) or not score.last_quarter @ weights <= limit for score in scores]
        seconds = [score.seconds for score in scores if score.seconds > 0.0]
        coverage = [score.coverage for score in scores if score.coverage is not None]
        variance = [score.variance for score in scores if score.variance is not None]
        return Cell(
            name,
            horizon,
            rmse=float(np.sqrt((squares @ weights).sum() / counts.sum())),
            low=float(np.sort(resampled)[_TAIL]),
            high=float(np.sort(resampled)[-1 - _TAIL]),
            fie_distance=float(np.sqrt(np.mean([score.distance for score in scores]))),
            divergence_rate=float(np.mean(diverged)),
            seconds_per_step=float(np.median(seconds)) if seconds else np.nan,
            failure=next((score.failure for score in scores if score.failure), ""),
            coverage=float(np.mean(coverage)) if coverage else None,
            reported_std=float(np.sqrt(np.mean(variance))) if variance else None,
            by_channel=tuple(_rms(squares.sum(axis=0), counts.sum(axis=0)).tolist()),
        )
