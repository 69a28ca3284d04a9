"""The sweep's memory: named views into one buffer that is reused from sample to sample."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper
from arrival_mhe.qp.admissible import scratch_size
from arrival_mhe.qp.problem import StagedQP
from arrival_mhe.qp.riccati.lanes import LANES
from arrival_mhe.qp.riccati.reflections import NOTES


class Workspace(NamedTuple):
    """A stage has n = nx + nw + ny variables and m = ny + nc + nx outputs. A star marks padding to lanes."""

    # What to hold, (T, nc) each: filled by the caller of the sweep.
    target: Array
    variance: Array
    side: Array  # +1 at an upper bound, -1 at a lower one
    lower: Array
    upper: Array
    tolerance: Array  # (nc,) violations that count as rounding
    # What the forward sweep leaves for the backward one.
    beliefs: Array  # (T, nx + 2, nx*): the root of x, its mean, and each state's largest spread so far
    reflections: Array  # (T, m, n*)
    notes: Array  # (T, m, NOTES)
    gains: Array  # (T, ny + nc, m*)
    # The stage in hand.
    W: Array  # (n, m*) from the variables to the outputs
    noise: Array  # (nw + ny, m*) the rows of M that do not depend on the state
    M: Array  # (n, m*) the root of the outputs
    mu: Array  # (m*,) their mean, and on the way back their duals
    xi: Array  # (n*,)
    scratch: Array  # (n*,)
    live: Array  # (n*,) row numbers
    check: Array  # scratch for the check of the result


def buffer_size(qp: StagedQP) -> int:
    """The number of floats that `carve` takes."""
    T, nx, nw, ny, nc = qp.sizes
    n, m = nx + nw + ny, ny + nc + nx
    x_row, n_row, m_row = (size + -size % LANES for size in (nx, n, m))
    stage = (nx + 2) * x_row + m * (n_row + NOTES) + (ny + nc) * m_row + 5 * nc
    return T * stage + (3 * n - nx + 1) * m_row + 3 * n_row + nc + scratch_size(qp)


def new_buffer(size: int) -> Array:
    """Aligned, so that no group of lanes straddles two cache lines."""
    memory = np.empty(size + LANES)
    return memory[-memory.ctypes.data // memory.itemsize % LANES :][:size]


def allocate(qp: StagedQP) -> Workspace:
    """A workspace of its own, for callers in Python."""
    return carve.py_func(qp, new_buffer(buffer_size(qp)))  # type: ignore[attr-defined,no-any-return]


@lean_helper
def carve(qp: StagedQP, buffer: Array) -> Workspace:
    T, ny = qp.y.shape
    nx, nw = qp.G.shape[1:]
    nc = len(qp.softness)
    n, m = nx + nw + ny, ny + nc + nx
    x_row, n_row, m_row = nx + -nx % LANES, n + -n % LANES, m + -m % LANES
    size = T * (nx + 2) * x_row
    beliefs, rest = buffer[:size].reshape((T, nx + 2, x_row)), buffer[size:]
    size = T * m * n_row
    reflections, rest = rest[:size].reshape((T, m, n_row)), rest[size:]
    size = T * (ny + nc) * m_row
    gains, rest = rest[:size].reshape((T, ny + nc, m_row)), rest[size:]
    size = (3 * n - nx + 1) * m_row
    outputs, rest = rest[:size].reshape((3 * n - nx + 1, m_row)), rest[size:]
    vectors, rest = rest[: 3 * n_row].reshape((3, n_row)), rest[3 * n_row :]
    notes, rest = rest[: T * m * NOTES].reshape((T, m, NOTES)), rest[T * m * NOTES :]
    rows, rest = rest[: 5 * T * nc].reshape((5, T, nc)), rest[5 * T * nc :]
    return Workspace(
        rows[0], rows[1], rows[2], rows[3], rows[4], rest[:nc],
        beliefs, reflections, notes, gains,
        outputs[:n], outputs[2 * n + 1 :], outputs[n : 2 * n], outputs[2 * n],
        vectors[0], vectors[1], vectors[2].view(np.uint64), rest[nc:],
    )  # fmt: skip
