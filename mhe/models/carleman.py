"""Carleman's lift of a control-affine ODE, after Fang and Armaou (2018)."""

import warnings
from typing import Self, cast

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.compiled import kernel
from arrival_mhe.base.labels import ordered
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.sealed import FixedArray
from arrival_mhe.models.angles import GivenAngles, as_angles
from arrival_mhe.models.functions import FunctionModel
from arrival_mhe.models.lift import MAX_MONOMIALS, Lift
from arrival_mhe.models.nonlinear import ODEModel
from arrival_mhe.symbolic.backend import Expression

__all__ = ["MAX_MONOMIALS", "CarlemanModel", "ExpansionWarning"]

_ACCURATE = 0.02  # a step's error, as a share of the distance from the operating point
# Near the operating point, that distance counts as no less than the sum of these two.
_NOISE_DEVIATIONS = 10.0  # of the process noise
_OF_OPERATING_POINT = 1e-7  # for the integrator's own error


class ExpansionWarning(UserWarning):
    """The state is too far from the operating point for the lift's order."""


class CarlemanModel(FunctionModel):
    """An `ODEModel` as a bilinear system in ξ, the monomials of x - x_op up to `order`:

        dξ/dt = A0 + A ξ + Σ (B0[:, j] + B[j] ξ) (u - u_op)[j] + Σ (D0[:, l] + D[l] ξ) w[l]

    So a step is a matrix exponential. ξ is rebuilt from x at each sample, and the sensor stays exact.
    The terms in w are those of a model whose f takes the noise (`nw`). `angles` are the ODE's unless given.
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
    def __init__(
        self,
        ode_model: ODEModel,
        order: int = 2,
        x_op: Values = None,
        u_op: Values = None,
        *,
        angles: GivenAngles = None,
    ) -> None:
        if not isinstance(ode_model, ODEModel) or ode_model.nz:
            raise TypeError(f"CarlemanModel lifts an ODEModel; got {type(ode_model).__name__}")
        self._define_as(ode_model)
        if angles is not None:
            self.angles = as_angles(angles, self.output_names)
        self._exact = ode_model
        self.order = checks.whole(order, "order", 1)
        self.x_op, _ = ode_model.initial_belief(x_op, 1.0)
        u_op = 0.0 if u_op is None else ordered(u_op, self.input_names, "u_op")
        self.u_op = checks.vector(u_op, self.nu, "u_op", repeat=True)
        origin = np.concatenate([self.x_op, np.zeros(self.inner_noises), self.u_op])
        self._lift = Lift(ode_model.equations(), self.order, origin)
        self._show_lift()
        self._trusted = np.zeros(len(origin))  # the distances from the origin that have passed `review`
        self._seal()

    def _show_lift(self) -> None:
        """In the letters of the class's equation. The lift's first monomial is 1, so its first column is constant."""
        self.monomials = [" ".join(self.state_names[i] for i in term) for term in self._lift.monomials[1:]]
        (drift,), noises, inputs = np.split(self._lift.M[:, 1:], [1, 1 + self.inner_noises])
        self.A0 = drift[:, 0]
        self.A = drift[:, 1:]
        self.B0 = inputs[:, :, 0].T
        self.B = inputs[:, :, 1:]
        self.D0 = noises[:, :, 0].T
        self.D = noises[:, :, 1:]

    def with_offsets(
        self, inputs: tuple[int, ...], root: Array, names: list[str], memory: float = 1.0
    ) -> Self:
        exact = self._exact.with_offsets(inputs, root, names, memory)
        x_op = np.pad(self.x_op, (0, len(inputs)))
        return cast(Self, CarlemanModel(exact, self.order, x_op, self.u_op, angles=self.angles))

    def with_variances(self, Q: Values = None, R: Values = None) -> Self:
        model = super().with_variances(Q, R)
        model._exact = self._exact.with_variances(Q, R)
        return model

    def _propagate(self, points: Array, lengths: Array, columns: int) -> tuple[Array, Array]:
        return self._lift.system.step(points, lengths, columns)

    def signature(self) -> list[Values]:
        return [*super().signature(), [self.order], self._lift.origin]

    def initial_belief(self, x0: Values, P0: Values) -> tuple[Array, Array]:
        return super().initial_belief(self.x_op if x0 is None else x0, P0)

    def step(self, x: Values, u: Values = None, w: Values = None) -> Array:
        """The state one sample later."""
        x, u, w = self._checked_point(x, u, w)
        self.review(x[None], u[None])
        return self.simulate(0, x, u, np.pad(w, (0, self.nw - len(w))))

    def derivatives(self, x: Values, u: Values = None, w: Values = None) -> tuple[Array, Array]:
        """The step's Jacobian (nx, n) and Hessians (nx, n, n) by the n variables (x, u, w)."""
        return self._lift.derivatives(*self._checked_point(x, u, w), self.dt)

    def _checked_point(self, x: Values, u: Values, w: Values) -> tuple[Array, Array, Array]:
        w = checks.vector(0.0 if w is None else w, self.inner_noises, "w", repeat=True)
        x = checks.vector(ordered(x, self.state_names, "x"), self.nx, "x")
        u = checks.vector(self.u_op if u is None else ordered(u, self.input_names, "u"), self.nu, "u")
        return x, u, w

    def symbolic_step(self, x: Expression, held: Expression, length: Expression) -> Expression:
        """The step as a CasADi expression in x and `held`, which is (w, u)."""
        return self._lift.symbolic_step(x, held, length, self.dt)[: self.own_states]

    def review(self, X: Array, U: Array) -> None:
        """Compare with the ODE's own step wherever the state or input goes further out than before."""
        origin = self._lift.origin
        if _is_within(np.concatenate([X, U], axis=1), origin, self._trusted, self.nx):
            return
        points = self._points(X, U, Z=np.zeros((len(X), 0)))
        if self._is_accurate(points):
            self._trusted = np.maximum(self._trusted, np.abs(points - origin).max(axis=0))
        else:
            warnings.warn(
                f"the state has left the region where the Carleman expansion of order {self.order} is accurate; "
                "raise the order, move x_op, or use the ODEModel",
                ExpansionWarning,
                stacklevel=2,
            )

    def _is_accurate(self, points: Array) -> bool:
        own = self.own_states
        x_op = self.x_op[:own]
        lengths = np.full(len(points), self.dt)
        lifted, _ = self._propagate(points, lengths, 0)
        exact, _ = self._exact._propagate(points, lengths, 0)
        errors = np.abs(lifted[:, :own] - exact[:, :own])

        starts_and_ends = np.vstack([points[:, :own], exact[:, :own]])
        distance = np.abs(starts_and_ends - x_op).max(axis=0) + self._trusted[:own]
        noise = np.linalg.norm(self.Q_root @ self.G[:own].T, axis=0)
        floor = _NOISE_DEVIATIONS * noise + _OF_OPERATING_POINT * np.abs(x_op)
        return bool((errors <= _ACCURATE * (distance + floor)).all())


@kernel
def _is_within(rows: Array, origin: Array, distances: Array, nx: int) -> bool:
    """Whether all rows (x, u) are within the distances of the origin. Those two are for (x, w, u)."""
    noises = len(origin) - rows.shape[1]
    within = True
    for k in range(len(rows)):
        for i in range(rows.shape[1]):
            j = i if i < nx else i + noises
            within &= abs(rows[k, i] - origin[j]) <= distances[j]
    return within
