"""The filtering update, with the covariance carried by points instead of derivatives."""

from dataclasses import dataclass

import numpy as np

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.checks import whole
from arrival_mhe.filters import ensemble, unscented
from arrival_mhe.filters.gaussian import Gaussian, square_root


@dataclass(frozen=True)
class UKF:
    """As `EKF`, with sigma points around the reported estimate. On a linear model the two are equal."""

    def update(self, prior: Prior, window: Window) -> Prior:
        transition, sensor = window.departing()
        estimate = window.filtered[0]
        root = unscented.corrected(Gaussian(estimate, prior.root), sensor, window.y[0].copy()).root
        root = unscented.predicted(Gaussian(estimate, root), transition).root
        return Prior.from_root(transition(estimate), root)


@dataclass(frozen=True)
class EnKF:
    """As `EKF`, with a seeded ensemble around the reported estimate. Use more members than states."""

    members: int = 100
    seed: int = 0

    def __post_init__(self) -> None:
        whole(self.members, "members", 2)
        whole(self.seed, "seed")

    def update(self, prior: Prior, window: Window) -> Prior:
        transition, sensor = window.departing()
        estimate = window.filtered[0]
        count = prior.memory.get("count", np.zeros(1))
        rng = np.random.default_rng([self.seed, int(count.item())])
        rows = prior.memory.get("rows")
        if rows is None:
            rows = ensemble.as_belief(ensemble.draws(prior.root, self.members, rng)).root
        rows = ensemble.corrected(Gaussian(estimate, rows), sensor, window.y[0], rng).root
        rows = ensemble.predicted(Gaussian(estimate, rows), transition, rng).root
        memory = {"rows": rows, "count": count + 1}
        return Prior.from_root(transition(estimate), square_root(rows.copy()), memory)
