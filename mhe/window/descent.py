"""Gauss-Newton SQP on the staged QP. It serves nonlinear models and robust losses, alone or together.

A point is z followed by the cost's slope at z and the rows' multipliers. The QP's duals give that slope, and
it is linear along a step, so no covariance is inverted. The line search is on the cost plus each
constraint's miss times its own multiplier, and a step's length counts in posterior standard deviations.
Neither depends on the states' units.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import dot
from arrival_mhe.filters.kalman import stage
from arrival_mhe.qp import Solution, SolverError, StagedQP
from arrival_mhe.terms.losses import Reweighting

Linearise = Callable[[Array], StagedQP | None]
Solve = Callable[[StagedQP, Solution | None, int], tuple[StagedQP, Solution]]
_SHORTEST = 1e-6  # share of a step
_OF_A_SPREAD = 1e-8  # the least size that a state counts as having
_RESOLVED = 1e-3  # standard deviations; rounding can hide the merit's fall along a shorter step


class ModelError(SolverError, ValueError):
    """The model gives no finite result where the estimator needs one."""


def descend(
    linearise: Linearise, solve: Solve, z: Array, qp: StagedQP, guess: Solution | None, shift: int,
    robust: Reweighting | None, limit: int, tolerance: float,
) -> tuple[StagedQP, Solution]:  # fmt: skip
    """From the trajectory z, at which the model is `qp`. Return the last QP and the solution."""
    (T, n), nc, ny = z.shape, len(qp.softness), qp.y.shape[1]
    point, prices = np.zeros((T, 2 * n + nc)), np.zeros((T, len(qp.mean) + ny + nc))
    point[:, :n] = z
    set_residuals(qp.C, qp.y, point, n)
    priced, last, status, softness = False, math.nan, "iteration-limit", qp.softness
    before, last_step, share = None, math.inf, 1.0

    def merit(qp: StagedQP, point: Array) -> tuple[float, float, float]:
        value, rounding, defect = _merit(qp[:], softness, point, prices)
        return value + (robust.cost(qp, point[:, n - ny : n]) if robust else 0.0), rounding, defect

    for iteration in range(1, limit + 1):  # noqa: B007
        posed, solution = solve(robust.posed(qp, point[:, n - ny : n]) if robust else qp, guess, shift)
        guess, shift, softness = solution, 0, posed.softness
        target, step = _lift(posed.G, qp.C, qp.y, posed.E, *solution[:3], point, prices, robust is None)
        if robust:
            step = math.hypot(step, robust.length(qp, (target - point)[:, n - ny : n]))
        here, rounding, defect = merit(qp, point) if priced else (math.inf, 0.0, math.inf)
        error = step * (max(step / (last - step), 0.03) if step < 0.5 * last else 1.0)
        starting = robust is not None and robust.is_starting
        if error <= tolerance and defect <= max(tolerance, 1e-9) and not starting:
            point, status = target, solution.status
            break
        # Gauss-Newton overshoots where residuals are large. A step that turns back shows by how much.
        move, turn = target - point, 0.0
        if before is not None and step > 0.3 * last_step:
            turn = float(np.vdot(move[:, :n], before[:, n : 2 * n])) / last_step**2
        share = min(share / (1.0 - turn), 1.0) if turn < 0.8 and turn else 1.0
        share, before, last_step = max(share, 0.05), move if priced and not robust else None, step
        if robust and robust.may_extrapolate and step > 0.5 * last:
            # The QP cannot hold a loss's negative curvature, so the steps shrink slowly. Try their sum.
            share = 1.0 / max(1.0 - step / last, 0.02)
            share = share if _keeps_rows(posed, (point + share * move)[:, :n]) else 1.0
        while share > _SHORTEST:
            trial = target if share == 1.0 else point + share * move
            there = linearise(trial[:, :n])
            fall = 0.0 if robust else 0.05 * share * step * step
            if there is not None and (here == math.inf or merit(there, trial)[0] <= here - fall + rounding):
                break
            share = max(0.4 * share, 1.0) if share > 1.0 else 0.4 * share
        if robust:
            robust.adapt(
                share, step if priced and share > _SHORTEST else math.inf if share > _SHORTEST else 0.0
            )
        if there is None or share <= _SHORTEST:
            if starting:
                continue
            status = solution.status if step < _RESOLVED else "inaccurate"
            break
        # The first point has no slope of its own, so the merit is known only after a whole step.
        point, qp, last, priced = (
            trial,
            there,
            step if priced and share == 1.0 and not starting else math.nan,
            priced or share == 1.0,
        )
    z = np.ascontiguousarray(point[:, :n])
    set_residuals(qp.C, qp.y, z, n)
    qp = qp if softness is qp.softness else qp._replace(softness=softness)
    return robust.weighted(qp, z[:, -ny:]) if robust else qp, Solution(z, *solution[1:3], status, iteration)


def _keeps_rows(qp: StagedQP, z: Array) -> bool:
    (lower, upper), values = qp.bounds(), (qp.E @ z[:, :, None])[:, :, 0]
    return bool(((lower <= values) & (values <= upper)).all())


def objective(qp: StagedQP, solution: Solution) -> float:
    """The least-squares cost of a converged solution."""
    (T, n), nc = solution.z.shape, len(qp.softness)
    prices = np.zeros((T, len(qp.mean) + qp.y.shape[1] + nc))
    point, _ = _lift(qp.G, qp.C, qp.y, qp.E, *solution[:3], np.zeros((T, 2 * n + nc)), prices, True)
    return _merit(qp[:], qp.softness, point, 0.0 * prices)[0]


@kernel
def set_residuals(C: Array, y: Array, point: Array, n: int) -> None:
    """v = y - C x, where y was measured."""
    for k in range(len(y)):
        for i in range(y.shape[1]):
            if not np.isnan(y[k, i]):
                point[k, n - y.shape[1] + i] = y[k, i] - dot(stage(C, k)[i], point[k])


@kernel
def _lift(
    G: Array, C: Array, y: Array, E: Array, z: Array, duals: Array, multipliers: Array, point: Array, prices: Array,
    squares: bool,
) -> tuple[Array, float]:  # fmt: skip
    """The QP's solution as a point, and its distance from `point`. The prices rise to cover its multipliers.

    Without `squares`, the residuals' cost and distance are the caller's.
    """
    (T, n), (nx, nw), ny, nc = z.shape, G.shape[1:], y.shape[1], multipliers.shape[1]
    target, length = np.zeros(point.shape), 0.0
    for k in range(T):
        rows, gain = stage(E, k), stage(G, k)
        for j in range(n):
            slope = duals[k, j - nw] if j >= nx + nw else duals[0, j] if j < nx and k == 0 else 0.0
            for i in range(nx if nx <= j < nx + nw and k < T - 1 else 0):
                slope += gain[i, j - nx] * duals[k + 1, i]
            for r in range(nc if j >= nx else 0):
                slope -= rows[r, j] * multipliers[k, r]
            target[k, j], target[k, n + j] = z[k, j], slope if squares or j < nx + nw else 0.0
            length += (z[k, j] - point[k, j]) * (target[k, n + j] - point[k, n + j])
        for j in range(nx + ny + nc):
            force = 1.5 * abs(duals[k, j] if j < nx + ny else multipliers[k, j - nx - ny])
            prices[k, j] = max(force, 0.5 * (force + prices[k, j]))
        for r in range(nc):
            target[k, 2 * n + r] = multipliers[k, r]
    if not squares:
        set_residuals(C, y, target, n)
    return target, math.sqrt(abs(length))


@kernel
def _merit(fields: Any, softness: Array, point: Array, prices: Array) -> tuple[float, float, float]:
    """The merit at a point where the QP is exact, its rounding, and the transitions' largest relative miss."""
    mean, root, A, G, Q_root, b, C, _, y, E, lower, upper, _ = fields
    (T, ny), (nx, nw) = y.shape, G.shape[1:]
    n, merit, size, defect, floor = nx + nw + ny, 0.0, 0.0, 0.0, 1e-300
    for i in range(nx):
        floor = max(floor, 1e-4 * abs(point[0, i]), 1e-4 * abs(point[-1, i]))
    # Where all states are zero, as in an empty tank, only the spreads tell a miss from rounding.
    for spread in root.flat:
        floor = max(floor, _OF_A_SPREAD * abs(spread))
    for spread in Q_root.flat:
        floor = max(floor, _OF_A_SPREAD * abs(spread))
    for k in range(T):
        z = point[k]
        for j in range(n):
            merit += 0.5 * z[n + j] * (z[j] - (mean[j] if j < nx else 0.0))
        for i in range(nx if k else 0):
            reached = dot(stage(A, k - 1)[i], point[k - 1]) + dot(stage(G, k - 1)[i], point[k - 1, nx:])
            miss = abs(reached + stage(b, k - 1)[i] - z[i])
            merit, size = merit + prices[k, i] * miss, size + prices[k, i] * (abs(reached) + abs(z[i]))
            defect = max(defect, miss / (abs(z[i]) + floor))
        for i in range(ny):
            if not np.isnan(y[k, i]):
                merit += prices[k, nx + i] * abs(y[k, i] - dot(stage(C, k)[i], z) - z[nx + nw + i])
                size += prices[k, nx + i] * abs(y[k, i])
        for r in range(len(softness)):
            force = z[2 * n + r]
            value = dot(stage(E, k)[r], z) - softness[r] * force
            miss = max(stage(lower, k)[r] - value, value - stage(upper, k)[r], 0.0)
            merit += 0.5 * softness[r] * force * force + prices[k, nx + ny + r] * miss
            size += prices[k, nx + ny + r] * abs(value)
    return merit, 1e-14 * (size + merit), defect
