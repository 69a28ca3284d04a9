"""One Gaussian from many, and a Gaussian without its last measurement."""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import (
    Gaussian,
    add_multiple,
    concentrate,
    move,
    rotate,
    spread,
    square_root,
)
from arrival_mhe.filters.stages import Stage
from arrival_mhe.qp.problem import dot

# Limits on the variance that `unmeasure` gives to a measured quantity.
_WIDEST = 4.0  # times its predicted variance
_VAGUEST = 1e10  # times the sensor's. Beyond that, measuring it again would lose the mean to rounding
# A bound leaves a residual that only a mean very far from y would explain. Measuring again brings such a mean back only
# if the reading keeps its weight and its tangent. So it moves by at most so many of its own deviations, beyond the
# reading's own surprise, and y counts a trifle more than once.
_SURPRISING = 10.0
_ROOM = 100.0  # the limit on the spread that any state gets with it, over its predicted and present ones
_TINY = 1e-300
_UNCORRELATED = 1e-14  # a covariance of two channels over the larger variance
_MOST_SWEEPS = 12  # Jacobi's method converges quadratically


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
def unmeasure(belief: Gaussian, now: Stage, predicted: Gaussian) -> None:
    """Undo, in place, the update by a stage's y: P⁻¹ loses Cᵀ R⁻¹ C, and the mean loses P Cᵀ R⁻¹ (y - C mean).

    A mixture can be wider than any Gaussian that has seen y. So the result is widened to at most
    twice the `predicted` spread, and never narrowed.
    """
    mean, root = belief
    sensors, readings = _whitened(now.C, now.R_root, now.y)
    _decouple(sensors, readings, root)
    slope = np.zeros(len(mean))
    for channel in range(len(sensors)):
        h = sensors[channel]
        row, sigma = concentrate(root, h)
        if sigma == 0.0:
            continue
        residual = readings[channel] - dot(h, mean)
        expected = spread(predicted.root, h) ** 2
        surprise = abs(readings[channel] - dot(h, predicted.mean)) / math.sqrt(1.0 + expected)
        farthest = _SURPRISING + surprise

        variance = sigma * sigma / max(1.0 - sigma * sigma, _TINY)
        widest = max(_WIDEST * expected, sigma * sigma)
        plausible = max((farthest / residual) ** 2, _SURPRISING**2)
        variance = min(variance, widest, plausible, _VAGUEST)
        factor = min(math.sqrt(variance) / abs(sigma), _room(root, row, predicted.root))
        move(mean, root, row, 0.0, factor)

        strongest = farthest / (factor * abs(sigma))
        add_multiple(slope, min(max(residual, -strongest), strongest), h)
    for row in range(len(root)):
        move(mean, root, row, -dot(root[row], slope), 1.0)


@kernel
def _room(root: Array, row: int, predicted_root: Array) -> float:
    """By how much a row may be scaled.

    Filters that differ a little in what a precise sensor sees may differ hugely elsewhere, all in that one row.
    """
    room = np.inf
    for i in range(root.shape[1]):
        if root[row, i] != 0.0:
            variance = dot(root[:, i], root[:, i]) + dot(predicted_root[:, i], predicted_root[:, i])
            room = min(room, _ROOM * math.sqrt(variance) / abs(root[row, i]))
    return room


@kernel
def _decouple(sensors: Array, readings: Array, root: Array) -> None:
    """Rotate whitened channels, in place, until the belief has them uncorrelated (one-sided Jacobi).

    To widen one channel then leaves the others alone. Otherwise it would magnify their errors, and so on in turn.
    """
    ny, nx = sensors.shape
    if ny == 1:
        return
    channels = np.empty((ny, 2 * nx + 1))  # loadings on the root's rows, then the sensor, then the reading
    for c in range(ny):
        for i in range(nx):
            channels[c, i] = dot(root[i], sensors[c])
            channels[c, nx + i] = sensors[c, i]
        channels[c, -1] = readings[c]
    for _ in range(_MOST_SWEEPS):
        is_done = True
        for first in range(ny):
            for second in range(first):
                a, b = channels[first, :nx], channels[second, :nx]
                overlap, aa, bb = dot(a, b), dot(a, a), dot(b, b)
                if abs(overlap) > _UNCORRELATED * max(aa, bb):
                    angle = 0.5 * math.atan(2.0 * overlap / (aa - bb))
                    rotate(channels, first, second, math.cos(angle), math.sin(angle))
                    is_done = False
        if is_done:
            break
    for c in range(ny):
        for i in range(nx):
            sensors[c, i] = channels[c, nx + i]
        readings[c] = channels[c, -1]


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
