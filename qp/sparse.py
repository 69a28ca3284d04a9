"""The staged QP in the standard form  minimise ½ Σ weights·u²  subject to  lower ≤ M u ≤ upper."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import StagedQP

Indices = NDArray[np.intp]


class _Columns(NamedTuple):
    """Where each of `StagedQP`'s variables is in u: e once, then the others for each stage."""

    e: Indices  # (1, nx)
    x: Indices  # (T, nx), and so on
    w: Indices
    v: Indices
    d: Indices
    n: Indices
    s: Indices


class _Rows(NamedTuple):
    """Where each stage's equations are in M, named after what they define."""

    x: Indices  # (T, nx), and so on
    y: Indices
    E: Indices
    w: Indices
    v: Indices


class SparseForm:
    """The noises stay variables.

    Eliminating v would put the data into a huge linear term, and solvers measure their relative
    tolerance against it.
    """

    def __init__(self, qp: StagedQP) -> None:
        T, nx, nw, ny, nc = qp.sizes
        slacks = nc if qp.softness.any() else 0
        rows = _Rows(*_number(T, [nx, ny, nc, nw, ny], start=0))
        columns = _Columns(np.arange(nx)[None], *_number(T, [nx, nw, ny, nw, ny, slacks], start=nx))
        self._rows = rows
        self._columns = columns
        self._z = np.hstack([columns.x, columns.w, columns.v])
        self.M = _matrix(qp, rows, columns)
        height, width = self.M.shape

        self.weights = np.ones(width)
        self.weights[self._z] = 0.0
        self.is_inequality = np.zeros(height, bool)
        self.is_inequality[rows.E] = True

        sides = np.zeros(height)
        sides[rows.x[0]] = qp.mean
        sides[rows.x[1:]] = qp.b[: T - 1]
        sides[rows.y] = qp.y
        self.lower = sides.copy()
        self.upper = sides.copy()
        self.lower[rows.E], self.upper[rows.E] = qp.bounds()
        unmeasured = rows.y[np.isnan(qp.y)]
        self.lower[unmeasured] = -np.inf
        self.upper[unmeasured] = np.inf

    def unpack(self, u: Array, row_duals: Array) -> tuple[Array, Array, Array]:
        """z, duals and multipliers, for row duals with weights·u + Mᵀ row_duals = 0."""
        duals = np.hstack([row_duals[self._rows.x], -row_duals[self._rows.y]])
        return u[self._z], duals, row_duals[self._rows.E]

    def pack(self, z: Array, duals: Array, multipliers: Array) -> tuple[Array, Array]:
        """The inverse of `unpack`, near enough for a warm start."""
        rows = self._rows
        height, width = self.M.shape
        nx = rows.x.shape[1]
        row_duals = np.zeros(height)
        row_duals[rows.x] = duals[:, :nx]
        row_duals[rows.y] = -duals[:, nx:]
        row_duals[rows.E] = multipliers
        # Stationarity in w and v gives the duals of their own rows.
        pull = self.M.T @ row_duals
        row_duals[rows.w] = -pull[self._columns.w]
        row_duals[rows.v] = -pull[self._columns.v]
        # Stationarity in e, d, n and s gives those.
        u = np.zeros(width)
        u[self._z] = z
        return u - self.weights * (self.M.T @ row_duals), row_duals


def _number(stages: int, lengths: list[int], start: int) -> list[Indices]:
    """Consecutive numbers, stage after stage, for parts of these lengths."""
    numbers = start + np.arange(stages * sum(lengths)).reshape(stages, -1)
    return np.split(numbers, np.cumsum(lengths[:-1]), axis=1)


def _matrix(qp: StagedQP, rows: _Rows, columns: _Columns) -> sparse.csc_matrix:
    entries = _Entries()
    # x[0] - rootᵀe = mean, and x[k+1] - A x - G w = b.
    entries.add_identity(rows.x, columns.x)
    # The prior's block is reserved whole, so that a new prior changes values and not the pattern.
    entries.add(-qp.root.T[None], rows.x[:1], columns.e, keep_zeros=True)
    entries.add(-qp.A, rows.x[1:], columns.x[:-1])
    entries.add(-qp.G, rows.x[1:], columns.w[:-1])
    # C x + v = y
    entries.add(qp.C, rows.y, columns.x)
    entries.add_identity(rows.y, columns.v)
    # lower ≤ E z - √softness s ≤ upper
    entries.add(qp.E, rows.E, np.hstack([columns.x, columns.w, columns.v]))
    entries.add(-np.diag(np.sqrt(qp.softness))[None], rows.E, columns.s)
    # w - Q_rootᵀd = 0, and v - R_rootᵀn = 0.
    entries.add_identity(rows.w, columns.w)
    entries.add(-qp.Q_root.mT, rows.w, columns.d)
    entries.add_identity(rows.v, columns.v)
    entries.add(-qp.R_root.mT, rows.v, columns.n)
    return entries.matrix(height=sum(part.size for part in rows), width=sum(part.size for part in columns))


class _Entries:
    """A sparse matrix, gathered block by block."""

    def __init__(self) -> None:
        self._rows: list[Indices] = []
        self._columns: list[Indices] = []
        self._values: list[Array] = []

    def add(self, blocks: Array, rows: Indices, columns: Indices, keep_zeros: bool = False) -> None:
        """Put blocks[k] at rows[k] and columns[k]. A single block serves all stages."""
        stages = len(rows)
        i, j = np.nonzero(blocks.any(axis=0) | keep_zeros)
        self._rows.append(rows[:, i].ravel())
        self._columns.append(columns[:, j].ravel())
        self._values.append(np.broadcast_to(blocks[:stages, i, j], (stages, len(i))).ravel())

    def add_identity(self, rows: Indices, columns: Indices) -> None:
        self.add(np.eye(rows.shape[1])[None], rows, columns)

    def matrix(self, height: int, width: int) -> sparse.csc_matrix:
        places = (np.concatenate(self._rows), np.concatenate(self._columns))
        matrix = sparse.csc_matrix((np.concatenate(self._values), places), shape=(height, width))
        matrix.sort_indices()  # OSQP takes updates in sorted order, which not every scipy builds
        return matrix
