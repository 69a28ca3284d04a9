"""Householder reflections H = I - β v vᵀ, the arithmetic of the sweep."""

import math
from typing import Protocol, get_type_hints

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper
from arrival_mhe.qp.riccati.lanes import LANES, add_scaled, inner, load, store, zeros

_TOO_SHORT = 1e-150  # β, which is about 1/|f|², would overflow


class Note(Protocol):
    """What is kept beside a reflection's vector v. An array of them has the dtype `NOTE`."""

    beta: float  # 0 if H = I
    pivot: int  # the row that H gathers the column into
    # For a sensor or a row of E, with the innovation ν and its variance s:
    is_observed: bool  # if not, no other field is set
    shrink: float  # the share of the pivot's spread that the observation leaves
    shift: float  # σ ν/s, by which it moves the pivot's mean
    weight: float  # ν/s


NOTE = np.dtype((np.record, np.dtype(list(get_type_hints(Note).items()), align=True)))


@lean_helper
def reflect(
    M: Array, column: int, v: Array, note: Note, live: NDArray[np.uint64], negligible: float
) -> float:
    """With f = M[:, column], find H such that H f = σ e_p, apply it to the later columns and return σ.

    The pivot p is f's largest entry, which keeps rows of very different size accurate. Rows with
    f = 0 are skipped, which is all the sparsity we use. If |f| is negligible, H = I and σ = 0.
    """
    store(v, len(v) - LANES, zeros())  # the padding
    pivot = 0
    largest = 0.0
    squares = 0.0
    live_count = 0
    for j in range(len(M)):  # written without branches, which the processor could not predict
        f = M[j, column]
        v[j] = f
        squares += f * f
        pivot = j if abs(f) > largest else pivot
        largest = abs(f) if abs(f) > largest else largest
        live[live_count] = j
        live_count += f != 0.0
    norm = math.sqrt(squares)
    note.pivot = pivot
    note.beta = 0.0
    if norm <= negligible or norm < _TOO_SHORT:
        return 0.0
    sigma = -math.copysign(norm, v[pivot])
    v[pivot] -= sigma
    beta = 1.0 / (squares + norm * largest)
    note.beta = beta
    _reflect_columns(M, column + 1, v, beta, live, live_count)
    return sigma


@lean_helper
def _reflect_columns(
    M: Array, first: int, v: Array, beta: float, live: NDArray[np.uint64], count: int
) -> None:
    """M ← M - β v (vᵀM), from the group that holds column `first` on. v is zero but in the rows live[:count].

    The groups go in pairs, as in `combine`.
    """
    first_group = first & -LANES  # rounded down
    for left_start in range(first_group, M.shape[1], 2 * LANES):
        right_start = min(left_start + LANES, M.shape[1] - LANES)
        left = zeros()
        right = zeros()
        for i in range(count):
            j = live[i]
            left = left + v[j] * load(M[j], left_start)
            right = right + v[j] * load(M[j], right_start)
        left = -beta * left
        right = -beta * right
        for i in range(count):
            j = live[i]
            row = M[j]
            new_left = load(row, left_start) + v[j] * left
            new_right = load(row, right_start) + v[j] * right
            store(row, left_start, new_left)
            store(row, right_start, new_right)


@lean_helper
def reflect_vector(xi: Array, v: Array, note: Note) -> None:
    """ξ ← H ξ"""
    add_scaled(xi, -note.beta * inner(xi, v), v)
