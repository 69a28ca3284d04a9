"""The sweep's memory: named views into one buffer that is reused from sample to sample."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.qp.compiled import kernel
from arrival_mhe.qp.problem import Array, StagedQP


class Workspace(NamedTuple):
    """n = nx + nw + ny is the size of a stage."""

    # What to hold, (T, nc) each: filled by the caller of the sweep.
    target: Array
    variance: Array
    side: Array  # +1 at an upper bound, -1 at a lower one
    lower: Array
    upper: Array
    tolerance: Array  # (nc,) violations that count as rounding
    # What the forward sweep leaves for the backward one.
    means: Array  # (T, nx)
    roots: Array  # (T, nx, nx)
    peaks: Array  # (T, n)
    observed: Array  # (T, ny + nc, n + 2) reflections
    gains: Array  # (T, ny + nc, n + 3)
    predicted: Array  # (T, nx, n + 2) reflections
    # The stage in hand.
    mu: Array  # (n,)
    xi: Array  # (n,)
    row: Array  # (n,)
    scratch: Array  # (n,)
    U: Array  # (n, n)
    M: Array  # (n, nx)
    F: Array  # (nx + nw, nx)


def buffer_size(qp: StagedQP) -> int:
    """The number of floats that `carve` takes."""
    T, nx, nw, ny, nc = qp.sizes
    n = nx + nw + ny
    stage = 5 * nc + nx + nx * nx + n + (ny + nc) * (2 * n + 5) + nx * (n + 2)
    return T * stage + nc + n * (4 + n + nx) + (nx + nw) * nx


def allocate(qp: StagedQP) -> Workspace:
    """A workspace of its own, for callers in Python."""
    return carve.py_func(qp, np.zeros(buffer_size(qp)))  # type: ignore[attr-defined,no-any-return]


@kernel
def carve(qp: StagedQP, buffer: Array) -> Workspace:
    T, ny = qp.y.shape
    nx, nw = qp.G.shape[1:]
    n, nc = nx + nw + ny, len(qp.softness)
    rows, rest = buffer[: 5 * T * nc].reshape((5, T, nc)), buffer[5 * T * nc :]
    tolerance, rest = rest[:nc], rest[nc:]
    means, rest = rest[: T * nx].reshape((T, nx)), rest[T * nx :]
    roots, rest = rest[: T * nx * nx].reshape((T, nx, nx)), rest[T * nx * nx :]
    peaks, rest = rest[: T * n].reshape((T, n)), rest[T * n :]
    slots = T * (ny + nc)
    observed, rest = rest[: slots * (n + 2)].reshape((T, ny + nc, n + 2)), rest[slots * (n + 2) :]
    gains, rest = rest[: slots * (n + 3)].reshape((T, ny + nc, n + 3)), rest[slots * (n + 3) :]
    predicted, rest = rest[: T * nx * (n + 2)].reshape((T, nx, n + 2)), rest[T * nx * (n + 2) :]
    square, rest = rest[: (n + 4) * n].reshape((n + 4, n)), rest[(n + 4) * n :]
    tall = rest[: (n + nx + nw) * nx].reshape((n + nx + nw, nx))
    return Workspace(
        rows[0], rows[1], rows[2], rows[3], rows[4], tolerance,
        means, roots, peaks, observed, gains, predicted,
        square[0], square[1], square[2], square[3], square[4:], tall[:n], tall[n:],
    )  # fmt: skip
