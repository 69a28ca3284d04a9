"""The sweep, for callers in Python."""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.admissible import is_admissible
from arrival_mhe.qp.problem import Solution, StagedQP, apply
from arrival_mhe.qp.riccati.backward import backward
from arrival_mhe.qp.riccati.forward import forward
from arrival_mhe.qp.riccati.spreads import posterior_spreads
from arrival_mhe.qp.riccati.workspace import IGNORED, allocate
from arrival_mhe.qp.scaling import Scaling

_NO_SPREAD = 1e-100  # a variable with less is known exactly, and borrows the others' unit


class HeldRows:
    """A window whose inequalities are replaced by Gaussian observations of the rows of E."""

    def __init__(self, qp: StagedQP) -> None:
        self._qp = qp
        self._work = allocate(qp)
        self._shapes = qp.sizes.solution_shapes

    def solve(self, target: Array | float = 0.0, variance: Array | float = IGNORED) -> Solution:
        """The optimum with each row observed at `target`. By default, the unconstrained optimum."""
        self._work.target[:] = target
        self._work.variance[:] = variance
        z = np.empty(self._shapes.z)
        duals = np.empty(self._shapes.duals)
        multipliers = np.empty(self._shapes.multipliers)
        forward(self._qp, self._work, 0)
        backward(self._qp, self._work, z, duals, multipliers)
        return Solution(z, duals, multipliers, "optimal", 1)

    def free_roots(self) -> Array:
        """The roots (T, nx, nx) of each x[k] given the readings before it, with no row held."""
        self._work.variance[:] = IGNORED
        forward(self._qp, self._work, 0)
        return self._work.roots[:, :, : len(self._qp.mean)]

    def spreads(self) -> tuple[Array, Array]:
        """The standard deviations of z (T, n) and of E z (T, nc) after the last `solve`."""
        return posterior_spreads(self._qp, self._work)

    def covariances(self) -> Array:
        """Of the states (T, nx, nx), after the last `solve`."""
        T, nx = len(self._qp.y), len(self._qp.mean)
        covariances = np.zeros((T, nx, nx))
        posterior_spreads(self._qp, self._work, covariances)
        return covariances

    def belief(self, k: int) -> tuple[Array, Array]:
        """The mean and root of x[k] given the stages before it, after the last `solve`."""
        nx = len(self._qp.mean)
        return self._work.means[k, :nx].copy(), self._work.roots[k, :, :nx].copy()

    def scales(self) -> tuple[Array, Array]:
        """A positive unit for each variable (n,) and each row (nc,), after the last `solve`."""
        qp = self._qp
        spreads, _ = self.spreads()
        x, _, _ = qp.split(spreads[-1])
        w, v = qp.noise_spreads()
        # A precise sensor pins the last state, but earlier ones still move with the noise.
        variables = np.concatenate([x + apply(np.abs(qp.G), w).max(axis=0), w, v])
        known = variables > _NO_SPREAD
        variables = np.where(known, variables, np.median(variables[known]))
        rows = np.linalg.norm(qp.E * variables, axis=2).max(axis=0)
        return variables, np.where(rows > 0.0, rows, 1.0)


def scaling_of(qp: StagedQP) -> Scaling:
    """The window in standard deviations from its unconstrained optimum."""
    held = HeldRows(qp)
    free = held.solve()
    scale, row_scale = held.scales()
    return Scaling(qp, free.z, scale, row_scale)


def tail_of(qp: StagedQP, solution: Solution, length: int) -> StagedQP | None:
    """The last stages, with a prior that stands for the others as long as their active set stays.

    None if holding that set breaks the equations, as rows that repeat each other may.
    """
    lower, upper = qp.bounds()
    forces = solution.multipliers
    active = (forces != 0.0) | (lower == upper)
    bound = np.where(forces > 0.0, upper, lower)
    held = HeldRows(qp)
    swept = held.solve(target=np.where(active, bound, 0.0), variance=np.where(active, qp.softness, IGNORED))
    without_hard_rows = qp._replace(softness=np.ones_like(qp.softness))
    if not is_admissible(without_hard_rows, swept.z):
        return None

    def tail(per_stage: Array) -> Array:
        return per_stage[-length:].copy()

    mean, root = held.belief(len(qp.y) - length)
    return StagedQP(
        mean=mean,
        root=root,
        A=tail(qp.A),
        G=tail(qp.G),
        Q_root=tail(qp.Q_root),
        b=tail(qp.b),
        C=tail(qp.C),
        R_root=tail(qp.R_root),
        y=tail(qp.y),
        E=tail(qp.E),
        lower=tail(qp.lower),
        upper=tail(qp.upper),
        softness=qp.softness,
    )
