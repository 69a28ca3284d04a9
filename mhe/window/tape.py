"""The samples' storage."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array

_SPARE_BYTES = 1 << 18  # beyond twice the window, so that a short window seldom has to move


class Tape:
    """Named columns with a row for each sample. A window is a slice, so shifting it copies nothing.

    A step writes only past the current window. One that fails has therefore changed nothing,
    and an earlier estimate can still read its own window.
    """

    y: Array  # as measured
    u: Array  # the input that the sensor saw
    drive: Array  # the input held until the next sample
    dt: Array  # the time until then
    t: Array  # NaN if the sample came without one
    filtered: Array  # the estimate that was reported for it
    # The columns below exist only where they are needed.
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
    # What a sample has of its own: see `overrides`. The four flags come together, and say which rows count.
    has_R: Array
    has_Q: Array
    has_bounds: Array
    has_jump: Array
    own_R_root: Array
    own_Q_root: Array
    own_lower: Array
    own_upper: Array
    is_bounded: Array  # which states have a row of E for those bounds alone
    jump_matrix: Array
    jump_offset: Array

    def __init__(self, columns: dict[str, Array]) -> None:
        vars(self).update(columns)

    @classmethod
    def empty(cls, shapes: dict[str, tuple[int, ...]]) -> "Tape":
        return cls({name: np.zeros((0, *shape)) for name, shape in shapes.items()})

    @property
    def columns(self) -> dict[str, Array]:
        return vars(self)

    @property
    def has_overrides(self) -> bool:
        return "has_R" in self.__dict__

    def moved(self, start: int, stop: int) -> "Tape":
        """A new tape that begins with these rows and has room for more."""
        row_bytes = sum(column.itemsize * int(np.prod(column.shape[1:])) for column in self.columns.values())
        kept = stop - start
        length = 2 * (kept + 1) + _SPARE_BYTES // row_bytes
        columns = {}
        for name, column in self.columns.items():
            columns[name] = np.zeros((length, *column.shape[1:]))
            columns[name][:kept] = column[start:stop]
        return Tape(columns)


class Span(NamedTuple):
    """The rows of a tape that make one window."""

    tape: Tape
    start: int
    stop: int
    samples: int  # taken so far, the window's last included

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def last(self) -> int:
        return self.stop - 1

    def sample_at(self, row: int) -> int:
        """The number k of a row's sample, counted from the estimator's first."""
        return self.samples - self.stop + row

    def stamp(self, time: float) -> None:
        """Note the time of the last sample."""
        self.tape.t[self.last] = time

    def moved(self, dropped: int = 0, added: int = 0) -> "Span":
        """Without its first rows, and with further ones."""
        return Span(self.tape, self.start + dropped, self.stop + added, self.samples + added)

    def detached(self) -> "Span":
        """The same on a tape of its own, with the row before the window, which predictions read."""
        first = max(self.start - 1, 0)
        return Span(self.tape.moved(first, self.stop), self.start - first, self.stop - first, self.samples)
