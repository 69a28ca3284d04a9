"""The held rows, with a root of the inverse of their covariance. Each change costs the square of their number.

The first `count` slots are in use, and beyond them the root's columns are zero.
"""

import math

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper, lean_kernel
from arrival_mhe.qp.riccati.buffers import padded
from arrival_mhe.qp.riccati.dual.memory import HeldSet
from arrival_mhe.qp.riccati.lanes import add_scaled, clear, combine, copy, inner, scale


@lean_kernel
def solve(held: HeldSet, count: int) -> float:
    """solved = covariance⁻¹ given. Return givenᵀ solved."""
    width = padded(count)
    given = held.given[:width]
    squares = 0.0
    for i in range(count):
        held.whitened[i] = inner(given, held.root[i])
        squares += held.whitened[i] ** 2
    combine(held.whitened, held.root[:count], held.solved[:width])
    return squares


@lean_helper
def append(held: HeldSet, count: int, row: int, covariances: Array, force: float, variance: float) -> None:
    """Fill slot `count`. The last `solve` was for the row's covariances, and it has this variance left."""
    line = held.root[count]
    factor = 1.0 / math.sqrt(variance)
    clear(line)
    scale(held.solved[: padded(count)], -factor, line)
    line[count] = factor
    held.rows[count] = row
    held.forces[count] = force
    copy(covariances, held.covariances[count])


@lean_kernel
def remove(held: HeldSet, count: int, slot: int) -> None:
    """A reflection gathers the slot's column into the root's last line, and both go. The last slot moves in."""
    last = count - 1
    width = padded(count)
    root = held.root[:count]
    v = held.whitened
    squares = 0.0
    for i in range(count):
        v[i] = root[i, slot]
        squares += v[i] ** 2
    norm = math.sqrt(squares)
    beta = 1.0 / (squares + norm * abs(v[last]))
    v[last] += math.copysign(norm, v[last])
    combine(v, root, held.solved[:width])
    for i in range(last):
        add_scaled(root[i, :width], -beta * v[i], held.solved)
        root[i, slot] = root[i, last]
        root[i, last] = 0.0
    held.rows[slot] = held.rows[last]
    held.forces[slot] = held.forces[last]
    copy(held.covariances[last], held.covariances[slot])
