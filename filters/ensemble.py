"""The ensemble Kalman filter with perturbed observations. filterpy's draws from NumPy's global state."""

from typing import Any

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.checks import whole
from arrival_mhe.filters.maps import NoisyMap, System
from arrival_mhe.filters.recursive import Belief, Filter


def draws(root: Array, count: int, rng: np.random.Generator) -> Array:
    """Rows from (0, rootᵀroot), centred so that they move no mean."""
    rows = rng.standard_normal((count, len(root))) @ root
    return rows - rows.mean(axis=0)  # type: ignore[no-any-return]


def as_belief(members: Array) -> Belief:
    if not np.isfinite(members).all():
        raise ValueError(
            "the model fails at an ensemble member; use a smaller P0, or a method without samples"
        )
    mean = members.mean(axis=0)
    return mean, (members - mean) / np.sqrt(len(members) - 1)


def as_members(belief: Belief) -> Array:
    return belief[0] + belief[1] * np.sqrt(len(belief[1]) - 1)  # type: ignore[no-any-return]


def predicted(belief: Belief, transition: NoisyMap, rng: np.random.Generator) -> Belief:
    _, _, gain, root = transition.linearised(belief[0])
    return as_belief(transition(as_members(belief)) + draws(root @ gain.T, len(belief[1]), rng))


def corrected(belief: Belief, sensor: NoisyMap, y: Array, rng: np.random.Generator) -> Belief:
    seen, members = ~np.isnan(y), as_members(belief)
    root, expected = sensor.linearised(belief[0]).root[:, seen], sensor(members)[:, seen]
    # The gain is the regression of the state's rows on the measurement's, noise included.
    rows = np.vstack([as_belief(expected)[1], root])
    size = np.linalg.norm(rows, axis=0)
    gain = np.linalg.pinv(rows / size)[:, : len(members)] @ belief[1] / size[:, None]
    return as_belief(members + (y[seen] + draws(root, len(members), rng) - expected) @ gain)


class EnsembleKalmanFilter(Filter):
    """Carries the belief as seeded random members. Its error falls with the root of their number."""

    def __init__(
        self, model: System, x0: Any = None, P0: Any = 1.0, members: int = 100, seed: int = 0
    ) -> None:
        super().__init__(model, x0, P0)
        self._rng = np.random.default_rng(whole(seed, "seed"))
        mean, root = self._belief
        self._belief = as_belief(mean + draws(root, whole(members, "members", 2), self._rng))

    def _predict(self, belief: Belief, transition: NoisyMap) -> Belief:
        return predicted(belief, transition, self._rng)

    def _correct(self, belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
        return corrected(belief, sensor, y, self._rng)
