"""The mean and covariance that the noises really have, under their bounds and laws."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.gaussian import Gaussian, square_root
from arrival_mhe.filters.kalman import joint
from arrival_mhe.filters.truncation import truncate
from arrival_mhe.terms.constraints import Rows


class NoiseMoments(NamedTuple):
    w: Gaussian
    v: Gaussian


def noise_moments(rows: Rows, prior: Prior, Q_root: Array, R_root: Array) -> NoiseMoments:
    """At a sample with these roots. A learned law is taken as this prior knows it.

    Correlated noises are cut off at one bound after the other, which is not exact.
    """
    nw, ny = len(Q_root), len(R_root)
    mean, U = joint(np.zeros(0), np.zeros((0, 0)), Q_root, R_root)
    spreads = np.linalg.norm(U, axis=0)
    on_states, on_noises = np.split(rows.E, [-nw - ny], axis=1)
    for row in np.flatnonzero(~on_states.any(axis=1)):
        truncate(mean, U, on_noises[row].copy(), rows.lower[row], rows.upper[row])

    if rows.laws is not None:
        means, variances = rows.laws.noise_moments(prior, nw + ny)
        U = np.vstack([U, np.zeros_like(U)])
        for law in rows.laws.laws.given.laws:
            i = law["noise"]
            stretch = spreads[i] / law["nominal"] if law["nominal"] else 1.0
            mean[i] = stretch * means[i]
            U[:, i] = 0.0
            U[nw + ny + i, i] = stretch * np.sqrt(variances[i])
    w = Gaussian(mean[:nw], square_root(U[:, :nw].copy()))
    return NoiseMoments(w, Gaussian(mean[nw:], square_root(U[:, nw:].copy())))
