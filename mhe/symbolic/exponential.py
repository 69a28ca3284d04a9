"""The step of a bilinear system dξ/dt = (M_0 + Σ s_j M_j) ξ, where ξ holds the monomials of x, with its derivatives.

It sums the Taylor series of e^(M h) on a table whose columns are ξ and its derivatives by x and s.
Those by s_j follow η' = M η + M_j ξ.
"""

from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.qp.riccati.lanes import LANES, add_scaled, load, store, zeros

_REACH = 4.0  # the largest |M| h of one series, which loses e⁴ to cancellation at most


class Fields(NamedTuple):
    """The matrices M_j, by compressed rows with one pattern for all."""

    starts: Any
    columns: Any
    entries: Array
    radii: Array  # of each |M_j|

    @classmethod
    def of(cls, M: Array) -> "Fields":
        used = M.any(axis=0)
        indices = np.append(0, used.sum(axis=1).cumsum()), np.nonzero(used)[1]
        starts, columns = (part.astype(np.uint64) for part in indices)
        radii = np.abs(np.linalg.eigvals(np.abs(M))).max(axis=1)
        return cls(starts, columns, np.ascontiguousarray(M[:, used]), radii)


@kernel
def exponential_step(
    starts: Any, columns: Any, entries: Array, radii: Array, powers: Any, origin: Array, points: Array, lengths: Array,
    slope_count: int,
) -> tuple[Array, Array]:  # fmt: skip
    """From each row (x, s) of `points`: x after the interval, and the first columns of its Jacobian."""
    (size, nx), order = powers.shape, powers[-1, -1]
    width = (slope_count // LANES + 1) * LANES
    ends, slopes = np.empty((len(points), nx)), np.empty((len(points), nx, slope_count))
    M, forcing, tables = np.empty(len(columns)), np.zeros((len(columns), width)), np.zeros((3, size, width))
    for s in range(slope_count - nx):
        for e in range(len(M)):
            forcing[e, 1 + nx + s] = entries[1 + s, e]
    for p in range(len(points)):
        radius = 0.0
        M.fill(0.0)
        for j in range(len(entries)):
            weight = points[p, nx + j - 1] - origin[nx + j - 1] if j else 1.0
            radius += abs(weight) * radii[j] * lengths[p]
            for e in range(len(M)):
                M[e] += weight * entries[j, e]
        _fill_monomials(tables[0], powers, points[p], origin, slope_count)
        count = 1 + int(radius / _REACH) if radius < 1e6 else 0
        terms, bound = 2 + order, 1.0
        while count and bound > 1e-15:
            terms += 1
            bound *= radius / count / (terms - 2 - order)
        for _ in range(count):
            _sum_series(starts, columns, M, forcing, lengths[p] / count, terms, tables)
        for i in range(nx):
            ends[p, i] = origin[i] + tables[0, 1 + i, 0] if count else np.nan
            for d in range(slope_count):
                slopes[p, i, d] = tables[0, 1 + i, 1 + d]
    return ends, slopes


@kernel
def _fill_monomials(table: Array, powers: Any, x: Array, origin: Array, slope_count: int) -> None:
    size, nx = powers.shape
    for r in range(size):
        for d in range(1 + slope_count):
            table[r, d] = 1.0 if d == 0 else powers[r, d - 1] if d <= nx else 0.0
            for i in range(nx):
                for _ in range(powers[r, i] - (i == d - 1)):
                    table[r, d] *= x[i] - origin[i]


@kernel
def _sum_series(
    starts: Any, columns: Any, M: Array, forcing: Array, h: float, terms: int, tables: Array
) -> None:
    """Carry the first table over the time h, by Horner's rule. The other two take turns to hold the sum."""
    size, width = tables.shape[1:]
    source = 0
    for k in range(terms, 0, -1):
        target = 2 if source == 1 else 1
        for r in range(size):
            for c in range(0, width, LANES):
                rate = zeros()
                for e in range(starts[r], starts[r + 1]):
                    term = tables[source, columns[e]]
                    rate = rate + (M[e] * load(term, c) + term[0] * load(forcing[e], c))
                store(tables[target, r], c, load(tables[0, r], c) + h / k * rate)
        source = target
    tables[0].fill(0.0)
    for r in range(size):
        add_scaled(tables[0, r], 1.0, tables[source, r])
