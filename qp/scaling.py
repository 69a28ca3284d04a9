"""A change of variables that suits general-purpose solvers, whose tolerances have no idea of units."""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import Solution, StagedQP, apply
from arrival_mhe.qp.riccati.held import HeldRows


class Scaling:
    """The same problem in `qp`, with z measured in standard deviations from the unconstrained optimum.

    Only x is centred: w and v already have their cost centred on zero. Arrays that serve
    all stages still do, except the offsets and the bounds.
    """

    def __init__(self, qp: StagedQP) -> None:
        held = HeldRows(qp)
        self.centre = held.solve().z
        self.centre[:, len(qp.mean) :] = 0.0
        self.scale, self.row_scale = held.scales()
        x, (sx, sw, sv) = qp.split(self.centre)[0], qp.split(self.scale)
        sy = sv + apply(np.abs(qp.C), sx).max(axis=0)
        self.scale[-len(sy) :] = sy  # v shares the unit of its measurement equation
        self._dual_scale = np.concatenate([sx, sy])
        lower, upper = qp.bounds()
        offset = apply(qp.E, self.centre)
        b = apply(qp.A, x) + qp.b - np.vstack([x[1:], x[-1:]])
        self.qp = StagedQP(
            mean=(qp.mean - x[0]) / sx,
            root=qp.root / sx,
            A=qp.A * sx / sx[:, None],
            G=qp.G * sw / sx[:, None],
            Q_root=qp.Q_root / sw,
            b=b / sx,
            C=qp.C * sx / sy[:, None],
            R_root=qp.R_root / sy,
            y=(qp.y - apply(qp.C, x)) / sy,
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
