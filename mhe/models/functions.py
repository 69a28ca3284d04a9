"""What all models made from functions share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, read_only
from arrival_mhe.base.compiled import kernel
from arrival_mhe.base.sealed import FixedArray
from arrival_mhe.filters.gaussian import dot
from arrival_mhe.filters.maps import AffineMap
from arrival_mhe.models.base import MAX_SIZE, Model, Tangents, as_matrix, signal_names
from arrival_mhe.models.parameters import Parameter
from arrival_mhe.symbolic.backend import ca
from arrival_mhe.symbolic.program import compiled, evaluate
from arrival_mhe.symbolic.tracing.arguments import Arguments
from arrival_mhe.symbolic.tracing.trace import Trace, Traces

_NONE = np.zeros(0)


class Equations(NamedTuple):
    """CasADi expressions in (x, w, u, z). x includes the further states, and w is the noise that f takes."""

    x: Any
    w: Any
    u: Any
    z: Any
    f: Any
    g: Any
    h: Any

    @property
    def variables(self) -> Any:
        return ca.vertcat(*self[:4])


class Flow(NamedTuple):
    """Transitions from several points: x⁺ = F ≈ A x + G w + b, and B = ∂F/∂u if it was asked for."""

    F: Array
    A: Array
    G: Array
    B: Array
    b: Array
    finite: bool


class FunctionModel(Model):
    """The user's states come first. Estimated parameters and input offsets follow as further states."""

    continuous = False
    index = 0  # of a DAE
    nz = invariants = 0
    memory = FixedArray()  # of each further state, from one sample to the next
    _memory: Array
    _traces = Traces()

    def _define(
        self, functions: dict[str, Callable[..., Any]], nx: int, Q: Any, R: Any, nu: int, G: Any, nw: int | None,
        parameters: Any, dt: float | None, names: Sequence[Sequence[str] | None],
    ) -> None:  # fmt: skip
        self.own_states, self.nu = checks.whole(nx, "nx", 1, MAX_SIZE), checks.whole(nu, "nu", 0, MAX_SIZE)
        self.inner_noises = 0 if nw is None else checks.whole(nw, "nw", 1, MAX_SIZE)
        if nw is not None and G is not None:
            raise ValueError(
                "give G for noise that is added to the state, or nw for noise that f takes; not both"
            )
        self.dt = None if dt is None and not self.continuous else checks.positive(dt, "dt")
        given = _by_name(parameters)
        self.estimated = {name: p for name, p in given.items() if isinstance(p, Parameter)}
        x, w, u, z = map(ca.SX.sym, "xwuz", (nx, self.inner_noises, nu, self.nz))
        values = {name: ca.SX.sym(name) if name in self.estimated else value for name, value in given.items()}
        arguments = {"x": x, **({"z": z} if self.nz else {}), "u": u, "p": values}
        f, g, h = self._trace(functions, arguments, w)
        self.ny, self.nx = h.numel(), nx
        self.state_names = signal_names(names[0], nx, "x", "state_names")
        self.input_names = signal_names(names[1], nu, "u", "input_names")
        self.output_names = signal_names(names[2], self.ny, "y", "output_names")
        self.noise_names = self.state_names if G is None and nw is None else ()
        G = labels.ordered_matrix(G, self.state_names, (), "G")
        Q = labels.ordered_matrix(Q, self.noise_names, self.noise_names, "Q")
        R = labels.ordered_matrix(R, self.output_names, self.output_names, "R")
        self.G = np.zeros((nx, nw)) if nw else as_matrix(np.eye(nx) if G is None else G, nx, None, "G")
        if self.G.ndim > 2:
            raise ValueError("G cannot vary by sample in this model; give nw, and let f take w")
        self.Q_root = checks.covariance_root(Q, self.G.shape[1], "Q")
        self.R_root = checks.covariance_root(R, self.ny, "R", definite=True)
        self.memory = np.zeros(0)
        self._add_states(list(self.estimated), np.diag([p.drift for p in self.estimated.values()]), 1.0)
        self._build(Equations(ca.vertcat(x, *(values[name] for name in self.estimated)), w, u, z, f, g, h))
        self._seal()

    def _trace(
        self, functions: dict[str, Callable[..., Any]], arguments: dict[str, Any], w: Any
    ) -> tuple[Any, Any, Any]:
        """The expressions of f, g and h."""
        guesses = np.array([parameter.value for parameter in self.estimated.values()], float).ravel()
        noise = {"w": w} if self.inner_noises else {}
        sizes = {"f": self.own_states, "g": self.nz, "h": None}
        traces = {}
        for name, function in functions.items():
            taken = Arguments(arguments | noise if name == "f" else arguments)
            traces[name] = Trace(function, name, taken, sizes[name], guesses)
        self._traces = Traces(*traces.values())
        g = traces["g"].expression if self.nz else ca.SX(0, 1)
        return traces["f"].expression, g, traces["h"].expression

    def _add_states(self, names: list[str], root: Array, memory: float) -> None:
        """Each follows c⁺ = memory·c + w. One without noise gets no w."""
        noisy = np.flatnonzero(root.any(axis=0)) if names else np.zeros(0, int)
        if names:
            self.G = np.ascontiguousarray(block_diag(self.G, np.eye(len(names))[:, noisy]), float)
        if len(noisy):
            self.Q_root = np.ascontiguousarray(
                block_diag(self.Q_root, np.linalg.qr(root[:, noisy], mode="r"))
            )
        self.memory = np.append(self.memory, [memory] * len(names))
        self.nx, self.nw = self.G.shape
        if self.noise_names:
            self.noise_names = (*self.noise_names, *(names[i] for i in noisy))
        self.state_names = signal_names(
            [*self.state_names, *names], self.nx, "x", "the states' and parameters' names"
        )

    def _build(self, equations: Equations) -> None:
        """Compile what the model evaluates."""
        self._function = ca.Function("model", list(equations[:4]), list(equations[4:]))
        self.feeds_through = bool(self.nu and ca.depends_on(equations.h, equations.u))
        self._outputs = compiled(equations.h, equations.variables)

    def equations(self) -> Equations:
        symbols = self._function.sx_in()
        return Equations(*symbols, *self._function.call(symbols))

    @abstractmethod
    def _propagate(self, points: Array, lengths: Array, columns: int) -> tuple[Array, Array]:
        """The user's states after each interval from rows (x, w, u, z), and the first columns of the Jacobians."""

    def flow(self, X: Array, W: Array, U: Array, Z: Array, lengths: Array, columns: int) -> Flow:
        """`columns` of the derivatives by (x, f's noise, u) are computed. Z is a guess."""
        points = np.concatenate([X, W[:, : self.inner_noises], U, Z], axis=1)
        ends, slopes = self._propagate(points, lengths, columns)
        parts = _complete(
            ends, slopes, points, np.ascontiguousarray(W), self._G, self._memory, self.inner_noises
        )
        return Flow._make(parts)

    def outputs(self, X: Array, U: Array, Z: Array, columns: int) -> tuple[Array, Array]:
        """At each row: y, then z and any index-2 constraints, with the first columns of their Jacobians."""
        return evaluate(self._outputs, self._points(X, U, Z), columns)

    def _points(self, X: Array, U: Array, Z: Array) -> Array:
        return np.concatenate([X, np.zeros((len(X), self.inner_noises)), U, Z], axis=1)

    def tangents(self, k: int, X: Array, U: Array) -> Tangents | None:
        count, first = len(U), self.nx + self.inner_noises
        Z, lengths = self.z0[None].repeat(count, axis=0), np.array([self.dt or 1.0] * count)
        _, A, _, B, b, finite = self.flow(X[:-1], np.zeros((count, self.nw)), U, Z, lengths, first + self.nu)
        values, slopes = self.outputs(X[1:], U, Z, first + self.nu)
        C, D, c, sensed = _input_offsets(values, slopes, B, b, np.concatenate([X[1:], U], axis=1), self.ny)
        return Tangents(A, B, b, C, D, c) if finite and sensed else None

    def noise_root(self, dt: float | None) -> Array:
        """Noise that is added to the state grows with the interval."""
        if not (dt and self.dt and self.continuous) or dt == self.dt:
            return self._Q_root
        return self._Q_root * np.where(np.arange(self.nw) < self.inner_noises, 1.0, math.sqrt(dt / self.dt))

    @property
    def z0(self) -> Array:
        return read_only(_NONE)

    def transition(self, k: int, u: Array, dt: float | None = None, z: Array | None = None) -> "_Transition":
        return _Transition(self, np.asarray(u, float), self.z0 if z is None else z, dt)

    def sensor(self, k: int, u: Array, z: Array | None = None) -> "_Sensor":
        return _Sensor(self, np.asarray(u, float), self.z0 if z is None else z)

    def simulate(self, k: int, x: Array, u: Array, w: Array) -> Array:
        return self.transition(k, u).with_noise(x, w, 0).F.reshape(np.shape(x))

    def signature(self) -> list[Any]:
        """The functions count by their values at fixed points, which outlast CasADi's versions."""
        sizes = [self._function.numel_in(i) for i in range(4)]
        probes = [
            np.nan_to_num(part.full(), posinf=0.0, neginf=0.0)
            for scale in (0.1, 1.0, 400.0)
            for part in self._function.call(
                [scale * (0.7 + 0.2 * np.sin(np.arange(n) + i)) for i, n in enumerate(sizes)]
            )
        ]
        noises = [root.T @ root for root in (self.Q_root, self.R_root)]
        return [*probes, self.G, *noises, self.memory, [self.dt or 0.0, self.continuous]]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(nx={self.nx}, nu={self.nu}, nw={self.nw}, ny={self.ny}, dt={self.dt})"

    def initial_belief(self, x0: Any, P0: Any) -> tuple[Array, Array]:
        """Every estimator starts here, so this is where the traces are compared with the functions at x0."""
        mean, root = self._belief_with_parameters(*self.ordered_start(x0, P0))
        x, further = np.split(mean, [self.own_states])
        p = further[: len(self.estimated)]
        self._traces.check(
            {"x": x, "z": self.z0, "u": np.zeros(self.nu), "p": p, "w": np.zeros(self.inner_noises)}
        )
        return mean, root

    def _belief_with_parameters(self, x0: Any, P0: Any) -> tuple[Array, Array]:
        """x0 and P0 may leave out the estimated parameters, which then have their own priors."""
        if not self.estimated:
            return super().initial_belief(x0, P0)
        own, given = self.own_states, list(self.estimated.values())
        offsets = self.nx - own - len(given)
        if x0 is None or np.size(x0) != self.nx:
            start = checks.vector(0.0 if x0 is None else x0, own, "x0", repeat=True)
            x0 = np.concatenate([start, [p.value for p in given], np.zeros(offsets)])
        if np.ndim(P0) and len(P0) == self.nx:
            return super().initial_belief(x0, P0)
        if offsets and np.ndim(P0):
            raise ValueError(f"with input disturbances, P0 must be a scalar or cover all {self.nx} states")
        further = np.diag([p.std for p in given] + [math.sqrt(P0) for _ in range(offsets)])
        return super().initial_belief(x0, 1.0)[0], np.ascontiguousarray(
            block_diag(checks.covariance_root(P0, own, "P0"), further)
        )

    def state_bounds(self, x_bounds: Any) -> tuple[Array, Array]:
        """Bounds for fewer than all states, and scalar ones, are for the user's states."""
        if isinstance(x_bounds, list | tuple):
            names = max((self.states_covered_by(side) for side in x_bounds), key=len, default=())
            x_bounds = labels.ordered_bounds(x_bounds, names, "x_bounds")
        covers_all = isinstance(x_bounds, list | tuple | np.ndarray) and any(
            np.size(side) == self.nx for side in x_bounds
        )
        sides = np.array(checks.bounds(None, self.nx, ""))
        count = self.nx if covers_all else self.own_states
        sides[:, :count] = checks.bounds(x_bounds, count, "x_bounds")
        for i, parameter in enumerate(self.estimated.values(), self.own_states):
            (lower,), (upper,) = checks.bounds(parameter.bounds, 1, "bounds")
            sides[:, i] = max(sides[0, i], lower), min(sides[1, i], upper)
        return checks.bounds(sides, self.nx, "x_bounds")

    def with_offsets(
        self, inputs: tuple[int, ...], root: Array, names: list[str], memory: float = 1.0
    ) -> Self:
        old = self.equations()
        offsets = ca.SX.sym("d", len(inputs))
        shifted = old.u + ca.mtimes(ca.sparsify(ca.DM(np.eye(self.nu)[:, inputs])), offsets)
        f, g, h = ca.substitute([old.f, old.g, old.h], [old.u], [shifted])
        with self._edited_copy() as model:
            model._add_states(names, root, memory)
            model._build(old._replace(x=ca.vertcat(old.x, offsets), f=f, g=g, h=h))
        return model


def _by_name(parameters: Any) -> dict[str, Any]:
    if labels.is_pandas(parameters) and all(isinstance(name, str) for name in parameters.index):
        parameters = dict(parameters)
    if not isinstance(parameters, Mapping):
        values = [] if parameters is None else list(parameters) if np.iterable(parameters) else [parameters]
        parameters = {f"p{i + 1}": value for i, value in enumerate(values)}
    return {
        name: value if isinstance(value, Parameter) else checks.finite(value, f"the parameter {name}")[()]
        for name, value in parameters.items()
    }


def _rows(x: Array, u: Array, z: Array) -> tuple[Array, Array, Array]:
    """One state or several as rows, each with the same u and z."""
    X = np.asarray(x, float)
    if X.ndim == 1:
        return X[None], u[None], z[None]
    return X, u[None].repeat(len(X), axis=0), z[None].repeat(len(X), axis=0)


class _Transition(NamedTuple):
    model: FunctionModel
    u: Array
    z: Array
    dt: float | None

    def with_noise(self, x: Array, w: Array | None, columns: int) -> Flow:
        X, U, Z = _rows(x, self.u, self.z)
        W = np.zeros((len(X), self.model.nw)) if w is None else np.reshape(w, (len(X), -1))
        return self.model.flow(X, W, U, Z, np.array([self.dt or self.model.dt or 1.0] * len(X)), columns)

    def __call__(self, x: Array) -> Array:
        return self.with_noise(x, None, 0).F.reshape(np.shape(x))

    def linearised(self, x: Array) -> AffineMap:
        flow = self.with_noise(x, None, self.model.nx + self.model.inner_noises)
        return AffineMap(flow.A[0], flow.b[0], flow.G[0], self.model.noise_root(self.dt))


class _Sensor(NamedTuple):
    model: FunctionModel
    u: Array
    z: Array

    def __call__(self, x: Array) -> Array:
        values = self.model.outputs(*_rows(x, self.u, self.z), 0)[0][:, : self.model.ny]
        return values.reshape(*np.shape(x)[:-1], -1)

    def linearised(self, x: Array) -> AffineMap:
        ny = self.model.ny
        values, C = (part[0, :ny] for part in self.model.outputs(*_rows(x, self.u, self.z), self.model.nx))
        return AffineMap(C, values - C @ x, np.eye(ny), self.model.R_root.copy())


@kernel
def _complete(
    ends: Array, slopes: Array, points: Array, W: Array, gain: Array, memory: Array, inner: int
) -> tuple[Array, Array, Array, Array, Array, bool]:
    """Add the further states and the additive noise to the user's states.

    A, G and b have a spare last row of zeros, which gives them the length of the QP's stages.
    """
    (nx, nw), count, columns, total = gain.shape, len(ends), slopes.shape[2], 0.0
    own = nx - len(memory)
    F, b, B = (
        np.empty((count, nx)),
        np.zeros((count + 1, nx)),
        np.zeros((count, nx, max(columns - nx - inner, 0))),
    )
    A, G = np.zeros((count + 1, nx, nx if columns else 0)), np.zeros((count + 1, nx, nw if columns else 0))
    for k in range(count):
        for i in range(nx):
            value = ends[k, i] if i < own else memory[i - own] * points[k, i]
            for j in range(nw):
                value += gain[i, j] * W[k, j]
            F[k, i] = value
            for j in range(A.shape[2]):
                A[k, i, j] = slopes[k, i, j] if i < own else memory[i - own] * (i == j)
                value -= A[k, i, j] * points[k, j]
            for j in range(G.shape[2]):
                G[k, i, j] = slopes[k, i, nx + j] if i < own and j < inner else gain[i, j]
                value -= G[k, i, j] * W[k, j]
            for j in range(B.shape[2] if i < own else 0):
                B[k, i, j] = slopes[k, i, nx + inner + j]
                total += B[k, i, j]
            b[k, i] = value
            total += value
    return F, A, G, B, b, math.isfinite(total)


@kernel
def _input_offsets(
    values: Array, slopes: Array, B: Array, b: Array, points: Array, ny: int
) -> tuple[Array, Array, Array, bool]:
    """Take B u out of b, in place. Return the sensors' tangents at the rows (x, u), and whether they are finite."""
    count, nx, nu = B.shape
    C, D, c = np.empty((count, ny, nx)), np.empty((count, ny, nu)), np.empty((count, ny))
    for k in range(count):
        for i in range(nx):
            b[k, i] -= dot(B[k, i], points[k, nx:])
        for i in range(ny):
            for j in range(nx):
                C[k, i, j] = slopes[k, i, j]
            for j in range(nu):
                D[k, i, j] = slopes[k, i, j - nu]
            c[k, i] = values[k, i] - dot(C[k, i], points[k]) - dot(D[k, i], points[k, nx:])
    return C, D, c, math.isfinite(c.sum())
