"""The dual active-set method (Goldfarb and Idnani 1983), on the covariance S of the rows.

Forces λ leave the rows at `free` - S λ. From the guess, the rows that pull are released. Then the worst violated
row is pushed to its bound, and any held row whose force falls to zero on the way is released. Each push raises
the cost, so no set of rows comes twice.
"""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper, lean_kernel
from arrival_mhe.qp.problem import StagedQP, at, fill_bounds
from arrival_mhe.qp.riccati.buffers import padded
from arrival_mhe.qp.riccati.dual.held_set import append, remove, solve
from arrival_mhe.qp.riccati.dual.memory import HeldSet, Response, Rows, carve, new_dual_buffer
from arrival_mhe.qp.riccati.dual.response import respond, write_covariances
from arrival_mhe.qp.riccati.dual.stage_maps import stage_maps, write_row_maps
from arrival_mhe.qp.riccati.held import HeldRows
from arrival_mhe.qp.riccati.lanes import add_scaled, clear, copy
from arrival_mhe.qp.riccati.tolerances import OF_VALUE, set_tolerances
from arrival_mhe.qp.riccati.workspace import FREE, LOWER, UPPER

_LEAST_VARIABLES = 400  # in a window; a smaller one is swept as soon, and need not wait for this to compile
MOST_ROWS = 2048  # in a window; their covariance then takes 34 MB
_MOST_HELD = 512  # beyond this, sweeps are cheaper
_PUSHES_PER_SLOT = 3  # only rounding can make the search take more
_DEPENDENT = 1e-13  # a row with less than this share of its variance left is implied by the held ones


def suits_dual_method(stages: int, E: Array) -> bool:
    """Whether a window of this length, with these rows, is neither too small nor too large."""
    nc, n = E.shape[-2:]
    return bool(stages * n >= _LEAST_VARIABLES and stages * nc <= MOST_ROWS)


@np.errstate(all="ignore")  # covariances may overflow where their roots do not
def proposed_forces(qp: StagedQP, guess: Array, shift: int) -> Array | None:
    """Multipliers whose signs are most likely the optimum's, from those of `guess[shift:]`. None if not found."""
    forces = np.empty(qp.sizes.solution_shapes.multipliers)
    try:
        maps = stage_maps(qp, HeldRows(qp).free_roots())
    except np.linalg.LinAlgError:
        return None
    T = len(qp.y)
    slots = min(forces.size + 1, _MOST_HELD)
    response, held, rows, _ = carve(qp, T, slots, new_dual_buffer(qp, T, slots))
    write_row_maps(qp, maps, response)
    is_found, _ = search(qp, guess, shift, response, held, rows, forces)
    return forces if is_found else None


@lean_kernel
def search(
    qp: StagedQP, guess: Array, shift: int, response: Response, held: HeldSet, rows: Rows, forces: Array
) -> tuple[bool, int]:
    """Fill `forces`. Return whether they meet all rows, and how many rows are held."""
    T, nc = forces.shape
    fill_bounds(qp, rows.lower, rows.upper)
    set_tolerances(qp, rows.tolerance, rows.scratch)
    for row in range(nc):
        for k in range(T):
            forces[k, row] = 0.0
    respond(qp, response, forces, rows.free)
    clear(rows.side)
    clear(held.given)
    count = _hold_guess(qp, guess, shift, response, held, rows)
    count = _release_pulling(held, rows, count)
    for _ in range(_PUSHES_PER_SLOT * len(held.rows)):
        copy(rows.free, rows.values)
        for slot in range(count):
            add_scaled(rows.values, -held.forces[slot], held.covariances[slot])
        row, side = worst_row(response, rows)
        if side == FREE:
            for slot in range(count):
                forces[divmod(held.rows[slot], nc)] = held.forces[slot]
            return True, count
        if count == len(held.rows):
            break
        is_held, count = _push(qp, response, held, rows, count, row, side)
        if not is_held:
            break
    return False, count


@lean_helper
def _hold_guess(qp: StagedQP, guess: Array, shift: int, response: Response, held: HeldSet, rows: Rows) -> int:
    """Hold the guess's rows, but for those that the others imply. Return their number."""
    T, nc = rows.lower.shape
    count = 0
    for k in range(min(T, len(guess) - shift)):
        for i in range(nc):
            force = guess[k + shift, i]
            bound = rows.upper[k, i] if force > 0.0 else rows.lower[k, i]
            if force == 0.0 or not math.isfinite(bound) or count == len(held.rows):
                continue
            row = k * nc + i
            write_covariances(response, row, rows.covariances)
            variance = _variance_left(qp.softness, response.variance, held, count, row, rows.covariances)
            if variance > 0.0:
                append(held, count, row, rows.covariances, 0.0, variance)
                rows.side[row] = UPPER if force > 0.0 else LOWER
                rows.bound[row] = bound
                count += 1
    return count


@lean_kernel
def _variance_left(
    softness: Array, filtered_variance: Array, held: HeldSet, count: int, row: int, covariances: Array
) -> float:
    """A row's variance given the held rows, or 0 if they imply it. `held.solved` is its regression on them."""
    k, i = divmod(row, len(softness))
    for slot in range(count):
        held.given[slot] = covariances[held.rows[slot]]
    left: float = covariances[row] + softness[i] - solve(held, count)
    return left if left > _DEPENDENT * max(at(filtered_variance, k)[i], covariances[row]) else 0.0


@lean_helper
def _release_pulling(held: HeldSet, rows: Rows, count: int) -> int:
    """Find the forces that hold the rows, and release the one that pulls hardest until all push."""
    while True:
        for slot in range(count):
            row = held.rows[slot]
            held.given[slot] = rows.free[row] - rows.bound[row]
        solve(held, count)
        hardest = 0
        hardest_pull = 0.0
        for slot in range(count):
            row = held.rows[slot]
            force = held.solved[slot]
            held.forces[slot] = force
            pull = -rows.side[row] * force * abs(force) * held.covariances[slot, row]
            if pull > hardest_pull:
                hardest = slot
                hardest_pull = pull
        if hardest_pull == 0.0:
            return count
        rows.side[held.rows[hardest]] = FREE
        remove(held, count, hardest)
        count -= 1


@lean_helper
def worst_row(response: Response, rows: Rows) -> tuple[int, float]:
    """The free row that is violated by most standard deviations, and on which side. FREE if none is."""
    T, nc = rows.lower.shape
    worst = 0
    worst_side = FREE
    worst_score = -1.0
    for i in range(nc):
        for k in range(T):
            row = k * nc + i
            value = rows.values[row]
            above = value - rows.upper[k, i]
            below = rows.lower[k, i] - value
            violation = max(above, below)
            if violation > rows.tolerance[i] + OF_VALUE * abs(value) and rows.side[row] == FREE:
                score = violation**2 / at(response.variance, k)[i]
                if score > worst_score:
                    worst = row
                    worst_side = UPPER if above > below else LOWER
                    worst_score = score
    return worst, worst_side


@lean_helper
def _push(
    qp: StagedQP, response: Response, held: HeldSet, rows: Rows, count: int, row: int, side: float
) -> tuple[bool, int]:
    """Raise the row's force until it is on its bound. Return whether any force can do that, and the new count."""
    place = divmod(row, len(qp.softness))
    bound = rows.upper[place] if side == UPPER else rows.lower[place]
    violation = side * (rows.values[row] - bound)
    force = 0.0
    write_covariances(response, row, rows.covariances)
    while True:
        variance = _variance_left(qp.softness, response.variance, held, count, row, rows.covariances)
        to_bound = violation / variance if variance > 0.0 else np.inf
        slot, to_release = _first_to_vanish(held, rows, count, side)
        step = min(to_bound, to_release)
        if not step < np.inf:
            return False, count
        force += side * step
        violation -= step * variance
        add_scaled(held.forces[: padded(count)], -side * step, held.solved)
        if to_bound <= to_release:
            append(held, count, row, rows.covariances, force, variance)
            rows.side[row] = side
            rows.bound[row] = bound
            return True, count + 1
        rows.side[held.rows[slot]] = FREE
        remove(held, count, slot)
        count -= 1


@lean_helper
def _first_to_vanish(held: HeldSet, rows: Rows, count: int, side: float) -> tuple[int, float]:
    """The slot whose force is first to reach zero as the new row's grows, and how far that one has grown then."""
    first = 0
    least_step = np.inf
    for slot in range(count):
        own_side = rows.side[held.rows[slot]]
        force = max(own_side * held.forces[slot], 0.0)
        decline = own_side * side * held.solved[slot]
        if decline > 0.0 and force < least_step * decline:
            first = slot
            least_step = force / decline
    return first, least_step
