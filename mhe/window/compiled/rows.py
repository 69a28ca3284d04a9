"""The rows of a `Run` for samples that the compiled loop has taken. They are what `Estimate` gives one by one."""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.calls import call
from arrival_mhe.base.compiled import inlined, kernel
from arrival_mhe.filters.kalman import stage
from arrival_mhe.filters.stages import measured, predicted, predicted_from, stage_at
from arrival_mhe.qp.problem import dot
from arrival_mhe.window.compiled.loop import Machine, copy_values, qp_from

# The share of a root's entry by which a Riccati recursion still flickers once it has converged.
_SETTLED = 4e-16


@kernel
def fill_predictions(machine: Machine, first_row: int, Y: Array) -> None:
    """y from the estimate one sample earlier, for the tape's rows from this one on."""
    usual, tape, C = machine.usual, machine.tape, machine.stages.C[0]
    x = np.empty(len(usual.A))
    for k in range(len(Y)):
        row = first_row + k
        for i in range(len(x)):
            x[i] = dot(usual.A[i], tape.filtered[row - 1]) + stage(machine.stages.b, row - 1)[i]
        for i in range(len(C)):
            Y[k, i] = dot(C[i], x) + usual.bias[i] + dot(usual.D[i], tape.u[row])


@kernel
def fill_covariances(machine: Machine, first_entry: int, roots: Array, P: Array) -> None:
    """For the trail's entries from this one on, whose priors have these roots.

    A window that has the same root and the same stages as the one before has the same covariance. One whose root
    follows from the last by a Kalman step is the same filter, which then takes one more step and not a whole window.
    """
    T = machine.trail.z.shape[1]
    no_sites = np.zeros((0, 0, 2))
    z, U = np.zeros(0), np.zeros((0, 0))
    has_equalities = _has_equalities(machine)
    computed = 0
    for k in range(len(P)):
        start = machine.first_start + first_entry + k
        if k and _is_same(roots[k], roots[computed]) and _repeats(machine, start, T):
            copy_values(P[k - 1], P[k])
            continue
        computed = k
        if k and not has_equalities and _follows(roots[k], roots[k - 1], machine, start - 1):
            last = start + T - 1
            mean, root = predicted(z, U, stage_at(machine.stages, last - 1))
            z, U = measured(mean, root, stage_at(machine.stages, last))
        else:
            qp = qp_from(machine, machine.mean, roots[k], start, T)
            z, U = call(machine.kernels.filtered, (qp, no_sites))
        for i in range(P.shape[1]):
            for j in range(P.shape[1]):
                P[k, i, j] = 0.0
                for source in range(len(U)):
                    P[k, i, j] += U[source, i] * U[source, j]


@kernel
def _has_equalities(machine: Machine) -> bool:
    """The window's filter observes those, and an updater's need not."""
    has_one = False
    for row in range(machine.lower.shape[1]):
        has_one |= machine.lower[0, row] == machine.upper[0, row]
    return has_one


@kernel
def _follows(root: Array, earlier: Array, machine: Machine, row: int) -> bool:
    """Whether the root is one Riccati step from the earlier one, through this row's stage."""
    _, expected = predicted_from(machine.mean, earlier, stage_at(machine.stages, row))
    return _is_same(root, expected)


@inlined
def _is_same(root: Array, other: Array) -> bool:
    is_same = True
    for i in range(len(root)):
        for j in range(len(root)):
            is_same &= abs(root[i, j] - other[i, j]) <= _SETTLED * abs(other[i, j])
    return is_same


@inlined
def _repeats(machine: Machine, start: int, T: int) -> bool:
    """Whether each stage of a window measures the same channels, over the same interval, as the stage before."""
    stages = machine.stages
    repeats = len(stages.A) == 1 or start >= machine.first_start + T  # earlier intervals may be any
    for row in range(start, start + T):
        for i in range(stages.y.shape[1]):
            repeats &= np.isnan(stages.y[row, i]) == np.isnan(stages.y[row - 1, i])
    return repeats
