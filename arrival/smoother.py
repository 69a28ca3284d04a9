"""The smoothing update (Rao, Rawlings and Lee 2001)."""

from dataclasses import dataclass

import numpy as np

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, dot, move
from arrival_mhe.filters.kalman import advance, joint, mapped, measure, sensor_row, stage


@dataclass(frozen=True)
class Smoother:
    """Centred on the smoothed state, less the measurements Y that both windows share.

    P is the Riccati covariance and m = x̂ - P Oᵀ W⁻¹ (Y - O x̂), where Y given x̂ has mean O x̂ and
    covariance W. Every bound in the window informs it, which suits nonlinear plants and bad first guesses.
    """

    def update(self, prior: Prior, window: Window) -> Prior:
        return Prior.from_root(*_update(prior.root, *window[:7], window.z))


@kernel
def _update(
    root: Array, A: Array, G: Array, Q_root: Array, b: Array, C: Array, R_root: Array, y: Array, solved: Array
) -> tuple[Array, Array]:
    nx = len(root)
    z, U = joint(solved[0, :nx], root, Q_root[0], R_root[0])
    measure(z.copy(), U, C[0], y[0])
    mean, root = advance(z, U, A[0], G[0], b[0])
    if len(y) > 1:
        mean = solved[1, :nx].copy()
        slope, rounding = _shared_slope(mean, A, G, Q_root, b, C, R_root, y)
        for i in range(nx):
            # A huge covariance would turn the slope's rounding into a huge mean.
            pull, noise = dot(root[i], slope), 0.0
            for j in range(nx):
                noise += abs(root[i, j]) * rounding[j]
            if abs(pull) > noise:
                move(mean, root, i, -pull, 1.0)
    return mean, root


@kernel
def _shared_slope(
    x: Array, A: Array, G: Array, Q_root: Array, b: Array, C: Array, R_root: Array, y: Array
) -> tuple[Array, Array]:
    """Oᵀ W⁻¹ (Y - O x) and a bound on its rounding, in time linear in the window.

    A Kalman filter started at exactly x whitens Y. Row j of S is the derivative of its mean by x[j].
    """
    nx, n = len(x), len(x) + G.shape[2] + y.shape[1]
    slope, rounding, h, S = np.zeros(nx), np.zeros(nx), np.zeros(n), np.zeros((nx, n))
    for j in range(nx):
        S[j, j] = 1.0
    mean, root = x, np.zeros((nx, nx))
    for k in range(1, len(y)):
        z, U = joint(mean, root, stage(Q_root, k), stage(R_root, k))
        for channel in range(y.shape[1]):
            if not np.isnan(y[k, channel]):
                sensor_row(stage(C, k), channel, h)
                row, sigma = concentrate(U, h)
                innovation, size = (y[k, channel] - dot(h, z)) / sigma, abs(y[k, channel])
                for i in range(nx):
                    size += abs(h[i] * z[i])
                for j in range(nx):
                    loading = dot(h, S[j]) / sigma
                    slope[j] += loading * innovation
                    rounding[j] += 4e-15 * abs(loading * size / sigma)
                    move(S[j], U, row, -loading, 1.0)
                move(z, U, row, innovation, 0.0)
        if k < len(y) - 1:
            mean, root = advance(z, U, stage(A, k), stage(G, k), stage(b, k))
            moved = mapped(S, stage(A, k), stage(G, k))
            for j in range(nx):
                for i in range(n):
                    S[j, i] = moved[j, i] if i < nx else 0.0
    return slope, rounding
