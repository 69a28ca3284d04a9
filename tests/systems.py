"""Linear plants with data, and filterpy's Kalman filter on them."""

import numpy as np
from filterpy.kalman import KalmanFilter

import arrival_mhe as am

RAO = {"A": [[0.99, 0.2], [-0.1, 0.3]], "G": [[0.0], [1.0]], "C": [[1.0, -3.0]], "Q": 1.0, "R": 0.01}


def scalar(**changes):
    return am.LinearModel(**{"A": 1, "C": 1, "Q": 1, "R": 1} | changes)


def rao_trial(seed, samples=150):
    rng, A = np.random.default_rng(seed), np.array(RAO["A"])
    x, X, Y = rng.normal(size=2), [], []
    for _ in range(samples):
        X.append(x)
        Y.append([x[0] - 3 * x[1] + 0.1 * rng.normal()])
        x = A @ x + [0.0, abs(rng.normal())]
    return np.array(X), np.array(Y)


def random_covariance(rng, n):
    factor = rng.normal(size=(n, n))
    return factor @ factor.T / n + 0.1 * np.eye(n)


def random_system(seed, samples=20, nu=2, gaps=0.0):
    """A model with everything in it, x0, P0, Y and U."""
    rng = np.random.default_rng(seed)
    nx, nw, ny = rng.integers(1, 6, size=3)
    A = rng.normal(size=(nx, nx))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    B, C, D, G = (rng.normal(size=shape) for shape in [(nx, nu), (ny, nx), (ny, nu), (nx, nw)])
    model = am.LinearModel(A, B, C, D, G=G, Q=random_covariance(rng, nw), R=random_covariance(rng, ny))
    Y = rng.normal(size=(samples, ny))
    Y[rng.random(Y.shape) < gaps] = np.nan
    return model, rng.normal(size=nx), random_covariance(rng, nx), Y, rng.normal(size=(samples, nu))


def filterpy_run(model, x0, P0, Y, U):
    """The filtered means and covariances."""
    x, P, means, covariances = np.array(x0, float), np.array(P0, float), [], []
    for y, u in zip(Y, U, strict=True):
        seen = ~np.isnan(y)
        kalman = KalmanFilter(model.nx, max(seen.sum(), 1))
        kalman.x, kalman.P = x, P
        if seen.any():
            kalman.update((y - model.D @ u)[seen], R=model.R[np.ix_(seen, seen)], H=model.C[seen])
        means.append(kalman.x.copy())
        covariances.append(kalman.P.copy())
        kalman.predict(F=model.A, Q=model.G @ model.Q @ model.G.T)
        x, P = kalman.x + model.B @ u, kalman.P
    return np.array(means), np.array(covariances)


def as_functions(linear, kind=am.NonlinearModel, **options):
    return kind(
        f=lambda x, u, p: linear.A @ x + linear.B @ u,
        h=lambda x, u, p: linear.C @ x + linear.D @ u,
        nx=linear.nx,
        nu=linear.nu,
        G=linear.G,
        Q=linear.Q,
        R=linear.R,
        **options,
    )
