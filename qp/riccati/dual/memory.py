"""The dual method's memory: named views into one buffer. A star marks padding to lanes.

The rows of all stages are numbered in one run, k·nc + row. A stage's inputs are (x̄, y, λ, p⁺).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import by_reference, shared
from arrival_mhe.qp.problem import StagedQP
from arrival_mhe.qp.riccati.buffers import new_buffer, padded, take


@by_reference
class Response(NamedTuple):
    """How the rows respond to data and forces. The maps have one entry for each stage, or one for all."""

    ahead: Array  # (stages, inputs - nx, nx*) to the next x̄, less b. The filter knows no p⁺
    back: Array  # (stages, inputs, (nx + nc)*) to p and E z
    variance: Array  # (stages, nc) of each row given the readings up to its stage
    covariance: Array  # (rows, rows*) of the rows given all readings, under the maps' prior
    is_filled: NDArray[np.bool_]  # (rows,) each line of it is computed when first needed
    has_gain: NDArray[np.bool_]  # (1,) whether the window's prior differs from the maps'
    prior_gain: Array  # (nx, nx*) if so, K
    by_mean: Array  # (nx, rows*) and the rows' response to each component of the mean
    inputs: Array  # (T, inputs*)
    outputs: Array  # of the stage in hand; after `respond` they begin with p[0]


@by_reference
class HeldSet(NamedTuple):
    """Each held row has a slot."""

    rows: NDArray[np.int64]  # (slots,)
    forces: Array  # (slots*,)
    covariances: Array  # (slots, rows*) with all rows
    root: Array  # (slots, slots*) of the inverse of their covariance; square, and not triangular
    given: Array  # (slots*,) the right side for `solve`
    whitened: Array  # (slots*,) the root times that
    solved: Array  # (slots*,) its result


@by_reference
class Rows(NamedTuple):
    """Of the window in hand."""

    lower: Array  # (T, nc)
    upper: Array  # (T, nc)
    tolerance: Array  # (nc,)
    free: Array  # (rows*,) their values without forces
    values: Array  # (rows*,) and with them
    side: Array  # (rows*,) LOWER, FREE or UPPER
    bound: Array  # (rows*,) on that side
    covariances: Array  # (rows*,) with the row in hand
    scratch: Array  # enough for `obeys`


@by_reference
class Reference(NamedTuple):
    """What only the windows of a constant model use."""

    model: Array  # the entries of A, G, Q_root, C, R_root and E
    root: Array  # (nx, nx*) of P*
    covariance: Array  # (nx, nx*) P*
    information: Array  # (nx, nx*) Ω
    system: Array  # (nx, nx*) I + Δ Ω
    final: Array  # (inputs, (n + nx + ny)*) the map to z and its duals
    outputs: Array  # of that map


@by_reference
class Memory(NamedTuple):
    response: Response
    held: HeldSet
    rows: Rows
    reference: Reference


class _Shapes(NamedTuple):
    """The blocks of the buffer. Arrays of one width share a block."""

    ahead: tuple[int, int, int]
    back: tuple[int, int, int]
    squares: tuple[int, int, int]  # prior_gain, and the reference's four
    final: tuple[int, int]  # and its outputs
    inputs: tuple[int, int]
    outputs: tuple[int]
    by_row: tuple[int, int]  # the five vectors of `Rows`, and by_mean
    by_slot: tuple[int, int]  # the five vectors of `HeldSet`
    variance: tuple[int, int]
    bounds: tuple[int, int, int]
    tolerance: tuple[int]
    scratch: tuple[int]
    model: tuple[int]
    flags: tuple[int]  # has_gain and is_filled
    # These are written before they are read.
    root: tuple[int, int]
    covariances: tuple[int, int]  # the held rows', and then all rows'


def new_dual_buffer(qp: StagedQP, stages: int, slots: int) -> Array:
    """For maps of so many stages, and so many held rows."""
    shapes = _shapes(qp, stages, slots)
    size = sum(padded(math.prod(shape)) for shape in shapes)
    buffer = new_buffer(size)
    buffer[: size - math.prod(shapes.root) - math.prod(shapes.covariances)] = 0.0
    return buffer


@shared
def carve(qp: StagedQP, stages: int, slots: int, buffer: Array) -> Memory:
    shapes = _shapes(qp, stages, slots)
    ahead, rest = take(buffer, shapes.ahead)
    back, rest = take(rest, shapes.back)
    squares, rest = take(rest, shapes.squares)
    final, rest = take(rest, shapes.final)
    inputs, rest = take(rest, shapes.inputs)
    outputs, rest = take(rest, shapes.outputs)
    by_row, rest = take(rest, shapes.by_row)
    by_slot, rest = take(rest, shapes.by_slot)
    variance, rest = take(rest, shapes.variance)
    bounds, rest = take(rest, shapes.bounds)
    tolerance, rest = take(rest, shapes.tolerance)
    scratch, rest = take(rest, shapes.scratch)
    model, rest = take(rest, shapes.model)
    words, rest = take(rest, shapes.flags)
    root, rest = take(rest, shapes.root)
    covariances, rest = take(rest, shapes.covariances)
    flags = words.view(np.bool_)
    response = Response(
        ahead=ahead,
        back=back,
        variance=variance,
        covariance=covariances[slots:],
        is_filled=flags[1:],
        has_gain=flags[:1],
        prior_gain=squares[0],
        by_mean=by_row[5:],
        inputs=inputs,
        outputs=outputs,
    )
    held = HeldSet(
        rows=by_slot[0, :slots].view(np.int64),
        forces=by_slot[1],
        covariances=covariances[:slots],
        root=root,
        given=by_slot[2],
        whitened=by_slot[3],
        solved=by_slot[4],
    )
    rows = Rows(
        lower=bounds[0],
        upper=bounds[1],
        tolerance=tolerance,
        free=by_row[0],
        values=by_row[1],
        side=by_row[2],
        bound=by_row[3],
        covariances=by_row[4],
        scratch=scratch,
    )
    reference = Reference(
        model=model,
        root=squares[1],
        covariance=squares[2],
        information=squares[3],
        system=squares[4],
        final=final[1:],
        outputs=final[0],
    )
    return Memory(response, held, rows, reference)


@shared
def _shapes(qp: StagedQP, stages: int, slots: int) -> _Shapes:
    T, ny = qp.y.shape
    nx, nw = qp.G.shape[1:]
    nc, n = qp.E.shape[1:]
    inputs = 2 * nx + ny + nc
    rows = T * nc
    return _Shapes(
        ahead=(stages, inputs - nx, padded(nx)),
        back=(stages, inputs, padded(nx + nc)),
        squares=(5, nx, padded(nx)),
        final=(1 + inputs, padded(n + nx + ny)),
        inputs=(T, padded(inputs)),
        outputs=(padded(nx + nc),),
        by_row=(5 + nx, padded(rows)),
        by_slot=(5, padded(slots)),
        variance=(stages, nc),
        bounds=(2, T, nc),
        tolerance=(nc,),
        scratch=(n * (n + 2),),
        model=(nx**2 + nx * nw + nw**2 + ny * nx + ny**2 + nc * n,),
        flags=(1 + rows,),
        root=(slots, padded(slots)),
        covariances=(slots + rows, padded(rows)),
    )
