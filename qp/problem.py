"""The staged QP and its solution, as plain arrays."""

from typing import NamedTuple, Protocol

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import inlined, lean_helper, lean_kernel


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
    def sizes(self) -> tuple[int, int, int, int, int]:
        """T, nx, nw, ny, nc."""
        return len(self.y), len(self.mean), self.G.shape[2], self.y.shape[1], len(self.softness)

    def split(self, z: Array) -> list[Array]:
        """The x, w and v parts of the last axis."""
        nx, nw = self.G.shape[1:]
        return [z[..., :nx], z[..., nx : nx + nw], z[..., nx + nw :]]

    def with_rows(self, E: Array, lower: Array, upper: Array, softness: Array) -> "StagedQP":
        """With further inequalities."""
        joined = []
        for old, new in (self.E, E), (self.lower, lower), (self.upper, upper):
            T = max(len(old), len(new))
            parts = [part if len(part) == T else part.repeat(T, axis=0) for part in (old, new)]
            joined.append(np.ascontiguousarray(np.concatenate(parts, axis=1)))
        return StagedQP(*self[:9], joined[0], joined[1], joined[2], np.append(self.softness, softness))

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


def apply(matrices: Array, vectors: Array) -> Array:
    """matrices[k] @ vectors[k] for every stage."""
    return np.einsum("...ij,...j->...i", matrices, vectors)  # type: ignore[no-any-return]


@inlined
def at(per_stage: Array, k: int) -> Array:
    """Stage k of an array that may hold one entry for all stages."""
    return per_stage[min(k, len(per_stage) - 1)]  # type: ignore[no-any-return]


@lean_kernel
def fill_bounds(qp: StagedQP, lower: Array, upper: Array) -> None:
    """Write each stage's bounds, infinite where the row involves a w or v that does not exist."""
    T, ny = qp.y.shape
    nx, nw = qp.G.shape[1:]
    for k in range(T):
        E, stage_lower, stage_upper = at(qp.E, k), at(qp.lower, k), at(qp.upper, k)
        for row in range(len(E)):
            lower[k, row], upper[k, row] = stage_lower[row], stage_upper[row]
        for j in range(0 if k == T - 1 else nw, nw + ny):
            if j < nw or np.isnan(qp.y[k, j - nw]):
                for row in range(len(E)):
                    if E[row, nx + j] != 0.0:
                        lower[k, row], upper[k, row] = -np.inf, np.inf


@lean_kernel
def snap_to_bounds(qp: StagedQP, lower: Array, upper: Array, z: Array) -> None:
    """Remove the rounding by which z misses a hard simple bound, so that √x is safe under x ≥ 0."""
    for k in range(len(z)):
        E = at(qp.E, k)
        for row in range(len(E)):
            if qp.softness[row] == 0.0 and (k == 0 or len(qp.E) > 1):
                j = _only_variable(E[row])
                if j >= 0:
                    for i in range(k, k + 1 if len(qp.E) > 1 else len(z)):
                        z[i, j] = min(max(z[i, j], lower[i, row]), upper[i, row])


@lean_helper
def _only_variable(h: Array) -> int:
    """j if h is the j-th unit vector, else -1."""
    found = -1
    for j in range(len(h)):
        if h[j] != 0.0:
            if found >= 0 or h[j] != 1.0:
                return -1
            found = j
    return found
