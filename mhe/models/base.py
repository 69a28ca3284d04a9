"""What all models share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from arrival_mhe.filters import checks
from arrival_mhe.filters.compiled import Array
from arrival_mhe.filters.maps import NoisyMap

if TYPE_CHECKING:
    from arrival_mhe.constraints import Rows
    from arrival_mhe.estimators.staging import Staging

MAX_SIZE = 2_000  # states, inputs, outputs or noises


class Model(ABC):
    """Sizes, signal names, and each sample's transition and sensor."""

    nx: int
    nu: int
    nw: int
    ny: int
    dt: float | None
    continuous: bool  # whether it can take a step of any length
    feeds_through: bool  # whether y[k] depends on u[k]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    algebraic_names: tuple[str, ...] = ()

    @abstractmethod
    def transition(self, k: int, u: Array, dt: float | None = None) -> NoisyMap:
        """From x[k] to x[k+1], over the interval `dt` if that is not the model's own."""

    @abstractmethod
    def sensor(self, k: int, u: Array) -> NoisyMap:
        """From x[k] to y[k]."""

    @abstractmethod
    def staging(self, rows: "Rows") -> "Staging":
        """How this kind of model fills the staged QP."""

    @abstractmethod
    def signature(self) -> list[Any]:
        """Arrays that tell this model from any other, for checkpoints."""

    def initial_belief(self, x0: Any, P0: Any) -> tuple[Array, Array]:
        """The mean and root for x[0]."""
        mean = checks.vector(0.0 if x0 is None else x0, self.nx, "x0", repeat=True)
        return mean, checks.covariance_root(P0, self.nx, "P0")

    def state_bounds(self, x_bounds: Any) -> tuple[Array, Array]:
        return checks.bounds(x_bounds, self.nx, "x_bounds")


def signal_names(names: Sequence[str] | None, count: int, letter: str, argument: str) -> tuple[str, ...]:
    checks.whole(count, f"the number of {argument.removesuffix('_names')}s", most=MAX_SIZE)
    if names is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    given = (names,) if isinstance(names, str) or not np.iterable(names) else tuple(names)
    if (
        not all(isinstance(name, str) and name for name in given)
        or not len(set(given)) == len(given) == count
    ):
        raise ValueError(f"{argument} must be {count} different names; got {names!r}")
    return given
