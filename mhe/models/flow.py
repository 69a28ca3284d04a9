"""From the values and slopes of a model's equations to the matrices of its tangents."""

import math
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.qp.problem import dot


class Flow(NamedTuple):
    """Transitions from N points: x⁺ = F ≈ A x + G w + b.

    N transitions join N + 1 stages. A, G and b go into the staged QP as they are, so they have an entry for each
    stage. No transition leaves the last stage, and its entry is zero.
    """

    F: Array  # (N, nx)
    A: Array  # (N + 1, nx, nx), without columns if no derivatives were asked for
    G: Array  # (N + 1, nx, nw), likewise
    B: Array  # (N, nx, nu): ∂F/∂u, without columns unless it was asked for
    b: Array  # (N + 1, nx)
    finite: bool


@kernel
def flow_of_all_states(
    ends: Array, slopes: Array, points: Array, W: Array, gain: Array, memory: Array, inner_noises: int
) -> tuple[Array, Array, Array, Array, Array, bool]:
    """The fields of a `Flow`, from the user's states at the `ends` and their `slopes` by (x, f's noise, u).

    x⁺ = (ends, memory · further states) + gain·w
    """
    nx, nw = gain.shape
    own = nx - len(memory)
    count = len(ends)
    columns = slopes.shape[2]
    first_input = nx + inner_noises
    F = np.empty((count, nx))
    A = np.zeros((count + 1, nx, nx if columns else 0))
    G = np.zeros((count + 1, nx, nw if columns else 0))
    B = np.zeros((count, nx, max(columns - first_input, 0)))
    b = np.zeros((count + 1, nx))
    total = 0.0  # finite only if every term is
    for k in range(count):
        for i in range(nx):
            is_own = i < own
            value = ends[k, i] if is_own else memory[i - own] * points[k, i]
            for j in range(nw):
                value += gain[i, j] * W[k, j]
            F[k, i] = value

            offset = value  # b = F - A x - G w
            for j in range(A.shape[2]):
                A[k, i, j] = slopes[k, i, j] if is_own else memory[i - own] * (i == j)
                offset -= A[k, i, j] * points[k, j]
            for j in range(G.shape[2]):
                G[k, i, j] = slopes[k, i, nx + j] if is_own and j < inner_noises else gain[i, j]
                offset -= G[k, i, j] * W[k, j]
            b[k, i] = offset
            total += offset

            if is_own:
                for j in range(B.shape[2]):
                    B[k, i, j] = slopes[k, i, first_input + j]
                    total += B[k, i, j]
    return F, A, G, B, b, math.isfinite(total)


@kernel
def separate_inputs(
    values: Array, slopes: Array, B: Array, b: Array, points: Array, ny: int
) -> tuple[Array, Array, Array, bool]:
    """For control, where u is a variable. At the rows (x, u) of `points`:

    b ← b - B u in place, and y ≈ C x + D u + c. Return C, D, c and whether they are finite.
    """
    count, nx, nu = B.shape
    first_input = slopes.shape[2] - nu
    C = np.empty((count, ny, nx))
    D = np.empty((count, ny, nu))
    c = np.empty((count, ny))
    for k in range(count):
        x = points[k, :nx]
        u = points[k, nx:]
        for i in range(nx):
            b[k, i] -= dot(B[k, i], u)
        for i in range(ny):
            for j in range(nx):
                C[k, i, j] = slopes[k, i, j]
            for j in range(nu):
                D[k, i, j] = slopes[k, i, first_input + j]
            c[k, i] = values[k, i] - dot(C[k, i], x) - dot(D[k, i], u)
    return C, D, c, math.isfinite(c.sum())


@kernel
def sensor_tangents(values: Array, slopes: Array, X: Array, Y: Array) -> tuple[Array, Array, bool]:
    """C, the measurements less the tangents' offsets, and whether all outputs are finite."""
    ny = Y.shape[1]
    y = Y.copy()
    total = 0.0  # NaN or infinite if any offset is
    for k in range(len(X)):
        for i in range(values.shape[1]):
            offset = values[k, i] - dot(slopes[k, i], X[k])
            total += offset
            if i < ny:
                y[k, i] -= offset
    return slopes[:, :ny].copy(), y, np.isfinite(total)
