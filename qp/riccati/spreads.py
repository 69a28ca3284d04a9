"""Posterior standard deviations from the stored sweep: the smoother's covariance pass, by square roots."""

import math

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_kernel
from arrival_mhe.qp.problem import StagedQP, at
from arrival_mhe.qp.riccati.lanes import clear, scale
from arrival_mhe.qp.riccati.reflections import BETA, PIVOT, reflect, reflect_vector
from arrival_mhe.qp.riccati.sweep import stage_variables, undo_observations
from arrival_mhe.qp.riccati.workspace import Workspace


@lean_kernel
def fill_spreads(
    qp: StagedQP, work: Workspace, S: Array, scratch: Array, variables: Array, rows: Array
) -> None:
    """Write the spread of each variable and each row of E, into zeroed arrays.

    The first n rows of S (n + nx, n*) are a root of the covariance of ξ. The rest carry the root for
    the next state's part of ξ from stage to stage. `scratch` is (3, n*).
    """
    T, n = variables.shape
    nx, first, z = len(qp.mean), work.gains.shape[1], scratch[0, :n]
    for k in range(T - 1, -1, -1):
        for i in range(n):
            clear(S[i])
            S[i, i] = 1.0
        for i in range(nx if k < T - 1 else 0):
            if work.notes[k, first + i, BETA] != 0.0:
                for j in range(i, nx):
                    if work.notes[k, first + j, BETA] != 0.0:
                        S[int(work.notes[k, first + i, PIVOT]), int(work.notes[k, first + j, PIVOT])] = S[
                            n + i, j
                        ]
        E = at(qp.E, k)
        for i in range(n):
            for column in range(first + nx - 1 if k < T - 1 else -1, first - 1, -1):
                reflect_vector(S[i], work.reflections[k, column], work.notes[k, column])
            undo_observations(work, k, S[i], 0.0)
            stage_variables(qp, work, k, S[i], 0.0, z)
            for j in range(n):
                variables[k, j] = math.hypot(variables[k, j], z[j])
            for row in range(len(E)):
                value = 0.0
                for j in range(n):
                    value += E[row, j] * z[j]
                rows[k, row] = math.hypot(rows[k, row], value)
        for i in range(nx):
            sigma = reflect(S[:n], i, scratch[1], scratch[2], work.live, 0.0)
            taken = S[int(scratch[2, PIVOT])]
            scale(taken, 1.0 * (sigma != 0.0), S[n + i])
            S[n + i, i] = sigma
            scale(taken, 1.0 * (sigma == 0.0), taken)
