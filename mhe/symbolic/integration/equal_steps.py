"""Integration in a given number of equal steps."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.symbolic.integration.radau import (
    System,
    begin,
    carry,
    converge,
    copy,
    new_step,
    set_identity,
    store_unknown_rows,
)

_MOST_REFINEMENT = 1024  # times the steps that were asked for


class Scheme(NamedTuple):
    system: System
    steps: int  # in each interval


@kernel
def integrate(scheme: Scheme, points: Array, lengths: Array, columns: int) -> tuple[Array, Array, int]:
    """The point after each interval, the derivatives of x and z by its first `columns`, and the most steps taken.

    Where Newton's method fails the steps are doubled, and at last the result is NaN.
    """
    system, steps = scheme
    ends = np.empty(points.shape)
    slopes = np.zeros((len(points), system.program.size, columns))
    step = new_step(system, points.shape[1])
    S = np.empty((points.shape[1], columns))
    right = np.empty((len(step.M), columns))
    most = steps
    for k in range(len(points)):
        end = ends[k]
        count = steps
        while True:
            copy(points[k], end)
            set_identity(S)
            taken = 0
            while taken < count:
                begin(step, end, lengths[k] / count)
                if not converge(step):
                    break
                copy(step.V[-1], end)
                if columns:
                    carry(step, S, right)
                taken += 1
            if taken == count:
                break
            if count >= _MOST_REFINEMENT * steps or lengths[k] == 0.0:
                end.fill(np.nan)
                break
            count *= 2
        store_unknown_rows(system, S, slopes[k])
        most = max(most, count)
    return ends, slopes, most
