"""The samples' storage, and the estimator's whole state."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import Solution, StagedQP

_SPARE_BYTES = 1 << 18


class Tape:
    """Named columns with a row for each sample. A window is a slice, so shifting it copies nothing.

    A step writes only past the current window. One that fails has therefore changed nothing,
    and an earlier estimate can still read its own window.
    """

    y: Array  # as measured
    u: Array  # the input that the sensor saw
    drive: Array  # the input held until the next sample
    dt: Array  # the time until then, or 0 for the model's own
    t: Array
    filtered: Array
    algebraic: Array  # a DAE's z, as the guess for Newton's method
    rejections: Array  # of each channel in a row, under Hampel's loss
    # A linear model's stages, where they differ from sample to sample.
    net: Array  # y less its offset
    b: Array
    A: Array
    G: Array
    Q_root: Array
    C: Array
    R_root: Array

    def __init__(self, columns: dict[str, Array]) -> None:
        vars(self).update(columns)

    def moved(self, start: int, stop: int) -> "Tape":
        """A new tape that begins with these rows and has room for more."""
        row_bytes = sum(8 * int(np.prod(column.shape[1:])) for column in vars(self).values())
        kept = stop - start
        columns = {}
        for name, column in vars(self).items():
            columns[name] = np.zeros((2 * kept + 2 + _SPARE_BYTES // row_bytes, *column.shape[1:]))
            columns[name][:kept] = column[start:stop]
        return Tape(columns)


class State(NamedTuple):
    """An estimator after a sample. Its window is the tape's rows `start` to `stop`."""

    tape: Tape
    start: int
    stop: int
    samples: int  # taken so far
    prior: Prior
    qp: StagedQP
    solution: Solution
    reported: Array  # the solution's z, or the posterior mean
    u: Array | None  # the input applied since
    sites: Array | None = None  # see Window

    def compacted(self) -> "State":
        """The same on a tape of its own, with the row before the window, which predictions read."""
        first = max(self.start - 1, 0)
        return self._replace(
            tape=self.tape.moved(first, self.stop), start=self.start - first, stop=self.stop - first
        )
