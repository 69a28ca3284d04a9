"""The smoothing update (Rao, Rawlings and Lee 2001)."""

from dataclasses import dataclass

import numpy as np

from arrival_mhe.arrival.compiled import NO_MEMORY, NO_TUNING, named, same_as
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window, WindowArrays
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, move
from arrival_mhe.filters.kalman import joint, mapped, sensor_row
from arrival_mhe.filters.stages import Stages, predicted, predicted_from, stage_at
from arrival_mhe.qp.problem import dot

_ROUNDING = 4e-15  # of the terms that an innovation is summed from


@kernel
def _update(
    tuning: Array, memory: tuple[()], mean: Array, root: Array, arrays: WindowArrays
) -> tuple[Array, Array]:
    window = named(arrays)
    stages, solved = window.stages, window.z
    nx = len(root)
    prediction, root = predicted_from(solved[0, :nx], root, stage_at(stages, 0))
    if len(solved) == 1:
        return prediction, root
    mean = solved[1, :nx].copy()
    slope, rounding = _shared_slope(mean, stages)
    for row in range(nx):
        pull = dot(root[row], slope)
        noise = 0.0
        for i in range(nx):
            noise += abs(root[row, i]) * rounding[i]
        if abs(pull) > noise:  # a huge covariance would turn the slope's rounding into a huge mean
            move(mean, root, row, -pull, 1.0)
    return mean, root


@dataclass(frozen=True)
class Smoother:
    """Centred on the smoothed state, less the measurements Y that both windows share.

    P is the Riccati covariance and m = x̂ - P Oᵀ W⁻¹ (Y - O x̂), where Y given x̂ has mean O x̂ and
    covariance W. Every bound in the window informs it, which suits nonlinear plants and bad first guesses.
    """

    @same_as(_update)
    def update(self, prior: Prior, window: Window) -> Prior:
        return Prior.from_root(*_update(NO_TUNING, NO_MEMORY, prior.mean, prior.root, window.arrays))


@kernel
def _shared_slope(x: Array, stages: Stages) -> tuple[Array, Array]:
    """Oᵀ W⁻¹ (Y - O x) and a bound on its rounding, in time linear in the window.

    A Kalman filter started at exactly x whitens Y. Row j of S is the derivative of its mean z by x[j].
    """
    nx = len(x)
    slope, rounding = np.zeros(nx), np.zeros(nx)
    h = np.zeros(nx + stages.G.shape[2] + stages.y.shape[1])
    S = np.zeros((nx, len(h)))
    for j in range(nx):
        S[j, j] = 1.0
    mean, root = x, np.zeros((nx, nx))
    for k in range(1, len(stages.y)):
        now = stage_at(stages, k)
        z, U = joint(mean, root, now.Q_root, now.R_root)
        for channel, y in enumerate(now.y):
            if np.isnan(y):
                continue
            sensor_row(now.C, channel, h)
            row, sigma = concentrate(U, h)
            innovation = (y - dot(h, z)) / sigma
            terms = abs(y)
            for i in range(nx):
                terms += abs(h[i] * z[i])
            for j in range(nx):
                loading = dot(h, S[j]) / sigma
                slope[j] += loading * innovation
                rounding[j] += _ROUNDING * abs(loading * terms / sigma)
                move(S[j], U, row, -loading, 1.0)
            move(z, U, row, innovation, 0.0)
        if k < len(stages.y) - 1:
            mean, root = predicted(z, U, now)
            _advance_derivatives(S, now.A, now.G)
    return slope, rounding


@kernel
def _advance_derivatives(S: Array, A: Array, G: Array) -> None:
    """In place, to the next stage. Its noises do not depend on x yet."""
    moved = mapped(S, A, G)
    S[:] = 0.0
    for j in range(len(S)):
        for i in range(len(A)):
            S[j, i] = moved[j, i]
