"""How far the window is given the bank's own confidence.

The laws are learned from the data, so at first the plain filter keeps a share of the prior, whatever the scores say.

Later, a narrow prior may be right and still do harm. The window expects the model's Q even when the bank has learned
that the noise is far smaller, and if it may not move its first state, it explains the sensor's errors by w. On some
plants that costs little. On others the bounds on w make it cost much. So the window's estimates are watched, and
where they are worse than the plain filter's, the plain filter's covariance is tried, and kept while it does better.
"""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_kernel

# The entries of a track record. A miss is a running mean of squared distances from the best member's estimate.
_ENTRIES = 6
_MEASURED, _IS_WIDE, _SINCE_CHANGE, _NARROW_MISS, _WIDE_MISS, _PLAIN_MISS = range(_ENTRIES)

_EARNED = 0.4  # the log-odds that the bank may gain on the plain filter with each measured sample
_MOST_EARNED = 12.0  # so the prior always reaches where the plain filter does, and makes no window infeasible
_SETTLED = 8  # measured samples, during which the plain filter's share keeps the prior wide in any case
_RECENT = 0.3  # the newest sample's weight in a miss
_FADING = 0.99  # of the miss of the width that is not in use, so that it is tried again in time
# The ratio of misses at which the wide prior is tried. It counts for each stage, since a trial lasts a window.
_CLEARLY = 1.4


def new_record(measured: int = 0) -> Array:
    record = np.zeros(_ENTRIES)
    record[_MEASURED] = measured
    return record


@lean_kernel
def plain_log_odds(record: Array) -> float:
    """The least that the plain filter has in the prior, against the best member."""
    return -min(_EARNED * float(record[_MEASURED]), _MOST_EARNED)


@lean_kernel
def is_wide(record: Array) -> bool:
    return bool(record[_IS_WIDE] != 0.0)


@lean_kernel
def miss(estimate: Array, best: Array, plain_root: Array) -> float:
    """The squared distance, with each state in the plain filter's standard deviations."""
    total = 0.0
    for i in range(len(estimate)):
        variance = 0.0
        for j in range(len(plain_root)):
            variance += plain_root[j, i] ** 2
        if variance > 0.0:
            total += (estimate[i] - best[i]) ** 2 / variance
    return total


@lean_kernel
def note(record: Array, window_miss: float, plain_miss: float, stages: int) -> None:
    """Enter a measured sample as it leaves a window of so many stages, and choose the next prior's width."""
    record[_MEASURED] += 1.0
    record[_SINCE_CHANGE] += 1.0
    record[_PLAIN_MISS] += _RECENT * (plain_miss - record[_PLAIN_MISS])
    if record[_SINCE_CHANGE] >= stages:  # until then, the estimate is from before the change
        used, idle = (_WIDE_MISS, _NARROW_MISS) if is_wide(record) else (_NARROW_MISS, _WIDE_MISS)
        record[used] += _RECENT * (window_miss - record[used])
        record[idle] *= _FADING
    if record[_MEASURED] < _SETTLED + 2 * stages:  # one window's delay, and one for the running means
        return
    if is_wide(record):
        if record[_NARROW_MISS] <= record[_WIDE_MISS]:
            record[_IS_WIDE] = record[_SINCE_CHANGE] = 0.0
        return
    expected = max(record[_WIDE_MISS], record[_PLAIN_MISS])
    if record[_NARROW_MISS] > _CLEARLY * stages * expected:
        record[_WIDE_MISS] = expected
        record[_IS_WIDE] = 1.0
        record[_SINCE_CHANGE] = 0.0
