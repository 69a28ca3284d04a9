"""The step of a bilinear system dξ/dt = (M_0 + Σ s_j M_j) ξ, where ξ holds the monomials of x, with its derivatives.

It sums the Taylor series of e^(M h) on a table whose columns are ξ, then its derivatives by x, then those by s.
Those by s_j follow η' = M η + M_j ξ. The table's rows are 1, then x, then the higher monomials.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.qp.riccati.lanes import LANES, add_scaled, load, store, zeros

_REACH = 4.0  # the largest |M| h of one series, which loses e⁴ to cancellation at most
_HOPELESS = 1e6  # from this |M| h on, a step would take too many series, and gives NaN
_NEGLIGIBLE = 1e-15  # a series ends with a term of this relative size

# The layers of the work array: the table, and two that take turns to hold a partial sum. Separate arrays would
# have their references counted at every turn.
_TABLE, _SUM, _OTHER_SUM = range(3)

Places: TypeAlias = NDArray[np.uint64]  # unsigned, which spares the test for a negative index
Powers: TypeAlias = NDArray[np.int64]
Fields: TypeAlias = tuple[Places, Places, Array, Array, Powers, Array]


class Bilinear(NamedTuple):
    """The matrices M_j are kept by compressed rows, with one pattern for all."""

    starts: Places  # of each row's entries
    columns: Places  # of each entry
    entries: Array  # a row for each M_j
    radii: Array  # the spectral radius of each |M_j|
    powers: Powers  # of each state, in each monomial
    origin: Array  # the (x, s) from which both count

    @classmethod
    def of(cls, M: Array, powers: Powers, origin: Array) -> "Bilinear":
        used = M.any(axis=0)
        _, columns = np.nonzero(used)
        return cls(
            starts=np.append(0, used.sum(axis=1).cumsum()).astype(np.uint64),
            columns=columns.astype(np.uint64),
            entries=np.ascontiguousarray(M[:, used]),
            radii=np.abs(np.linalg.eigvals(np.abs(M))).max(axis=1),
            powers=powers,
            origin=origin,
        )

    def step(self, points: Array, lengths: Array, slope_count: int) -> tuple[Array, Array]:
        """From each row (x, s) of `points`: x after the interval, and the first columns of its Jacobian."""
        return _step(self[:], points, lengths, slope_count)  # numba takes a plain tuple faster


@kernel
def _step(fields: Fields, points: Array, lengths: Array, slope_count: int) -> tuple[Array, Array]:
    system = Bilinear(*fields)
    size, nx = system.powers.shape
    order = system.powers[-1, -1]
    width = (slope_count // LANES + 1) * LANES
    ends = np.empty((len(points), nx))
    slopes = np.empty((len(points), nx, slope_count))
    M = np.empty(len(system.columns))
    work = np.zeros((3, size, width))
    table = work[_TABLE]

    forcing = np.zeros((len(M), width))  # M_j, in the column of the derivative by s_j
    for j in range(slope_count - nx):
        for e in range(len(M)):
            forcing[e, 1 + nx + j] = system.entries[1 + j, e]

    for p in range(len(points)):
        point = points[p]
        reach = _fill_matrix(M, system.entries, system.radii, point, system.origin) * lengths[p]
        _fill_monomials(table, system.powers, point, system.origin, slope_count)
        feasible = reach < _HOPELESS
        if feasible:
            pieces = 1 + int(reach / _REACH)
            terms = _terms_needed(reach / pieces, order)
            for _ in range(pieces):
                _sum_series(system.starts, system.columns, M, forcing, lengths[p] / pieces, terms, work)
        for i in range(nx):
            ends[p, i] = system.origin[i] + table[1 + i, 0] if feasible else np.nan
            for d in range(slope_count):
                slopes[p, i, d] = table[1 + i, 1 + d]
    return ends, slopes


@kernel
def _fill_matrix(M: Array, entries: Array, radii: Array, point: Array, origin: Array) -> float:
    """M = M_0 + Σ s_j M_j. Return an estimate of its size."""
    gains = len(entries) - 1
    nx = len(origin) - gains
    radius: float = radii[0]
    for e in range(len(M)):
        M[e] = entries[0, e]
    for j in range(gains):
        s = point[nx + j] - origin[nx + j]
        radius += abs(s) * radii[1 + j]
        for e in range(len(M)):
            M[e] += s * entries[1 + j, e]
    return radius


@kernel
def _fill_monomials(table: Array, powers: Powers, x: Array, origin: Array, slope_count: int) -> None:
    """The table at the start, where ξ does not depend on s yet."""
    size, nx = powers.shape
    for r in range(size):
        for column in range(1 + slope_count):
            by = column - 1
            if column == 0:
                value = 1.0
            elif by < nx:
                value = powers[r, by]
            else:
                value = 0.0
            for i in range(nx):
                for _ in range(powers[r, i] - (i == by)):
                    value *= x[i] - origin[i]
            table[r, column] = value


@kernel
def _terms_needed(reach: float, order: int) -> int:
    """Until reachᵏ/k! is negligible. Some more serve the couplings that a spectral radius does not show."""
    k = 0
    bound = 1.0
    while bound > _NEGLIGIBLE:
        k += 1
        bound *= reach / k
    return k + order + 2


@kernel
def _sum_series(
    starts: Places, columns: Places, M: Array, forcing: Array, h: float, terms: int, work: Array
) -> None:
    """Carry the table over the time h by Horner's rule: sum ← table + (h/k) M sum, for k = terms .. 1."""
    size, width = work.shape[1:]
    source = _TABLE
    for k in range(terms, 0, -1):
        target = _OTHER_SUM if source == _SUM else _SUM
        for r in range(size):
            for c in range(0, width, LANES):
                rate = zeros()
                for e in range(starts[r], starts[r + 1]):
                    row = work[source, columns[e]]
                    xi = row[0]
                    rate = rate + (M[e] * load(row, c) + xi * load(forcing[e], c))
                store(work[target, r], c, load(work[_TABLE, r], c) + h / k * rate)
        source = target
    work[_TABLE].fill(0.0)
    for r in range(size):
        add_scaled(work[_TABLE, r], 1.0, work[source, r])
