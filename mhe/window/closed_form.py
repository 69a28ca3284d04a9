"""The explicit estimator's window, in which x[0] is the only unknown.

Without process noise, x[k] = ω[k] x[0] + ψ[k]. So the term α Σ |x[k] - x_prev[k]|² is a prior on x[0] with the
weight α Σ ωᵀω, and each measurement is one of x[0] through C ω[k].
"""

import math
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import observe, square_root
from arrival_mhe.filters.kalman import joint, measure, stage
from arrival_mhe.qp import Solution, StagedQP
from arrival_mhe.qp.admissible import obeys
from arrival_mhe.qp.problem import dot, fill_bounds, snap_to_bounds
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.sqp.merit import Fields, set_residuals
from arrival_mhe.window.state import COLD, Solved, WarmStart

_FAINT = 1e-14  # of a measurement's weight. It stands in for α = 0, so that what the data leave open stays where it was
_CONTRADICTORY = 1e-4  # a residual of the least-distance problem below which its bounds have no solution


class _Trajectories(NamedTuple):
    """The posterior without bounds: x[k] = mean[k] + spread[k] ξ, with ξ ~ (0, I)."""

    mean: Array  # (T, nx)
    spread: Array  # (T, nx, nx)


class _Held(NamedTuple):
    xi: Array
    multipliers: Array  # (T, nc)


class ClosedFormSolver(WindowSolver):
    def __init__(self, alpha: float, on_infeasible: str) -> None:
        super().__init__("riccati", on_infeasible)
        self._alpha = alpha

    def describe(self) -> str:
        return f"explicit, alpha {self._alpha!r}"

    def solve(self, qp: StagedQP, warm: WarmStart) -> Solved:
        # While the window grows, its first state is still the last solution's.
        centre = qp.mean if warm.shift or warm.solution is None else warm.solution.z[0, : len(qp.mean)].copy()
        alpha = self._alpha or _FAINT * float(np.sum(qp.C[0] ** 2) / np.sum(qp.R_root[0] ** 2)) or 1.0
        root, mean, spread = _condense(qp[:], centre, alpha)
        qp = qp._replace(mean=centre, root=root, Q_root=np.zeros((1, *qp.Q_root.shape[1:])))
        has_own_bounds = len(qp.lower) > 1  # the closed form takes the same for all samples
        solution = None if has_own_bounds else _bounded_solution(qp, _Trajectories(mean, spread))
        if solution is None:
            return super().solve(qp, COLD)  # it tells an infeasible window from a hard one
        return Solved(qp, solution)


def _bounded_solution(qp: StagedQP, free: _Trajectories) -> Solution | None:
    held = _hold_bounds(qp, free)
    if held is None:
        return None
    z = np.zeros((len(qp.y), qp.E.shape[2]))
    if not _write_trajectory(qp[:], free.mean, free.spread, held.xi, z):
        return None
    # The closed form has no duals, and its updater reads none.
    duals = np.full(qp.sizes.solution_shapes.duals, np.nan)
    return Solution(z, duals, held.multipliers, "optimal", iterations=1)


@kernel
def _write_trajectory(fields: Fields, mean: Array, spread: Array, xi: Array, z: Array) -> bool:
    """Return whether it obeys the window."""
    qp = StagedQP(*fields)
    T, n = z.shape
    for k in range(T):
        for i in range(len(xi)):
            z[k, i] = mean[k, i] + dot(spread[k, i], xi)
    set_residuals(qp.C, qp.y, z)
    lower, upper = np.empty((T, len(qp.softness))), np.empty((T, len(qp.softness)))
    fill_bounds(qp, lower, upper)
    snap_to_bounds(qp, lower, upper, z)
    return obeys(qp, lower, upper, z, np.empty(n * (n + 2)), 1.0)


def _hold_bounds(qp: StagedQP, free: _Trajectories) -> _Held | None:
    """The shortest ξ that keeps the states in bounds, by Lawson and Hanson's (1974) least-distance method.

    It adds the most violated bound as an exact pseudo-measurement, and removes one whose multiplier falls to zero.
    Each change lowers the dual cost, so it cannot cycle.
    """
    T, nx, _, _, nc = qp.sizes
    if not nc:
        return _Held(np.zeros(nx), np.zeros((T, 0)))
    columns, lengths = _bound_columns(free, qp.E[0], qp.lower[0], qp.upper[0])
    worst = columns[nx].max(initial=0.0)
    if not worst > 0.0:
        return _Held(np.zeros(nx), np.zeros((T, nc)))
    from scipy.optimize import nnls  # slow to import

    columns[nx] /= worst
    goal = np.zeros(nx + 1)
    goal[nx] = 1.0
    try:
        weights, gap = nnls(columns, goal)
    except (RuntimeError, ValueError):
        return None
    if not gap > _CONTRADICTORY:
        return None
    residual = columns.dot(weights) - goal
    scale = -worst / residual[nx]
    from_lower, from_upper = (scale * weights / lengths).reshape(T, nc, 2).transpose(2, 0, 1)
    return _Held(scale * residual[:nx], from_upper - from_lower)


@kernel
def _condense(fields: Fields, centre: Array, alpha: float) -> tuple[Array, Array, Array]:
    """The root of the prior on x[0], then the fields of `_Trajectories`."""
    qp = StagedQP(*fields)
    T, nx = len(qp.y), len(centre)
    omega, x = _simulate(qp, centre)
    root = _inverse_root(omega.copy().reshape(T * nx, nx), alpha)
    change, U = _measure_start(qp, omega, x, root.copy())
    spread = np.empty((T, nx, nx))
    for k in range(T):
        for i in range(nx):
            x[k, i] += dot(omega[k, i], change)
            for j in range(nx):
                spread[k, i, j] = dot(omega[k, i], U[j])
    return root, x, spread


@kernel
def _simulate(qp: StagedQP, start: Array) -> tuple[Array, Array]:
    """ω (T, nx, nx), and the trajectory (T, nx) from this start."""
    T, nx = len(qp.y), len(start)
    omega = np.zeros((T, nx, nx))
    x = np.zeros((T, nx))
    for i in range(nx):
        omega[0, i, i] = 1.0
        x[0, i] = start[i]
    for k in range(T - 1):
        A, b = stage(qp.A, k), stage(qp.b, k)
        _multiply(A, omega[k], omega[k + 1])
        for i in range(nx):
            x[k + 1, i] = dot(A[i], x[k]) + b[i]
    return omega, x


@kernel
def _inverse_root(rows: Array, alpha: float) -> Array:
    """A root of (α rowsᵀrows)⁻¹, by forward substitution in factorᵀ root = I/√α. It overwrites `rows`."""
    factor = square_root(rows)
    n = len(factor)
    root = np.zeros((n, n))
    for i in range(n):
        for j in range(i + 1):
            total = 1.0 / math.sqrt(alpha) if i == j else 0.0
            for c in range(j, i):
                total -= factor[c, i] * root[c, j]
            root[i, j] = total / factor[i, i]
    return root


@kernel
def _measure_start(qp: StagedQP, omega: Array, x: Array, root: Array) -> tuple[Array, Array]:
    """The mean and root of the change in x[0] from the trajectory x, given all measurements. It overwrites `root`."""
    T, ny = qp.y.shape
    nx = len(root)
    change = np.zeros(nx)
    sensor = np.empty((ny, nx))
    miss = np.empty(ny)
    no_noise = root[:0]
    for k in range(T):
        C = stage(qp.C, k)
        _multiply(C, omega[k], sensor)
        for i in range(ny):
            miss[i] = qp.y[k, i] - dot(C[i], x[k])
        R_root = stage(qp.R_root, k)
        if _is_diagonal(R_root):  # the noises then need no place in the belief
            for i in range(ny):
                if not np.isnan(miss[i]):
                    observe(change, root, sensor[i], miss[i], R_root[i, i] ** 2)
        else:
            z, U = joint(change, root, no_noise, R_root)
            measure(z, U, sensor, miss)
            change = z[:nx]
            root = square_root(U[:, :nx].copy())
    return change, root


@kernel
def _is_diagonal(matrix: Array) -> bool:
    is_diagonal = True
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            is_diagonal &= i == j or matrix[i, j] == 0.0
    return is_diagonal


@kernel
def _multiply(left: Array, right: Array, out: Array) -> None:
    for i in range(len(left)):
        for j in range(right.shape[1]):
            out[i, j] = dot(left[i], right[:, j])


@kernel
def _bound_columns(free: _Trajectories, E: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Each stage's lower and upper bounds as columns (g, h) with gᵀξ ≥ h and |g| = 1, and the lengths taken out."""
    T, nx = free.mean.shape
    columns = np.zeros((nx + 1, 2 * T * len(E)))
    lengths = np.ones(2 * T * len(E))
    c = 0
    for k in range(T):
        for r in range(len(E)):
            for sign, bound in (1.0, lower[r]), (-1.0, upper[r]):
                if math.isfinite(bound):
                    for j in range(nx):
                        columns[j, c] = sign * dot(free.spread[k, :, j], E[r])
                    columns[nx, c] = sign * (bound - dot(free.mean[k], E[r]))
                    lengths[c] = math.sqrt(dot(columns[:nx, c], columns[:nx, c])) + 1e-100
                    for j in range(nx + 1):
                        columns[j, c] /= lengths[c]
                c += 1
    return columns, lengths
