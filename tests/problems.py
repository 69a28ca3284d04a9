"""Seeded random staged QPs, and their solution by Clarabel from a formulation that shares no code with ours."""

import clarabel
import numpy as np
from scipy import sparse

from arrival_mhe.qp import StagedQP


def random_root(rng, n, rank=None):
    root = rng.normal(size=(n, n)) / np.sqrt(n) + np.eye(n)
    root[n if rank is None else rank :] = 0.0
    return root


def random_qp(seed, nx=None, T=None, degenerate=False):
    """A feasible window with bounds on x, w and v that cut close to a planted trajectory."""
    rng = np.random.default_rng(seed)
    nx = nx or int(rng.integers(1, 13))
    T = T or int(rng.integers(1, 13))
    nw, ny = (int(size) for size in rng.integers(1, nx + 1, size=2))
    n = nx + nw + ny
    varying = T if rng.random() < 0.3 else 1  # the number of different models
    A = rng.normal(size=(varying, nx, nx))
    A *= rng.uniform(0.5, 1.05) / np.abs(np.linalg.eigvals(A)).max(axis=1)[:, None, None]
    G = rng.normal(size=(varying, nx, nw))
    C = rng.normal(size=(varying, ny, nx))
    Q_root = np.array([random_root(rng, nw) for _ in range(varying)])
    R_root = 0.3 * np.array([np.triu(rng.normal(size=(ny, ny)), 1) / ny + np.eye(ny) for _ in range(varying)])
    root = random_root(rng, nx, rank=int(rng.integers(0, nx + 1)) if degenerate else None)
    b = 0.1 * rng.normal(size=(T, nx))
    mean = rng.normal(size=nx)

    x = mean + root.T @ rng.normal(size=nx)
    z = np.zeros((T, n))
    y = np.zeros((T, ny))
    for k in range(T):
        i = min(k, varying - 1)
        w = np.maximum(rng.normal(size=nw), 0.0)
        v = np.clip(0.5 * rng.normal(size=ny), -0.3, 0.3)
        z[k] = np.concatenate([x, w, v])
        y[k] = C[i] @ x + v
        x = A[i] @ x + G[i] @ w + b[k]
    y[rng.random(y.shape) < 0.1] = np.nan

    E = np.vstack([np.eye(n), rng.normal(size=(2, n))])
    if degenerate:  # repeated rows, and a sum of rows
        E = np.vstack([E, E[0], 2.0 * E[nx], E[0] + E[nx]])
    margin = 0.0 if degenerate else 0.02
    lower = (z @ E.T).min(axis=0) - margin
    upper = (z @ E.T).max(axis=0) + margin
    upper[rng.random(len(E)) < 0.3] = np.inf
    return StagedQP(
        mean, root, A, G, Q_root, b, C, R_root, y, E[None], lower[None], upper[None], np.zeros(len(E))
    )


def clarabel_solution(qp):
    """z (T, n), from the condensed problem in the whitened noises."""
    T, nx, nw, ny, nc = qp.sizes

    def stage(array, k):
        return array[min(k, len(array) - 1)]

    count = nx + T * (nw + ny + nc)
    unit = np.eye(count + 1)  # the last column is the constant term
    x = qp.root.T @ unit[:nx] + np.outer(qp.mean, unit[-1])
    maps = []  # from the unknowns to each stage's z
    equal = []  # rows that must be zero
    below = []  # rows that must not be positive
    for k in range(T):
        d, n, s = np.split(unit[nx + k * (nw + ny + nc) :][: nw + ny + nc], [nw, nw + ny])
        w = stage(qp.Q_root, k).T @ d
        v = stage(qp.R_root, k).T @ n
        maps.append(np.vstack([x, w, v]))
        seen = ~np.isnan(qp.y[k])
        equal += list((stage(qp.C, k) @ x + v - np.outer(qp.y[k], unit[-1]))[seen])
        absent = np.concatenate([np.zeros(nx, bool), np.full(nw, k == T - 1), ~seen])
        for i, h in enumerate(stage(qp.E, k)):
            value = h @ maps[-1] - np.sqrt(qp.softness[i]) * s[i]
            for sign, bound in (1, stage(qp.upper, k)[i]), (-1, stage(qp.lower, k)[i]):
                if np.isfinite(bound) and not h[absent].any():
                    below.append(sign * (value - bound * unit[-1]))
        x = stage(qp.A, k) @ x + stage(qp.G, k) @ w + np.outer(stage(qp.b, k), unit[-1])

    below = [row for row in below if np.abs(row[:-1]).max() > 1e-12]  # constant rows only stall Clarabel
    return np.array(maps) @ np.append(least_norm(equal, below, count), 1.0)


class NoReferenceError(Exception):
    """Clarabel has not converged, as happens now and then on a degenerate problem."""


def least_norm(equal, below, count):
    """The shortest u of this length with equal·(u, 1) = 0 and below·(u, 1) ≤ 0."""
    rows = np.reshape(equal + below, (-1, count + 1))
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below))]
    cost = sparse.identity(count, format="csc")
    matrix = sparse.csc_matrix(rows[:, :-1])
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # On a degenerate problem an interior point is only as accurate as the root of its gap.
    for tolerance in 1e-15, 1e-14, 1e-13, 1e-12:
        settings.tol_gap_abs = settings.tol_gap_rel = tolerance
        settings.tol_feas = 100 * tolerance
        settings.static_regularization_constant = 1e-12
        result = clarabel.DefaultSolver(cost, np.zeros(count), matrix, -rows[:, -1], cones, settings).solve()
        if str(result.status) == "Solved":
            break
    if "Solved" not in str(result.status):
        raise NoReferenceError(result.status)
    return result.x
