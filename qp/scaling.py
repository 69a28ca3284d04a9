"""A change of variables that suits general-purpose solvers, whose tolerances have no idea of units."""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import Solution, StagedQP, apply


class Scaling:
    """The same problem in `qp`, with z measured in standard deviations from a trajectory `origin`.

    Only x is centred: w and v already have their cost centred on zero. Arrays that serve
    all stages still do, except the offsets and the bounds.
    """

    def __init__(self, qp: StagedQP, origin: Array, scale: Array, row_scale: Array) -> None:
        """`scale` (n,) and `row_scale` (nc,) are the units of the variables and of the rows of E."""
        self.centre = origin.copy()
        self.centre[:, len(qp.mean) :] = 0.0
        x, _, _ = qp.split(self.centre)
        x_unit, w_unit, v_unit = qp.split(scale)
        y_unit = v_unit + apply(np.abs(qp.C), x_unit).max(axis=0)
        self.scale = np.concatenate([x_unit, w_unit, y_unit])  # v shares the unit of its measurement equation
        self.row_scale = row_scale
        self._dual_scale = np.concatenate([x_unit, y_unit])
        lower, upper = qp.bounds()
        offset = apply(qp.E, self.centre)
        following = np.vstack([x[1:], x[-1:]])  # the last stage has no equation, so any value serves
        b = apply(qp.A, x) + qp.b - following
        self.qp = StagedQP(
            mean=(qp.mean - x[0]) / x_unit,
            root=qp.root / x_unit,
            A=qp.A * x_unit / x_unit[:, None],
            G=qp.G * w_unit / x_unit[:, None],
            Q_root=qp.Q_root / w_unit,
            b=b / x_unit,
            C=qp.C * x_unit / y_unit[:, None],
            R_root=qp.R_root / y_unit,
            y=(qp.y - apply(qp.C, x)) / y_unit,
            E=qp.E * self.scale / self.row_scale[:, None],
            lower=(lower - offset) / self.row_scale,
            upper=(upper - offset) / self.row_scale,
            softness=qp.softness / self.row_scale**2,
        )

    def restore(self, z: Array, duals: Array, multipliers: Array, iterations: int) -> Solution:
        """A solution of the scaled problem, in the original variables."""
        return Solution(
            np.ascontiguousarray(self.centre + z * self.scale),
            np.ascontiguousarray(duals / self._dual_scale),
            np.ascontiguousarray(multipliers / self.row_scale),
            "optimal",
            iterations,
        )

    def guess(self, solution: Solution, shift: int) -> tuple[Array, Array, Array]:
        """An earlier solution in the scaled variables, with zeros for the stages that it lacks."""
        kept = slice(shift, shift + len(self.centre))
        count = len(solution.z[kept])
        padding = ((0, len(self.centre) - count), (0, 0))
        return (
            np.pad((solution.z[kept] - self.centre[:count]) / self.scale, padding),
            np.pad(solution.duals[kept] * self._dual_scale, padding),
            np.pad(solution.multipliers[kept] * self.row_scale, padding),
        )
