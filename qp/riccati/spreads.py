"""Posterior standard deviations from the stored sweep: the smoother's covariance pass, by square roots.

Each row of a root of ξ's covariance is a deviation of ξ, and goes back through a stage as ξ itself does.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import by_reference, lean_helper, lean_kernel
from arrival_mhe.qp.problem import StagedQP, at, dot
from arrival_mhe.qp.riccati.backward import DEVIATION, stage_variables, undo_observations
from arrival_mhe.qp.riccati.lanes import clear, copy
from arrival_mhe.qp.riccati.reflections import NOTE, reflect, reflect_vector
from arrival_mhe.qp.riccati.workspace import Workspace


@by_reference
class _Pass(NamedTuple):
    root: Array  # (n, n*) of the covariance of this stage's ξ
    carried: Array  # (nx, n*) a triangular root for the state's part of the next stage's ξ
    z: Array  # (n,) one deviation of the variables
    v: Array  # (n*,) a reflection that is not kept
    notes: NDArray[np.void]  # (1,) and its note


_NOT_WANTED = np.zeros((0, 0, 0))


def posterior_spreads(qp: StagedQP, work: Workspace, covariances: Array = _NOT_WANTED) -> tuple[Array, Array]:
    """The standard deviations of z (T, n) and of E z (T, nc), after a forward sweep.

    The states' covariances are added to `covariances` (T, nx, nx).
    """
    sizes = qp.sizes
    padded = len(work.xi)
    memory = _Pass(
        root=np.zeros((sizes.n, padded)),
        carried=np.zeros((sizes.nx, padded)),
        z=np.zeros(sizes.n),
        v=np.zeros(padded),
        notes=np.zeros(1, NOTE),
    )
    variables = np.zeros((sizes.T, sizes.n))
    rows = np.zeros((sizes.T, sizes.nc))
    _add_spreads(qp, work, memory, variables, rows, covariances)
    return variables, rows


@lean_kernel
def _add_spreads(
    qp: StagedQP, work: Workspace, memory: _Pass, variables: Array, rows: Array, covariances: Array
) -> None:
    """A spread is the length of a column of the root, so the deviations add in squares."""
    T, n = variables.shape
    root = memory.root
    z = memory.z
    for k in range(T - 1, -1, -1):
        for i in range(n):
            clear(root[i])
            root[i, i] = 1.0
        if k < T - 1:
            _undo_prediction(work, k, memory.carried, root)
        E = at(qp.E, k)
        for i in range(n):
            undo_observations(work, k, root[i], DEVIATION)
            stage_variables(qp, work, k, root[i], DEVIATION, z)
            for j in range(n):
                variables[k, j] = math.hypot(variables[k, j], z[j])
            for row in range(len(E)):
                rows[k, row] = math.hypot(rows[k, row], dot(E[row], z))
            for j in range(covariances.shape[1]):
                for other in range(covariances.shape[1]):
                    covariances[k, j, other] += z[j] * z[other]
        _carry_back(memory, work.live)


@lean_helper
def _undo_prediction(work: Workspace, k: int, carried: Array, root: Array) -> None:
    """The directions that became the next state take its root. The others keep their unit spread."""
    first_state = work.gains.shape[1]
    notes = work.notes[k, first_state:]
    nx = len(notes)
    for i in range(nx):
        for j in range(i, nx):
            if notes[i].beta != 0.0 and notes[j].beta != 0.0:
                root[notes[i].pivot, notes[j].pivot] = carried[i, j]
    for row in range(len(root)):
        for i in range(nx - 1, -1, -1):
            reflect_vector(root[row], work.reflections[k, first_state + i], notes[i])


@lean_helper
def _carry_back(memory: _Pass, live: NDArray[np.uint64]) -> None:
    """Reduce the root's first nx columns, the state's, to a triangle for the stage before."""
    note = memory.notes[0]
    for i in range(len(memory.carried)):
        sigma = reflect(memory.root, i, memory.v, note, live, 0.0)
        if sigma == 0.0:
            clear(memory.carried[i])
        else:
            copy(memory.root[note.pivot], memory.carried[i])
            clear(memory.root[note.pivot])
            memory.carried[i, i] = sigma
