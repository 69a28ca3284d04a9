"""A judge of solved windows that shares no code with the solvers or with their own checks.

It takes windows whose matrices serve all stages, and whose numbers are near 1, so its tolerances are plain.
"""

import numpy as np
from scipy.optimize import linprog

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import Solution, StagedQP

_MISS = 1e-5  # by which an equation or a bound may be off
_ROUNDING = 1e-10  # of the largest value, which is allowed on top
_IMBALANCE = 1e-5  # of the terms of a KKT condition
_ROOM = 1e-6  # by which a trajectory must clear the bounds, to show that a window is feasible
_FURTHEST = 1e4  # standard deviations of noise that such a trajectory may use


def fault_in(qp: StagedQP, solution: Solution) -> str | None:
    """What is wrong with a returned window, if anything."""
    z = solution.z
    if not np.isfinite(z).all():
        return "not finite"
    x, w, v = qp.split(z)
    lower, upper = _bounds(qp)
    values = z @ qp.E[0].T
    misses = {
        "dynamics": np.abs(x[1:] - x[:-1] @ qp.A[0].T - w[:-1] @ qp.G[0].T - qp.b[0]),
        "sensors": np.abs(qp.y - x @ qp.C[0].T - v)[~np.isnan(qp.y)],
        "bounds": np.maximum(lower - values, values - upper),
        "the prior's range": _outside(qp.root, x[:1] - qp.mean),
        "the noise's range": _outside(qp.Q_root[0], w),
    }
    allowed = _MISS + _ROUNDING * np.abs(z).max()
    for name, miss in misses.items():
        if miss.max(initial=0.0) > allowed:
            return f"{name} off by {miss.max():.1e}"
    if solution.status != "optimal":
        return None
    force = solution.multipliers
    clearance = np.abs(np.where(force > 0.0, upper, lower) - values)
    if np.minimum(clearance, np.abs(force)).max(initial=0.0) > allowed:
        return "a bound pushes from afar"
    return None if _is_stationary(qp, solution) else "not stationary"


def _bounds(qp: StagedQP) -> tuple[Array, Array]:
    """For each stage. A row does not apply where it involves the last w, or a v that was not measured."""
    T, nx, nw, _, _ = qp.sizes
    absent = np.zeros((T, qp.E.shape[2]))
    absent[-1, nx : nx + nw] = 1.0
    absent[:, nx + nw :] = np.isnan(qp.y)
    lifted = absent @ np.abs(qp.E[0]).T > 0.0
    return np.where(lifted, -np.inf, qp.lower), np.where(lifted, np.inf, qp.upper)


def _outside(root: Array, deviations: Array) -> Array:
    """The part of each row that is no combination of the root's rows."""
    return np.abs(deviations - np.linalg.lstsq(root.T, deviations.T, rcond=1e-13)[0].T @ root)


def _is_stationary(qp: StagedQP, solution: Solution) -> bool:
    """The conditions stated in `Solution`, each against the size of its terms."""
    nx = len(qp.mean)
    x, w, v = qp.split(solution.z)
    p, eta = solution.duals[:, :nx], solution.duals[:, nx:]
    on_x, on_w, on_v = qp.split(solution.multipliers @ qp.E[0])
    following = np.vstack([p[1:], np.zeros(nx)])
    P, Q, R = (root.T @ root for root in (qp.root, qp.Q_root[0], qp.R_root[0]))
    # Bounds that repeat each other may have huge multipliers that cancel.
    largest = max(np.abs(solution.duals).max(), np.abs(solution.multipliers).max(initial=0.0))
    allowed = _IMBALANCE * (1.0 + np.abs(solution.z).max())
    imbalances = [
        (p - following @ qp.A[0] - eta @ qp.C[0] + on_x, 1.0),
        (eta * np.isnan(qp.y), 1.0),
        (x[0] - qp.mean - P @ p[0], P.max()),
        (w - (following @ qp.G[0] - on_w) @ Q, Q.max()),
        (v - (eta - on_v) @ R, R.max()),
    ]
    return all(np.abs(miss).max() <= allowed + _ROUNDING * gain * (1 + largest) for miss, gain in imbalances)


def is_feasible(qp: StagedQP) -> bool:
    """Whether a linear programme in the whitened noises finds a trajectory that clears every bound."""
    T, nx, nw, _, _ = qp.sizes
    lower, upper = _bounds(qp)
    unit = np.eye(nx + T * nw + 1)  # each quantity is a row of coefficients, and the last is its constant
    root = qp.root / max(np.abs(qp.root).max(), 1.0)  # a vague prior would spoil the programme's scaling
    x = root.T @ unit[:nx] + np.outer(qp.mean, unit[-1])
    excesses = []
    for k in range(T):
        w = qp.Q_root[0].T @ unit[nx + k * nw :][:nw]
        v = np.outer(np.nan_to_num(qp.y[k]), unit[-1]) - qp.C[0] @ x
        values = qp.E[0] @ np.vstack([x, w, v])
        for sign, bound in (1.0, upper[k]), (-1.0, lower[k]):
            finite = np.isfinite(bound)
            excesses.append(sign * (values[finite] - np.outer(bound[finite], unit[-1])))
        x = qp.A[0] @ x + qp.G[0] @ w + np.outer(qp.b[0], unit[-1])
    rows = np.vstack(excesses)
    slopes, constants = rows[:, :-1], rows[:, -1]
    limits = [(-_FURTHEST, _FURTHEST)] * slopes.shape[1] + [(-1.0, None)]
    least = linprog(unit[-1], np.column_stack([slopes, -np.ones(len(rows))]), -constants, bounds=limits)
    return least.x is not None and bool((slopes @ least.x[:-1] + constants < -_ROOM).all())
