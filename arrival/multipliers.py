"""The multipliers of a window whose solver gave none."""

import numpy as np

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window


def inferred(prior: Prior, window: Window, tolerance: float) -> Window:
    """The window with the variables that are near a simple bound put on it, and their multipliers.

    With z = z̄ + L ξ and ξ ~ (0, I), the optimum is the shortest ξ that meets the sensors and the active
    bounds, M ξ = r. Then ξ = Mᵀα, and the multipliers are -α. The algebra is dense, for short windows.
    """
    (T, n), (nx, nw), ny = window.z.shape, window.G.shape[1:], window.y.shape[1]
    columns, lower, upper = window.E[0].argmax(axis=1), window.lower[0], window.upper[0]
    w, v = np.linalg.norm(window.Q_root[0], axis=0), np.linalg.norm(window.R_root[0], axis=0)
    x = np.abs(window.G[0]) @ w + np.minimum(np.linalg.norm(prior.root, axis=0), np.abs(window.x).max())
    margin, values = tolerance * np.concatenate([x, w, v])[columns], window.z[:, columns]
    exists = np.hstack([np.ones((T, nx + nw), bool), ~np.isnan(window.y)])
    exists[-1, nx : nx + nw] = False
    active = exists[:, columns] & ((values <= lower + margin) | (values >= upper - margin))
    if not active.any():
        return window
    z = window.z.copy()
    z[:, columns] = np.where(active, np.where(values - lower < upper - values, lower, upper), values)
    L = np.zeros((T, n, 1 + nx + T * (nw + ny)))  # its first column is z̄
    L[0, :nx, 0], L[0, :nx, 1 : 1 + nx] = prior.mean, prior.root.T
    for k in range(T):
        first = 1 + nx + k * (nw + ny)
        L[k, nx + nw :, first + nw : first + nw + ny] = window.R_root[k].T
        if k < T - 1:
            L[k, nx : nx + nw, first : first + nw] = window.Q_root[k].T
            L[k + 1, :nx] = window.A[k] @ L[k, :nx] + window.G[k] @ L[k, nx : nx + nw]
            L[k + 1, :nx, 0] += window.b[k]
    seen = ~np.isnan(window.y)
    M = np.vstack([L[:, columns][active], (window.C @ L[:, :nx] + L[:, nx + nw :])[seen]])
    r, M = np.append(z[:, columns][active], window.y[seen]) - M[:, 0], M[:, 1:]
    size = np.maximum(np.linalg.norm(M, axis=1), 1e-100)
    inverse, multipliers = np.linalg.pinv(M / size[:, None]), np.zeros(active.shape)
    multipliers[active] = -(inverse.T @ (inverse @ (r / size)) / size)[: active.sum()]
    return window._replace(z=z, multipliers=multipliers)
