"""The active-set update, after Chu, Keshavarz, Gorinevsky and Boyd (2012)."""

import math
from dataclasses import dataclass

from arrival_mhe.arrival.compiled import NO_MEMORY, NO_TUNING, named, same_as
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window, WindowArrays, applies
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, move
from arrival_mhe.filters.stages import measured, predicted, stage_at
from arrival_mhe.qp.problem import dot

# Shares of a row's `_term_size`, or of a variable's earlier spread.
_TOUCHING = 1e-9  # a slack below this is none
_DEPENDENT = 1e-11  # a row with less spread left follows from the rows before it
_ROUNDING = 1e-14


@kernel
def _eliminate(
    tuning: Array, memory: tuple[()], mean: Array, root: Array, arrays: WindowArrays
) -> tuple[Array, Array]:
    """Observe each active row, exactly, at its value in the departing stage's solution."""
    window = named(arrays)
    stages, inequalities = window.stages, window.inequalities
    solved, multipliers = window.z[0], window.multipliers[0]
    departing = stage_at(stages, 0)
    z, U = measured(mean, root, departing)
    before = U.copy()
    nx, nw = departing.G.shape
    for r, h in enumerate(inequalities.E[0]):
        is_undecided = len(stages.y) == 1 and h[nx : nx + nw].any()  # one stage has not solved for w
        if is_undecided or not applies(h, departing.y):
            continue
        value = dot(h, solved)
        size = _term_size(h, before)
        slack = min(value - inequalities.lower[0, r], inequalities.upper[0, r] - value)
        # An interior-point solver leaves some slack, so a row also counts if its force outweighs that.
        if slack <= _TOUCHING * min(size, 1.0) or abs(multipliers[r]) * size * size > slack:
            row, sigma = concentrate(U, h)
            if abs(sigma) > _DEPENDENT * size:
                move(z, U, row, (value - dot(h, z)) / sigma, 0.0)
    _clear_rounding(U, before)
    return predicted(z, U, departing)


@dataclass(frozen=True)
class ActiveSet:
    """Eliminates the departing stage with its active inequalities as equalities, and the others dropped.

    It equals the full-information estimator as long as later data would not change that active set.
    A wrong guess is never undone, and the covariance may become singular.
    """

    @same_as(_eliminate)
    def update(self, prior: Prior, window: Window) -> Prior:
        return Prior.from_root(*_eliminate(NO_TUNING, NO_MEMORY, prior.mean, prior.root, window.arrays))


@kernel
def _term_size(h: Array, U: Array) -> float:
    """Σ |h[i]| σ[i]: what the spread of hᵀz would be if nothing cancelled."""
    size = 0.0
    for i in range(len(h)):
        if h[i] != 0.0:
            variance = 0.0
            for j in range(len(U)):
                variance += U[j, i] * U[j, i]
            size += abs(h[i]) * math.sqrt(variance)
    return size


@kernel
def _clear_rounding(U: Array, before: Array) -> None:
    """What rounding leaves of a variable that has become known would later pass for real uncertainty."""
    for i in range(U.shape[1]):
        left = was = 0.0
        for j in range(len(U)):
            left += abs(U[j, i])
            was += abs(before[j, i])
        if left <= _ROUNDING * was:
            U[:, i] = 0.0
