"""The sweep, for callers in Python."""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.admissible import is_admissible
from arrival_mhe.qp.problem import Solution, StagedQP, apply
from arrival_mhe.qp.riccati.spreads import fill_spreads
from arrival_mhe.qp.riccati.sweep import backward, forward
from arrival_mhe.qp.riccati.workspace import allocate


class HeldRows:
    """A window whose inequalities are replaced by Gaussian observations of the rows of E."""

    def __init__(self, qp: StagedQP) -> None:
        self._qp = qp
        self._work = allocate(qp)

    def solve(self, target: Array | float = 0.0, variance: Array | float = np.inf) -> Solution:
        """The optimum with each row observed at `target`. By default, the unconstrained optimum."""
        T, nx, nw, ny, nc = self._qp.sizes
        self._work.target[:], self._work.variance[:] = target, variance
        z, duals, multipliers = np.empty((T, nx + nw + ny)), np.empty((T, nx + ny)), np.empty((T, nc))
        forward(self._qp, self._work, 0)
        backward(self._qp, self._work, z, duals, multipliers)
        return Solution(z, duals, multipliers, "optimal", 1)

    def spreads(self) -> tuple[Array, Array]:
        """The standard deviations of z (T, n) and of E z (T, nc) after the last `solve`."""
        T, nx, nw, ny, nc = self._qp.sizes
        n, padded = nx + nw + ny, len(self._work.xi)
        variables, rows = np.zeros((T, n)), np.zeros((T, nc))
        fill_spreads(self._qp, self._work, np.zeros((n + nx, padded)), np.zeros((3, padded)), variables, rows)
        return variables, rows

    def belief(self, k: int) -> tuple[Array, Array]:
        """The mean and root of x[k] given the stages before it, after the last `solve`."""
        nx = len(self._qp.mean)
        return self._work.beliefs[k, nx, :nx].copy(), self._work.beliefs[k, :nx, :nx].copy()

    def scales(self) -> tuple[Array, Array]:
        """A positive unit for each variable (n,) and each row (nc,), after the last `solve`."""
        qp = self._qp
        x, _, _ = qp.split(self.spreads()[0][-1])
        w, v = (np.linalg.norm(root, axis=1).max(axis=0) for root in (qp.Q_root, qp.R_root))
        # A precise sensor pins the last state, but earlier ones still move with the noise.
        variables = np.concatenate([x + apply(np.abs(qp.G), w).max(axis=0), w, v])
        known = variables > 1e-100
        variables = np.where(known, variables, np.median(variables[known]))
        rows = np.linalg.norm(qp.E * variables, axis=2).max(axis=0)
        return variables, np.where(rows > 0.0, rows, 1.0)


def tail_of(qp: StagedQP, solution: Solution, length: int) -> StagedQP | None:
    """The last stages, with a prior that stands for the others as long as their active set stays.

    None if holding that set breaks the equations, as rows that repeat each other may.
    """
    held, (lower, upper), forces = HeldRows(qp), qp.bounds(), solution.multipliers
    active = (forces != 0.0) | (lower == upper)
    swept = held.solve(
        np.where(active, np.where(forces > 0.0, upper, lower), 0.0), np.where(active, qp.softness, np.inf)
    )
    if not is_admissible(qp._replace(softness=np.ones_like(qp.softness)), swept.z):
        return None
    stages = [part[-length:].copy() for part in qp[2:12]]
    return StagedQP._make([*held.belief(len(qp.y) - length), *stages, qp.softness])
