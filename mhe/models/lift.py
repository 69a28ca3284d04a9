"""A control-affine ODE as a bilinear system in the monomials of its state, after Fang and Armaou (2018)."""

import itertools
import math
from typing import TypeAlias

import numpy as np
from scipy.linalg import expm

from arrival_mhe.base.arrays import Array
from arrival_mhe.models.definition import Equations
from arrival_mhe.symbolic.backend import Expression, ca
from arrival_mhe.symbolic.exponential import Bilinear

MAX_MONOMIALS = 500
# An expression cannot adapt its series to the input. These reach rounding with room for the input's share of M.
_SYMBOLIC_REACH = 2.0  # the largest |M_0| h of one series
_SYMBOLIC_TERMS = 35

Monomial: TypeAlias = tuple[int, ...]  # the states that it multiplies, in order: (0, 0, 1) is x1² x2


class Lift:
    """dξ/dt = (M_0 + Σ s_j M_j) ξ, where ξ holds 1 and the monomials of x - x_op, and s is (w, u - u_op).

    `origin` is the operating point, as (x, w, u).
    """

    def __init__(self, equations: Equations, order: int, origin: Array) -> None:
        self._nx = nx = equations.x.numel()
        self._nu = equations.u.numel()
        self.origin = origin
        self.monomials = _monomials(nx, order)
        self._powers = np.array([[term.count(i) for i in range(nx)] for term in self.monomials], np.int64)
        self.M = _product_rule(_taylor_coefficients(equations, self.monomials, origin))
        self.system = Bilinear.of(self.M, self._powers, origin)

    def derivatives(self, x: Array, u: Array, w: Array, dt: float) -> tuple[Array, Array]:
        """The Jacobian and the Hessians of a step e^(M dt) ξ(x), by (x, u, w)."""
        nx = self._nx
        gains = np.roll(self.M[1:], self._nu, axis=0) * dt  # from the order (w, u) to (u, w)
        u_op = self.origin[nx + len(w) :]
        exponent = self.M[0] * dt + np.tensordot(np.append(u - u_op, w), gains, 1)

        def derivative(*by: int) -> Array:
            chains = itertools.permutations([gains[i - nx] for i in by if i >= nx])
            of_exponential = np.sum([_chained_exponential(exponent, chain) for chain in chains], axis=0)
            of_monomials = self._monomial_derivative(x, [i for i in by if i < nx])
            of_step: Array = of_exponential[1 : 1 + nx] @ of_monomials
            return of_step

        variables = range(nx + len(gains))
        jacobian = np.array([derivative(i) for i in variables])
        hessians = np.array([[derivative(i, j) for i in variables] for j in variables])
        return jacobian.T, hessians.T

    def _monomial_derivative(self, x: Array, by: list[int]) -> Array:
        """ξ(x), differentiated once by each of these states."""
        powers = self._powers.copy()
        factors = np.ones(len(powers))
        for i in by:
            factors *= powers[:, i]
            powers[:, i] = np.maximum(powers[:, i] - 1, 0)
        values: Array = np.prod((x - self.origin[: self._nx]) ** powers, axis=1)
        return factors * values

    def symbolic_step(self, x: Expression, held: Expression, length: Expression, dt: float) -> Expression:
        """x after an interval of about dt, by the Taylor series of the exponential. `held` is (w, u)."""
        x_op, held_op = np.split(self.origin, [self._nx])
        drift, *gains = (ca.sparsify(ca.DM(matrix)) for matrix in self.M)
        M = ca.SX(drift)
        for j, gain in enumerate(gains):
            M = M + gain * (held[j] - held_op[j])
        monomials = [
            math.prod((x[i] - x_op[i]) ** int(power) for i, power in enumerate(row)) for row in self._powers
        ]
        xi = ca.vertcat(*monomials)
        pieces = math.ceil(self.system.radii[0] * dt / _SYMBOLIC_REACH) or 1
        for _ in range(pieces):
            term = xi
            for k in range(1, _SYMBOLIC_TERMS + 1):
                term = M @ term * (length / pieces / k)
                xi = xi + term
        return xi[1 : 1 + self._nx] + ca.DM(x_op)


def _monomials(nx: int, order: int) -> list[Monomial]:
    """By degree, from the constant 1 on."""
    count = math.comb(nx + order, order) - 1
    if count > MAX_MONOMIALS:
        raise ValueError(
            f"order {order} in {nx} states makes {count:,} monomials, above the limit of "
            f"{MAX_MONOMIALS}; lower the order, or use the ODEModel itself"
        )
    return [
        term
        for degree in range(order + 1)
        for term in itertools.combinations_with_replacement(range(nx), degree)
    ]


def _taylor_coefficients(
    equations: Equations, monomials: list[Monomial], origin: Array
) -> dict[Monomial, Array]:
    """Each monomial's coefficients in f = f_0(x) + Σ s_j f_j(x), with a row for each state and a column for each j."""
    held = ca.vertcat(equations.w, equations.u)
    gains = ca.jacobian(equations.f, held)
    if held.numel() and ca.depends_on(gains, held):
        raise ValueError(
            "the model is not control-affine: f must be linear in u and w. Make such an input a state"
        )
    fields = ca.horzcat(equations.f, gains)
    expressions: dict[Monomial, Expression] = {(): fields}
    for term in monomials[1:]:
        lower, last = term[:-1], term[-1]
        slope = ca.jacobian(ca.vec(expressions[lower]), equations.x[last]) / term.count(last)
        expressions[term] = ca.reshape(slope, *fields.shape)
    function = ca.Function("taylor", [ca.vertcat(equations.x, held)], list(expressions.values()))
    values = [value.full() for value in function.call([origin])]
    if not np.isfinite(values).all():
        raise ValueError("f or one of its derivatives is not finite at x_op and u_op; choose another point")
    return dict(zip(monomials, values, strict=True))


def _product_rule(coefficients: dict[Monomial, Array]) -> Array:
    """The matrices M_j: a monomial's rate is the sum, over its factors, of the factor's rate times the others."""
    position = {term: i for i, term in enumerate(coefficients)}
    order = max(map(len, position))
    moving_states, fields = coefficients[()].shape  # further states do not move
    M = np.zeros((fields, len(position), len(position)))
    for rate_term, rates in coefficients.items():
        for term, row in position.items():
            if len(term) - 1 + len(rate_term) > order:
                break  # here the lift is truncated
            for k, state in enumerate(term):
                if state < moving_states:
                    others = term[:k] + term[k + 1 :]
                    product = tuple(sorted(others + rate_term))
                    M[:, row, position[product]] += rates[state]
    return M


def _chained_exponential(exponent: Array, chain: tuple[Array, ...]) -> Array:
    """The corner of the exponential of a block bidiagonal matrix, with `chain` above the diagonal.

    Its sum over the chain's orders is the derivative of e^exponent along those matrices (Van Loan 1978).
    """
    size = len(exponent)
    blocks = np.kron(np.eye(len(chain) + 1), exponent)
    for i, gain in enumerate(chain):
        blocks[i * size : (i + 1) * size, (i + 1) * size : (i + 2) * size] = gain
    exponential: Array = expm(blocks)
    return exponential[:size, -size:]
