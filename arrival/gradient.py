"""The gradient-matching update, derived after Baumgärtner et al. (2020)."""

from dataclasses import dataclass

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, move
from arrival_mhe.filters.kalman import advance, joint, measure


@dataclass(frozen=True)
class Gradient:
    """The Riccati covariance, with the mean that gives the cost the true slope at the smoothed state.

    The departing bounds stay as the forces of their multipliers, so shifting the window alone does not
    move the solution.
    """

    def update(self, prior: Prior, window: Window) -> Prior:
        return Prior.from_root(*_eliminate(prior.mean, prior.root, *window[:8], window.multipliers))


@kernel
def _eliminate(
    mean: Array, root: Array, A: Array, G: Array, Q_root: Array, b: Array, C: Array, R_root: Array, y: Array,
    E: Array, multipliers: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """With (μ, S) the measured belief about the stage, the forces move its mean to μ - S Eᵀλ."""
    z, U = joint(mean, root, Q_root[0], R_root[0])
    measure(z, U, C[0], y[0])
    for r in range(E.shape[1]):
        if multipliers[0, r] != 0.0:
            row, sigma = concentrate(U, E[0, r])
            move(z, U, row, -sigma * multipliers[0, r], 1.0)
    return advance(z, U, A[0], G[0], b[0])
