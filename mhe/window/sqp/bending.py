"""The constraints' curvature in the SQP's steps.

Gauss-Newton leaves out Σ λ ∇²c. Where the data pull hard against a constraint, that term is the larger one, and the
steps overshoot along the constraint. Its convex part enters each step's QP as soft rows that hold x where it is.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import StagedQP
from arrival_mhe.window.state import Solved, WarmStart

Solve = Callable[[StagedQP, WarmStart], Solved]


class _Bent(Protocol):
    """What is used of `CurvedConstraints`, which only an estimator that has some may import."""

    @property
    def bent(self) -> np.ndarray: ...

    def hessians(self, X: Array, U: Array) -> Array: ...


class Bending:
    def __init__(self, constraints: _Bent, place: slice, U: Array) -> None:
        self._constraints = constraints
        self._place = place
        self._U = U
        self._forces = np.zeros(0)  # the constraints' multipliers in the last step

    def step(self, solve: Solve, qp: StagedQP, z: Array, warm: WarmStart, is_first: bool) -> Solved:
        """The solution of the QP at z, with the curvature there. The first step finds its multipliers without."""
        plain = None
        if is_first:
            plain = solve(qp, warm)
            warm = WarmStart(plain.solution)
            self._forces = plain.solution.multipliers[:, self._place]
        rows = self._rows(z, len(qp.mean), self._forces)
        if rows.any():
            solved = _solved_with(rows, solve, qp, z, warm)
        else:
            solved = plain or solve(qp, warm)
        self._forces = solved.solution.multipliers[:, self._place]
        return solved

    def _rows(self, z: Array, nx: int, forces: Array) -> Array:
        """For each stage, L with LᵀL the convex part of Σ λ ∇²c."""
        bent = self._constraints.bent
        rows = np.zeros((len(z), len(bent), z.shape[1]))
        if forces.any():
            hessians = np.einsum("kc,kcij->kij", forces, self._constraints.hessians(z[:, :nx], self._U))
            curvatures, axes = np.linalg.eigh(hessians)
            rows[:, :, bent] = np.sqrt(np.maximum(curvatures, 0.0))[:, :, None] * axes.mT
        return rows


def _solved_with(rows: Array, solve: Solve, qp: StagedQP, z: Array, warm: WarmStart) -> Solved:
    """With the cost ½|rows·(z' - z)|², which the result does not show."""
    nc, added = len(qp.softness), rows.shape[1]
    here = np.einsum("kij,kj->ki", rows, z)
    if warm.solution is not None:
        forces = warm.solution.multipliers
        forces = np.concatenate([forces, np.zeros((len(forces), added))], axis=1)
        warm = WarmStart(warm.solution._replace(multipliers=forces), warm.shift)
    posed, solution = solve(qp.with_rows(rows, here, here, np.ones(added)), warm)
    solution = solution._replace(multipliers=solution.multipliers[:, :nc].copy())
    return Solved(qp._replace(softness=posed.softness[:nc]), solution)
