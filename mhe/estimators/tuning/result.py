"""What a tuning has found."""

from dataclasses import dataclass, field

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.models.base import Model

_RIDGE = 1e-9  # an eigenvalue of the information's correlations below which the likelihood is flat
_ON_RIDGE = 1e-3  # a variance's part in such a direction, from which the data cannot place it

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


def relative_deviations(information: Array) -> Array:
    """Each factor's standard deviation over its value, from the information about their logarithms."""
    deviations = np.full(len(information), np.inf)
    seen = np.flatnonzero(information.diagonal() > 0.0)
    sizes = np.sqrt(information.diagonal()[seen])
    curvatures, directions = np.linalg.eigh(information[np.ix_(seen, seen)] / np.outer(sizes, sizes))
    is_flat = curvatures < _RIDGE
    variances = (directions[:, ~is_flat] ** 2 / curvatures[~is_flat]).sum(axis=1)
    is_placed = np.linalg.norm(directions[:, is_flat], axis=1) < _ON_RIDGE
    deviations[seen[is_placed]] = (np.sqrt(variances) / sizes)[is_placed]
    return deviations
