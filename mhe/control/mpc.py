"""Model predictive control on the estimator's models and its staged QP."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, read_only
from arrival_mhe.base.compiled import kernel
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.records import as_input
from arrival_mhe.base.sealed import Sealed
from arrival_mhe.control.problem import Reference, Weights, control_qp, with_model
from arrival_mhe.control.target import riccati_root, steady_state
from arrival_mhe.models.base import Model
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.qp import Solution, SolverError, StagedQP
from arrival_mhe.window.descent import Tangent
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.state import WarmStart


class Plan(NamedTuple):
    """`u` is the input to apply, and is always within its bounds.

    The status is "optimal", "inaccurate", "iteration-limit", "relaxed" (the bounds on the states or the first
    move could not be kept) or "failed" (no solution was found, and the last plan goes on).
    """

    u: Array
    U: Array  # (N, nu)
    X: Array  # (N + 1, nx)
    status: str


class MPC(Sealed):
    """Chooses u[0] .. u[N-1] to minimise

        Σ |y[k] - setpoint|²_output + |x[k] - x_ref|²_state      over k = 1 .. N
      + Σ |u[k] - u_ref|²_input + |u[k] - u[k-1]|²_move           over k = 0 .. N-1

    (x_ref, u_ref) is the steady state at the set-point, given the model's input disturbances. That makes the
    tracking offset-free. Each weight is a scalar, a diagonal or a matrix.

    Args:
        setpoint: for the outputs, with NaN for one that is free. By default, those at the operating point.
        output_weight: 1 by default, or 0 if there is a `state_weight`.
        move_weight: 1 by default, or 0 if there is an `input_weight`.
        terminal_weight: replaces `state_weight` at k = N. "riccati" takes the LQR's.
        move_horizon: the number of free moves, after which the input stays.
        u0: the input before the first step. By default, the operating point's.
    """

    _remedy = "make a new MPC with that argument"

    @names_mistyped_options
    def __init__(
        self, model: Model, horizon: int = 10, *, setpoint: Any = None, output_weight: Any = None,
        state_weight: Any = None, input_weight: Any = None, move_weight: Any = None, terminal_weight: Any = None,
        u_bounds: Any = None, move_bounds: Any = None, x_bounds: Any = None, move_horizon: int | None = None,
        u0: Any = None, max_iterations: int = 100, tolerance: float = 1e-6,
    ) -> None:  # fmt: skip
        if not isinstance(model, Model) or not model.nu:
            raise TypeError(f"MPC needs one of our models, with inputs; got {model!r:.80}")
        self.model, self.horizon, nu = model, checks.whole(horizon, "horizon", 1, 100_000), model.nu
        self._moves = (
            horizon if move_horizon is None else checks.whole(move_horizon, "move_horizon", 1, horizon)
        )
        self._own = model.own_states
        self._riccati = isinstance(terminal_weight, str) and bool(
            checks.one_of(terminal_weight, ["riccati"], "terminal_weight")
        )
        inputs, outputs = model.input_names, model.output_names
        output_weight = labels.ordered_matrix(output_weight, outputs, outputs, "output_weight")
        input_weight = labels.ordered_matrix(input_weight, inputs, inputs, "input_weight")
        move_weight = labels.ordered_matrix(move_weight, inputs, inputs, "move_weight")
        state = self._state_root(0.0 if state_weight is None else state_weight, "state_weight")
        self._weights = Weights(
            checks.covariance_root(
                float(state_weight is None) if output_weight is None else output_weight,
                model.ny,
                "output_weight",
            ),
            state,
            checks.covariance_root(0.0 if input_weight is None else input_weight, nu, "input_weight"),
            checks.covariance_root(
                float(input_weight is None) if move_weight is None else move_weight, nu, "move_weight"
            ),
            state
            if terminal_weight is None or self._riccati
            else self._state_root(terminal_weight, "terminal_weight"),
        )
        effort = np.vstack(self._weights[2:4])
        if np.linalg.matrix_rank(effort / np.maximum(np.abs(effort).max(axis=0), 1e-300)) < nu:
            raise ValueError("every input needs an input_weight or a move_weight above zero, however small")
        lowest, highest = checks.bounds(labels.ordered_bounds(u_bounds, inputs, "u_bounds"), nu, "u_bounds")
        self.u_bounds = read_only(lowest), read_only(highest)
        moves = checks.bounds(labels.ordered_bounds(move_bounds, inputs, "move_bounds"), nu, "move_bounds")
        if (moves[0] > 0.0).any() or (moves[1] < 0.0).any():
            raise ValueError("move_bounds must allow the input to stay, as (-1, 1) does")
        self._bounds = np.array(model.state_bounds(x_bounds)), np.array(self.u_bounds), np.array(moves)
        self._solver = _InputsFirst("riccati", "relax", max_iterations=max_iterations, tolerance=tolerance)
        self._solver.states = int(np.isfinite(self._bounds[0]).any(axis=0).sum())
        origin: Any = getattr(model, "x_op", None), getattr(model, "u_op", None)
        self._x_op, self._u_op = origin
        self._usual = np.clip(0.0 if self._u_op is None else self._u_op, *self.u_bounds)
        self._u = checks.vector(
            self._usual if u0 is None else labels.ordered(u0, inputs, "u0"), nu, "u0", repeat=True
        )
        if setpoint is None and not hasattr(model, "x_op"):
            raise ValueError("this model has no operating point, so MPC needs a setpoint")
        self._setpoint = self.checked_setpoint(
            model.sensor(0, origin[1])(origin[0]) if setpoint is None else setpoint
        )
        self._needs_target = self._riccati or any(self._weights[i].any() for i in (1, 2, 4))
        self._limits, self._samples = np.vstack(self._bounds[1:]), 0
        self._posed_for: object = None
        self._last: Solution | None = None
        self._prepared: tuple[StagedQP, Solution] | None = None
        self._seal()

    @property
    def u(self) -> Array:
        """The input that was last applied."""
        return self._u

    @u.setter
    def u(self, u: Any) -> None:
        self.apply(u)

    @property
    def setpoint(self) -> Array:
        return self._setpoint

    @setpoint.setter
    def setpoint(self, value: Any) -> None:
        self._setpoint = self.checked_setpoint(value)

    def _state_root(self, weight: Any, name: str) -> Array:
        """Disturbances and parameters may be left out."""
        covered = self.model.states_covered_by(weight)
        weight = labels.ordered_matrix(weight, covered, covered, name)
        size = self.model.nx if np.ndim(weight) and len(weight) == self.model.nx else self._own
        return np.pad(checks.covariance_root(weight, size, name), (0, self.model.nx - size))

    def checked_setpoint(self, value: Any) -> Array:
        value = labels.ordered(value, self.model.output_names, "setpoint", filler=np.nan)
        return checks.measurement(
            np.full(self.model.ny, value) if np.isscalar(value) else value, self.model.ny, "setpoint"
        )

    def apply(self, u: Any) -> None:
        """Say that the plant got this input and not the plan's."""
        self._u = as_input(self.model, u)

    def prepare(self, x: Any) -> None:
        """Between samples, solve for the predicted state. `step` then only corrects that solution."""
        start, self._prepared = self._start(x), None
        with suppress(SolverError):
            qp, solution = self._solve(start)
            self._prepared = qp._replace(softness=self._qp.softness), solution
            self._prepared_for = self._setpoint.tobytes()

    def step(self, x: Any, setpoint: Any = None) -> Plan:
        """The plan from the state x. A new `setpoint` stays in force."""
        start, prepared = self._start(x), self._prepared
        if setpoint is not None:
            self.setpoint = setpoint
        if prepared is not None and self._setpoint.tobytes() != self._prepared_for:
            prepared = None
        try:
            if prepared is None:
                solution = self._solve(start)[1]
            else:  # on the kept QP, the sensitivity step with its bounds is one warm solve
                kept = prepared[0]._replace(mean=start)
                solution = self._solver.solve(kept, WarmStart(prepared[1])).solution
            z, status = solution.z, solution.status
            self._last = solution
        except SolverError:
            z, status = self._guess(start), "failed"
            self._last = self._last and self._last._replace(z=z)
        u, z, nx = self._u.copy(), z.copy(), self.model.nx
        if not _move_input(u, z, start, self._limits) and status == "optimal":
            status = "relaxed"
        self._u, self._prepared, self._samples = u.copy(), None, self._samples + 1
        return Plan(u, z[1:, nx : len(start)], z[:, :nx], status)

    def _start(self, x: Any) -> Array:
        start = np.empty(self.model.nx + len(self._u))
        _set_first_state(
            start,
            checks.vector(labels.ordered(x, self.model.state_names, "x"), self.model.nx, "x"),
            self._u,
            self._limits,
        )
        return start

    def _guess(self, start: Array) -> Array:
        """The last plan, a sample later."""
        z = start[None].repeat(self.horizon + 1, axis=0)
        if self._last is not None:
            z[1:-1], z[-1] = self._last.z[2:, : len(start)], self._last.z[-1, : len(start)]
        return z

    def _solve(self, start: Array) -> tuple[StagedQP, Solution]:
        self._pose(start)
        z = np.zeros((self.horizon + 1, self._qp.E.shape[2]))
        z[:, : len(start)] = self._guess(start)
        linearise = partial(self._linearise, start)
        if (qp := linearise(z)) is None:
            z[:, : len(start)] = start
            if (qp := linearise(z)) is None:
                raise SolverError("the model fails at this state")
        if isinstance(self.model, LinearModel):
            return self._solver.solve(qp, WarmStart(self._last, 1))
        qp, solution = self._solver.solve_nonlinear(linearise, Tangent(z, qp), WarmStart(self._last, 1))
        self.model.review(solution.z[:-1, : self.model.nx], solution.z[1:, self.model.nx : len(start)])
        return qp, solution

    def _linearise(self, start: Array, z: Array) -> StagedQP | None:
        nx = self.model.nx
        tangents = self.model.tangents(self._samples, z[:, :nx], z[1:, nx : len(start)])
        return tangents and with_model(self._qp, self._outputs, start, tangents)

    def _pose(self, start: Array) -> None:
        """Set up the costs again if the set-point or a disturbance has changed."""
        model, weights, own = self.model, self._weights, self._own
        varying = self._needs_target and (
            start[own : model.nx].tobytes(),
            self._samples * model.varying_samples,
        )
        if (key := (self.setpoint.tobytes(), varying)) == self._posed_for:
            return
        x = start[: model.nx] if self._x_op is None else np.append(self._x_op[:own], start[own : model.nx])
        reference = Reference(self.setpoint, x, start[model.nx :] if self._u_op is None else self._u_op)
        if self._needs_target:
            reference = steady_state(model, self._samples, own, reference, weights.output, self._usual)
        if self._riccati:
            weights = weights._replace(terminal=riccati_root(model, self._samples, own, reference, weights))
        self._qp, self._outputs = control_qp(weights, reference, self.horizon, self._moves, *self._bounds)
        self._posed_for = key


class _InputsFirst(WindowSolver):
    """Only the first rows, those on the states, may give way."""

    states = 0

    def softened(self, qp: StagedQP) -> StagedQP:
        softness = super().softened(qp).softness
        return qp._replace(softness=softness * (np.arange(len(softness)) < self.states))


@kernel
def _set_first_state(start: Array, x: Array, u: Array, limits: Array) -> None:
    """(x, u⁻). An input that one move cannot bring within its bounds is taken as nearer.

    The rows of `limits` are the input's lower and upper bound, then the move's.
    """
    for i in range(len(start)):
        j = i - len(x)
        start[i] = x[i] if j < 0 else min(max(u[j], limits[0, j] - limits[3, j]), limits[1, j] - limits[2, j])


@kernel
def _move_input(u: Array, z: Array, start: Array, limits: Array) -> bool:
    """Make the plan's first move in place, within the bounds whatever z is. Return whether one move reaches them."""
    nx, reachable = len(start) - len(u), True
    for j in range(len(u)):
        reachable &= start[nx + j] == u[j]
        moved = min(max(z[1, nx + j], u[j] + limits[2, j]), u[j] + limits[3, j])
        u[j] = min(max(moved, limits[0, j]), limits[1, j])
    return reachable
