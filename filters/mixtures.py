"""One Gaussian from many, and a Gaussian without its last measurement."""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import Gaussian, add_multiple, concentrate, dot, move, spread, square_root
from arrival_mhe.filters.stages import Stage

# Limits on the variance that `unmeasure` gives to a measured quantity.
_WIDEST = 4.0  # times its predicted variance
_VAGUEST = 1e10  # times the sensor's. Beyond that, measuring it again would lose the mean to rounding
_TINY = 1e-300


@kernel
def merge(log_weights: Array, means: Array, roots: Array) -> Gaussian:
    """The mixture's moments: μ = Σ p[m] μ[m] and P = Σ p[m] (P[m] + (μ[m] - μ)(μ[m] - μ)ᵀ)."""
    members, height, nx = roots.shape
    weights = _probabilities(log_weights)
    mean = np.zeros(nx)
    for m in range(members):
        for i in range(nx):
            mean[i] += weights[m] * means[m, i]
    rows = np.empty((members, height + 1, nx))
    for m in range(members):
        scale = math.sqrt(weights[m])
        for j in range(height):
            for i in range(nx):
                rows[m, j, i] = scale * roots[m, j, i]
        for i in range(nx):
            rows[m, height, i] = scale * (means[m, i] - mean[i])
    return Gaussian(mean, square_root(rows.reshape(members * (height + 1), nx)))


@kernel
def _probabilities(log_weights: Array) -> Array:
    largest = log_weights[np.argmax(log_weights)]
    weights = np.empty(len(log_weights))
    total = 0.0
    for m in range(len(weights)):
        weights[m] = math.exp(log_weights[m] - largest)
        total += weights[m]
    for m in range(len(weights)):
        weights[m] /= total
    return weights


@kernel
def unmeasure(belief: Gaussian, now: Stage, predicted_root: Array) -> None:
    """Undo, in place, the update by a stage's y: P⁻¹ loses Cᵀ R⁻¹ C, and the mean loses P Cᵀ R⁻¹ (y - C mean).

    A mixture can be wider than any Gaussian that has seen y. It is narrowed so that the result
    is at most twice as wide as `predicted_root`.
    """
    mean, root = belief
    sensors, readings = _whitened(now.C, now.R_root, now.y)
    slope = np.zeros(len(mean))
    for channel in range(len(sensors)):
        h = sensors[channel]
        add_multiple(slope, readings[channel] - dot(h, mean), h)
        row, sigma = concentrate(root, h)
        if sigma != 0.0:
            variance = sigma * sigma / max(1.0 - sigma * sigma, _TINY)
            variance = min(variance, _WIDEST * spread(predicted_root, h) ** 2, _VAGUEST)
            move(mean, root, row, 0.0, math.sqrt(variance) / abs(sigma))
    for row in range(len(root)):
        move(mean, root, row, -dot(root[row], slope), 1.0)


@kernel
def _whitened(C: Array, R_root: Array, y: Array) -> tuple[Array, Array]:
    """C and y for channels with independent noises of unit variance, by Gram-Schmidt. A missing one is all zero."""
    ny = len(y)
    sensors = np.zeros(C.shape)
    readings = np.zeros(ny)
    noises = np.zeros((ny, ny))  # a row for each channel: its loadings on R_root's sources
    for channel in range(ny):
        if np.isnan(y[channel]):
            continue
        sensor, noise = sensors[channel], noises[channel]
        add_multiple(sensor, 1.0, C[channel])
        readings[channel] = y[channel]
        for j in range(ny):
            noise[j] = R_root[j, channel]
        for earlier in range(channel):
            overlap = dot(noises[earlier], noise)
            if overlap != 0.0:
                add_multiple(noise, -overlap, noises[earlier])
                add_multiple(sensor, -overlap, sensors[earlier])
                readings[channel] -= overlap * readings[earlier]
        size = math.sqrt(dot(noise, noise))
        readings[channel] /= size
        for j in range(ny):
            noise[j] /= size
        for i in range(len(sensor)):
            sensor[i] /= size
    return sensors, readings
