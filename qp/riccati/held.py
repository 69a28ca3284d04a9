"""The sweep, for callers in Python."""

import numpy as np

from arrival_mhe.qp.problem import Array, Solution, StagedQP, apply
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
        self._last_root = self._work.U.copy()
        backward(self._qp, self._work, z, duals, multipliers)
        return Solution(z, duals, multipliers, "optimal", 1)

    def spreads(self) -> Array:
        """A positive scale for each variable of a stage: its standard deviation after the last `solve`."""
        qp = self._qp
        x, _, _ = qp.split(np.linalg.norm(self._last_root, axis=0))
        w, v = (np.linalg.norm(root, axis=1).max(axis=0) for root in (qp.Q_root, qp.R_root))
        # A precise sensor pins the last state, but earlier ones still move with the noise.
        noise = apply(np.abs(qp.G), w).max(axis=0)
        spreads = np.concatenate([x + noise, w, v])
        known = spreads > 1e-100
        return np.where(known, spreads, np.median(spreads[known]))

    def row_spreads(self) -> Array:
        """The same for each row of E."""
        spreads = np.linalg.norm(self._qp.E * self.spreads(), axis=2).max(axis=0)
        return np.where(spreads > 0.0, spreads, 1.0)
