"""One sample's transition and sensor of a model from functions, as the filters take them."""

from typing import NamedTuple, Protocol

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.maps import AffineMap
from arrival_mhe.models.flow import Flow


class _Evaluated(Protocol):
    """What the maps use of a `FunctionModel`."""

    nx: int
    nw: int
    ny: int
    inner_noises: int
    _R_root: Array

    @property
    def interval(self) -> float: ...

    def flow(self, X: Array, W: Array, U: Array, Z: Array, lengths: Array, columns: int) -> Flow: ...

    def outputs(self, X: Array, U: Array, Z: Array, columns: int) -> tuple[Array, Array]: ...

    def noise_root(self, dt: float | None) -> Array: ...


class Transition(NamedTuple):
    model: _Evaluated
    u: Array
    z: Array
    dt: float | None

    def with_noise(self, x: Array, w: Array | None, columns: int) -> Flow:
        X, U, Z = _as_rows(x, self.u, self.z)
        W = np.zeros((len(X), self.model.nw)) if w is None else np.reshape(w, (len(X), -1))
        lengths = np.array([self.dt or self.model.interval] * len(X))
        return self.model.flow(X, W, U, Z, lengths, columns)

    def __call__(self, x: Array) -> Array:
        return self.with_noise(x, None, 0).F.reshape(np.shape(x))

    def linearised(self, x: Array) -> AffineMap:
        flow = self.with_noise(x, None, self.model.nx + self.model.inner_noises)
        return AffineMap(flow.A[0], flow.b[0], flow.G[0], self.model.noise_root(self.dt))


class Sensor(NamedTuple):
    model: _Evaluated
    u: Array
    z: Array

    def __call__(self, x: Array) -> Array:
        values, _ = self.model.outputs(*_as_rows(x, self.u, self.z), 0)
        return values[:, : self.model.ny].reshape(*np.shape(x)[:-1], -1)

    def linearised(self, x: Array) -> AffineMap:
        ny = self.model.ny
        values, slopes = self.model.outputs(*_as_rows(x, self.u, self.z), self.model.nx)
        y = values[0, :ny]
        C = slopes[0, :ny]
        return AffineMap(C, y - C @ x, np.eye(ny), self.model._R_root.copy())


def _as_rows(x: Array, u: Array, z: Array) -> tuple[Array, Array, Array]:
    """One state or several as rows, each with the same u and z."""
    X = np.asarray(x, float)
    if X.ndim == 1:
        return X[None], u[None], z[None]
    return X, u[None].repeat(len(X), axis=0), z[None].repeat(len(X), axis=0)
