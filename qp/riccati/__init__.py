"""Our own solver: compiled, and linear in the window's length."""

from collections.abc import Iterator

import numpy as np

from arrival_mhe.qp.optimality import Candidates
from arrival_mhe.qp.problem import Array, Solution, StagedQP
from arrival_mhe.qp.riccati.active_set import pivot
from arrival_mhe.qp.riccati.held import HeldRows
from arrival_mhe.qp.riccati.interior_point import iterates
from arrival_mhe.qp.riccati.workspace import buffer_size, new_buffer

_NO_GUESS = np.zeros((0, 0))


class RiccatiSolver:
    """An active-set method started from the previous sample's, with an interior point behind it.

    Choose it unless you need constraints that are not linear. `max_pivots` is the number of
    active-set rounds after which the interior point takes over.
    """

    def __init__(self, max_pivots: int = 40) -> None:
        self.max_pivots = max_pivots
        self._buffer = np.empty(0)
        self._shape: tuple[object, ...] = ()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return type(self), (self.max_pivots,)

    def solve(self, qp: StagedQP, guess: Solution | None = None, shift: int = 0) -> Solution:
        sides = _NO_GUESS if guess is None else guess.multipliers
        return self._pivot(qp, sides, shift, self.max_pivots) or self._interior_point(qp)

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
