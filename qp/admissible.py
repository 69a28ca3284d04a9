"""Whether a trajectory obeys a window's equations and hard rows. Every solver's result passes through here.

Each variable gets a margin in its own unit, and an equation may miss by what those margins add up to.
So the verdict does not depend on units. Whether the trajectory is also the best is for `optimality`.
"""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper, lean_kernel, lean_vector_helper
from arrival_mhe.qp.problem import Solution, StagedQP, absolute_dot, at, fill_bounds, snap_to_bounds

# A variable's margin is made of these shares.
_OF_NOISE = 1e-6  # of one sample's standard deviation: far below what an estimate can resolve
_OF_SIZE = 1e-11  # of its largest value in the window: rounding
_OF_PRIOR = 1e-13  # of the prior's standard deviation: rounding, so that a vague prior excuses little
_OF_BOTH = 1e-9  # of the lesser of those two, for a state without noise that was snapped to a bound
_OF_OUTLIER = 1e-14  # joins the shares of noise and of both, for each standard deviation in the largest v
_MOST_FOR_OUTLIER = 1e-3  # up to this
_LEAST = 1e-300  # keeps a margin positive

_NO_MARGIN = 1e-3  # a state's margin counts as none below this share of what reaches it from the others
_DEPENDENT = 1e-14  # a root's row adds no direction if only this share of it is new
# With less of a vector left than this, a second projection removes the first one's rounding.
_CANCELLED = 1e-2
_INACCURATE = 100.0  # margins, up to which another library's answer is returned as "inaccurate"


def is_admissible(qp: StagedQP, z: Array, leniency: float = 1.0) -> bool:
    """Whether z is finite and obeys the window, within `leniency` margins."""
    lower, upper = np.empty((2, len(qp.y), len(qp.softness)))
    n = qp.E.shape[2]
    return _check(qp, lower, upper, z, np.empty(n * (n + 2)), leniency)


def admitted(qp: StagedQP, solution: Solution) -> Solution | None:
    """A copy that is snapped to the bounds and has the status it deserves, or None if it breaks the window."""
    z = np.array(solution.z, dtype=float, order="C")
    if not np.isfinite(z).all():  # snapping would hide it
        return None
    snap_to_bounds(qp, *qp.bounds(), z)
    if is_admissible(qp, z):
        return solution._replace(z=z)
    if is_admissible(qp, z, _INACCURATE):
        status = "inaccurate" if solution.status == "optimal" else solution.status
        return solution._replace(z=z, status=status)
    return None


@lean_kernel
def _check(qp: StagedQP, lower: Array, upper: Array, z: Array, scratch: Array, leniency: float) -> bool:
    fill_bounds(qp, lower, upper)
    return obeys(qp, lower, upper, z, scratch, leniency)


@lean_kernel
def obeys(qp: StagedQP, lower: Array, upper: Array, z: Array, scratch: Array, leniency: float) -> bool:
    """`is_admissible` for kernels. `lower` and `upper` are those of `fill_bounds`.

    `scratch` has n + 2 rows of n floats: the margins, a vector in hand, and a basis.
    """
    n = z.shape[1]
    margin = scratch[:n]
    if not _set_sizes(qp, z, margin):
        return False
    _sizes_to_margins(qp, margin, leniency)
    for _ in range(len(qp.mean) + 1):  # no chain of states is longer
        if (
            _keeps_equations(qp, z, margin)
            and _keeps_rows(qp, lower, upper, z, margin)
            and _keeps_ranges(qp, z, margin, scratch[n:])
        ):
            return True
        if not _pass_margins_on(qp, margin):
            break
    return False


@lean_helper
def _set_sizes(qp: StagedQP, z: Array, size: Array) -> bool:
    """Write each variable's largest value. Return whether all are finite."""
    total = 0.0
    for j in range(len(size)):
        largest = abs(qp.mean[j]) if j < len(qp.mean) else 0.0
        for k in range(len(z)):
            value = abs(z[k, j])
            total += value
            largest = value if value > largest else largest
        size[j] = largest
    return math.isfinite(total)


@lean_helper
def _sizes_to_margins(qp: StagedQP, margin: Array, leniency: float) -> None:
    """A state's noise is not in its margin: it enters the state's equation through the margin of w."""
    nx, nw = qp.G.shape[1:]
    outlier = 0.0  # its pull on the other variables has rounding of its own
    for j in range(nx + nw, len(margin)):
        outlier = max(outlier, margin[j] / (_largest_spread(qp.R_root, j - nx - nw) + _LEAST))
    blur = min(_OF_OUTLIER * outlier, _MOST_FOR_OUTLIER)
    for j in range(len(margin)):
        size = margin[j]
        if j < nx:
            prior = _spread(qp.root, j)
            share = _OF_PRIOR * prior + (_OF_BOTH + blur) * min(prior, size)
        elif j < nx + nw:
            share = (_OF_NOISE + blur) * _largest_spread(qp.Q_root, j - nx)
        else:
            share = (_OF_NOISE + blur) * _largest_spread(qp.R_root, j - nx - nw)
        margin[j] = leniency * (share + _OF_SIZE * size) + _LEAST


@lean_helper
def _spread(root: Array, j: int) -> float:
    """The standard deviation of component j."""
    variance = 0.0
    for i in range(len(root)):
        variance += root[i, j] * root[i, j]
    return math.sqrt(variance)


@lean_helper
def _largest_spread(roots: Array, j: int) -> float:
    largest = 0.0
    for k in range(len(roots)):
        largest = max(largest, _spread(roots[k], j))
    return largest


@lean_kernel
def _pass_margins_on(qp: StagedQP, margin: Array) -> bool:
    """Give a state with no margin of its own that of what drives it. Return whether there was such a state.

    A state without noise that rests at zero has no scale, yet the others' rounding reaches it.
    """
    nx = len(qp.mean)
    changed = False
    for i in range(nx):
        reaching = 0.0
        for k in range(max(len(qp.A), len(qp.G))):
            A = at(qp.A, k)
            G = at(qp.G, k)
            drive = absolute_dot(A[i], margin) + absolute_dot(G[i], margin[nx:])
            reaching = max(reaching, drive - abs(A[i, i]) * margin[i])
        if margin[i] < _NO_MARGIN * reaching:
            margin[i] = reaching
            changed = True
    return changed


@lean_helper
def _keeps_equations(qp: StagedQP, z: Array, margin: Array) -> bool:
    """x[k+1] = A x + G w + b, and y = C x + v where y was measured."""
    nx, nw = qp.G.shape[1:]
    for k in range(len(z) - 1):
        A = at(qp.A, k)
        G = at(qp.G, k)
        b = at(qp.b, k)
        for i in range(nx):
            miss = abs(_dot(A[i], z[k], 0) + _dot(G[i], z[k], nx) + b[i] - z[k + 1, i])
            if not miss <= margin[i]:
                allowed = margin[i] + absolute_dot(A[i], margin) + absolute_dot(G[i], margin[nx:])
                if not miss <= allowed:
                    return False
    for k in range(len(z)):
        C = at(qp.C, k)
        for i in range(len(C)):
            v = nx + nw + i
            miss = abs(_dot(C[i], z[k], 0) + z[k, v] - qp.y[k, i])
            measured = not np.isnan(qp.y[k, i])
            if measured and not miss <= margin[v] and not miss <= margin[v] + absolute_dot(C[i], margin):
                return False
    return True


@lean_helper
def _keeps_rows(qp: StagedQP, lower: Array, upper: Array, z: Array, margin: Array) -> bool:
    """lower ≤ E z ≤ upper on the hard rows."""
    for k in range(len(z)):
        E = at(qp.E, k)
        for row in range(len(E)):
            value = _dot(E[row], z[k], 0)
            if qp.softness[row] == 0.0 and not lower[k, row] <= value <= upper[k, row]:
                allowed = absolute_dot(E[row], margin)
                if not lower[k, row] - allowed <= value <= upper[k, row] + allowed:
                    return False
    return True


@lean_helper
def _keeps_ranges(qp: StagedQP, z: Array, margin: Array, scratch: Array) -> bool:
    """x[0] - mean, w and v have no part in a direction that their covariance rules out."""
    nx, nw = qp.G.shape[1:]
    if not _is_regular(qp.root):
        rank = _basis(qp.root, margin, scratch)
        for j in range(nx):
            scratch[j] = z[0, j] - qp.mean[j]
        if not _is_spanned(rank, margin, scratch, nx):
            return False
    if not _noise_in_range(qp.Q_root, z, nx, margin, scratch):
        return False
    return _noise_in_range(qp.R_root, z, nx + nw, margin, scratch)


@lean_helper
def _noise_in_range(roots: Array, z: Array, first: int, margin: Array, scratch: Array) -> bool:
    """For the noise whose components start at column `first` of z."""
    size = roots.shape[1]
    for stage in range(min(len(roots), len(z))):
        if _is_regular(roots[stage]):
            continue
        rank = _basis(roots[stage], margin[first:], scratch)
        stop = len(z) if len(roots) == 1 else stage + 1  # of the stages that this root serves
        for k in range(stage, stop):
            for j in range(size):
                scratch[j] = z[k, first + j]
            if not _is_spanned(rank, margin[first:], scratch, size):
                return False
    return True


@lean_helper
def _is_regular(root: Array) -> bool:
    """Whether the root is triangular with no zero on its diagonal, and so rules out no direction."""
    above = 0.0
    below = 0.0
    for i in range(len(root)):
        if root[i, i] == 0.0:
            return False
        for j in range(i):
            above += abs(root[j, i])
            below += abs(root[i, j])
    return above == 0.0 or below == 0.0


@lean_kernel
def _basis(root: Array, margin: Array, scratch: Array) -> int:
    """Gram-Schmidt on the root's rows, in units of the margins. Return the rank.

    Row 0 of `scratch` is the vector in hand, and the basis follows it.
    """
    size = len(root)
    rank = 0
    vector = scratch[:size]
    for i in range(size):
        for j in range(size):
            vector[j] = root[i, j] / margin[j]
        length = math.sqrt(_dot(vector, vector, 0))
        new = _project_out(rank, scratch, size)
        if new > _DEPENDENT * length:
            rank += 1
            for j in range(size):
                scratch[rank * size + j] = vector[j] / new
    return rank


@lean_helper
def _is_spanned(rank: int, margin: Array, scratch: Array, size: int) -> bool:
    """Whether the vector in hand is within its margins of the basis' span."""
    if rank == size:
        return True
    for j in range(size):
        scratch[j] /= margin[j]
    return _project_out(rank, scratch, size) <= math.sqrt(size)


@lean_kernel
def _project_out(rank: int, scratch: Array, size: int) -> float:
    """Take the basis' directions out of the vector in hand, and return the length that is left."""
    vector = scratch[:size]
    length = math.sqrt(_dot(vector, vector, 0))
    for _ in range(2):
        for start in range(size, (rank + 1) * size, size):
            along = _dot(vector, scratch, start)
            for j in range(size):
                vector[j] -= along * scratch[np.uint64(start + j)]
        before = length
        length = math.sqrt(_dot(vector, vector, 0))
        if length > _CANCELLED * before:
            break
    return length


@lean_vector_helper
def _dot(row: Array, values: Array, start: int) -> float:
    """row · values[start:]"""
    total = 0.0
    for j in range(len(row)):
        total += row[j] * values[np.uint64(start + j)]  # a signed index might wrap, which bars vectorising
    return total
