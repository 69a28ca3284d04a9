"""Our own solver: compiled, and linear in the window's length."""

from collections.abc import Iterator

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.errors import InfeasibleError
from arrival_mhe.qp.problem import Solution, StagedQP
from arrival_mhe.qp.riccati import springs
from arrival_mhe.qp.riccati.active_set import NO_GUESS, QUICK_ROUNDS, ActiveSet
from arrival_mhe.qp.riccati.certificate import proves_infeasible
from arrival_mhe.qp.riccati.dual.constant import ConstantWindows
from arrival_mhe.qp.riccati.dual.search import proposed_forces, suits_dual_method
from arrival_mhe.qp.riccati.held import HeldRows, scaling_of
from arrival_mhe.qp.riccati.interior_point import iterates
from arrival_mhe.qp.verdict import NO_TRAJECTORY, Candidates

_PIVOTS_PER_SPRING = 3  # of `max_pivots`, for each stiffness that is tried

# Distances from the end of the central path, in standard deviations.
_FAR = 1.0
_NEAR = 1e-2  # from here on the active set may be right
_FIRST_POLISH = 3e-3
_GAIN_BETWEEN_POLISHES = 30.0  # polishing is dear, so the next waits until the distance is this much less
_ROUNDS_WHEN_NEAR = 4  # enough to mend a few rows


class RiccatiSolver:
    """Active-set methods that start from the previous sample's, with an interior point behind them.

    Choose it unless you need constraints that are not linear. `max_pivots` scales the effort that is
    spent on active sets before the interior point takes over; 0 goes straight to it.
    """

    def __init__(self, max_pivots: int = 40) -> None:
        self.max_pivots = max_pivots
        self._active_set = ActiveSet()
        self._constant = ConstantWindows()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (self.max_pivots,)

    def solve(self, qp: StagedQP, guess: Solution | None = None, shift: int = 0) -> Solution:
        sides = NO_GUESS if guess is None else guess.multipliers
        rounds = QUICK_ROUNDS if self.max_pivots > QUICK_ROUNDS else self.max_pivots
        solution = self._quickly(qp, sides, shift, rounds) if rounds else None
        if solution is not None:
            return solution
        solution = springs.stiffen(self._active_set, qp, sides, shift, self.max_pivots // _PIVOTS_PER_SPRING)
        if solution is not None:
            return solution
        if self._is_refuted(qp):
            raise InfeasibleError(NO_TRAJECTORY)
        return self._interior_point(qp)

    def constant_buffer(self, qp: StagedQP) -> Array | None:
        """If `solve` begins sliding windows like this one with the kernel `solve_constant`, its buffer."""
        return self._constant.buffer_for(qp) if self.max_pivots else None

    def polish(self, qp: StagedQP, near: Solution) -> Iterator[Solution]:
        """Ever better solutions from a rough one, which any solver may have found."""
        return springs.polish(self._active_set, qp, near)

    def _quickly(self, qp: StagedQP, sides: Array, shift: int, rounds: int) -> Solution | None:
        """The dual method comes first if it can keep its factorisation, and in a large window when pivoting fails."""
        solution = self._constant.solve(qp, sides, shift) if shift else None
        if solution is not None:
            return solution
        solution = self._active_set.solve(qp, sides, shift, rounds)
        if solution is not None or not suits_dual_method(len(qp.y), qp.E):
            return solution
        forces = proposed_forces(qp, sides, shift)
        solution = None if forces is None else self._active_set.solve(qp, forces, 0, rounds)
        return None if solution is None else solution._replace(iterations=rounds + solution.iterations)

    def _is_refuted(self, qp: StagedQP) -> bool:
        """Whether stiff springs prove the window infeasible, which the interior point is slow to find out."""
        held = HeldRows(qp)
        free = held.solve()
        with np.errstate(all="ignore"):
            _, row_scale = held.scales()
            stretched = springs.stiffest(self._active_set, qp, row_scale, self.max_pivots)
            return stretched is not None and proves_infeasible(qp, free, stretched)

    @np.errstate(all="ignore")  # on an infeasible window the multipliers grow without limit
    def _interior_point(self, qp: StagedQP) -> Solution:
        """Follow the central path until it reveals the active set, which pivoting then makes exact."""
        candidates = Candidates(qp, scaling_of(qp).qp, "riccati")
        next_polish = _FIRST_POLISH
        for point, sides, distance in iterates(qp):
            if distance < _NEAR:
                exact = self._active_set.solve(qp, sides, 0, _ROUNDS_WHEN_NEAR)
                if exact is not None:
                    return exact._replace(iterations=self.max_pivots + point.iterations + exact.iterations)
            if distance < next_polish:
                next_polish = distance / _GAIN_BETWEEN_POLISHES
                near = point._replace(multipliers=point.multipliers * np.abs(sides))
                if any(map(candidates.offer, self.polish(qp, near))) or candidates.offer(point):
                    break
            if candidates.has_optimum and distance > _FAR:  # the second start has nothing to add
                break
        return candidates.best()
