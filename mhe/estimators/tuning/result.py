"""What a tuning has found."""

from dataclasses import dataclass, field

import numpy as np

from arrival_mhe.models.base import Model

HELD = "held fixed"
ZERO = "zero, and stays so"
BY_LAW = "its law sets its size"
UNSEEN = "not determined: no reading depends on it, so it keeps its value"
CONFOUNDED = "not determined: other values fit as well; hold one of these fixed"
NEGLIGIBLE = "not determined: anything from 0 to about {:.2g} fits"


@dataclass(frozen=True)
class Tuning:
    """The dicts have an entry for each variance, by names such as "Q[level]" and "R[volume]"."""

    model: Model  # with the likeliest variances
    loglik: float
    variances: dict[str, float]
    std: dict[str, float]  # of each variance: 0 if it was held, and inf if the data say nothing of it
    undetermined: list[str]  # those whose standard deviation is above their value
    converged: bool
    guesses: dict[str, float] = field(repr=False)
    remarks: dict[str, str] = field(repr=False)
    notes: list[str] = field(repr=False)

    def __str__(self) -> str:
        width = max(map(len, self.variances))
        lines = [f"{'':{width}}  {'guess':>10}  {'likeliest':>10}  {'± std':>9}"]
        for name, value in self.variances.items():
            std = f"{self.std[name]:.2g}" if 0.0 < self.std[name] < np.inf else ""
            line = f"{name:{width}}  {self.guesses[name]:10.4g}  {value:10.5g}  {std:>9}  {self.remarks.get(name, '')}"
            lines.append(line.rstrip())
        return "\n".join([*lines, f"Log-likelihood {self.loglik:.3f}.", *self.notes])

    __repr__ = __str__
