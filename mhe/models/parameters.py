"""Parameters to estimate."""

from dataclasses import dataclass

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Bounds


@dataclass(frozen=True)
class Parameter:
    """An unknown of a model's `parameters`, with the prior (value, std²). It becomes one more state.

    `drift` is the standard deviation of its change in a sample. `bounds` is (lower, upper).
    """

    value: float
    std: float
    drift: float = 0.0
    bounds: Bounds = None

    def __post_init__(self) -> None:
        checks.vector(self.value, 1, "a Parameter's value")
        checks.positive(self.std, "a Parameter's std", or_zero=True)
        checks.positive(self.drift, "a Parameter's drift", or_zero=True)
        checks.bounds(self.bounds, 1, "a Parameter's bounds")
