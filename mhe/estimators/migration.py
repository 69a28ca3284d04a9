"""Checkpoints of earlier formats, brought to today's."""

import math

import numpy as np

from arrival_mhe.arrival.moments.bank import RESTARTED
from arrival_mhe.arrival.moments.caution import new_record
from arrival_mhe.estimators.archive import Archive, Arrays
from arrival_mhe.window.loop import WindowLoop

FORMAT = 2

# In format 1, `moments` has the kind of each row as a sum of these.
_NOISE_BIT = 1
_LATE_BIT = 4


def migrated(archive: Archive, loop: WindowLoop) -> Archive:
    """For the estimator that has this loop."""
    return _from_format_1(archive, loop) if archive.header["format"] == 1 else archive


def _from_format_1(archive: Archive, loop: WindowLoop) -> Archive:
    """It has NaN for an unknown time, and 0 for the model's own interval."""
    time, period = archive.header["clock"]
    clock = {"time": None if math.isnan(time) else time, "period": period, "unit": None, "count": None}
    intervals = archive.arrays["tape/dt"]
    arrays = archive.arrays | {"tape/dt": np.where(intervals == 0.0, loop.staging.model.interval, intervals)}
    converted = Archive(archive.header | clock, arrays)
    memory = archive.group("memory")
    if memory.keys() == {
        "kinds",
        "laws",
        "beliefs",
        "counts",
    }:  # also in a user's updater that wraps `Moments`
        for name in memory:
            del converted.arrays[f"memory/{name}"]
        converted.add("memory", _bank_from_format_1(memory, archive.header["samples"]))
    return converted


def _bank_from_format_1(memory: Arrays, samples: int) -> Arrays:
    """It stacks the members' beliefs, the Kalman filter's and the guide's. Each is a root, a mean and a score.

    That Kalman filter has only a root. So the plain filter starts from the best member's mean, as a lost member does.
    """
    kinds = memory["kinds"].astype(int)
    beliefs = memory["beliefs"]
    n = beliefs.shape[2]
    roots, means, scores = beliefs[:, :n], beliefs[:, n], beliefs[:, n + 1, 0]
    members = len(memory["laws"])
    kalman, guide = members, members + 1
    best = np.argmax(scores[:members])
    return {
        "is_noise": (kinds & _NOISE_BIT) != 0,
        "is_late": (kinds & _LATE_BIT) != 0,
        "means": np.vstack([means[:members], means[best]]),
        "roots": roots[: kalman + 1],
        "scores": np.append(scores[:members], RESTARTED),
        "counts": memory["counts"],
        "wider_root": np.zeros((n, n)),
        "record": new_record(samples),
        "guide_mean": means[guide].copy(),
        "guide_root": roots[guide].copy(),
    }
