"""The Kalman step, in two halves on the joint vector z = (x, w, v).

Keeping the noises in the vector lets an updater act on their bounds between the halves.
"""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, lean_kernel, vector_kernel
from arrival_mhe.filters.gaussian import observe, square_root
from arrival_mhe.qp.problem import dot


@kernel
def stage(per_stage: Array, k: int) -> Array:
    """Stage k of an array that may hold one entry for all stages."""
    entry: Array = per_stage[min(k, len(per_stage) - 1)]
    return entry


@kernel
def joint(mean: Array, root: Array, Q_root: Array, R_root: Array) -> tuple[Array, Array]:
    """The belief about z before its measurement. Its root is block diagonal."""
    n = len(mean) + len(Q_root) + len(R_root)
    z, U = np.zeros(n), np.zeros((n, n))
    for i in range(len(mean)):
        z[i] = mean[i]
    corner = 0
    for block in (root, Q_root, R_root):
        for i in range(len(block)):
            for j in range(len(block)):
                U[corner + i, corner + j] = block[i, j]
        corner += len(block)
    return z, U


@lean_kernel
def sensor_row(C: Array, channel: int, h: Array) -> None:
    """Fill h so that hᵀz = (C x + v)[channel]."""
    for i in range(len(h)):
        h[i] = C[channel, i] if i < C.shape[1] else 0.0
    h[len(h) - len(C) + channel] = 1.0


@kernel
def measure(z: Array, U: Array, C: Array, y: Array) -> float:
    """Condition, in place, on the channels of y = C x + v that are not NaN. Return their log-likelihood."""
    h = np.empty(len(z))
    evidence = 0.0
    for channel in range(len(y)):
        if not np.isnan(y[channel]):
            sensor_row(C, channel, h)
            evidence += observe(z, U, h, y[channel], 0.0)
    return evidence


@vector_kernel
def mapped(rows: Array, A: Array, G: Array) -> Array:
    """A x + G w for each row (x, w, ...)."""
    nx, nw = A.shape[1], G.shape[1]
    out = np.empty((len(rows), len(A)))
    for j in range(len(rows)):
        for i in range(len(A)):
            total = 0.0
            for c in range(nx):
                total += A[i, c] * rows[j, c]
            for c in range(nw):
                total += G[i, c] * rows[j, nx + c]
            out[j, i] = total
    return out


@kernel
def advance(z: Array, U: Array, A: Array, G: Array, b: Array) -> tuple[Array, Array]:
    """The mean and root of the next state, A x + G w + b."""
    nx = A.shape[1]
    mean = np.empty(len(A))
    for i in range(len(A)):
        mean[i] = dot(A[i], z) + dot(G[i], z[nx:]) + b[i]
    return mean, square_root(mapped(U, A, G))
