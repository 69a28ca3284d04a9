"""Carleman's lift of a control-affine ODE, after Fang and Armaou (2018)."""

import itertools
import math
import warnings
from typing import Any

import numpy as np
from scipy.linalg import expm

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.base.labels import ordered
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.sealed import FixedArray
from arrival_mhe.models.functions import Equations, FunctionModel
from arrival_mhe.models.nonlinear import ODEModel
from arrival_mhe.symbolic.backend import ca
from arrival_mhe.symbolic.exponential import Fields, exponential_step

MAX_MONOMIALS = 500
_ACCURATE = 0.02  # a step's error, as a share of the distance from the operating point


class ExpansionWarning(UserWarning):
    """The state is too far from the operating point for the lift's order."""


class CarlemanModel(FunctionModel):
    """An `ODEModel` as a bilinear system in ξ, the monomials of x - x_op up to `order`:

        dξ/dt = A0 + A ξ + Σ (B0[:, j] + B[j] ξ) (u - u_op)[j] + Σ (D0[:, l] + D[l] ξ) w[l]

    So a step is a matrix exponential. ξ is rebuilt from x at each sample, and the sensor stays exact.
    The terms in w are those of a model whose f takes the noise (`nw`).
    """

    continuous = True
    dt: float
    x_op = FixedArray()
    u_op = FixedArray()
    A0 = FixedArray()
    A = FixedArray()
    B0 = FixedArray()
    B = FixedArray()
    D0 = FixedArray()
    D = FixedArray()

    @names_mistyped_options
    def __init__(self, ode_model: ODEModel, order: int = 2, x_op: Any = None, u_op: Any = None) -> None:
        if not isinstance(ode_model, ODEModel) or ode_model.nz:
            raise TypeError(f"CarlemanModel lifts an ODEModel; got {type(ode_model).__name__}")
        vars(self).update(
            {
                name: value
                for name, value in vars(ode_model).items()
                if name not in ("_D", "steps", "_is_sealed")
            }
        )
        self.order = checks.whole(order, "order", 1)
        self.x_op = ode_model.initial_belief(x_op, 1.0)[0]
        self.u_op = checks.vector(
            0.0 if u_op is None else ordered(u_op, self.input_names, "u_op"), self.nu, "u_op", repeat=True
        )
        self._exact = ode_model
        self._build(ode_model.equations())
        self._seal()

    def with_offsets(
        self, inputs: tuple[int, ...], root: Array, names: list[str], memory: float = 1.0
    ) -> Any:
        exact = self._exact.with_offsets(inputs, root, names, memory)
        return CarlemanModel(exact, self.order, np.pad(self.x_op, (0, len(inputs))), self.u_op)

    def _build(self, equations: Equations) -> None:
        size = math.comb(self.nx + self.order, self.order) - 1
        if size > MAX_MONOMIALS:
            raise ValueError(
                f"order {self.order} in {self.nx} states makes {size:,} monomials, above the limit of "
                f"{MAX_MONOMIALS}; lower the order, or use the ODEModel itself"
            )
        held = ca.vertcat(equations.w, equations.u)
        gains = ca.jacobian(equations.f, held)
        if held.numel() and ca.depends_on(gains, held):
            raise ValueError(
                "the model is not control-affine: f must be linear in u and w. Make such an input a state"
            )
        indices = range(self.nx)
        terms = [
            m
            for degree in range(self.order + 1)
            for m in itertools.combinations_with_replacement(indices, degree)
        ]
        self.monomials = [" ".join(self.state_names[i] for i in term) for term in terms[1:]]
        self._powers = np.array([[term.count(i) for i in indices] for term in terms], np.int64)
        self._origin = np.concatenate([self.x_op, np.zeros(self.inner_noises), self.u_op])
        self._M = M = _lifted(ca.horzcat(equations.f, gains), equations.x, held, self._origin, terms)
        self._fields = Fields.of(M)
        noises, inputs = M[1 : 1 + self.inner_noises], M[1 + self.inner_noises :]
        self.A0, self.A = M[0, 1:, 0], M[0, 1:, 1:]
        self.B0, self.B, self.D0, self.D = (
            inputs[:, 1:, 0].T,
            inputs[:, 1:, 1:],
            noises[:, 1:, 0].T,
            noises[:, 1:, 1:],
        )
        self._checked = np.zeros(len(self._origin))

    def _propagate(self, points: Array, lengths: Array, columns: int) -> tuple[Array, Array]:
        return exponential_step(*self._fields, self._powers, self._origin, points, lengths, columns)

    def signature(self) -> list[Any]:
        return [*super().signature(), [self.order], self._origin]

    def initial_belief(self, x0: Any, P0: Any) -> tuple[Array, Array]:
        return super().initial_belief(self.x_op if x0 is None else x0, P0)

    def step(self, x: Any, u: Any = None, w: Any = None) -> Array:
        """The state one sample later."""
        x, u, w = self._checked_point(x, u, w)
        self.review(x[None], u[None])
        return self.simulate(0, x, u, np.pad(w, (0, self.nw - len(w))))

    def derivatives(self, x: Any, u: Any = None, w: Any = None) -> tuple[Array, Array]:
        """The step's Jacobian (nx, n) and Hessians (nx, n, n) by the n variables (x, u, w).

        The exponential of a block bidiagonal matrix holds those of e^(M dt) by u and w (Van Loan 1978).
        """
        x, u, w = self._checked_point(x, u, w)
        nx, size, gains = self.nx, len(self._powers), np.roll(self._M[1:], self.nu, axis=0) * self.dt
        M = self._M[0] * self.dt + np.tensordot(np.append(u - self.u_op, w), gains, 1)

        def rows(*chain: Array) -> Array:
            blocks = np.kron(np.eye(len(chain) + 1), M)
            for i, gain in enumerate(chain):
                blocks[i * size : (i + 1) * size, (i + 1) * size : (i + 2) * size] = gain
            return expm(blocks)[1 : 1 + nx, -size:]  # type: ignore[no-any-return]

        def monomials(*by: int) -> Array:
            powers, factor = self._powers.copy(), np.ones(size)
            for i in by:
                factor, powers[:, i] = factor * powers[:, i], np.maximum(powers[:, i] - 1, 0)
            return factor * np.prod((x - self.x_op) ** powers, axis=1)  # type: ignore[no-any-return]

        def derivative(*by: int) -> Array:
            orders = itertools.permutations([gains[i - nx] for i in by if i >= nx])
            return sum(rows(*chain) for chain in orders) @ monomials(*(i for i in by if i < nx))

        every = range(nx + len(gains))
        return np.array([derivative(i) for i in every]).T, np.array(
            [[derivative(i, j) for i in every] for j in every]
        ).T

    def _checked_point(self, x: Any, u: Any, w: Any) -> tuple[Array, Array, Array]:
        noise = checks.vector(0.0 if w is None else w, self.inner_noises, "w", repeat=True)
        return (
            checks.vector(ordered(x, self.state_names, "x"), self.nx, "x"),
            checks.vector(self.u_op if u is None else ordered(u, self.input_names, "u"), self.nu, "u"),
            noise,
        )

    def symbolic_step(self, x: Any, held: Any, length: Any) -> Any:
        """The same series as a CasADi expression in x and `held`, which is (w, u)."""
        gains = [ca.sparsify(ca.DM(gain)) for gain in self._M]
        M = sum(
            (gains[j + 1] * (held[j] - self._origin[self.nx + j]) for j in range(held.numel())),
            ca.SX(gains[0]),
        )
        xi = ca.vertcat(
            *(math.prod((x[i] - self.x_op[i]) ** int(p) for i, p in enumerate(row)) for row in self._powers)
        )
        count = math.ceil(self._fields.radii[0] * self.dt / 2) or 1
        for _ in range(count):
            term = xi
            for k in range(1, 36):
                term = M @ term * (length / count / k)
                xi = xi + term
        return (xi[1 : 1 + self.nx] + ca.DM(self.x_op))[: self.own_states]

    def review(self, X: Array, U: Array) -> None:
        """Compare with the ODE's own step wherever the state or input goes further out than before."""
        if _is_within(np.concatenate([X, U], axis=1), self._origin, self._checked, self.nx):
            return
        points = self._points(X, U, X[:, :0])
        distance = np.abs(points - self._origin)
        own, lengths = self.own_states, np.full(len(X), self.dt)
        ours, exact = (model._propagate(points, lengths, 0)[0][:, :own] for model in (self, self._exact))
        scale = (
            np.maximum(distance[:, :own], np.abs(exact - self.x_op[:own])).max(axis=0) + self._checked[:own]
        )
        floor = np.linalg.norm(self.Q_root @ self.G[:own].T, axis=0) * 10.0 + 1e-7 * np.abs(self.x_op[:own])
        if (np.abs(ours - exact) <= _ACCURATE * (scale + floor)).all():
            self._checked = np.maximum(self._checked, distance.max(axis=0))
        else:
            warnings.warn(
                f"the state has left the region where the Carleman expansion of order {self.order} is accurate; "
                "raise the order, move x_op, or use the ODEModel",
                ExpansionWarning,
                stacklevel=2,
            )


def _lifted(fields: Any, x: Any, held: Any, origin: Array, terms: list[tuple[int, ...]]) -> Array:
    """For each vector field, its matrix on (1, ξ), from its Taylor coefficients and the product rule."""
    slopes: dict[tuple[int, ...], Any] = {(): fields}
    for term in terms[1:]:
        change = ca.jacobian(ca.vec(slopes[term[:-1]]), x[term[-1]]) / term.count(term[-1])
        slopes[term] = ca.reshape(change, *fields.shape)
    values = ca.Function("taylor", [ca.vertcat(x, held)], list(slopes.values())).call([origin])
    position, M = (
        {term: i for i, term in enumerate(terms)},
        np.zeros((fields.shape[1], len(terms), len(terms))),
    )
    for factor, value in zip(terms, values, strict=True):
        coefficients = value.full()
        if not np.isfinite(coefficients).all():
            raise ValueError(
                "f or one of its derivatives is not finite at x_op and u_op; choose another point"
            )
        for term in itertools.takewhile(lambda t, f=factor: len(t) + len(f) - 1 <= len(terms[-1]), terms):  # type: ignore[misc]
            for k, i in enumerate(term):
                if i < len(coefficients):  # further states do not move
                    M[:, position[term], position[tuple(sorted(term[:k] + term[k + 1 :] + factor))]] += (
                        coefficients[i]
                    )
    return M


@kernel
def _is_within(rows: Array, origin: Array, distances: Array, nx: int) -> bool:
    """For rows (x, u). The other two have w between those."""
    within = True
    for k in range(len(rows)):
        for i in range(rows.shape[1]):
            j = i if i < nx else i - rows.shape[1]
            within &= abs(rows[k, i] - origin[j]) <= distances[j]
    return within
