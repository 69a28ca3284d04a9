"""Robust losses on the measurements' residuals, which count in standard deviations."""

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from typing import Any

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array

REJECTED = 0.2  # a reading with a smaller weight counts as a gross error


class Loss(ABC):
    """ρ(e) for e = |residual|/σ. Each constant is one number, or one for each channel."""

    @abstractmethod
    def cost(self, e: Array) -> Array:
        """ρ(e), which starts as e²/2."""

    @abstractmethod
    def weight(self, e: Array) -> Array:
        """ρ'(e)/e"""

    @abstractmethod
    def curvature(self, e: Array) -> Array:
        """ρ''(e), or 0 where that is negative."""

    def convex_start(self) -> "Loss":
        """The loss from whose solution a solve starts."""
        return self

    def _check(self, *names: str) -> None:
        for name in names:
            value = checks.numbers_in(getattr(self, name), name)
            if value.ndim > 1 or not (value > 0.0).all():
                raise ValueError(
                    f"{name} must be positive, as one number or one for each channel; got {value}"
                )
            object.__setattr__(
                self, name, np.minimum(value, 1e100).tolist()
            )  # inf leaves a channel quadratic


@dataclass(frozen=True)
class Huber(Loss):
    """Quadratic up to c, and linear beyond. Convex: an outlier keeps a bounded pull."""

    c: Any = 1.345

    def __post_init__(self) -> None:
        self._check("c")

    def cost(self, e: Array) -> Array:
        inner = np.minimum(e, self.c)
        return inner * (e - inner / 2)  # type: ignore[no-any-return]

    def weight(self, e: Array) -> Array:
        return self.c / np.maximum(e, self.c)  # type: ignore[no-any-return]

    def curvature(self, e: Array) -> Array:
        return 1.0 * (e <= self.c)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Fair(Loss):
    """c²(e/c - ln(1 + e/c)). Convex and smooth."""

    c: Any = 1.3998

    def __post_init__(self) -> None:
        self._check("c")

    def cost(self, e: Array) -> Array:
        r = e / self.c
        return np.square(self.c) * np.where(r < 1e-4, r * r * (1 / 2 - r / 3 + r * r / 4), r - np.log1p(r))  # type: ignore[no-any-return]

    def weight(self, e: Array) -> Array:
        return 1.0 / (1.0 + e / self.c)  # type: ignore[no-any-return]

    def curvature(self, e: Array) -> Array:
        return self.weight(e) ** 2


@dataclass(frozen=True)
class Hampel(Loss):
    """Quadratic up to a, linear up to b, and flat from c on, so that a gross error has no pull at all.

    It is not convex, so each solve starts from Huber's solution. When a channel has been rejected `patience`
    times in a row, the estimator tries whether it is the state that has jumped. None turns that off.
    """

    a: Any = 1.35
    b: Any = 2.7
    c: Any = 5.4
    patience: int | None = 5

    def __post_init__(self) -> None:
        self._check("a", "b", "c")
        if len({np.size(constant) for constant in (self.a, self.b, self.c)} - {1}) > 1:
            raise ValueError("a, b and c must each be one number, or one for each channel")
        if not (np.less_equal(self.a, self.b) & (np.less(self.b, self.c) | np.equal(self.b, 1e100))).all():
            raise ValueError(f"Hampel needs a ≤ b < c; got {self.a}, {self.b} and {self.c}")
        if self.patience is not None:
            checks.whole(self.patience, "patience", 1)

    def convex_start(self) -> Loss:
        return Huber(self.a)

    def _left(self, e: Array) -> Array:
        """The share of the pull that remains."""
        return np.clip((self.c - e) / np.maximum(np.subtract(self.c, self.b), 1e-100), 0.0, 1.0)  # type: ignore[no-any-return]

    def cost(self, e: Array) -> Array:
        inner, fading = np.minimum(e, self.a), np.multiply(self.a, np.subtract(self.c, self.b)) / 2
        return inner * (np.minimum(e, self.b) - inner / 2) + fading * (1.0 - self._left(e) ** 2)  # type: ignore[no-any-return]

    def weight(self, e: Array) -> Array:
        return self.a / np.maximum(e, self.a) * self._left(e)  # type: ignore[no-any-return]

    def curvature(self, e: Array) -> Array:
        return 1.0 * (e <= self.a)  # type: ignore[no-any-return]


LOSSES: dict[str, Any] = {"huber": Huber, "fair": Fair, "hampel": Hampel}


def make_loss(loss: Any, channels: int) -> Loss:
    """From an object, a name, or a dict of a name and constants."""
    if isinstance(loss, str | dict):
        constants = dict(loss) if isinstance(loss, dict) else {"name": loss}
        kind = LOSSES[checks.one_of(str(constants.pop("name", "")).lower(), LOSSES, "loss")]
        loss = kind(
            **{checks.one_of(key, kind.__dataclass_fields__, "constant"): v for key, v in constants.items()}
        )
    if not isinstance(loss, Huber | Fair | Hampel):
        raise TypeError(f"loss must be Huber(), Fair() or Hampel(); got {loss!r}")
    if any(np.size(constant) not in (1, channels) for constant in astuple(loss)):
        raise ValueError(
            f"each constant of {loss} must be one number, or one for each of the {channels} channels"
        )
    return loss
