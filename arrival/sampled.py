"""The filtering update, with the covariance carried by points instead of derivatives."""

from dataclasses import dataclass

import numpy as np

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.checks import whole
from arrival_mhe.filters import ensemble, unscented
from arrival_mhe.filters.gaussian import square_root


@dataclass(frozen=True)
class UKF:
    """As `EKF`, with sigma points around the reported estimate. On a linear model the two are equal."""

    def update(self, prior: Prior, window: Window) -> Prior:
        (transition, sensor), estimate = window.departing(), window.filtered[0]
        _, root = unscented.corrected((estimate, prior.root), sensor, window.y[0].copy())
        return Prior.from_root(transition(estimate), unscented.predicted((estimate, root), transition)[1])


@dataclass(frozen=True)
class EnKF:
    """As `EKF`, with a seeded ensemble around the reported estimate. Use more members than states."""

    members: int = 100
    seed: int = 0

    def __post_init__(self) -> None:
        whole(self.members, "members", 2)
        whole(self.seed, "seed")

    def update(self, prior: Prior, window: Window) -> Prior:
        (transition, sensor), estimate = window.departing(), window.filtered[0]
        count = prior.memory.get("count", np.zeros(1))
        rng = np.random.default_rng([self.seed, int(count[0])])
        rows = prior.memory.get("rows")
        if rows is None:
            _, rows = ensemble.as_belief(ensemble.draws(prior.root, self.members, rng))
        _, rows = ensemble.corrected((estimate, rows), sensor, window.y[0], rng)
        _, rows = ensemble.predicted((estimate, rows), transition, rng)
        return Prior.from_root(
            transition(estimate), square_root(rows.copy()), {"rows": rows, "count": count + 1}
        )
