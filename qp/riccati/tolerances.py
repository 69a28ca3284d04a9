"""How far a row may miss its bound by rounding. Both active-set methods judge by these."""

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper
from arrival_mhe.qp.problem import StagedQP, absolute_dot, dot

# A row counts as violated beyond a tolerance, which is made of these shares.
_OF_SPREAD = 1e-10  # of its variables' spreads: far below what an estimate can resolve
OF_VALUE = 1e-14  # of their values: rounding
_WIDEST_SPREAD = 1.0  # a vague prior must not widen the tolerance
# A held row has been through the whole sweep, and may miss its target by more.
HELD_TOLERANCES = 10.0
HELD_OF_TERMS = 1e-11


@lean_helper
def set_tolerances(qp: StagedQP, tolerance: Array, scratch: Array) -> None:
    """Each variable gets a tolerance in its own unit, and a row gets what those add up to."""
    nx = len(qp.mean)
    of_variable = scratch[: qp.E.shape[2]]
    _set_noise_spreads(qp, of_variable)
    for i in range(len(of_variable)):
        spread = of_variable[i]
        value = of_variable[i]
        if i < nx:
            value += abs(qp.mean[i])
            for j in range(nx):
                spread += abs(qp.root[j, i])
        of_variable[i] = _OF_SPREAD * min(spread, _WIDEST_SPREAD) + OF_VALUE * value
    for row in range(len(tolerance)):
        tolerance[row] = absolute_dot(qp.E[0, row], of_variable)


@lean_helper
def _set_noise_spreads(qp: StagedQP, spread: Array) -> None:
    """Roughly how far the first stage's noises move each of x, w and v."""
    nx, nw = qp.G.shape[1:]
    ny = qp.y.shape[1]
    for i in range(len(spread)):
        spread[i] = 0.0
    for j in range(nw):
        for i in range(nx):
            spread[i] += abs(dot(qp.G[0, i], qp.Q_root[0, j]))
        for i in range(nw):
            spread[nx + i] += abs(qp.Q_root[0, j, i])
    for j in range(ny):
        for i in range(ny):
            spread[nx + nw + i] += abs(qp.R_root[0, j, i])
