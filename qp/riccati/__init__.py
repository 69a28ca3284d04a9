"""Our own solver: compiled, and linear in the window's length."""

from collections.abc import Iterator

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.errors import InfeasibleError
from arrival_mhe.qp.optimality import NO_TRAJECTORY, Candidates
from arrival_mhe.qp.problem import Solution, StagedQP
from arrival_mhe.qp.riccati.active_set import pivot
from arrival_mhe.qp.riccati.certificate import proves_infeasible
from arrival_mhe.qp.riccati.held import HeldRows
from arrival_mhe.qp.riccati.interior_point import iterates
from arrival_mhe.qp.riccati.workspace import buffer_size, new_buffer

_NO_GUESS = np.zeros((0, 0))
_QUICK = 12  # rounds within which a warm start nearly always ends
_GIVES = (1.0, 1e-2, 1e-4, 1e-7, 1e-10, 1e-12, 1e-14)  # a spring's variance over that of its row


class RiccatiSolver:
    """An active-set method started from the previous sample's, with an interior point behind it.

    Choose it unless you need constraints that are not linear. `max_pivots` scales the effort that is
    spent on active sets before the interior point takes over; 0 goes straight to it.
    """

    def __init__(self, max_pivots: int = 40) -> None:
        self.max_pivots = max_pivots
        self._buffer = np.empty(0)
        self._shape: tuple[object, ...] = ()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (self.max_pivots,)

    def solve(self, qp: StagedQP, guess: Solution | None = None, shift: int = 0) -> Solution:
        sides = _NO_GUESS if guess is None else guess.multipliers
        solution = self._pivot(qp, sides, shift, min(self.max_pivots, _QUICK)) or self._stiffen(
            qp, sides, shift
        )
        if solution is not None:
            return solution
        if self._is_refuted(qp):
            raise InfeasibleError(NO_TRAJECTORY)
        return self._interior_point(qp)

    def _is_refuted(self, qp: StagedQP) -> bool:
        """Whether stiff springs prove the window infeasible, which the interior point is slow to find out."""
        held = HeldRows(qp)
        free = held.solve()
        with np.errstate(all="ignore"):
            _, scale = held.scales()
            sides = _NO_GUESS
            stiffest = None
            for give in _GIVES:
                springs = qp._replace(softness=qp.softness + give * scale**2)
                stretched = self._pivot(springs, sides, 0, self.max_pivots)
                if stretched is not None:
                    stiffest = stretched
                    sides = stretched.multipliers
            return stiffest is not None and proves_infeasible(qp, free, stiffest)

    def _stiffen(self, qp: StagedQP, sides: Array, shift: int) -> Solution | None:
        """Pivot on ever stiffer springs. Hard rows that nearly contradict each other send the rounds astray."""
        w, v = (np.abs(root[0]).sum(axis=0) for root in (qp.Q_root, qp.R_root))
        variables = np.concatenate([np.abs(qp.G[0]).dot(w) + np.abs(qp.root).sum(axis=0), w, v])
        spring, sweeps = (qp.E[0] ** 2).dot(variables**2), _QUICK
        give, solved, stride = 1e-2, 1.0, 0.1
        for _ in range(self.max_pivots // 3):
            solution = self._pivot(qp._replace(softness=qp.softness + give * spring), sides, shift, _QUICK)
            if solution is None:
                sweeps += _QUICK
                give, stride = (solved * (give or 1e-3 * solved)) ** 0.5, 0.3
            elif not give:
                return solution._replace(iterations=sweeps + solution.iterations)
            else:
                sides, shift, sweeps = solution.multipliers, 0, sweeps + solution.iterations
                stride *= 0.1 if solution.iterations < 5 else 1.0
                solved, give = give, give * stride if give * stride > 1e-6 else 0.0
        return None

    def polish(self, qp: StagedQP, near: Solution) -> Iterator[Solution]:
        """Ever better solutions from a rough one, by the method of multipliers.

        Its rows are stiff springs and never contradict each other, so it finishes degenerate
        problems, on which interior points and first-order methods crawl.
        """
        held = HeldRows(qp)
        held.solve()
        (_, scale), (lower, upper) = held.scales(), qp.bounds()
        for give in 1e-2, 1e-4, 1e-6, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12, 1e-13:
            spring = give * scale**2
            stretch = spring * near.multipliers
            soft = qp._replace(lower=lower - stretch, upper=upper - stretch, softness=qp.softness + spring)
            better = self._pivot(soft, near.multipliers, 0, 40)
            if better is not None:
                near = better._replace(iterations=near.iterations + better.iterations)
                yield self._pivot(qp, near.multipliers, 0, 2) or near

    def _pivot(self, qp: StagedQP, sides: Array, shift: int, limit: int) -> Solution | None:
        shape = (qp.y.shape, qp.G.shape, qp.E.shape)
        if shape != self._shape:
            self._resize(qp)
            self._shape = shape
        z_shape, duals_shape, multipliers_shape = self._outputs
        z, duals, multipliers = np.empty(z_shape), np.empty(duals_shape), np.empty(multipliers_shape)
        sweeps = pivot(qp[:], sides, shift, limit, self._buffer, z, duals, multipliers)
        return tuple.__new__(Solution, (z, duals, multipliers, "optimal", sweeps)) if sweeps else None

    def _resize(self, qp: StagedQP) -> None:
        T, nx, nw, ny, nc = qp.sizes
        self._outputs = (T, nx + nw + ny), (T, nx + ny), (T, nc)
        needed = buffer_size(qp)
        if needed > len(self._buffer):
            self._buffer = new_buffer(max(needed, 2 * len(self._buffer)))

    def _interior_point(self, qp: StagedQP) -> Solution:
        """Follow the central path until it reveals the active set, which pivoting then makes exact."""
        candidates, next_polish = Candidates(qp, "riccati"), 3e-3
        with np.errstate(all="ignore"):  # on an infeasible window the multipliers grow without limit
            for point, sides, distance in iterates(qp):
                exact = self._pivot(qp, sides, 0, 4) if distance < 1e-2 else None
                if exact is not None:
                    return exact._replace(iterations=self.max_pivots + point.iterations + exact.iterations)
                if distance < next_polish:
                    next_polish = distance / 30.0
                    near = point._replace(multipliers=point.multipliers * np.abs(sides))
                    if any(map(candidates.offer, self.polish(qp, near))) or candidates.offer(point):
                        break
                if candidates.has_optimum and distance > 1.0:  # the second start has nothing to add
                    break
        return candidates.best()
