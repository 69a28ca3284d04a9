"""The window's inequalities, restated for a member of the bank.

A row that involves w is late: it is judged one sample on, when y has shown its effect. Until then its value is
carried beside the state. So a member's belief is about (x, late rows), and its z is (x, late rows, w, v).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.arrival.window import Inequalities, Window, applies
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import by_reference, kernel, lean_kernel
from arrival_mhe.filters.kalman import stage
from arrival_mhe.filters.stages import Stage

Flags = NDArray[np.bool_]


@by_reference
class Rows(NamedTuple):
    """lower ≤ h z ≤ upper on a member's z. A row that does not apply at this stage has h = 0."""

    h: Array
    lower: Array
    upper: Array
    is_noise: Flags  # it involves no state
    is_late: Flags
    is_doubted: Flags  # no member's law applies to it: see `doubts`, which fills this


def classify(window: Window) -> tuple[Flags, Flags]:
    """Which of the window's inequalities bound noises alone, and which are late."""
    nx, nw = window.G.shape[1:]
    on_x, on_w, on_v = (
        np.asarray(part.any(axis=(0, 2))) for part in np.split(window.E, [nx, nx + nw], axis=2)
    )
    return (on_w | on_v) & ~on_x, on_w


@kernel
def rows_at(inequalities: Inequalities, k: int, now: Stage, is_noise: Flags, is_late: Flags) -> Rows:
    """Stage k's own rows, and the late rows of the stage before."""
    E = stage(inequalities.E, k)
    nx, ny = len(now.A), len(now.y)
    h = np.zeros((len(E), nx + _count(is_late) + len(now.Q_root) + ny))
    carried_at = nx
    for r in range(len(E)):
        if is_late[r]:
            h[r, carried_at] = 1.0
            carried_at += 1
        elif applies(E[r], now.y):
            for i in range(nx):
                h[r, i] = E[r, i]
            for from_end in range(1, ny + 1):  # both vectors end in v
                h[r, -from_end] = E[r, -from_end]
    lower, upper = stage(inequalities.lower, k), stage(inequalities.upper, k)
    return Rows(h, lower, upper, is_noise, is_late, np.zeros(len(E), np.bool_))


@kernel
def carrying_late_rows(now: Stage, E: Array, is_late: Flags) -> Stage:
    """The stage whose transition gives the next state, followed by the values of its late rows.

    A late row may involve v too, so the new G acts on (w, v).
    """
    nx, nw = now.G.shape
    n = nx + _count(is_late)
    A = np.zeros((n, n))
    G = np.zeros((n, nw + len(now.y)))
    b = np.zeros(n)
    for i in range(nx):
        b[i] = now.b[i]
        for j in range(nx):
            A[i, j] = now.A[i, j]
        for j in range(nw):
            G[i, j] = now.G[i, j]
    carried_at = nx
    for r in range(len(E)):
        if is_late[r]:
            for j in range(nx):
                A[carried_at, j] = E[r, j]
            for j in range(G.shape[1]):
                G[carried_at, j] = E[r, nx + j]
            carried_at += 1
    return Stage(A, G, now.Q_root, b, now.C, now.R_root, now.y)


@lean_kernel
def _count(flags: Flags) -> int:
    count = 0
    for flag in flags:
        count += flag
    return count
