"""The Kalman filter's prediction errors over a whole record, and how their likelihood depends on the noises.

The readings of a sample are taken one after the other. So each error is a scalar, is independent of all before it, and
adds -½ (e²/S + ln 2πS) to the log-likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, vector_kernel
from arrival_mhe.filters.gaussian import add_multiple, concentrate, move
from arrival_mhe.filters.kalman import advance, joint, sensor_row, stage
from arrival_mhe.filters.stages import StageArrays, Stages
from arrival_mhe.qp.problem import dot


class Innovations(NamedTuple):
    errors: Array  # (T, ny), NaN where nothing was measured
    variances: Array  # (T, ny)
    gains: Array  # (T, ny, nz): how far z = (x, w, v) moves for each unit of an error


class Slopes(NamedTuple):
    """The log-likelihood's derivative by the mean of (w, v) at sample k is r[k], and by its covariance ½(r rᵀ - N)."""

    r: Array  # (T, nw + ny)
    N_w: Array  # the block of N for w: one for each sample, or their sum where all samples share Q_root
    N_v: Array  # likewise for v


def log_densities(errors: Array, variances: Array) -> Array:
    """Of each error, and 0 where nothing was measured."""
    densities = -0.5 * (errors * errors / variances + np.log(2.0 * math.pi * variances))
    return np.where(np.isnan(errors) & np.isnan(variances), 0.0, densities)


@kernel
def innovations(
    mean: Array, root: Array, arrays: StageArrays, noise_means: Array
) -> tuple[Array, Array, Array]:
    """The fields of `Innovations`, from the belief about the first x. (w, v) has these means, by stage."""
    stages = Stages(*arrays)
    T, ny = stages.y.shape
    h = np.empty(len(mean) + noise_means.shape[1])
    errors = np.full((T, ny), np.nan)
    variances = np.full((T, ny), np.nan)
    gains = np.empty((T, ny, len(h)))
    for k in range(T):
        z, U = joint(mean, root, stage(stages.Q_root, k), stage(stages.R_root, k))
        add_multiple(z[len(mean) :], 1.0, stage(noise_means, k))
        for channel in range(ny):
            if np.isnan(stages.y[k, channel]):
                continue
            sensor_row(stage(stages.C, k), channel, h)
            row, sigma = concentrate(U, h)
            errors[k, channel] = stages.y[k, channel] - dot(h, z)
            variances[k, channel] = sigma * sigma
            for i in range(len(h)):
                gains[k, channel, i] = U[row, i] / sigma
            move(z, U, row, errors[k, channel] / sigma, 0.0)
        mean, root = advance(z, U, stage(stages.A, k), stage(stages.G, k), stage(stages.b, k))
    return errors, variances, gains


@kernel
def slopes(arrays: StageArrays, errors: Array, variances: Array, gains: Array) -> tuple[Array, Array, Array]:
    """The fields of `Slopes`, by the backward pass of the disturbance smoother (Koopman and Shephard 1992)."""
    stages = Stages(*arrays)
    T, ny, nz = gains.shape
    nx, nw = stages.G.shape[1:]
    r_noises = np.empty((T, nw + ny))
    N_w = np.zeros((len(stages.Q_root), nw, nw))
    N_v = np.zeros((len(stages.R_root), ny, ny))
    r, N, h = np.zeros(nz), np.zeros((nz, nz)), np.empty(nz)
    for k in range(T - 1, -1, -1):
        r, N = _before_transition(r, N, stage(stages.A, k), stage(stages.G, k))
        for channel in range(ny - 1, -1, -1):
            if not np.isnan(errors[k, channel]):
                sensor_row(stage(stages.C, k), channel, h)
                _before_reading(r, N, h, gains[k, channel], errors[k, channel], variances[k, channel])
        for i in range(nw + ny):
            r_noises[k, i] = r[nx + i]
        _add_block(stage(N_w, k), N, nx)
        _add_block(stage(N_v, k), N, nx + nw)
    return r_noises, N_w, N_v


@kernel
def _add_block(total: Array, N: Array, corner: int) -> None:
    for i in range(len(total)):
        for j in range(len(total)):
            total[i, j] += N[corner + i, corner + j]


@vector_kernel
def _before_transition(r: Array, N: Array, A: Array, G: Array) -> tuple[Array, Array]:
    """Mᵀr and MᵀN M with M = [A G 0], from the blocks of r and N for the next x."""
    nx, nw = G.shape
    r_before = np.zeros(len(r))
    half = np.zeros((nx + nw, nx))  # MᵀN
    N_before = np.zeros(N.shape)
    for c in range(nx + nw):
        for i in range(nx):
            entry = A[i, c] if c < nx else G[i, c - nx]
            if entry != 0.0:  # most are, in a large model
                r_before[c] += entry * r[i]
                for j in range(nx):
                    half[c, j] += entry * N[i, j]
    for c in range(nx + nw):
        for i in range(nx):
            entry = A[i, c] if c < nx else G[i, c - nx]
            if entry != 0.0:
                for j in range(nx + nw):
                    N_before[c, j] += entry * half[j, i]
    return r_before, N_before


@vector_kernel
def _before_reading(r: Array, N: Array, h: Array, K: Array, e: float, S: float) -> None:
    """r ← Lᵀr + h e/S and N ← LᵀN L + h hᵀ/S with L = I - K hᵀ, in place."""
    n = len(r)
    add_multiple(r, e / S - dot(K, r), h)
    NK = np.zeros(n)
    for i in range(n):
        for j in range(n):
            NK[j] += K[i] * N[i, j]
    add_multiple(NK, -0.5 * (dot(K, NK) + 1.0 / S), h)
    for i in range(n):
        for j in range(n):
            N[i, j] -= h[i] * NK[j] + NK[i] * h[j]


@kernel
def response(
    arrays: StageArrays, errors: Array, variances: Array, gains: Array, start: Array, pushes: Array
) -> tuple[Array, Array]:
    """The fields of a `Response` to these offsets of the first x and of the noises (T, nw + ny)."""
    stages = Stages(*arrays)
    T, ny, nz = gains.shape
    nx = len(start)
    standard, plain = np.zeros((T, ny)), np.zeros((T, ny))
    unseen = np.zeros(nz)  # the part of their effect on z that the filter has not yet caught up with
    following = start.copy()
    for k in range(T):
        for i in range(nz):
            unseen[i] = following[i] if i < nx else pushes[k, i - nx]
        A, G, C = stage(stages.A, k), stage(stages.G, k), stage(stages.C, k)
        for channel in range(ny):
            if not np.isnan(errors[k, channel]):
                plain[k, channel] = dot(C[channel], following) + pushes[k, nz - nx - ny + channel]
                error = dot(C[channel], unseen) + unseen[nz - ny + channel]
                standard[k, channel] = error / math.sqrt(variances[k, channel])
                add_multiple(unseen, -error, gains[k, channel])
        for i in range(nx):
            following[i] = dot(A[i], unseen) + dot(G[i], unseen[nx:])
    return standard, plain
