"""The filters that a study sets beside the MHE."""

from collections.abc import Callable
from functools import partial

import numpy as np

from arrival_mhe import filters
from arrival_mhe.base.arrays import Array
from arrival_mhe.benchmarks.plant import Plant, Subject
from arrival_mhe.filters.maps import NoisyMap
from arrival_mhe.filters.recursive import Belief, Filter
from arrival_mhe.models.linear import LinearModel

_WIDTH, _SCOUT_WIDTH = 0.2, 3.0  # of the jitter, in the cloud's standard deviations
_SCOUT_WEIGHT = 3e-3


def baselines(subject: Subject) -> dict[str, Callable[[int], Filter]]:
    """By name, a function that makes the filter for a trial's seed."""
    options = subject.options
    start = subject.model, options.get("x0"), options.get("P0", 1.0)
    made: dict[str, Callable[[int], Filter]]
    if isinstance(subject.model, LinearModel):
        made = {"Kalman filter": lambda seed: FilterpyKalman(*start)}
    else:
        made = {
            "extended Kalman filter": lambda seed: filters.KalmanFilter(*start),
            "unscented Kalman filter": lambda seed: filters.UnscentedKalmanFilter(*start),
            "ensemble Kalman filter": lambda seed: filters.EnsembleKalmanFilter(*start, seed=seed),
        }
    bounds = options.get("x_bounds"), options.get("w_bounds")
    made["constrained Kalman filter"] = lambda seed: filters.TruncatedKalmanFilter(*start, *bounds)
    if isinstance(subject, Plant) and subject.particles and subject.has_gaussian_sensor:
        made["particle filter"] = partial(ParticleFilter, subject)
    return made


class FilterpyKalman(Filter):
    """filterpy's arithmetic, as a reference that shares none with ours."""

    def _predict(self, belief: Belief, transition: NoisyMap) -> Belief:
        from filterpy.kalman import predict

        A, b, G, root = transition.linearised(belief[0])
        x, P = predict(belief[0], belief[1], A, G @ root.T @ root @ G.T)
        return x + b, P

    def _correct(self, belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
        from filterpy.kalman import update

        (C, offset, _, root), seen = sensor.linearised(belief[0]), ~np.isnan(y)
        P = belief[1] if self._samples else belief[1].T @ belief[1]
        if not seen.any():
            return belief[0], P
        return update(belief[0], P, (y - offset)[seen], root[:, seen].T @ root[:, seen], C[seen])  # type: ignore[no-any-return]

    @property
    def P(self) -> Array:
        """After the first sample the belief holds the covariance itself."""
        return self._belief[1].copy() if self._samples else super().P


class ParticleFilter(Filter):
    """A regularised bootstrap filter that knows the plant's true noise law.

    Under a one-sided noise, one sample can rule out nearly all particles, and a plain bootstrap filter
    then loses the state for good. So every fourth particle is a scout: far out, with little weight.
    """

    def __init__(self, plant: Plant, seed: int) -> None:
        super().__init__(plant.model, plant.options.get("x0"), plant.options.get("P0", 1.0))
        self._plant, self._rng = plant, np.random.default_rng([seed, 1])  # not the trial's own stream
        self._belief = self._belief[0], plant.first_states(self._rng, plant.particles)
        scouts = np.arange(plant.particles) % 4 == 0
        self._weights = np.where(scouts, _SCOUT_WEIGHT, 1.0)
        self._widths = np.where(scouts, _SCOUT_WIDTH, _WIDTH)
        self._shrink = np.where(
            scouts, 1.0, np.sqrt(1.0 - _WIDTH**2)
        )  # so that the jitter keeps the covariance

    @property
    def P(self) -> Array:
        return np.atleast_2d(np.cov(self._belief[1].T, aweights=self._weights))

    def _predict(self, belief: Belief, transition: NoisyMap) -> Belief:
        particles = self._plant.next_states(belief[1], self._samples - 1, self._input, self._rng)
        return self._weights @ particles / self._weights.sum(), particles

    def _correct(self, belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
        particles, seen, count = belief[1], ~np.isnan(y), len(belief[1])
        whitening = np.linalg.pinv(sensor.linearised(belief[0]).root[:, seen])
        residuals = (y - sensor(particles))[:, seen].dot(whitening)
        squares = np.einsum("ij,ij->i", residuals, residuals)
        excess = squares - squares.min()
        # The likelihood is flattened if it would leave only a handful of particles.
        excess /= max(1.0, np.partition(excess, count // 2000)[count // 2000] / 4.0)
        weights = self._weights * np.exp(-0.5 * np.minimum(excess, 100.0))
        weights /= weights.sum()
        mean, marks = weights @ particles, (np.arange(count) + self._rng.random()) / count
        chosen = (
            particles.T.take(np.searchsorted(np.cumsum(weights), marks), axis=1, mode="clip") - mean[:, None]
        )
        variances, axes = np.linalg.eigh(chosen @ chosen.T / count)
        jitter = (axes * np.sqrt(np.maximum(variances, 0.0))) @ self._rng.standard_normal(chosen.shape)
        return mean, self._plant.saturated((mean[:, None] + self._shrink * chosen + self._widths * jitter).T)
