"""The arrival cost, as a Gaussian."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.filters.gaussian import Gaussian
from arrival_mhe.filters.maps import AffineMap
from arrival_mhe.filters.recursive import corrected

Memory = Mapping[str, NDArray[Any]]
_EMPTY: Memory = MappingProxyType({})
_STIFFEST = 1e-6  # the smallest standard deviation that a weight expresses, relative to the prior's own


class Prior:
    """The belief about a window's first state, before its measurement: cost ½(x - mean)ᵀ cov⁻¹ (x - mean).

    `cov` may be singular and `mean` may lie outside the bounds. An updater that needs to remember more
    puts named numeric arrays in `memory`. They come back with the prior, and checkpoints keep them.
    """

    __slots__ = ("mean", "memory", "root")
    mean: Array
    root: Array  # cov = rootᵀ root
    memory: Memory

    def __init__(self, mean: Values, cov: Values, memory: Memory = _EMPTY) -> None:
        self.mean = checks.vector(mean, np.size(mean), "the prior's mean")
        self.root = checks.covariance_root(cov, len(self.mean), "the prior's cov")
        self.memory = memory

    @classmethod
    def from_root(cls, mean: Array, root: Array, memory: Memory = _EMPTY) -> "Prior":
        """From a square root (nx, nx) with cov = rootᵀ root. Quick, since it neither checks nor copies."""
        prior = object.__new__(cls)
        prior.mean = np.ascontiguousarray(mean, float)
        prior.root = np.ascontiguousarray(root, float)
        prior.memory = memory
        return prior

    def __reduce__(self) -> tuple[object, ...]:
        return Prior.from_root, (self.mean, self.root, dict(self.memory))

    def __repr__(self) -> str:
        return f"Prior(mean={self.mean.tolist()}, cov={self.cov.tolist()})"

    @property
    def cov(self) -> Array:
        return self.root.T @ self.root

    @property
    def weight_root(self) -> Array:
        """L with `weight` = LᵀL, for a cost written as |L (x - mean)|²."""
        spread = np.linalg.norm(self.root, axis=0)
        known = spread == 0.0
        spread[known] = 1.0 if known.all() else spread[~known].min()
        _, deviations, axes = np.linalg.svd(self.root / spread)
        return np.asarray(axes / spread / np.maximum(deviations, _STIFFEST)[:, None])

    @property
    def weight(self) -> Array:
        """cov⁻¹.

        Where cov is singular the true weight is infinite. Such a direction gets 1e12 times the weight
        of the states' own variances, which holds it in place. A pseudo-inverse would set it free.
        """
        factor = self.weight_root
        return factor.T @ factor

    def measured(self, y: Values, C: Values, R: Values) -> "Prior":
        """The belief after y = C x + v, for codes whose first node has no measurement."""
        nx = len(self.mean)
        C = checks.record(np.atleast_2d(C), nx, "C")
        ny = len(C)
        sensor = AffineMap(C, np.zeros(ny), np.eye(ny), checks.covariance_root(R, ny, "R", True))
        belief = corrected(Gaussian(self.mean, self.root), sensor, checks.measurement(y, ny))
        return Prior.from_root(belief.mean, belief.root)
