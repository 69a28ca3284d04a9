"""Linear models."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values, read_only
from arrival_mhe.base.labels import Names, ordered, ordered_matrix
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.sealed import FixedArray
from arrival_mhe.filters.maps import AffineMap
from arrival_mhe.models.angles import GivenAngles, as_angles
from arrival_mhe.models.base import MAX_SIZE, Model, Tangents, as_matrix, signal_names
from arrival_mhe.models.density import NoiseDensity, uses_density
from arrival_mhe.models.systems import model_arguments
from arrival_mhe.models.varying import at_sample, blocks, common_length, covariance_roots


class LinearModel(Model):
    """x[k+1] = A x[k] + B u[k] + G w[k],  y[k] = C x[k] + D u[k] + v[k],  w ~ (0, Q),  v ~ (0, R).

    Q and R are covariances: a scalar, a diagonal or a matrix. Any matrix may have a leading axis of
    samples. With an operating point the equations hold for x - x_op, u - u_op and y - y_op, while data,
    bounds and estimates stay absolute. `y_op` defaults to C x_op + D u_op.

    With `continuous`, A and B give dx/dt, and the input is held between samples. G and Q still describe
    the noise added per interval `dt`; over another interval, Q scales with its length. `Q_density`, in place of Q,
    is the density of a white noise ξ in dx/dt = A x + B u + G ξ, and is exact over any interval. w is then what ξ
    has added to each state, so the model's G is the identity, and its Q is the covariance over `dt`.

    `angles` lists the outputs that are angles in radians, or maps them to their periods. Their residuals wrap.
    """

    A = FixedArray()
    B = FixedArray()
    C = FixedArray()
    D = FixedArray()
    x_op = FixedArray()
    u_op = FixedArray()
    _A: Array
    _B: Array
    _C: Array
    _D: Array
    _x_op: Array
    _u_op: Array

    @names_mistyped_options
    def __init__(
        self,
        A: Values,
        B: Values = None,
        C: Values = None,
        D: Values = None,
        *,
        Q: Values = None,
        R: Values,
        G: Values = None,
        dt: float | None = None,
        continuous: bool = False,
        x_op: Values = None,
        u_op: Values = None,
        y_op: Values = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        angles: GivenAngles = None,
        Q_density: Values = None,
    ) -> None:
        if C is None:
            raise TypeError("LinearModel needs C, the matrix from the states to the measurements")
        self.nx = nx = checks.whole(np.shape(A)[-1] if _rank(A, "A") else 1, "the size of A", 1, MAX_SIZE)
        self.own_states = nx
        self.state_names = states = signal_names(state_names, nx, "x", "state_names")
        self.A = _labelled_matrix(A, states, states, "A")
        self.G = as_matrix(np.eye(nx) if G is None else ordered_matrix(G, states, (), "G"), nx, None, "G")
        self.nw = checks.whole(self.G.shape[-1], "the number of columns of G", 1, MAX_SIZE)

        self.ny = checks.whole(as_matrix(C, None, nx, "C").shape[-2], "the number of rows of C", 1)
        self.output_names = outputs = signal_names(output_names, self.ny, "y", "output_names")
        self.C = _labelled_matrix(C, outputs, states, "C")
        self.angles = as_angles(angles, outputs)

        if B is None:
            B = np.zeros((nx, as_matrix(D, self.ny, None, "D").shape[-1] if _is_given(D) else 0))
        self.nu = as_matrix(B, nx, None, "B").shape[-1]
        self.input_names = inputs = signal_names(input_names, self.nu, "u", "input_names")
        self.B = _labelled_matrix(B, states, inputs, "B")
        self.D = _labelled_matrix(D if _is_given(D) else np.zeros((self.ny, self.nu)), outputs, inputs, "D")
        self.feeds_through = bool(self.D.any())

        self.noise_names = states if G is None else ()
        self.R_root = covariance_roots(ordered_matrix(R, outputs, outputs, "R"), self.ny, "R", definite=True)

        self.continuous = checks.flag(continuous, "continuous")
        if self.continuous and dt is None:
            raise ValueError("a continuous model needs dt, the usual time between samples")
        self.dt = None if dt is None else checks.positive(dt, "dt")
        if uses_density(Q, Q_density, self.continuous):
            self._set_density(self._noise_roots(Q_density, "Q_density"), has_gain=G is not None)
        else:
            self.Q_root = self._noise_roots(Q, "Q")
        self.x_op = _labelled_vector(0.0 if x_op is None else x_op, states, "x_op")
        self.u_op = _labelled_vector(0.0 if u_op is None else u_op, inputs, "u_op")
        self._y_op = None if y_op is None else _labelled_vector(y_op, outputs, "y_op")
        self.varying_samples = common_length(self.A, self.B, self.C, self.D)
        self._identity = np.eye(self.ny)
        self._has_origin = bool(self.x_op.any() or self.u_op.any())
        self._seal()

    def _noise_roots(self, value: Values, name: str) -> Array:
        return covariance_roots(
            ordered_matrix(value, self.noise_names, self.noise_names, name), self.nw, name
        )

    def _set_density(self, roots: Array, has_gain: bool) -> None:
        self._density = NoiseDensity.through(self._G, roots, self._A, has_gain)
        self.Q_root = self._density.added_roots(self.interval)
        self.G = np.eye(self.nx)
        self.nw = self.nx
        self.noise_names = self.state_names

    @classmethod
    def from_system(cls, system: object, **options: Values) -> "LinearModel":
        """From a scipy.signal or python-control system. Give Q and R, and dt if it is continuous."""
        return cls(**model_arguments(system, options))

    @property
    def y_op(self) -> Array | None:
        return None if self._y_op is None else read_only(self._y_op)

    def __repr__(self) -> str:
        return f"LinearModel(nx={self.nx}, nu={self.nu}, nw={self.nw}, ny={self.ny}, dt={self.dt})"

    def transition(self, k: int, u: Array, dt: float | None = None) -> AffineMap:
        A, B = self._discrete(k, dt)
        root = at_sample(self._Q_root, k, "Q_density" if self._density else "Q")
        if self.continuous and dt and dt != self.dt:
            root = self._density.added_root(k, dt) if self._density else root * math.sqrt(dt / self.interval)
        b = B.dot(u - self._u_op) + self._x_op - A.dot(self._x_op) if self._has_origin else B.dot(u)
        return AffineMap(A, b, at_sample(self._G, k, "G"), root)

    def _discrete(self, k: int, dt: float | None) -> tuple[Array, Array]:
        """A and B of the step from sample k."""
        A = at_sample(self._A, k, "A")
        B = at_sample(self._B, k, "B")
        if self.continuous:
            return _zero_order_hold(A.tobytes(), B.tobytes(), self.nx, dt or self.dt)
        return A, B

    def tangents(self, k: int, X: Array, U: Array) -> Tangents:
        if not self.varying_samples:
            return Tangents._make([matrix[None].repeat(len(U), axis=0) for matrix in self._tangent(k)])
        samples = [self._tangent(j) for j in range(k, k + len(U))]
        return Tangents._make(np.array(matrices) for matrices in zip(*samples, strict=True))

    def _tangent(self, k: int) -> Tangents:
        """The matrices of one sample."""
        no_input = np.zeros(self.nu)
        A, B = self._discrete(k, None)
        sensor = self.sensor(k + 1, no_input)
        b = self.transition(k, no_input).offset
        return Tangents(A, B, b, sensor.matrix, at_sample(self._D, k + 1, "D"), sensor.offset)

    def sensor(self, k: int, u: Array) -> AffineMap:
        C = at_sample(self._C, k, "C")
        D = at_sample(self._D, k, "D")
        offset = D.dot(u) if self._y_op is None else self._y_op + D.dot(u - self._u_op) - C.dot(self._x_op)
        return AffineMap(C, offset, self._identity, at_sample(self._R_root, k, "R"))

    def signature(self) -> list[Values]:
        timing = [self.dt or 0.0, self.continuous]
        origin: list[Values] = [self.x_op, self.u_op, [] if self.y_op is None else self.y_op]
        return [
            self.A,
            self.B,
            self.C,
            self.D,
            self.G,
            self.Q,
            self.R,
            timing,
            *origin,
            *self._further_signature(),
        ]

    def with_offsets(self, inputs: tuple[int, ...], root: Array, names: list[str]) -> Self:
        count = len(inputs)
        same = np.eye(count)
        staying = np.zeros((count, count)) if self.continuous else same  # dd/dt = 0, or d⁺ = d
        none = np.zeros((count, self.nx))
        gain = self._density.gain if self._density else self.G
        apart = np.zeros((count, gain.shape[-1]))
        G: Array | None = blocks([[gain, none.T], [apart, same]])
        Q = density = None
        if self._density:
            given = self._density.root.mT @ self._density.root
            density = blocks([[given, apart.T], [apart, root.T @ root / self.interval]])
            G = G if self._density.has_gain else None
        else:
            Q = blocks([[self.Q, apart.T], [apart, root.T @ root]])
        return type(self)(
            blocks([[self.A, self.B[..., inputs]], [none, staying]]),
            blocks([[self.B], [np.zeros((count, self.nu))]]),
            blocks([[self.C, self.D[..., inputs]]]),
            self.D,
            G=G,
            Q=Q,
            Q_density=density,
            R=self.R,
            x_op=np.pad(self.x_op, (0, count)),
            state_names=[*self.state_names, *names],
            input_names=self.input_names,
            output_names=self.output_names,
            angles=self.angles,
            u_op=self.u_op,
            y_op=self.y_op,
            dt=self.dt,
            continuous=self.continuous,
        )

    def initial_belief(self, x0: Values, P0: Values) -> tuple[Array, Array]:
        return super().initial_belief(self.x_op if x0 is None else x0, P0)


def _labelled_matrix(value: Values, rows: Names, columns: Names, name: str) -> Array:
    return as_matrix(ordered_matrix(value, rows, columns, name), len(rows), len(columns), name)


def _labelled_vector(value: Values, names: Names, name: str) -> Array:
    return checks.vector(ordered(value, names, name), len(names), name, repeat=True)


def _rank(value: Values, name: str) -> int:
    return checks.numbers_in(value, name).ndim


def _is_given(D: Values) -> bool:
    """D = 0 is the usual way to write no feed-through, of whatever shape."""
    return D is not None and (_rank(D, "D") > 0 or D != 0)


@lru_cache(maxsize=64)
def _zero_order_hold(A: bytes, B: bytes, nx: int, dt: float) -> tuple[Array, Array]:
    """The discrete A and B: the top rows of exp([[A, B], [0, 0]] dt). They come as bytes, to be the cache's key."""
    from scipy.linalg import expm

    gains = np.frombuffer(B)
    nu = gains.size // nx
    top = np.hstack([np.frombuffer(A).reshape(nx, nx), gains.reshape(nx, nu)])
    with np.errstate(all="ignore"):
        step = expm(np.pad(top, ((0, nu), (0, 0))) * dt)[:nx]
    if not np.isfinite(step).all():
        raise ValueError(f"the model overflows over an interval of {dt:g}; check A, dt and the unit of time")
    return step[:, :nx].copy(), step[:, nx:].copy()
