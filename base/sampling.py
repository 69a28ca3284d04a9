"""From times to samples. A gap becomes samples without measurements, so it is never closed up."""

import math
import warnings
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array

JITTER = 0.3  # of a period, that a discrete model ignores
_ROUNDING = 1e-12  # of an interval
MAX_GAP = 1_000_000  # samples
_FIRST_DAY_COUNT, _LAST_DAY_COUNT = 25_569, 73_051  # 1970 and 2100, as spreadsheets count days


class Timed(Protocol):
    """What a model says of time."""

    dt: float | None
    continuous: bool

    @property
    def interval(self) -> float: ...


class Steps(NamedTuple):
    """The equal transitions that lead from one time to the next."""

    start: float
    end: float
    number: int
    length: float  # of each, as the model takes it

    def skipped_times(self) -> list[float]:
        return [self.start + (self.end - self.start) * k / self.number for k in range(1, self.number)]


class GapWarning(UserWarning):
    """The data's times are not those of the model's samples."""


def split_interval(model: Timed, period: float | None, before: float, now: float) -> Steps:
    """A continuous model steps over the real interval, and a discrete one over its own."""
    if now < before:
        raise ValueError(
            f"time goes back from {before:.12g} to {now:.12g}; sort the samples, or pass a late one to amend"
        )
    if period is None:
        raise ValueError("the model has no dt, so t cannot tell how many samples have passed; give it dt")
    periods = min((now - before) / period, 2.0 * MAX_GAP)  # round() cannot take infinity
    count = max(round(periods), 1)
    if count > MAX_GAP:
        raise ValueError(
            f"the gap after t = {before:.12g} is over {MAX_GAP:,} samples; check dt and the unit of time"
        )
    if model.continuous:
        rounding = _ROUNDING * (now - before) + 2.0 * math.ulp(now)  # seconds from 1970 resolve only 2e-7
        is_own = abs(now - before - count * model.interval) <= rounding
        return Steps(before, now, count, model.interval if is_own else (now - before) / count)
    if abs(periods - count) > JITTER:
        remedy = _day_count_advice(before, now - before, period) or (
            "correct dt or the times, use a continuous model, or pass t=False to ignore an index"
        )
        raise ValueError(
            f"the interval after t = {before:.12g} is {periods:.3g} periods of {period:g}, but a discrete model "
            f"takes whole steps; {remedy}"
        )
    return Steps(before, now, count, model.interval)


def _day_count_advice(time: float, interval: float, period: float) -> str | None:
    """If the times look like dates that a spreadsheet has saved as numbers, while dt is in a shorter unit."""
    if not (_FIRST_DAY_COUNT < time < _LAST_DAY_COUNT and interval < min(1.0, period / 10.0)):
        return None
    return (
        f"the times look like a spreadsheet's day counts, {interval * 86_400:.4g} s apart. "
        f"Format the column as date and time and save it again, or give dt in days ({interval:.6g})"
    )


def are_usual(model: Timed, period: float | None, t: Array) -> NDArray[np.bool_]:
    """For each interval between these times, whether `split_interval` makes it one step of the model's own."""
    intervals = np.diff(t)
    if period is None:
        return np.zeros(len(intervals), bool)
    if not model.continuous:
        return np.asarray(np.abs(intervals / period - 1.0) <= JITTER)
    is_own = np.abs(intervals - model.interval) <= _ROUNDING * intervals + 2.0 * np.spacing(np.abs(t[1:]))
    return np.asarray(is_own & (np.round(intervals / period) <= 1))


def merged(known: Array, y: Array) -> Array:
    """Two rows that belong to one sample."""
    if (np.abs(known - y) > 0.0).any():
        raise ValueError(f"one sample has two readings, {known} and {y}; keep one, or correct their times")
    return np.fmax(known, y)


class Samples(NamedTuple):
    y: Array
    u: Array
    dt: Array  # the time since the sample before
    rows: list[int]  # the sample of each row of the record


def regular_samples(model: Timed, period: float | None, y: Array, u: Array, t: Array | None) -> Samples:
    """A whole record with its gaps filled and its repeated times merged."""
    if t is None or not len(t):
        return Samples(y, u, np.full(len(y), model.interval), list(range(len(y))))
    measured, inputs, intervals = [y[0]], [u[0]], [model.interval]
    rows = [0]
    for k in range(1, len(t)):
        if t[k] == t[k - 1]:
            measured[-1] = merged(measured[-1], y[k])
            inputs[-1] = u[k]
        else:
            steps = split_interval(model, period, t[k - 1], t[k])
            skipped = steps.number - 1
            measured += [y[k] * np.nan] * skipped + [y[k]]
            inputs += [u[k - 1]] * skipped + [u[k]]
            intervals += [steps.length] * steps.number
        rows.append(len(measured) - 1)
    return Samples(np.array(measured), np.array(inputs), np.array(intervals), rows)


def usual_interval(t: Array) -> float | None:
    """The sampling period of times with jitter, repeats and gaps."""
    intervals = np.diff(t)
    intervals = intervals[intervals > 0.0]
    if not len(intervals):
        return None
    short = np.quantile(intervals, 0.1, method="lower")
    return float(np.median(intervals[intervals < 1.75 * short]))


def spacing_fault(model: Timed, t: Array) -> str | None:
    """What is amiss if the times, though each can be taken, do not look like the model's."""
    t = np.unique(t)
    if not model.dt or len(t) < 3:
        return None
    usual = float(np.median(np.diff(t)))
    if not 0.1 < usual / model.dt < 5.0:
        remedy = _day_count_advice(t[0], usual, model.dt) or "correct dt, or give both in one unit of time"
        return f"the samples are {usual:g} apart but the model's dt is {model.dt:g}; {remedy}"
    periods = np.diff(t) / model.dt
    drift = periods.sum() / max(periods.round().sum(), 1.0) - 1.0
    if not model.continuous and len(t) > 20 and abs(drift) > 0.02:
        return f"the samples' spacing differs from the discrete model's dt by {drift:+.0%} on average"
    return None


def warn_of_gaps(model: Timed, t: Array, taken: int) -> None:
    """After the rows with the times t became `taken` samples."""
    if (filled := taken - len(np.unique(t))) > 0:
        warnings.warn(f"{filled} skipped samples were treated as not measured", GapWarning, stacklevel=3)
    if fault := spacing_fault(model, t):
        warnings.warn(fault, GapWarning, stacklevel=3)
