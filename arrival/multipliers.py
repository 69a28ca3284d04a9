"""The multipliers of a window whose solver gave none.

With z = z̄ + L ξ and ξ ~ (0, I), the optimum is the shortest ξ that meets the sensors and the active bounds,
M ξ = r. Then ξ = Mᵀα, and the multipliers are -α. The algebra is dense, for short windows.
"""

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.arrival.agreement import deviations
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array

_TINY = 1e-100  # keeps a row of zeros from being divided by zero


def inferred(prior: Prior, window: Window, tolerance: float) -> Window:
    """The window with the variables that are near a simple bound put on it, and their multipliers."""
    columns = window.E[0].argmax(axis=1)  # of z, one for each bound
    lower, upper = window.lower[0], window.upper[0]
    values = window.z[:, columns]
    margin = tolerance * _scales(prior, window)[columns]
    active = _exists(window)[:, columns] & ((values <= lower + margin) | (values >= upper - margin))
    if not active.any():
        return window
    nearer_bound = np.where(values - lower < upper - values, lower, upper)
    z = window.z.copy()
    z[:, columns] = np.where(active, nearer_bound, values)

    nx, nw = window.G.shape[1:]
    seen = ~np.isnan(window.y)
    variables = _affine_in_noises(prior, window)
    outputs = window.C @ variables[:, :nx] + variables[:, nx + nw :]
    held = np.vstack([variables[:, columns][active], outputs[seen]])
    targets = np.append(nearer_bound[active], window.y[seen])
    constants, M = held[:, 0], held[:, 1:]
    multipliers = np.zeros(active.shape)
    multipliers[active] = -_coefficients(M, targets - constants)[: active.sum()]
    return window._replace(z=z, multipliers=multipliers)


def _scales(prior: Prior, window: Window) -> Array:
    """A standard deviation for each entry of z."""
    w = deviations(window.Q_root[0])
    v = deviations(window.R_root[0])
    uncertainty = np.minimum(deviations(prior.root), np.abs(window.x).max())  # the prior may be vague
    return np.concatenate([np.abs(window.G[0]) @ w + uncertainty, w, v])


def _exists(window: Window) -> NDArray[np.bool_]:
    """All of z does, but for the last stage's w and the v of what was not measured."""
    nx, nw = window.G.shape[1:]
    exists = np.ones(window.z.shape, bool)
    exists[-1, nx : nx + nw] = False
    exists[:, nx + nw :] = ~np.isnan(window.y)
    return exists


def _affine_in_noises(prior: Prior, window: Window) -> Array:
    """[z̄ L], so that z[k] = result[k] @ (1, ξ). In ξ the prior's noise comes first, and then each stage's."""
    T, ny = window.y.shape
    nx, nw = window.G.shape[1:]
    variables = np.zeros((T, nx + nw + ny, 1 + nx + T * (nw + ny)))
    x, w, v = np.split(variables, [nx, nx + nw], axis=1)
    x[0, :, : 1 + nx] = np.column_stack([prior.mean, prior.root.T])
    for k in range(T):
        first = 1 + nx + k * (nw + ny)
        v[k, :, first + nw : first + nw + ny] = window.R_root[k].T
        if k < T - 1:
            w[k, :, first : first + nw] = window.Q_root[k].T
            x[k + 1] = window.A[k] @ x[k] + window.G[k] @ w[k]
            x[k + 1, :, 0] += window.b[k]
    return variables


def _coefficients(M: Array, r: Array) -> Array:
    """α with M Mᵀ α = r. The rows are scaled first, so that their units do not decide the rank."""
    size = np.maximum(np.linalg.norm(M, axis=1), _TINY)
    inverse = np.linalg.pinv(M / size[:, None])
    return np.asarray(inverse.T @ (inverse @ (r / size)) / size)
