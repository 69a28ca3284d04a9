"""The gradient-matching update, derived after Baumgärtner et al. (2020)."""

from dataclasses import dataclass

from arrival_mhe.arrival.compiled import NO_MEMORY, NO_TUNING, named, same_as
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window, WindowArrays
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, move
from arrival_mhe.filters.stages import measured, predicted, stage_at


@kernel
def _eliminate(
    tuning: Array, memory: tuple[()], mean: Array, root: Array, arrays: WindowArrays
) -> tuple[Array, Array]:
    """With (μ, S) the measured belief about the stage, the forces move its mean to μ - S Eᵀλ."""
    window = named(arrays)
    E, multipliers = window.inequalities.E[0], window.multipliers[0]
    departing = stage_at(window.stages, 0)
    z, U = measured(mean, root, departing)
    for r in range(len(E)):
        if multipliers[r] != 0.0:
            row, sigma = concentrate(U, E[r])
            move(z, U, row, -sigma * multipliers[r], 1.0)
    return predicted(z, U, departing)


@dataclass(frozen=True)
class Gradient:
    """The Riccati covariance, with the mean that gives the cost the true slope at the smoothed state.

    The departing bounds stay as the forces of their multipliers, so shifting the window alone does not
    move the solution.
    """

    @same_as(_eliminate)
    def update(self, prior: Prior, window: Window) -> Prior:
        return Prior.from_root(*_eliminate(NO_TUNING, NO_MEMORY, prior.mean, prior.root, window.arrays))
