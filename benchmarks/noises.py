"""A simulated plant's true noises: how each is drawn, and its law where that is known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeGuard

import numpy as np
from scipy import stats

from arrival_mhe.arrival.sites.stated import Noise, stated_laws
from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.filters.laws.parts import Density
from arrival_mhe.models.base import Model

Sampler = Callable[[np.random.Generator, int], Values]  # (rng, count) → count rows of noise
Laws = tuple[Law | None, ...]  # of independent components. None is the model's Gaussian
_TINY = 1e-100  # stands for a size of zero, where that divides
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


class Stated(NamedTuple):
    """What a value of `w_law` or `v_law` says."""

    laws: Laws
    learns: bool  # whether any component's law is left to be learned


def stated(model: Model, option: str, given: object) -> Stated:
    """Read as `MHE` reads that option."""
    names, roots = (
        (model.noise_names, model.Q_root) if option == "w_law" else (model.output_names, model.R_root)
    )
    far = np.full(roots.shape[-1], np.inf)
    found = {law.noise: law.law for law in stated_laws(given, Noise(option[0], names, roots, -far, far, 0))}
    return Stated(tuple(found.get(i) for i in range(len(far))), learns=None in found.values())


@dataclass(frozen=True)
class TrueNoise:
    """w or v: from a sampler, from laws, or else from the model's Gaussian. Only a sampler may cross the bounds.

    Where the model's covariance varies, a law is scaled with it, as in `MHE`.
    """

    given: Sampler | Laws
    roots: Array  # of the model's covariance, which may have a leading axis of samples
    lower: Array
    upper: Array

    @cached_property
    def laws(self) -> Laws | None:
        """None if they are not known, or change from sample to sample."""
        is_steady = self.roots.ndim == 2
        if not isinstance(self.given, tuple):
            return self.given.laws if isinstance(self.given, KnownSampler) and is_steady else None
        laws = []
        for i, law in enumerate(self.given):
            if law is not None:
                if not (is_steady and self._lies_within_bounds(law, i)):
                    return None
            elif np.isfinite([self.lower[i], self.upper[i]]).any():
                if not (is_steady and self._is_independent(i)):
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

    def _is_independent(self, i: int) -> bool:
        return not np.delete(self.roots.T @ self.roots[:, i], i).any()

    def draw(self, k: int, rng: np.random.Generator, count: int) -> Array:
        """Rows of noise for sample k."""
        if not isinstance(self.given, tuple):
            return _sampled(self.given, rng, count, len(self.lower))
        rows = np.empty((count, len(self.given)))
        is_gaussian = [law is None for law in self.given]
        if any(is_gaussian):
            rows = self._gaussian(
                self.roots if self.roots.ndim == 2 else self.roots[k], is_gaussian, rng, count
            )
        for i, law in enumerate(self.given):
            if law is not None:
                stretch = self._stretch(k, i)
                lower, upper = self.lower[i] / stretch, self.upper[i] / stretch
                rows[:, i] = stretch * _drawn_within(law, lower, upper, rng, count)
        return rows

    def _stretch(self, k: int, i: int) -> float:
        if self.roots.ndim == 2:
            return 1.0
        first, now = np.linalg.norm(self.roots[[0, k], :, i], axis=1)
        return max(float(now / first), _TINY) if first else 1.0

    def _gaussian(self, root: Array, is_used: list[bool], rng: np.random.Generator, count: int) -> Array:
        rows = rng.normal(size=(count, len(root))) @ root
        if not np.isfinite([self.lower, self.upper])[:, is_used].any():
            return rows
        spread = np.maximum(np.linalg.norm(root, axis=0), _TINY)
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
