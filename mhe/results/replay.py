"""A run's samples once more, through the Kalman filter with the noises' true means and covariances.

Under a right model that filter's errors are white, unbiased and of known size, whatever the noises' laws. An
estimator's own errors are not: a mode is biased, and most arrival costs leave some correlation. So this is what
tells of Q and R. A nonlinear model is linearised along the estimator's states, since those keep to the bounds.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.progress import track
from arrival_mhe.filters.gaussian import Gaussian
from arrival_mhe.filters.likelihood.noises import Noise, Proportional, Stretched
from arrival_mhe.filters.likelihood.record import LinearRecord, stacked, stages_of
from arrival_mhe.filters.likelihood.screening import screened_densities
from arrival_mhe.filters.likelihood.walk import Reading, Walk
from arrival_mhe.filters.maps import AffineMap
from arrival_mhe.terms.draws import standard_draws
from arrival_mhe.terms.losses import doubted_channels
from arrival_mhe.terms.noises import NoiseMoments, noise_moments
from arrival_mhe.window.journal import History


class Replay(NamedTuple):
    """Arrays have a row for each sample and a column for each channel, with NaN where nothing was measured."""

    first: int  # the number of the first sample
    y: Array
    errors: Array  # each channel's by itself
    std: Array
    log_densities: Array  # each given the channels before it, so that they add up
    doubted: NDArray[np.bool_]  # the channels that a loss treats robustly
    record: LinearRecord  # without their gross errors
    draws: dict[int, Array]  # as `standard_draws`


class _Sample(NamedTuple):
    sensor: AffineMap
    v: Gaussian
    errors: Array
    std: Array
    reading: Reading


def replayed(history: History) -> Replay:
    staging, prior = history.staging, history.first_prior
    model = staging.model
    doubted = doubted_channels(staging.loss, model.ny)
    start = Gaussian(prior.mean.copy(), prior.root.copy())
    walk = Walk(start, model.angles, doubted)
    moments = _Moments(history)
    places = history.places()
    steps: list[AffineMap] = []
    samples: list[_Sample] = []
    for k, (span, row) in track(list(places.items()), "Checking"):
        if samples:
            before = history.states.get(k - 1, walk.belief.mean)
            steps.append(staging.transition(span, row - 1).linearised(before))
            walk.advance(steps[-1], moments.w(steps[-1].root))
        sensor = staging.sensor(span, row).linearised(history.states.get(k, walk.belief.mean))
        v = moments.v(sensor.root)
        y, (mean, root) = span.tape.y[row], walk.belief
        errors = model.angles.wrapped(y - sensor(mean) - v.mean)
        std = np.linalg.norm(np.vstack([root @ sensor.matrix.T, v.root]), axis=0)
        samples.append(_Sample(sensor, v, errors, std, walk.read(sensor, v, y)))

    steps.append(steps[-1] if steps else _standstill(model.nx, moments.Q_root))  # none leaves the last sample
    readings = Reading(*map(np.array, zip(*(sample.reading for sample in samples), strict=True)))
    record = LinearRecord(
        start,
        stages_of(steps, [sample.sensor for sample in samples], readings.cleaned),
        w=_noise([moments.w(step.root) for step in steps]),
        v=_noise([sample.v for sample in samples]),
    )
    return Replay(
        first=min(places),
        y=np.array([span.tape.y[row] for span, row in places.values()]),
        errors=np.array([sample.errors for sample in samples]),
        std=np.array([sample.std for sample in samples]),
        log_densities=screened_densities(readings.errors, readings.variances, doubted),
        doubted=doubted,
        record=record,
        draws=standard_draws(staging.rows, history.last_prior, steps[0].root, samples[0].sensor.root),
    )


class _Moments:
    """`noise_moments`, worked out once for each pair of roots."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._known: dict[bytes, NoiseMoments] = {}
        model = history.staging.model
        self.Q_root = model.Q_root.reshape(-1, model.nw, model.nw)[0]
        self.R_root = model.R_root.reshape(-1, model.ny, model.ny)[0]

    def w(self, Q_root: Array) -> Gaussian:
        return self._of(Q_root, self.R_root).w

    def v(self, R_root: Array) -> Gaussian:
        return self._of(self.Q_root, R_root).v

    def _of(self, Q_root: Array, R_root: Array) -> NoiseMoments:
        key = Q_root.tobytes() + R_root.tobytes()
        if key not in self._known:
            rows, prior = self._history.staging.rows, self._history.last_prior
            self._known[key] = noise_moments(rows, prior, np.array(Q_root), np.array(R_root))
        return self._known[key]


def _standstill(nx: int, Q_root: Array) -> AffineMap:
    return AffineMap(np.eye(nx), np.zeros(nx), np.zeros((nx, len(Q_root))), Q_root)


def _noise(gaussians: list[Gaussian]) -> Noise:
    roots = stacked([gaussian.root for gaussian in gaussians])
    means = stacked([gaussian.mean for gaussian in gaussians])
    spreads = np.linalg.norm(roots, axis=1)
    with_mean = np.flatnonzero(means.any(axis=0)).tolist()
    return Noise(Stretched(roots), {j: Proportional(means[:, j], spreads[:, j]) for j in with_mean})
