"""A simulated plant's true noises: how each is drawn, and its law where that is known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeGuard

import numpy as np
from scipy import stats

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.filters.laws import tables
from arrival_mhe.filters.laws.law import Law, as_law
from arrival_mhe.filters.laws.parts import Density

Sampler = Callable[[np.random.Generator, int], Values]  # (rng, count) → count rows of noise
Laws = tuple[Law | None, ...]  # of independent components. None is the model's Gaussian
_MOST_REDRAWS = 1000  # of a value that falls outside the bounds


@dataclass(frozen=True)
class KnownSampler:
    """A sampler that says its laws. It does its own drawing, so its seeded numbers do not depend on scipy's."""

    draw: Sampler
    laws: Laws

    def __call__(self, rng: np.random.Generator, count: int) -> Values:
        return self.draw(rng, count)


def is_sampler(given: object) -> TypeGuard[Sampler]:
    return callable(given) and not hasattr(given, "cdf")


def laws_of(given: object, count: int, name: str) -> Laws:
    """From one law for all components, or a list with one for each."""
    if not isinstance(given, list | tuple) or tables.spells_a_law(given):
        return (as_law(given),) * count
    if len(given) != count:
        raise ValueError(f"{name} must be one law, or a list of {count}; got a list of {len(given)}")
    return tuple(None if law is None else as_law(law) for law in given)


@dataclass(frozen=True)
class TrueNoise:
    """w or v: from a sampler, from laws, or else from the model's Gaussian. Only a sampler may cross the bounds."""

    given: Sampler | Laws
    roots: Array  # of the model's covariance, which may have a leading axis of samples
    lower: Array
    upper: Array

    @cached_property
    def laws(self) -> Laws | None:
        """None if they are not known."""
        if not isinstance(self.given, tuple):
            return self.given.laws if isinstance(self.given, KnownSampler) else None
        laws = []
        for i, law in enumerate(self.given):
            if law is not None:
                if not self._lies_within_bounds(law, i):
                    return None
            elif np.isfinite([self.lower[i], self.upper[i]]).any():
                if not self._is_steady_and_independent(i):
                    return None
                law = _cut_gaussian(float(np.linalg.norm(self.roots[:, i])), self.lower[i], self.upper[i])
            laws.append(law)
        return tuple(laws)

    @property
    def is_gaussian(self) -> bool:
        return self.laws is not None and not any(self.laws)

    def _lies_within_bounds(self, law: Law, i: int) -> bool:
        lowest, highest = law.support()
        return bool(self.lower[i] <= lowest and highest <= self.upper[i])

    def _is_steady_and_independent(self, i: int) -> bool:
        return self.roots.ndim == 2 and not np.delete(self.roots.T @ self.roots[:, i], i).any()

    def draw(self, k: int, rng: np.random.Generator, count: int) -> Array:
        """Rows of noise for sample k."""
        if not isinstance(self.given, tuple):
            return _sampled(self.given, rng, count, len(self.lower))
        rows = np.empty((count, len(self.given)))
        if not all(self.given):
            rows = self._gaussian(self.roots if self.roots.ndim == 2 else self.roots[k], rng, count)
        for i, law in enumerate(self.given):
            if law is not None:
                rows[:, i] = _drawn_within(law, self.lower[i], self.upper[i], rng, count)
        return rows

    def _gaussian(self, root: Array, rng: np.random.Generator, count: int) -> Array:
        rows = rng.normal(size=(count, len(root))) @ root
        if not np.isfinite([self.lower, self.upper]).any():
            return rows
        spread = np.maximum(np.linalg.norm(root, axis=0), 1e-100)
        quantiles = stats.norm.cdf(rows / spread)
        cut = stats.truncnorm.ppf(quantiles, self.lower / spread, self.upper / spread) * spread
        return np.where(self.lower == self.upper, self.lower, cut)


def _cut_gaussian(std: float, lower: float, upper: float) -> Law:
    if lower == upper or not std:
        return Law(float(np.clip(0.0, lower, upper)))
    return Law(stats.truncnorm(lower / std, upper / std, scale=std))


def _sampled(sampler: Sampler, rng: np.random.Generator, count: int, size: int) -> Array:
    rows = checks.finite(sampler(rng, count), "a sampler's noise")
    if rows.shape != (count, size) and not (rows.ndim < 2 and rows.size == count * size):
        raise ValueError(f"a sampler(rng, {count}) must return shape ({count}, {size}); got {rows.shape}")
    return rows.reshape(count, size)


def _drawn(law: Law, rng: np.random.Generator, count: int) -> Array:
    """The truth's one value comes by inversion, so a seed's trial outlasts any change in scipy's samplers."""
    if count > 1:
        return law.rvs(count, rng)
    parts = law.weighted()
    _, part = parts[rng.choice(len(parts), p=[weight for weight, _ in parts])]
    if isinstance(part, Density):
        return part.ppf(rng.random(1))
    return part.draw(rng, 1) if len(part.values) > 1 else part.values.copy()


def _drawn_within(law: Law, lower: float, upper: float, rng: np.random.Generator, count: int) -> Array:
    draws = _drawn(law, rng, count)
    for _ in range(_MOST_REDRAWS):
        outside = (draws < lower) | (draws > upper)
        if not outside.any():
            return draws
        draws[outside] = _drawn(law, rng, int(outside.sum()))
    raise ValueError(
        f"{law} has almost no mass within the bounds [{lower:g}, {upper:g}]; correct one of them"
    )
