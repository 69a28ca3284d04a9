"""What the SQP's line search measures: the cost, plus each constraint's miss at its own price.

The QP's duals give the cost's slope, which is linear along a step, so no covariance is inverted. A price is a little
above the constraint's multiplier, and a step's length counts in posterior standard deviations. Neither depends on the
states' units.
"""

import math
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import dot
from arrival_mhe.filters.kalman import stage
from arrival_mhe.qp import Solution, StagedQP

_PRICE_MARGIN = 1.5  # over the multiplier, which makes the QP's step a way down
_ROUNDING = 1e-14  # of the terms that a merit is summed from
_SMALL_STATE = (
    1e-4  # share of the largest state, below which a state's miss is not measured against its own size
)
_SMALL_SPREAD = 1e-8  # the same, as a share of the largest spread


class Point(NamedTuple):
    z: Array
    slope: Array  # of the cost, by z
    multipliers: Array  # of the rows

    @classmethod
    def at(cls, z: Array, rows: int) -> "Point":
        """A trajectory that no QP has given, so that its slope is unknown."""
        return cls(z.copy(), np.zeros(z.shape), np.zeros((len(z), rows)))

    def towards(self, other: "Point", share: float) -> "Point":
        if share == 1.0:
            return other
        return Point._make(here + share * (there - here) for here, there in zip(self, other, strict=True))


class Prices(NamedTuple):
    """Of a unit miss in each constraint."""

    equations: Array  # (T, nx + ny), as the QP's duals
    rows: Array  # (T, nc)

    @classmethod
    def free(cls, qp: StagedQP) -> "Prices":
        T, nx, _, ny, nc = qp.sizes
        return cls(np.zeros((T, nx + ny)), np.zeros((T, nc)))


class Merit(NamedTuple):
    value: float
    rounding: float  # by which the value may be off
    defect: float  # the transitions' largest miss, relative to the state


def as_point(qp: StagedQP, solution: Solution) -> Point:
    slope = _cost_slope(qp.G, qp.E, solution.duals, solution.multipliers)
    return Point(solution.z, slope, solution.multipliers)


def objective(qp: StagedQP, solution: Solution) -> float:
    """The least-squares cost of a converged solution."""
    return merit(qp, as_point(qp, solution), Prices.free(qp)).value


def merit(qp: StagedQP, point: Point, prices: Prices) -> Merit:
    """At a point where the QP is exact."""
    return Merit._make(_merit(qp, point, prices))


@kernel
def distance(here: Point, there: Point) -> float:
    """√(Δzᵀ H Δz) for the cost's Hessian H, since H Δz is the change in the slope."""
    squared = 0.0
    for k in range(len(here.z)):
        for j in range(here.z.shape[1]):
            squared += (there.z[k, j] - here.z[k, j]) * (there.slope[k, j] - here.slope[k, j])
    return math.sqrt(abs(squared))


@kernel
def raise_prices(prices: Prices, duals: Array, multipliers: Array) -> None:
    """Cover the multipliers, in place. A price that is higher falls only halfway (Powell 1978)."""
    _cover(prices.equations, duals)
    _cover(prices.rows, multipliers)


@kernel
def _cover(prices: Array, multipliers: Array) -> None:
    for k in range(len(prices)):
        for j in range(prices.shape[1]):
            needed = _PRICE_MARGIN * abs(multipliers[k, j])
            prices[k, j] = max(needed, 0.5 * (needed + prices[k, j]))


@kernel
def set_residuals(C: Array, y: Array, z: Array) -> None:
    """v = y - C x in place, where y was measured."""
    first_v = z.shape[1] - y.shape[1]
    for k in range(len(y)):
        for i in range(y.shape[1]):
            if not np.isnan(y[k, i]):
                z[k, first_v + i] = y[k, i] - dot(stage(C, k)[i], z[k])


@kernel
def _cost_slope(G: Array, E: Array, duals: Array, multipliers: Array) -> Array:
    """By the conditions in `Solution`: p[0] for x[0], Gᵀp[k+1] - Ewᵀλ for w, and η - Evᵀλ for v."""
    T, n = len(duals), E.shape[2]
    nx, nw = G.shape[1:]
    slope = np.zeros((T, n))
    for j in range(nx):
        slope[0, j] = duals[0, j]
    for k in range(T - 1):
        gain = stage(G, k)
        for j in range(nw):
            for i in range(nx):
                slope[k, nx + j] += gain[i, j] * duals[k + 1, i]
    for k in range(T):
        for j in range(nx + nw, n):
            slope[k, j] = duals[k, j - nw]
        rows = stage(E, k)
        for r in range(len(rows)):
            if multipliers[k, r] != 0.0:
                for j in range(nx, n):
                    slope[k, j] -= rows[r, j] * multipliers[k, r]
    return slope


@kernel
def _merit(qp: StagedQP, point: Point, prices: Prices) -> tuple[float, float, float]:
    """Each penalty comes with the size of its terms, which sets the rounding."""
    transitions, transition_terms, defect = _transition_penalty(qp, point.z, prices.equations)
    sensors, sensor_terms = _sensor_penalty(qp, point.z, prices.equations)
    rows, row_terms = _row_penalty(qp, point, prices.rows)
    value = _cost(qp.mean, point) + transitions + sensors + rows
    return value, _ROUNDING * (transition_terms + sensor_terms + row_terms + value), defect


@kernel
def _cost(mean: Array, point: Point) -> float:
    """A quadratic is half its slope times the distance from its centre, which is the prior's mean or zero."""
    cost = 0.0
    for k in range(len(point.z)):
        for j in range(point.z.shape[1]):
            centre = mean[j] if j < len(mean) else 0.0
            cost += 0.5 * point.slope[k, j] * (point.z[k, j] - centre)
    return cost


@kernel
def _least_size(qp: StagedQP, z: Array) -> float:
    """That a state counts as having. Where all are zero, as in an empty tank, only the spreads can tell."""
    size = 1e-300
    for i in range(len(qp.mean)):
        size = max(size, _SMALL_STATE * abs(z[0, i]), _SMALL_STATE * abs(z[-1, i]))
    for spread in qp.root.flat:
        size = max(size, _SMALL_SPREAD * abs(spread))
    for spread in qp.Q_root.flat:
        size = max(size, _SMALL_SPREAD * abs(spread))
    return size


@kernel
def _transition_penalty(qp: StagedQP, z: Array, prices: Array) -> tuple[float, float, float]:
    nx = len(qp.mean)
    small = _least_size(qp, z)
    penalty = terms = defect = 0.0
    for k in range(1, len(z)):
        A, G, b = stage(qp.A, k - 1), stage(qp.G, k - 1), stage(qp.b, k - 1)
        x, w = z[k - 1, :nx], z[k - 1, nx:]
        for i in range(nx):
            reached = dot(A[i], x) + dot(G[i], w)
            miss = abs(reached + b[i] - z[k, i])
            penalty += prices[k, i] * miss
            terms += prices[k, i] * (abs(reached) + abs(z[k, i]))
            defect = max(defect, miss / (abs(z[k, i]) + small))
    return penalty, terms, defect


@kernel
def _sensor_penalty(qp: StagedQP, z: Array, prices: Array) -> tuple[float, float]:
    nx, nw = qp.G.shape[1:]
    penalty = terms = 0.0
    for k in range(len(z)):
        C = stage(qp.C, k)
        for i in range(len(C)):
            if not np.isnan(qp.y[k, i]):
                miss = abs(qp.y[k, i] - dot(C[i], z[k]) - z[k, nx + nw + i])
                penalty += prices[k, nx + i] * miss
                terms += prices[k, nx + i] * abs(qp.y[k, i])
    return penalty, terms


@kernel
def _row_penalty(qp: StagedQP, point: Point, prices: Array) -> tuple[float, float]:
    """A soft row gives way by its softness times its multiplier, which has a cost of its own."""
    penalty = terms = 0.0
    for k in range(len(point.z)):
        E, lower, upper = stage(qp.E, k), stage(qp.lower, k), stage(qp.upper, k)
        for r in range(len(E)):
            force = point.multipliers[k, r]
            value = dot(E[r], point.z[k]) - qp.softness[r] * force
            miss = max(lower[r] - value, value - upper[r], 0.0)
            penalty += 0.5 * qp.softness[r] * force * force + prices[k, r] * miss
            terms += prices[k, r] * abs(value)
    return penalty, terms
