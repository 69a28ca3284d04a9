"""The ensemble Kalman filter with perturbed observations. filterpy's draws from NumPy's global state.

An ensemble is kept as a `Gaussian` whose root has a row for each member: its scaled distance from the mean.
"""

import numpy as np

from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.checks import whole
from arrival_mhe.filters.gaussian import Gaussian
from arrival_mhe.filters.loop import Filter
from arrival_mhe.filters.maps import NoisyMap, System


def draws(root: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows from (0, rootᵀroot), centred so that they move no mean."""
    rows = rng.standard_normal((count, len(root))) @ root
    return np.asarray(rows - rows.mean(axis=0))


def as_belief(members: Array) -> Gaussian:
    if not np.isfinite(members).all():
        raise ValueError(
            "the model fails at an ensemble member; use a smaller P0, or a method without samples"
        )
    mean = members.mean(axis=0)
    return Gaussian(mean, (members - mean) / np.sqrt(len(members) - 1))


def as_members(belief: Gaussian) -> Array:
    return np.asarray(belief.mean + belief.root * np.sqrt(len(belief.root) - 1))


def predicted(belief: Gaussian, transition: NoisyMap, rng: np.random.Generator) -> Gaussian:
    members = as_members(belief)
    tangent = transition.linearised(belief.mean)
    noises = draws(tangent.root @ tangent.gain.T, len(members), rng)
    return as_belief(transition(members) + noises)


def corrected(belief: Gaussian, sensor: NoisyMap, y: Array, rng: np.random.Generator) -> Gaussian:
    members = as_members(belief)
    seen = ~np.isnan(y)
    R_root = sensor.linearised(belief.mean).root[:, seen]
    expected = sensor(members)[:, seen]
    # The gain is the regression of the state's rows on the measurement's, noise included.
    y_rows = np.vstack([as_belief(expected).root, R_root])
    size = np.linalg.norm(y_rows, axis=0)
    gain = np.linalg.pinv(y_rows / size)[:, : len(members)] @ belief.root / size[:, None]
    innovations = y[seen] + draws(R_root, len(members), rng) - expected
    return as_belief(members + innovations @ gain)


class EnsembleKalmanFilter(Filter):
    """Carries the belief as seeded random members. Its error falls with the root of their number."""

    def __init__(
        self, model: System, x0: Values = None, P0: Values = 1.0, members: int = 100, seed: int = 0
    ) -> None:
        super().__init__(model, x0, P0)
        self._rng = np.random.default_rng(whole(seed, "seed"))
        mean, root = self._belief
        self._belief = as_belief(mean + draws(root, whole(members, "members", 2), self._rng))

    def _predict(self, belief: Gaussian, transition: NoisyMap) -> Gaussian:
        return predicted(belief, transition, self._rng)

    def _correct(self, belief: Gaussian, sensor: NoisyMap, y: Array) -> Gaussian:
        return corrected(belief, sensor, y, self._rng)
