"""The method behind the fast path: Mehrotra's predictor-corrector on the same sweep.

With slacks s and multipliers λ for each finite bound, a Newton step observes each row at a target with
variance 1/Σ(λ/s). It needs no starting guess and no independence among the active rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import Solution, StagedQP, apply
from arrival_mhe.qp.riccati.held import HeldRows
from arrival_mhe.qp.riccati.workspace import FREE, IGNORED, LOWER, UPPER

_SIGN = np.array([LOWER, UPPER])[:, None, None]

_BOLDNESSES = (1e2, 1e6)  # the first products s λ, over the square of the worst violation
_MAX_ITERATIONS = 70
_ARRIVED = 1e-10  # a distance that rounding does not let shrink
_DIVERGED = 1e12  # times the first distance

# A step's length is a share of the Newton step.
_TO_BOUNDARY = 0.995  # of the length at which an s or a λ would reach zero
_POOR_LENGTH = 0.1  # below this, the corrector is given up for a damped step
_STALLED_LENGTH = 1e-3
_BACKTRACK = 0.7
_DAMPED_GAP = 0.4  # the share of the gap that a damped step aims at
_LEAST_DECREASE = 0.1  # the share of the gap that a whole step must remove
_NEARLY_FEASIBLE = 1e-3  # infeasibility over √gap, above which the gap may still grow

# These keep divisors positive.
_LEAST_STIFFNESS = 1e-100
_LEAST_SHRINKING = 1e-12


class Iterate(NamedTuple):
    point: Solution  # where the Newton step leads
    sides: Array  # (T, nc) on which each row seems active
    distance: float  # still to go, in standard deviations


class _Direction(NamedTuple):
    point: Solution
    slack: Array  # the change in s
    dual: Array  # the change in λ


def iterates(qp: StagedQP) -> Iterator[Iterate]:
    """The points along the central path.

    Convergence is assured from a start whose multipliers exceed the optimal ones, so a run that has not
    satisfied the caller is followed by one from further out.
    """
    if np.isfinite(qp.bounds()).any():
        for boldness in _BOLDNESSES:
            yield from _Path(qp, boldness).follow()


class _Path:
    """Rows are measured in their own standard deviations. Arrays are (2, T, nc): lower bounds, then upper."""

    def __init__(self, qp: StagedQP, boldness: float) -> None:
        self._held = HeldRows(qp)
        free = self._held.solve()
        _, self._unit = self._held.scales()
        bounds = np.stack(qp.bounds())
        self._finite = np.isfinite(bounds)
        self._bounds = np.where(self._finite, bounds, 0.0) / self._unit
        self._softness = qp.softness / self._unit**2
        free_slack = _SIGN * (self._bounds - apply(qp.E, free.z) / self._unit)
        self._start = max(1.0, -free_slack[self._finite].min())
        self._infeasibility = self._start
        self._slack = np.where(self._finite, np.maximum(free_slack, self._start), 1.0)
        self._dual = self._finite * boldness * self._start**2 / self._slack

    def follow(self) -> Iterator[Iterate]:
        for iteration in range(1, _MAX_ITERATIONS + 1):
            gap = (self._slack * self._dual)[self._finite].mean()
            direction, length = self._corrected_step(gap)
            if length < _POOR_LENGTH or not self._is_safe(direction, length, gap):
                direction, length = self._damped_step(gap)
            self._slack = self._slack + length * direction.slack
            self._dual = self._dual + length * direction.dual
            self._infeasibility *= 1.0 - length
            distance = max(float(np.sqrt(gap)), self._infeasibility)
            if not np.isfinite(direction.point.z).all() or not distance < _DIVERGED * self._start:
                return
            sweeps = 2 * iteration  # a predictor and a corrector
            yield Iterate(direction.point._replace(iterations=sweeps), self._sides(), distance)
            if distance < _ARRIVED or length < _STALLED_LENGTH:
                return

    def _corrected_step(self, gap: float) -> tuple[_Direction, float]:
        """Mehrotra's: how far a step towards no gap would get says which gap to aim at."""
        predictor = self._newton(np.zeros_like(self._slack))
        length = self._length(predictor, to_boundary=1.0)
        aim = gap * (self._gap_after(predictor, length) / gap) ** 3
        # After a short predictor step the second-order term is not to be trusted in full.
        corrector = self._newton(aim - length * predictor.slack * predictor.dual)
        return corrector, self._length(corrector, _TO_BOUNDARY)

    def _damped_step(self, gap: float) -> tuple[_Direction, float]:
        """Mehrotra's heuristic can stall or cycle. A damped step along the central path cannot."""
        direction = self._newton(np.full_like(self._slack, _DAMPED_GAP * gap))
        length = self._length(direction, _TO_BOUNDARY)
        while length > _STALLED_LENGTH and not self._is_safe(direction, length, gap):
            length *= _BACKTRACK
        return direction, length

    def _newton(self, centre: Array) -> _Direction:
        """The step towards s λ = centre. Linearised, a bound is a spring: λ = pull - stiffness·s."""
        stiffness = self._dual / self._slack
        pull = self._finite * centre / self._slack + self._dual
        total = np.maximum(stiffness.sum(axis=0), _LEAST_STIFFNESS)
        target = (stiffness * self._bounds - _SIGN * pull).sum(axis=0) / total
        variance = np.where(self._finite.any(axis=0), 1.0 / total + self._softness, IGNORED)
        point = self._held.solve(target * self._unit, variance * self._unit**2)
        force = point.multipliers * self._unit
        # The row's value is target + force/total. Taking it from z would lose a tiny slack to rounding.
        from_opposite_bound = stiffness[::-1] * (self._bounds - self._bounds[::-1])
        to_bound = (from_opposite_bound + (_SIGN * pull).sum(axis=0) - force) / total
        slack = np.where(self._finite, _SIGN * to_bound, 1.0)
        dual = self._finite * (pull - stiffness * slack)
        return _Direction(point, slack - self._slack, dual - self._dual)

    def _length(self, direction: _Direction, to_boundary: float) -> float:
        """1, or less if that is needed to keep every s and λ positive."""
        finite = self._finite
        slack_shrinking = (-direction.slack[finite] / self._slack[finite]).max()
        dual_shrinking = (-direction.dual[finite] / self._dual[finite]).max()
        longest = float(1.0 / max(slack_shrinking, dual_shrinking, _LEAST_SHRINKING))
        return min(1.0, to_boundary * longest)

    def _gap_after(self, direction: _Direction, length: float) -> float:
        """The mean of s λ after a step."""
        slack = self._slack + length * direction.slack
        dual = self._dual + length * direction.dual
        gap: float = (slack * dual)[self._finite].mean()
        return gap

    def _is_safe(self, direction: _Direction, length: float, gap: float) -> bool:
        """Whether the step lowers the gap, which it must once the point is feasible."""
        lowers = self._gap_after(direction, length) <= (1.0 - _LEAST_DECREASE * length) * gap
        return bool(lowers or self._infeasibility > _NEARLY_FEASIBLE * gap**0.5)

    def _sides(self) -> Array:
        """A bound seems active when its multiplier exceeds its slack."""
        at_lower, at_upper = self._dual / self._slack
        return np.where(np.maximum(at_lower, at_upper) > 1.0, np.sign(at_upper - at_lower), FREE)
