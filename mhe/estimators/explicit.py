"""The explicit estimator of Hedengren and Edgar (2005)."""

import math
from typing import Any

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.filters.gaussian import dot, square_root
from arrival_mhe.filters.kalman import joint, measure, stage
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.qp import Solution, StagedQP
from arrival_mhe.qp.admissible import is_admissible
from arrival_mhe.qp.problem import snap_to_bounds
from arrival_mhe.window.solving import WindowSolver


class ExplicitMHE(MHE):
    """A window with no process noise, so that its first state fixes all the others:

        minimise  Σ |y[k] - C x[k]|²_R⁻¹ + α Σ |x[k] - x_prev[k]|²   subject to the model and `x_bounds`

    x_prev is the previous window's trajectory, carried on by the model; at first it starts from `x0`.
    The model's Q is not used. What the model lacks, give it by `with_input_disturbance`.
    """

    @names_mistyped_options
    def __init__(
        self,
        model: LinearModel,
        horizon: int | None = 50,
        x0: Any = None,
        *,
        alpha: float = 0.5,
        x_bounds: Any = None,
        on_infeasible: str = "raise",
    ) -> None:
        if not isinstance(model, LinearModel):
            raise TypeError(
                "ExplicitMHE needs a LinearModel, whose matrices may vary; use MHE for other models"
            )
        super().__init__(model, horizon, x0, arrival="fixed", x_bounds=x_bounds)
        self._loop.solver = _ClosedForm(checks.positive(alpha, "alpha", or_zero=True), on_infeasible)


class _ClosedForm(WindowSolver):
    def __init__(self, alpha: float, on_infeasible: str) -> None:
        super().__init__("riccati", on_infeasible)
        self._alpha = alpha

    def describe(self) -> str:
        return f"explicit, alpha {self._alpha!r}"

    def solve(self, qp: StagedQP, guess: Solution | None, shift: int) -> tuple[StagedQP, Solution]:
        nx = len(qp.mean)
        centre = qp.mean if shift or guess is None else guess.z[0, :nx].copy()
        # With α = 0, what the data leave open stays where it was.
        alpha = self._alpha or 1e-14 * float(np.sum(qp.C[0] ** 2) / np.sum(qp.R_root[0] ** 2)) or 1.0
        root, free, spread = _condense(centre, alpha, qp.A, qp.b, qp.C, qp.R_root, qp.y)
        qp = StagedQP(centre, root, qp.A, qp.G, np.zeros((1, *qp.Q_root.shape[1:])), *qp[5:])
        xi, multipliers = _hold_bounds(free, spread, qp.E[0], qp.lower[0], qp.upper[0])
        z = np.zeros((len(free), qp.E.shape[2]))
        if xi is None or not _fill(z, xi, free, spread, qp.C, qp.y):
            return super().solve(qp, None, 0)  # it tells an infeasible window from a hard one
        if multipliers.size:
            snap_to_bounds(qp, *qp.bounds(), z)
        if not is_admissible(qp, z):
            return super().solve(qp, None, 0)
        return qp, Solution(z, np.full((len(z), nx + qp.y.shape[1]), np.nan), multipliers, "optimal", 1)


def _hold_bounds(
    free: Array, spread: Array, E: Array, lower: Array, upper: Array
) -> tuple[Array | None, Array]:
    """The shortest ξ that keeps x = free + ξ·spread in bounds, or None, and the bounds' multipliers.

    Lawson and Hanson's active-set method adds the most violated bound as an exact pseudo-measurement, and
    removes one whose multiplier falls to zero. Each change lowers the dual cost, so it cannot cycle.
    """
    rows, lengths, worst = _bound_rows(free, spread, E, lower, upper)
    multipliers = np.zeros((len(free), len(E)))
    if not worst > 0.0:
        return np.zeros(free.shape[1]), multipliers
    from scipy.optimize import nnls

    goal = np.zeros(len(rows))
    goal[-1] = 1.0
    try:
        weights, gap = nnls(rows, goal)
    except (RuntimeError, ValueError):
        return None, multipliers
    if not gap > 1e-4:
        return None, multipliers
    residual = rows.dot(weights) - goal
    forces = (weights * (-worst / residual[-1]) / lengths).reshape(-1, len(E), 2)
    return residual[:-1] * (-worst / residual[-1]), forces[:, :, 1] - forces[:, :, 0]


@kernel
def _condense(
    centre: Array, alpha: float, A: Array, b: Array, C: Array, R_root: Array, y: Array
) -> tuple[Array, Array, Array]:
    """With x[k] = ω[k] x[0] + ψ[k], the α term is a prior on x[0] with the weight α Σ ωᵀω.

    Return its root, the optimum without bounds (T, nx), and that trajectory's root (T, nx, nx).
    """
    T, ny, nx = len(y), y.shape[1], len(centre)
    omega, x = np.zeros((T, nx, nx)), np.zeros((T, nx))
    for i in range(nx):
        omega[0, i, i], x[0, i] = 1.0, centre[i]
    for k in range(T - 1):
        step = stage(A, k)
        _multiply(step, omega[k], omega[k + 1])
        for i in range(nx):
            x[k + 1, i] = dot(step[i], x[k]) + stage(b, k)[i]
    factor, root = square_root(omega.copy().reshape(T * nx, nx)), np.zeros((nx, nx))
    for i in range(nx):
        for j in range(i + 1):  # forward substitution in factorᵀ root = I/√α
            total = (i == j) / math.sqrt(alpha)
            for c in range(j, i):
                total -= factor[c, i] * root[c, j]
            root[i, j] = total / factor[i, i]
    change, U, sensor, miss = np.zeros(nx), root, np.empty((ny, nx)), np.empty(ny)
    for k in range(T):
        _multiply(stage(C, k), omega[k], sensor)
        for i in range(ny):
            miss[i] = y[k, i] - dot(stage(C, k)[i], x[k])
        z, rows = joint(change, U, root[:0], stage(R_root, k))
        measure(z, rows, sensor, miss)
        change, U = z[:nx], square_root(rows[:, :nx].copy())
    spread = np.empty((T, nx, nx))
    for k in range(T):
        for i in range(nx):
            x[k, i] += dot(omega[k, i], change)
            for j in range(nx):
                spread[k, i, j] = dot(omega[k, i], U[j])
    return root, x, spread


@kernel
def _multiply(left: Array, right: Array, out: Array) -> None:
    for i in range(len(left)):
        for j in range(right.shape[1]):
            out[i, j] = dot(left[i], right[:, j])


@kernel
def _bound_rows(
    free: Array, spread: Array, E: Array, lower: Array, upper: Array
) -> tuple[Array, Array, float]:
    """Each bound as a column (g, h) with gᵀξ ≥ h·worst and |g| = 1, the lengths taken out, and the worst h."""
    T, nx = free.shape
    rows, lengths, worst, column = np.zeros((nx + 1, 2 * T * len(E))), np.ones(2 * T * len(E)), 0.0, 0
    for k in range(T):
        for r in range(len(E)):
            for sign, bound in (1.0, lower[r]), (-1.0, upper[r]):
                if math.isfinite(bound):
                    for j in range(nx):
                        rows[j, column] = sign * dot(spread[k, :, j], E[r])
                    rows[nx, column] = sign * (bound - dot(free[k], E[r]))
                    lengths[column] = math.sqrt(dot(rows[:nx, column], rows[:nx, column])) + 1e-100
                    for j in range(nx + 1):
                        rows[j, column] /= lengths[column]
                    worst = max(worst, rows[nx, column])
                column += 1
    for column in range(rows.shape[1] if worst > 0.0 else 0):
        rows[nx, column] /= worst
    return rows, lengths, worst


@kernel
def _fill(z: Array, xi: Array, free: Array, spread: Array, C: Array, y: Array) -> bool:
    """Write x and v. Return whether they are finite."""
    (T, nx), total = free.shape, 0.0
    for k in range(T):
        for i in range(nx):
            z[k, i] = free[k, i] + dot(spread[k, i], xi)
        for i in range(y.shape[1]):
            z[k, i - y.shape[1]] = 0.0 if np.isnan(y[k, i]) else y[k, i] - dot(stage(C, k)[i], z[k])
        total += dot(z[k], z[k])
    return math.isfinite(total)
