"""The Gaussian cut off at bounds: its mass, mean and variance, accurate far into the tails."""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, dot, move

LOG_ROOT_2PI = 0.5 * math.log(2.0 * math.pi)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@kernel
def tail(a: float) -> tuple[float, float, float]:
    """For a standard normal x: ln P(x > a), and the first two moments of x - a given x > a."""
    if a < 6.0:
        mass = 0.5 * math.erfc(a / math.sqrt(2.0))
        first = math.exp(-0.5 * a * a - LOG_ROOT_2PI) / mass - a
        return math.log(mass), first, 1.0 - a * first
    # Laplace's continued fraction for erfcx. It also gives the moments, without cancellation.
    ratio = 0.0
    for k in range(20, 1, -1):
        ratio = k / (a + ratio)
    first = 1.0 / (a + ratio)
    return -0.5 * a * a - LOG_ROOT_2PI - math.log(a + first), first, first * ratio


@kernel
def truncated(a: float, b: float) -> tuple[float, float, float]:
    """ln P(a < x < b), and the mean and variance of a standard normal x within those bounds."""
    sign = 1.0
    if a < -b:
        a, b, sign = -b, -a, -1.0
    if a < -9.0:
        return 0.0, 0.0, 1.0
    width = b - a
    if width * max(1.0, b) < 1.0:  # the two tails would cancel
        mass = first = second = 0.0
        for i in range(len(_NODES)):
            excess = 0.5 * width * (_NODES[i] + 1.0)
            weight = 0.5 * _WEIGHTS[i] * math.exp(-excess * (a + 0.5 * excess))
            mass, first, second = mass + weight, first + weight * excess, second + weight * excess * excess
        log_mass = math.log(max(mass * width, 1e-300)) - 0.5 * a * a - LOG_ROOT_2PI
        first, second = first / mass, second / mass
    else:
        log_mass, first, second = tail(a)
        if width * (a + b) < 100.0:
            log_beyond, first_beyond, second_beyond = tail(b)
            share = math.exp(log_beyond - log_mass)
            second = (second - share * (second_beyond + width * (2.0 * first_beyond + width))) / (1.0 - share)
            first = (first - share * (first_beyond + width)) / (1.0 - share)
            log_mass += math.log1p(-share)
    return log_mass, sign * (a + first), max(second - first * first, 0.0)


@kernel
def truncated_each(a: Array, b: Array) -> tuple[Array, Array]:
    """The means and variances for vectors of bounds."""
    means, variances = np.empty(len(a)), np.empty(len(a))
    for i in range(len(a)):
        _, means[i], variances[i] = truncated(a[i], b[i])
    return means, variances


@kernel
def truncate(z: Array, U: Array, h: Array, lower: float, upper: float) -> None:
    """Give hᵀz, in place, the mean and variance that it has within the bounds."""
    row, sigma = concentrate(U, h)
    if sigma != 0.0:
        value, spread = dot(h, z), abs(sigma)
        _, shift, variance = truncated((lower - value) / spread, (upper - value) / spread)
        move(z, U, row, shift * spread / sigma, math.sqrt(variance))
