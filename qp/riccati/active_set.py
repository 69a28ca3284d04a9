"""The fast path: block principal pivoting on the sweep.

Each round holds the active rows on their bounds, then adds every violated row and releases every row
whose multiplier has the wrong sign. Only the stages from the first change on are filtered again.
"""

import math
from typing import Any

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper, lean_kernel
from arrival_mhe.qp.admissible import absolute_dot, obeys
from arrival_mhe.qp.problem import StagedQP, at, fill_bounds, snap_to_bounds
from arrival_mhe.qp.riccati.lanes import clear
from arrival_mhe.qp.riccati.sweep import backward, forward
from arrival_mhe.qp.riccati.workspace import Workspace, carve

# Rounds without progress before rows are changed one at a time, which breaks most cycles.
_PATIENCE = 3


@lean_kernel
def pivot(
    fields: Any,
    guess: Array,
    shift: int,
    limit: int,
    buffer: Array,
    z: Array,
    duals: Array,
    multipliers: Array,
) -> int:
    """Start from the signs of `guess[shift:]`. Return the number of sweeps, or 0 if `limit` did not do.

    `fields` is the QP as a plain tuple, whose type numba recognises much sooner than a named one's.
    """
    qp = StagedQP(*fields)
    work = carve(qp, buffer)
    T, nc = multipliers.shape
    fill_bounds(qp, work.lower, work.upper)
    _set_tolerances(qp, work)
    for k in range(T):
        for row in range(nc):
            _set_side(qp, work, k, row, np.sign(guess[k + shift, row]) if k + shift < len(guess) else 0.0)
    first, fewest, patience = 0 * T, T * nc + 1, _PATIENCE  # for a literal 0, numba compiles `forward` twice
    for sweeps in range(1, limit + 1):
        forward(qp, work, first)
        backward(qp, work, z, duals, multipliers)
        changes, first = _exchange(qp, work, z, multipliers, patience <= 0)
        if changes == 0:
            if not _is_sound(qp, work, z, multipliers):
                return 0
            snap_to_bounds(qp, work.lower, work.upper, z)
            # After snapping, which would turn a broken bound into a broken equation.
            return sweeps if obeys(qp, work.lower, work.upper, z, work.check, 1.0) else 0
        patience = _PATIENCE if changes < fewest else patience - 1
        fewest = min(fewest, changes)
    return 0


@lean_helper
def _set_tolerances(qp: StagedQP, work: Workspace) -> None:
    """Tolerances follow the variables' units, but a vague prior must not widen them."""
    nx, nw = qp.G.shape[1:]
    spread = work.scratch[: qp.E.shape[2]]
    clear(work.scratch)
    for j in range(nw):
        for i in range(nx):
            spread[i] += abs(dot(qp.G[0, i], qp.Q_root[0, j]))
        for i in range(nw):
            spread[nx + i] += abs(qp.Q_root[0, j, i])
    for j in range(qp.y.shape[1]):
        for i in range(qp.y.shape[1]):
            spread[nx + nw + i] += abs(qp.R_root[0, j, i])
    for i in range(len(spread)):
        size = total = spread[i]
        if i < nx:
            size += abs(qp.mean[i])
            for j in range(nx):
                total += abs(qp.root[j, i])
        spread[i] = 1e-10 * min(total, 1.0) + 1e-14 * size
    for row in range(len(work.tolerance)):
        work.tolerance[row] = absolute_dot(qp.E[0, row], spread)


@lean_helper
def dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@lean_helper
def _set_side(qp: StagedQP, work: Workspace, k: int, row: int, side: float) -> None:
    bound = work.upper[k, row] if side > 0.0 else work.lower[k, row]
    active = side != 0.0 and math.isfinite(bound)
    work.side[k, row] = side if active else 0.0
    work.target[k, row] = bound
    work.variance[k, row] = qp.softness[row] if active else np.inf


@lean_helper
def _exchange(qp: StagedQP, work: Workspace, z: Array, multipliers: Array, only_one: bool) -> tuple[int, int]:
    """Change the rows that are on the wrong side. Return how many were wrong, and the first stage changed."""
    changes, first = 0, 0
    for k in range(len(z) - 1, -1, -1):
        E = at(qp.E, k)
        for row in range(len(E)):
            side = wanted = work.side[k, row]
            lower, upper = work.lower[k, row], work.upper[k, row]
            # A held row that the others imply has no force, and may lie anywhere: beyond its other bound too.
            if side == 0.0 or multipliers[k, row] == 0.0:
                value = dot(E[row], z[k])
                margin = work.tolerance[row] + 1e-14 * abs(value)
                if value > upper + margin:
                    wanted = 1.0
                elif value < lower - margin:
                    wanted = -1.0
            elif side * multipliers[k, row] < 0.0:
                wanted = -side if lower == upper else 0.0
            if wanted != side:
                changes += 1
                if changes == 1 or not only_one:
                    _set_side(qp, work, k, row, wanted)
                    first = k
    return changes, first


@lean_helper
def _is_sound(qp: StagedQP, work: Workspace, z: Array, multipliers: Array) -> bool:
    """Whether all is finite and the held rows did hold. They do not when they contradict each other."""
    for k in range(len(z)):
        if not math.isfinite(dot(z[k], z[k])):
            return False
        E = at(qp.E, k)
        for row in range(len(E)):
            if work.side[k, row] != 0.0:
                miss = dot(E[row], z[k]) - qp.softness[row] * multipliers[k, row] - work.target[k, row]
                allowed = 10.0 * work.tolerance[row] + 1e-11 * absolute_dot(E[row], z[k])
                if not (abs(miss) if multipliers[k, row] else work.side[k, row] * miss) <= allowed:
                    return False
    return True
