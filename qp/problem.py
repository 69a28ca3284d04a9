"""The staged QP and its solution, as plain arrays."""

from typing import NamedTuple, Protocol

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import by_reference, inlined, lean_helper, lean_kernel


class SolutionShapes(NamedTuple):
    """The shapes of a `Solution`'s arrays."""

    z: tuple[int, int]
    duals: tuple[int, int]
    multipliers: tuple[int, int]


class Sizes(NamedTuple):
    """The numbers of stages, states, process noises, sensors and rows of E."""

    T: int
    nx: int
    nw: int
    ny: int
    nc: int

    @property
    def n(self) -> int:
        """The number of variables in a stage."""
        return self.nx + self.nw + self.ny

    @property
    def solution_shapes(self) -> SolutionShapes:
        T = self.T
        return SolutionShapes(z=(T, self.n), duals=(T, self.nx + self.ny), multipliers=(T, self.nc))


@by_reference
class StagedQP(NamedTuple):
    """One window of T stages, each with the variables z[k] = (x[k], w[k], v[k]).

        minimise    ½|e|² + ½ Σ (|d[k]|² + |n[k]|² + |s[k]|²)
        subject to  x[0] = mean + rootᵀ e      w[k] = Q_root[k]ᵀ d[k]      v[k] = R_root[k]ᵀ n[k]
                    x[k+1] = A[k] x[k] + G[k] w[k] + b[k]                  k < T-1
                    y[k] = C[k] x[k] + v[k]                                where y[k] is not NaN
                    lower[k] ≤ E[k] z[k] - √softness s[k] ≤ upper[k]

    A covariance enters by a square root, P = rootᵀ root, so it may be singular. Every per-stage
    array but `y` may have length 1 instead of T, and then serves all stages. All are C-contiguous.

    A row of E does not apply where it involves a quantity that does not exist: w at the last
    stage, or v on a channel that was not measured. A row with softness 0 is a hard constraint.
    """

    mean: Array  # (nx,)
    root: Array  # (nx, nx)
    A: Array  # (T, nx, nx)
    G: Array  # (T, nx, nw)
    Q_root: Array  # (T, nw, nw)
    b: Array  # (T, nx)
    C: Array  # (T, ny, nx)
    R_root: Array  # (T, ny, ny)
    y: Array  # (T, ny)
    E: Array  # (T, nc, nx + nw + ny)
    lower: Array  # (T, nc)
    upper: Array  # (T, nc)
    softness: Array  # (nc,)

    @property
    def sizes(self) -> Sizes:
        T, ny = self.y.shape
        return Sizes(T, len(self.mean), self.G.shape[2], ny, len(self.softness))

    def split(self, z: Array) -> list[Array]:
        """The x, w and v parts of the last axis."""
        nx, nw = self.G.shape[1:]
        return [z[..., :nx], z[..., nx : nx + nw], z[..., nx + nw :]]

    def with_rows(self, E: Array, lower: Array, upper: Array, softness: Array) -> "StagedQP":
        """With further inequalities."""
        return self._replace(
            E=_joined(self.E, E),
            lower=_joined(self.lower, lower),
            upper=_joined(self.upper, upper),
            softness=np.append(self.softness, softness),
        )

    def noise_spreads(self) -> tuple[Array, Array]:
        """The largest standard deviation over the stages, of each w (nw,) and each v (ny,)."""
        w = np.linalg.norm(self.Q_root, axis=1).max(axis=0)
        v = np.linalg.norm(self.R_root, axis=1).max(axis=0)
        return w, v

    def bounds(self) -> tuple[Array, Array]:
        """`lower` and `upper` for each stage, infinite where the row does not apply."""
        lower, upper = np.empty((2, len(self.y), len(self.softness)))
        fill_bounds(self, lower, upper)
        return lower, upper


class Solution(NamedTuple):
    """The optimum and its multipliers. With p the costates, η the sensor duals and λ the multipliers:

    p[k] = Aᵀp[k+1] + Cᵀη[k] - Exᵀλ[k]      x[0] = mean + P p[0]
    w[k] = Q (Gᵀp[k+1] - Ewᵀλ[k])           v[k] = R (η[k] - Evᵀλ[k])
    """

    z: Array  # (T, nx + nw + ny)
    duals: Array  # (T, nx + ny): p, then η
    multipliers: Array  # (T, nc): positive on an upper bound, negative on a lower one
    status: str  # "optimal", "relaxed" or "inaccurate"
    iterations: int


class Solver(Protocol):
    """Returns a solution or raises `SolverError`."""

    def solve(self, qp: StagedQP, guess: Solution | None = None, shift: int = 0) -> Solution:
        """Solve, starting from `guess`, whose stage k + shift is this problem's stage k."""
        ...


def _joined(old: Array, new: Array) -> Array:
    """Each stage's old rows, then its new ones."""
    T = max(len(old), len(new))
    parts = [part if len(part) == T else part.repeat(T, axis=0) for part in (old, new)]
    return np.ascontiguousarray(np.concatenate(parts, axis=1))


def apply(matrices: Array, vectors: Array) -> Array:
    """matrices[k] @ vectors[k] for every stage."""
    products: Array = np.einsum("...ij,...j->...i", matrices, vectors)
    return products


@inlined
def at(per_stage: Array, k: int) -> Array:
    """Stage k of an array that may hold one entry for all stages."""
    stage: Array = per_stage[min(k, len(per_stage) - 1)]
    return stage


@lean_helper
def dot(x: Array, y: Array) -> float:
    """Σ x[i] y[i], over the length of x."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@lean_helper
def absolute_dot(x: Array, y: Array) -> float:
    """Σ |x[i] y[i]|, over the length of x."""
    total = 0.0
    for i in range(len(x)):
        total += abs(x[i] * y[i])
    return total


@lean_kernel
def fill_bounds(qp: StagedQP, lower: Array, upper: Array) -> None:
    """Write each stage's bounds, infinite where the row involves a w or v that does not exist."""
    T, ny = qp.y.shape
    nx, nw = qp.G.shape[1:]
    for k in range(T):
        E = at(qp.E, k)
        stage_lower = at(qp.lower, k)
        stage_upper = at(qp.upper, k)
        for row in range(len(E)):
            lower[k, row] = stage_lower[row]
            upper[k, row] = stage_upper[row]
        if k == T - 1:
            for j in range(nw):
                _lift_bounds(E, nx + j, lower[k], upper[k])
        for j in range(ny):
            if np.isnan(qp.y[k, j]):
                _lift_bounds(E, nx + nw + j, lower[k], upper[k])


@lean_helper
def _lift_bounds(E: Array, variable: int, lower: Array, upper: Array) -> None:
    """Of the rows that involve this variable."""
    for row in range(len(E)):
        if E[row, variable] != 0.0:
            lower[row] = -np.inf
            upper[row] = np.inf


@lean_kernel
def snap_to_bounds(qp: StagedQP, lower: Array, upper: Array, z: Array) -> None:
    """Remove the rounding by which z misses a hard simple bound, so that √x is safe under x ≥ 0."""
    for first in range(min(len(qp.E), len(z))):
        E = qp.E[first]
        stop = len(z) if len(qp.E) == 1 else first + 1  # of the stages that this E serves
        for row in range(len(E)):
            if qp.softness[row] != 0.0:
                continue
            is_simple, j = _as_unit_vector(E[row])
            if is_simple:
                for k in range(first, stop):
                    z[k, j] = min(max(z[k, j], lower[k, row]), upper[k, row])


@lean_helper
def _as_unit_vector(row: Array) -> tuple[bool, int]:
    """Whether the row is a unit vector, and if so where its 1 is."""
    found = False
    place = 0
    for j in range(len(row)):
        if row[j] != 0.0:
            if found or row[j] != 1.0:
                return False, place
            found = True
            place = j
    return found, place
