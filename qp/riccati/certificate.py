"""A proof that a window is infeasible, from the forces in stiff springs that stand in for its rows."""

import numpy as np

from arrival_mhe.qp.problem import Solution, StagedQP, apply

# A trajectory that is this many times further from the data than the springs could pull counts as none.
_OUT_OF_REACH = 1e8
_ROUNDING = 1e-15  # of a row's terms


def proves_infeasible(qp: StagedQP, free: Solution, stretched: Solution) -> bool:
    """Farkas' lemma, with `free` the optimum without rows and `stretched` the optimum with springs.

    The springs' forces λ have moved the trajectory by d standard deviations, with d² = λᵀE (z_free - z),
    and leave the gap g = λᵀ(E z - bounds). By Cauchy-Schwarz, whatever obeys the rows is g/d further off.
    """
    force = stretched.multipliers
    lower, upper = qp.bounds()
    value = apply(qp.E, stretched.z)
    pushed = force != 0.0
    overshoot = value - np.where(force > 0.0, upper, lower)
    gap = (force * overshoot)[pushed & (qp.softness == 0.0)].sum()
    soft_gap = (qp.softness * force**2).sum()  # a soft row's slack is one more noise that has moved
    rounding = _ROUNDING * np.vdot(np.abs(force), apply(np.abs(qp.E), np.abs(stretched.z) + np.abs(free.z)))
    moved = abs(np.vdot(force, apply(qp.E, free.z) - value)) + soft_gap + rounding
    return bool(gap > _OUT_OF_REACH * (1.0 + moved))
