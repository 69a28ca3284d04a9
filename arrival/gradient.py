"""The gradient-matching update, derived after Baumgärtner et al. (2020)."""

from dataclasses import dataclass

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, move
from arrival_mhe.filters.stages import StageArrays, Stages, measured, predicted, stage_at


@dataclass(frozen=True)
class Gradient:
    """The Riccati covariance, with the mean that gives the cost the true slope at the smoothed state.

    The departing bounds stay as the forces of their multipliers, so shifting the window alone does not
    move the solution.
    """

    def update(self, prior: Prior, window: Window) -> Prior:
        mean, root = _eliminate(
            prior.mean, prior.root, window.stage_arrays, window.E[0], window.multipliers[0]
        )
        return Prior.from_root(mean, root)


@kernel
def _eliminate(
    mean: Array, root: Array, arrays: StageArrays, E: Array, multipliers: Array
) -> tuple[Array, Array]:
    """With (μ, S) the measured belief about the stage, the forces move its mean to μ - S Eᵀλ."""
    departing = stage_at(Stages(*arrays), 0)
    z, U = measured(mean, root, departing)
    for r in range(len(E)):
        if multipliers[r] != 0.0:
            row, sigma = concentrate(U, E[r])
            move(z, U, row, -sigma * multipliers[r], 1.0)
    return predicted(z, U, departing)
