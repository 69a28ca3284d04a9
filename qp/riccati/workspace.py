"""The sweep's memory: named views into one buffer that is reused from sample to sample.

A stage has n = nx + nw + ny variables and m = ny + nc + nx outputs. A star marks padding to lanes.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import by_reference, shared
from arrival_mhe.qp.problem import StagedQP
from arrival_mhe.qp.riccati.buffers import new_buffer as new_buffer
from arrival_mhe.qp.riccati.buffers import padded, take
from arrival_mhe.qp.riccati.reflections import NOTE

# The bound on which a row is held. Each is the sign that the row's multiplier should have.
LOWER = -1.0
FREE = 0.0
UPPER = 1.0

IGNORED = np.inf  # the variance of a row that is not held: to observe it tells nothing

_FLOATS_IN_NOTE = NOTE.itemsize // np.dtype(float).itemsize


@by_reference
class Workspace(NamedTuple):
    # What to hold, filled by the caller of the sweep.
    target: Array  # (T, nc)
    variance: Array  # (T, nc)
    side: Array  # (T, nc) LOWER, FREE or UPPER
    lower: Array  # (T, nc)
    upper: Array  # (T, nc)
    tolerance: Array  # (nc,) violations that count as rounding
    # What the forward sweep leaves for the backward one.
    means: Array  # (T, nx*) of x[k], given the stages before it
    roots: Array  # (T, nx, nx*) of its covariance
    peaks: Array  # (T, nx*) each state's largest spread so far, which sets the size of its rounding
    reflections: Array  # (T, m, n*) the vector v of each output's reflection
    notes: NDArray[np.void]  # (T, m) each a `Note`
    gains: Array  # (T, ny + nc, m*)
    # The stage in hand.
    W: Array  # (n, m*) from the variables to the outputs
    noise: Array  # (nw + ny, m*) the rows of M that do not depend on the state
    M: Array  # (n, m*) the root of the outputs
    mu: Array  # (m*,) their mean, and on the way back their duals
    xi: Array  # (n*,)
    scratch: Array  # (n*,)
    live: NDArray[np.uint64]  # (n*,) row numbers, for `reflect`
    check: Array  # scratch for `obeys`


class _Shapes(NamedTuple):
    """The blocks of the buffer. Arrays of one shape share a block."""

    moments: tuple[int, int, int]  # means and peaks
    roots: tuple[int, int, int]
    reflections: tuple[int, int, int]
    gains: tuple[int, int, int]
    maps: tuple[int, int, int]  # W, M and noise
    mu: tuple[int]
    vectors: tuple[int, int]  # xi, scratch and live
    notes: tuple[int, int]
    rows: tuple[int, int, int]  # target, variance, side, lower and upper
    tolerance: tuple[int]
    check: tuple[int]


def buffer_size(qp: StagedQP) -> int:
    """The number of floats that `carve` takes."""
    return sum(padded(math.prod(shape)) for shape in _shapes(qp))


def allocate(qp: StagedQP) -> Workspace:
    """A workspace of its own, for callers in Python."""
    return carve(qp, new_buffer(buffer_size(qp)))


@shared
def carve(qp: StagedQP, buffer: Array) -> Workspace:
    """Cut the buffer into views."""
    shapes = _shapes(qp)
    moments, rest = take(buffer, shapes.moments)
    roots, rest = take(rest, shapes.roots)
    reflections, rest = take(rest, shapes.reflections)
    gains, rest = take(rest, shapes.gains)
    maps, rest = take(rest, shapes.maps)
    mu, rest = take(rest, shapes.mu)
    vectors, rest = take(rest, shapes.vectors)
    notes, rest = take(rest, shapes.notes)
    rows, rest = take(rest, shapes.rows)
    tolerance, rest = take(rest, shapes.tolerance)
    check, rest = take(rest, shapes.check)
    return Workspace(
        target=rows[0],
        variance=rows[1],
        side=rows[2],
        lower=rows[3],
        upper=rows[4],
        tolerance=tolerance,
        means=moments[0],
        peaks=moments[1],
        roots=roots,
        reflections=reflections,
        notes=notes.view(NOTE),
        gains=gains,
        W=maps[0],
        M=maps[1],
        noise=maps[2][len(qp.mean) :],
        mu=mu,
        xi=vectors[0],
        scratch=vectors[1],
        live=vectors[2].view(np.uint64),
        check=check,
    )


@shared
def _shapes(qp: StagedQP) -> _Shapes:
    T, ny = qp.y.shape
    nx, nw = qp.G.shape[1:]
    nc = len(qp.softness)
    n = nx + nw + ny
    m = ny + nc + nx
    nx_padded = padded(nx)
    n_padded = padded(n)
    m_padded = padded(m)
    return _Shapes(
        moments=(2, T, nx_padded),
        roots=(T, nx, nx_padded),
        reflections=(T, m, n_padded),
        gains=(T, ny + nc, m_padded),
        maps=(3, n, m_padded),
        mu=(m_padded,),
        vectors=(3, n_padded),
        notes=(T, m * _FLOATS_IN_NOTE),
        rows=(5, T, nc),
        tolerance=(nc,),
        check=(n * (n + 2),),
    )
