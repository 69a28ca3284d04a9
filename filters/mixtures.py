"""One Gaussian from many, and a Gaussian without its last measurement."""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, dot, move, spread, square_root


@kernel
def merge(scores: Array, means: Array, roots: Array) -> tuple[Array, Array]:
    """The mixture's mean and root. It overwrites `scores`, the members' log-weights."""
    members, height, nx = roots.shape
    best, total = scores[np.argmax(scores)], 0.0
    for m in range(members):
        scores[m] = math.exp(scores[m] - best)
        total += scores[m]
    mean, rows = np.zeros(nx), np.zeros((members * (height + 1), nx))
    for m in range(members):
        for i in range(nx):
            mean[i] += scores[m] / total * means[m, i]
    for m in range(members):
        weight = math.sqrt(scores[m] / total)
        for j in range(height + 1):
            for i in range(nx):
                rows[m * (height + 1) + j, i] = weight * (
                    roots[m, j, i] if j < height else means[m, i] - mean[i]
                )
    return mean, square_root(rows)


@kernel
def unmeasure(mean: Array, root: Array, C: Array, R_root: Array, y: Array, predicted: Array) -> None:
    """Undo, in place, the measurement update by y, one whitened channel at a time.

    A mixture can be wider than any Gaussian that has seen y. It is narrowed so that the result
    is at most twice as wide as the `predicted` root.
    """
    nx = len(mean)
    sensors, noise, slope = np.zeros((len(y), nx + 1)), R_root.copy(), np.zeros(nx)
    for i in range(len(y)):
        for j in range(len(y) if np.isnan(y[i]) else 0):
            noise[j, i] = 0.0
    for i in range(len(y)):
        if np.isnan(y[i]):
            continue
        # Gram-Schmidt on the columns of R_root makes the channels independent, with unit variance.
        for j in range(nx + 1):
            sensors[i, j] += C[i, j] if j < nx else y[i]
        size = math.sqrt(dot(noise[:, i], noise[:, i]))
        for later in range(i + 1, len(y)):
            overlap = dot(noise[:, i], noise[:, later]) / size**2
            for j in range(len(y) if overlap else 0):
                noise[j, later] -= overlap * noise[j, i]
            for j in range(nx + 1 if overlap else 0):
                sensors[later, j] -= overlap * sensors[i, j]
        h = sensors[i, :nx]
        for j in range(nx):
            slope[j] += h[j] * (sensors[i, nx] - dot(h, mean)) / size**2
        row, sigma = concentrate(root, h)
        if sigma != 0.0:
            sigma /= size
            widest = min(4.0 * (spread(predicted, h) / size) ** 2, 1e10)
            variance = min(sigma * sigma / max(1.0 - sigma * sigma, 1e-300), widest)
            move(mean, root, row, 0.0, math.sqrt(variance) / abs(sigma))
    for row in range(nx):
        move(mean, root, row, -dot(root[row], slope), 1.0)
