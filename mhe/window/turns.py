"""On which turn a window reads each angle.

A solve keeps every reading on the turn of its first guess, so that its cost is smooth. If a residual then ends up
beyond half a turn, the window is solved again with that reading on the nearer turn.
"""

from collections.abc import Callable

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.errors import SolverError
from arrival_mhe.filters.angles import Angles
from arrival_mhe.filters.kalman import stage
from arrival_mhe.filters.stages import Stages, measured, predicted, stage_at
from arrival_mhe.qp import StagedQP
from arrival_mhe.qp.problem import apply
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.state import Solved, WarmStart

# Each lowers the cost, unless the sensors' noises are correlated. Then they can go in a circle.
_MOST_SOLVES = 10
_GROSS = 3.0  # standard deviations of a prediction's error


def with_wrapped_residuals(angles: Angles, solved: Solved, solve_from: Callable[[Solved], Solved]) -> Solved:
    """`solve_from` starts at a solution, with each reading on the turn that its v asks for."""
    for _ in range(_MOST_SOLVES):
        z = solved.solution.z.copy()
        _, _, v = solved.qp.split(z)
        if not angles.need_wrapping(v):
            break
        v[:] = angles.wrapped(v)
        try:
            solved = solve_from(Solved(solved.qp, solved.solution._replace(z=z)))
        except SolverError:  # bounds on v may allow only the further turn
            break
    return solved


def solve_linear(angles: Angles, solver: WindowSolver, qp: StagedQP, warm: WarmStart) -> Solved:
    """A linear window whose y is as it was read."""

    def solve_from(solved: Solved) -> Solved:
        x, _, v = qp.split(solved.solution.z)
        return solver.solve(
            qp._replace(y=angles.nearest(qp.y, apply(qp.C, x) + v)), WarmStart(solved.solution)
        )

    first = solver.solve(on_guessed_turns(angles, qp, warm, is_robust=solver.loss is not None), warm)
    return with_wrapped_residuals(angles, first, solve_from)


def on_guessed_turns(angles: Angles, qp: StagedQP, warm: WarmStart, is_robust: bool) -> StagedQP:
    guess = _carried_on(qp, warm)
    if guess is None:
        guess = _filtered(angles, qp, is_robust)
    return qp._replace(y=angles.nearest(qp.y, apply(qp.C, guess)))


def _carried_on(qp: StagedQP, warm: WarmStart) -> Array | None:
    """The states of the last solution, if at most one is missing. That one is predicted."""
    T, nx = len(qp.y), len(qp.mean)
    kept = warm.overlap(T)
    if warm.solution is None or kept < max(T - 1, 1):
        return None
    x = warm.solution.z[warm.shift : warm.shift + kept, :nx]
    if kept == T:
        return x
    return np.vstack([x, stage(qp.A, kept - 1) @ x[-1] + stage(qp.b, kept - 1)])


def _filtered(angles: Angles, qp: StagedQP, is_robust: bool) -> Array:
    """The Kalman filter's states. Under a robust loss, gross errors must not drag it round by a turn."""
    stages = Stages(qp.A, qp.G, qp.Q_root, qp.b, qp.C, qp.R_root, qp.y)
    mean, root = qp.mean, qp.root
    x = np.empty((len(qp.y), len(mean)))
    for k in range(len(x)):
        now = stage_at(stages, k)
        expected = now.C @ mean
        errors = angles.wrapped(now.y - expected)
        if is_robust:
            limits = _GROSS * np.linalg.norm(np.vstack([root @ now.C.T, now.R_root]), axis=0)
            errors = errors.clip(-limits, limits)
        z, U = measured(mean, root, now._replace(y=expected + errors))
        x[k] = z[: len(mean)]
        mean, root = predicted(z, U, now)
    return x
