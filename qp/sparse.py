"""The staged QP in the standard form  minimise ½ Σ weights·u²  subject to  lower ≤ M u ≤ upper."""

import numpy as np
from scipy import sparse

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import StagedQP


class SparseForm:
    """u is e, then (z, d, n, s) for each stage. A stage's rows are those of its x, y, E, w and v.

    The noises stay variables: eliminating v would put the data into a huge linear term, and solvers
    measure their relative tolerance against it.
    """

    def __init__(self, qp: StagedQP) -> None:
        T, nx, nw, ny, nc = qp.sizes
        n, slacks = nx + nw + ny, nc if qp.softness.any() else 0
        height, width = nx + ny + nc + nw + ny, n + nw + ny + slacks
        x, w, v, d, noise, s = np.cumsum([0, nx, nw, ny, nw, ny])
        x_row, y_row, E_row, w_row, v_row = np.cumsum([0, nx, ny, nc, nw])
        self._T, self._n, self._nx, self._ny, self._nc = T, n, nx, ny, nc
        self._signs = np.repeat([1.0, -1.0], [nx, ny])
        rows, columns, values = [], [], []

        def place(block: Array, row: int, column: int, stages: int = T, dense: bool = False) -> None:
            i, j = np.nonzero(block.any(axis=0) | dense)
            k = np.arange(stages)[:, None]
            rows.append((k * height + row + i).ravel())
            columns.append((k * width + nx + column + j).ravel())
            values.append(np.broadcast_to(block[:stages, i, j], (stages, len(i))).ravel())

        # The prior's block is reserved whole, so that a new prior changes values and not the pattern.
        place(-qp.root.T[None], x_row, -nx, stages=1, dense=True)
        for size, row, column in (nx, x_row, x), (ny, y_row, v), (nw, w_row, w), (ny, v_row, v):
            place(np.eye(size)[None], row, column)
        place(-qp.A, height + x_row, x, stages=T - 1)
        place(-qp.G, height + x_row, w, stages=T - 1)
        place(qp.C, y_row, x)
        place(qp.E, E_row, x)
        place(-np.diag(np.sqrt(qp.softness))[None], E_row, s)
        place(-qp.Q_root.mT, w_row, d)
        place(-qp.R_root.mT, v_row, noise)
        entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
        self.M = sparse.csc_matrix(entries, shape=(T * height, nx + T * width))
        self.weights = np.concatenate([np.ones(nx), np.tile(np.arange(width) >= n, T)])

        offsets = np.vstack([qp.mean, np.broadcast_to(qp.b, (T, nx))[:-1]])
        self.lower, self.upper = (
            np.hstack([offsets, np.where(np.isnan(qp.y), free, qp.y), bound, np.zeros((T, nw + ny))]).ravel()
            for free, bound in zip((-np.inf, np.inf), qp.bounds(), strict=True)
        )
        self.is_inequality = np.tile((np.arange(height) >= E_row) & (np.arange(height) < w_row), T)

    def unpack(self, u: Array, row_duals: Array) -> tuple[Array, Array, Array]:
        """z, duals and multipliers, for row duals with weights·u + Mᵀ row_duals = 0."""
        stages, split = row_duals.reshape(self._T, -1), self._nx + self._ny
        z = u[self._nx :].reshape(self._T, -1)[:, : self._n]
        return z, self._signs * stages[:, :split], stages[:, split : split + self._nc]

    def pack(self, z: Array, duals: Array, multipliers: Array) -> tuple[Array, Array]:
        """The inverse of `unpack`, near enough for a warm start."""
        u, row_duals = np.zeros(self.M.shape[1]), np.zeros((self._T, self.M.shape[0] // self._T))
        u[self._nx :].reshape(self._T, -1)[:, : self._n] = z
        known = self._nx + self._ny + self._nc
        row_duals[:, :known] = np.hstack([self._signs * duals, multipliers])
        # Stationarity in w and v gives the duals of their own rows, and stationarity in e, d, n, s gives those.
        pull = (self.M.T @ row_duals.ravel())[self._nx :].reshape(self._T, -1)
        row_duals[:, known:] = -pull[:, self._nx : self._n]
        return u - self.weights * (self.M.T @ row_duals.ravel()), row_duals.ravel()
