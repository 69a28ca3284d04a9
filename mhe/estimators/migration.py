"""Checkpoints of earlier formats, brought to today's."""

import math

import numpy as np

from arrival_mhe.estimators.archive import Archive
from arrival_mhe.window.loop import WindowLoop

FORMAT = 2


def migrated(archive: Archive, loop: WindowLoop) -> Archive:
    """For the estimator that has this loop."""
    return _from_format_1(archive, loop) if archive.header["format"] == 1 else archive


def _from_format_1(archive: Archive, loop: WindowLoop) -> Archive:
    """It has NaN for an unknown time, and 0 for the model's own interval."""
    time, period = archive.header["clock"]
    clock = {"time": None if math.isnan(time) else time, "period": period, "unit": None, "count": None}
    intervals = archive.arrays["tape/dt"]
    arrays = archive.arrays | {"tape/dt": np.where(intervals == 0.0, loop.staging.model.interval, intervals)}
    return Archive(archive.header | clock, arrays)
