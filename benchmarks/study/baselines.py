"""The filters that a study sets beside the MHE."""

from collections.abc import Callable
from functools import partial

import numpy as np

from arrival_mhe import filters
from arrival_mhe.base.arrays import Array
from arrival_mhe.benchmarks.noises import Laws
from arrival_mhe.benchmarks.plant import Plant, Subject
from arrival_mhe.benchmarks.study.findings import LIMIT, PARTICLES
from arrival_mhe.benchmarks.study.gaussian_sum import GaussianSumFilter, is_random
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.filters.laws.parts import Density
from arrival_mhe.filters.maps import NoisyMap
from arrival_mhe.filters.recursive import Belief, Filter
from arrival_mhe.models.linear import LinearModel

_WIDTH = 0.2  # of the jitter, in the cloud's standard deviations
_SCOUT_WIDTH = 3.0
_SCOUT_WEIGHT = 3e-3  # of an ordinary particle's
# The likelihood is flattened until one particle in so many has a squared residual this near the best one's.
_SURVIVOR_IN = 2000
_SURVIVOR_EXCESS = 4.0
_LARGEST_EXCESS = 100.0  # beyond which a weight is as good as zero
_LEAST_DENSITY = 1e-300


def baselines(subject: Subject) -> dict[str, Callable[[int], Filter]]:
    """By name, a function that makes the filter for a trial's seed."""
    options = subject.plain_options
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
    if isinstance(subject, Plant) and subject.particles and _sensor_has_a_density(subject):
        made[PARTICLES] = partial(ParticleFilter, subject)
    if isinstance(subject, Plant) and (laws := _gaussian_sum_laws(subject)):
        made[LIMIT] = lambda seed: GaussianSumFilter(subject.model, laws, *start[1:])
    return made


def _gaussian_sum_laws(plant: Plant) -> Laws | None:
    """The laws of w, if the plant is linear and all else is Gaussian but for one of them."""
    laws = plant.true_w.laws
    is_linear = isinstance(plant.model, LinearModel) and not plant.is_clipped
    return (
        laws if laws and is_linear and plant.has_gaussian_sensor and sum(map(is_random, laws)) <= 1 else None
    )


def _sensor_has_a_density(plant: Plant) -> bool:
    laws = plant.true_v.laws
    if laws is None or plant.faults:
        return False
    return all(isinstance(part, Density) for law in laws if law for _, part in law.weighted())


class FilterpyKalman(Filter):
    """filterpy's arithmetic, as a reference that shares none with ours."""

    def _predict(self, belief: Belief, transition: NoisyMap) -> Belief:
        from filterpy.kalman import predict

        x, P = belief
        A, b, G, root = transition.linearised(x)
        x, P = predict(x, P, A, G @ root.T @ root @ G.T)
        return x + b, P

    def _correct(self, belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
        from filterpy.kalman import update

        x, spread = belief
        P = spread if self._samples else spread.T @ spread
        C, offset, _, root = sensor.linearised(x)
        seen = ~np.isnan(y)
        if seen.any():
            x, P = update(x, P, (y - offset)[seen], root[:, seen].T @ root[:, seen], C[seen])
        return x, P

    @property
    def P(self) -> Array:
        """After the first sample the belief holds the covariance itself."""
        _, spread = self._belief
        return spread.copy() if self._samples else super().P


class ParticleFilter(Filter):
    """A regularised bootstrap filter that knows the plant's true laws.

    Under a one-sided noise, one sample can rule out nearly all particles, and a plain bootstrap filter
    then loses the state for good. So every fourth particle is a scout: far out, with little weight.
    """

    def __init__(self, plant: Plant, seed: int) -> None:
        super().__init__(plant.model, plant.options.get("x0"), plant.options.get("P0", 1.0))
        self._plant = plant
        self._rng = np.random.default_rng([seed, 1])  # not the trial's own stream
        mean, _ = self._belief
        self._belief = mean, plant.first_states(self._rng, plant.particles)
        scouts = np.arange(plant.particles) % 4 == 0
        self._weights = np.where(scouts, _SCOUT_WEIGHT, 1.0)
        self._widths = np.where(scouts, _SCOUT_WIDTH, _WIDTH)
        self._shrink = np.where(scouts, 1.0, np.sqrt(1.0 - _WIDTH**2))  # so the jitter keeps the covariance

    @property
    def P(self) -> Array:
        _, particles = self._belief
        return np.atleast_2d(np.cov(particles.T, aweights=self._weights))

    def _predict(self, belief: Belief, transition: NoisyMap) -> Belief:
        _, particles = belief
        particles = self._plant.next_states(particles, self._samples - 1, self._input, self._rng)
        return self._weights @ particles / self._weights.sum(), particles

    def _correct(self, belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
        predicted, particles = belief
        weights = self._weighed(self._misfits(y - sensor(particles), sensor.linearised(predicted).root))
        mean = weights @ particles
        return mean, self._resampled(particles, weights, mean)

    def _misfits(self, residuals: Array, root: Array) -> Array:
        """For each particle, -2 log of the likelihood of the measured channels, but for a constant."""
        laws = self._plant.true_v.laws or ()
        seen = ~np.isnan(residuals[0])
        gaussian = seen & [law is None for law in laws]
        whitened = residuals[:, gaussian].dot(np.linalg.pinv(root[:, gaussian]))
        misfits: Array = np.einsum("ij,ij->i", whitened, whitened)
        for channel, law in enumerate(laws):
            if law is not None and seen[channel]:
                misfits += _misfit(law, residuals[:, channel], float(np.linalg.norm(root[:, channel])))
        return misfits

    def _weighed(self, misfits: Array) -> Array:
        """The weights after a measurement."""
        excess = misfits - misfits.min()
        survivors = len(excess) // _SURVIVOR_IN
        excess /= max(1.0, np.partition(excess, survivors)[survivors] / _SURVIVOR_EXCESS)
        weights: Array = self._weights * np.exp(-0.5 * np.minimum(excess, _LARGEST_EXCESS))
        weights /= weights.sum()
        return weights

    def _resampled(self, particles: Array, weights: Array, mean: Array) -> Array:
        """Systematic resampling, and then a jitter in the shape of the cloud."""
        count = len(particles)
        marks = (np.arange(count) + self._rng.random()) / count
        chosen = np.searchsorted(np.cumsum(weights), marks)
        deviations = particles.T.take(chosen, axis=1, mode="clip") - mean[:, None]
        variances, axes = np.linalg.eigh(deviations @ deviations.T / count)
        jitter = (axes * np.sqrt(np.maximum(variances, 0.0))) @ self._rng.standard_normal(deviations.shape)
        return self._plant.saturated((mean[:, None] + self._shrink * deviations + self._widths * jitter).T)


def _misfit(law: Law, residuals: Array, std: float) -> Array:
    """-2 log of the density. It goes on growing outside the support, so that the nearest survive if all are outside."""
    outside = (residuals - np.clip(residuals, *law.support())) / std
    return np.asarray(
        outside**2 - 2.0 * np.log(np.clip(law.pdf(residuals), _LEAST_DENSITY, 1.0 / _LEAST_DENSITY))
    )
