"""Model predictive control on the estimator's models and its staged QP."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, Bounds, Values, read_only
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.records import as_input
from arrival_mhe.base.sealed import Sealed
from arrival_mhe.control.costs import Reference, Weights
from arrival_mhe.control.limits import InputsFirst, Limits, make_first_move, set_first_state
from arrival_mhe.control.problem import ControlProblem
from arrival_mhe.control.target import OperatingPoint, riccati_root, steady_state
from arrival_mhe.models.base import Model
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.qp import Solution, SolverError, StagedQP
from arrival_mhe.window.sqp.descent import Tangent
from arrival_mhe.window.state import WarmStart

_MAX_HORIZON = 100_000  # more is taken for a mistake


class Plan(NamedTuple):
    """`u` is the input to apply, and is always within its bounds.

    The status is "optimal", "inaccurate", "iteration-limit", "relaxed" (the bounds on the states or the first
    move could not be kept) or "failed" (no solution was found, and the last plan goes on).
    """

    u: Array
    U: Array  # (N, nu)
    X: Array  # (N + 1, nx)
    status: str


class _Prepared(NamedTuple):
    """A solve for the predicted state, and the set-point for which it holds."""

    qp: StagedQP
    solution: Solution
    setpoint: bytes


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
        self,
        model: Model,
        horizon: int = 10,
        *,
        setpoint: Values = None,
        output_weight: Values = None,
        state_weight: Values = None,
        input_weight: Values = None,
        move_weight: Values = None,
        terminal_weight: Values = None,
        u_bounds: Bounds = None,
        move_bounds: Bounds = None,
        x_bounds: Bounds = None,
        move_horizon: int | None = None,
        u0: Values = None,
        max_iterations: int = 100,
        tolerance: float = 1e-6,
    ) -> None:
        if not isinstance(model, Model) or not model.nu:
            raise TypeError(f"MPC needs one of our models, with inputs; got {model!r:.80}")
        self.model = model
        self.horizon = checks.whole(horizon, "horizon", 1, _MAX_HORIZON)
        self._moves = self.horizon
        if move_horizon is not None:
            self._moves = checks.whole(move_horizon, "move_horizon", 1, horizon)

        self._riccati = isinstance(terminal_weight, str)
        if self._riccati:
            checks.one_of(terminal_weight, ["riccati"], "terminal_weight")
        self._weights = Weights.checked(
            model,
            output=output_weight,
            state=state_weight,
            input=input_weight,
            move=move_weight,
            terminal=None if self._riccati else terminal_weight,
        )
        self._needs_target = self._riccati or self._weights.need_target

        self._limits = Limits.checked(model, x_bounds, u_bounds, move_bounds)
        lowest, highest = self._limits.inputs
        self.u_bounds = read_only(lowest), read_only(highest)
        self._solver = InputsFirst("riccati", "relax", max_iterations=max_iterations, tolerance=tolerance)
        self._solver.state_rows = self._limits.bounded_states

        self._origin: OperatingPoint | None = model if isinstance(model, OperatingPoint) else None
        self._usual_input = np.clip(0.0 if self._origin is None else self._origin.u_op, lowest, highest)
        u0 = self._usual_input if u0 is None else labels.ordered(u0, model.input_names, "u0")
        self._u = checks.vector(u0, model.nu, "u0", repeat=True)
        self._setpoint = self.checked_setpoint(self._usual_outputs() if setpoint is None else setpoint)

        self._samples = 0
        self._posed_for: object = None
        self._last: Solution | None = None
        self._prepared: _Prepared | None = None
        self._seal()

    def _usual_outputs(self) -> Array:
        if self._origin is None:
            raise ValueError("this model has no operating point, so MPC needs a setpoint")
        return self.model.sensor(0, self._origin.u_op)(self._origin.x_op)

    @property
    def u(self) -> Array:
        """The input that was last applied."""
        return self._u

    @u.setter
    def u(self, u: Values) -> None:
        self.apply(u)

    @property
    def setpoint(self) -> Array:
        return self._setpoint

    @setpoint.setter
    def setpoint(self, value: Values) -> None:
        self._setpoint = self.checked_setpoint(value)

    def checked_setpoint(self, value: Values) -> Array:
        value = labels.ordered(value, self.model.output_names, "setpoint", filler=np.nan)
        if np.isscalar(value):
            value = np.full(self.model.ny, value)
        return checks.measurement(value, self.model.ny, "setpoint")

    def apply(self, u: Values) -> None:
        """Say that the plant got this input and not the plan's."""
        self._u = as_input(self.model, u)

    def prepare(self, x: Values) -> None:
        """Between samples, solve for the predicted state. `step` then only corrects that solution."""
        start = self._start(x)
        self._prepared = None
        with suppress(SolverError):
            qp, solution = self._solve(start)
            hard = qp._replace(softness=self._problem.qp.softness)  # the true state may need no relaxing
            self._prepared = _Prepared(hard, solution, self._setpoint.tobytes())

    def step(self, x: Values, setpoint: Values = None) -> Plan:
        """The plan from the state x. A new `setpoint` stays in force."""
        start = self._start(x)
        if setpoint is not None:
            self.setpoint = setpoint
        z, status = self._plan_from(start)
        u = self._u.copy()
        reachable = make_first_move(u, z, start, self._limits.inputs, self._limits.moves)
        if status == "optimal" and not reachable:
            status = "relaxed"
        self._u = u.copy()
        self._prepared = None
        self._samples += 1
        X, U = self._states_and_inputs(z.copy())
        return Plan(u, U, X, status)

    def _start(self, x: Values) -> Array:
        """The QP's first state, (x, u⁻)."""
        model = self.model
        x = checks.vector(labels.ordered(x, model.state_names, "x"), model.nx, "x")
        start = np.empty(model.nx + model.nu)
        set_first_state(start, x, self._u, self._limits.inputs, self._limits.moves)
        return start

    def _states_and_inputs(self, z: Array) -> tuple[Array, Array]:
        """A row of z begins with (x, u⁻), so each input is in the stage after its own."""
        nx = self.model.nx
        return z[:, :nx], z[1:, nx : nx + self.model.nu]

    def _plan_from(self, start: Array) -> tuple[Array, str]:
        """The stages z and their status. If the solve fails, the last plan goes on."""
        prepared = self._prepared
        try:
            if prepared is not None and prepared.setpoint == self._setpoint.tobytes():
                # On the kept QP, the sensitivity step with its bounds is one warm solve.
                qp = prepared.qp._replace(mean=start)
                solution = self._solver.solve(qp, WarmStart(prepared.solution)).solution
            else:
                _, solution = self._solve(start)
        except SolverError:
            z = self._guess(start)
            if self._last is not None:
                self._last = self._last._replace(z=z)
            return z, "failed"
        self._last = solution
        return solution.z, solution.status

    def _guess(self, start: Array) -> Array:
        """The last plan, a sample later."""
        z = start[None].repeat(self.horizon + 1, axis=0)
        if self._last is not None:
            z[1:-1] = self._last.z[2:, : len(start)]
            z[-1] = self._last.z[-1, : len(start)]
        return z

    def _solve(self, start: Array) -> tuple[StagedQP, Solution]:
        self._pose(start)
        z, qp = self._first_tangent(start)
        warm = WarmStart(self._last, 1)
        if isinstance(self.model, LinearModel):
            return self._solver.solve(qp, warm)
        qp, solution = self._solver.solve_nonlinear(partial(self._linearise, start), Tangent(z, qp), warm)
        self.model.review(solution.z[:-1, : self.model.nx], solution.z[1:, self.model.nx : len(start)])
        return qp, solution

    def _first_tangent(self, start: Array) -> tuple[Array, StagedQP]:
        """Along the last plan or, if the model fails there, at the start throughout."""
        z = np.zeros((self.horizon + 1, self._problem.qp.E.shape[2]))
        z[:, : len(start)] = self._guess(start)
        qp = self._linearise(start, z)
        if qp is None:
            z[:, : len(start)] = start
            qp = self._linearise(start, z)
        if qp is None:
            raise SolverError("the model fails at this state")
        return z, qp

    def _linearise(self, start: Array, z: Array) -> StagedQP | None:
        X, U = self._states_and_inputs(z)
        tangents = self.model.tangents(self._samples, X, U)
        return None if tangents is None else self._problem.with_model(start, tangents)

    def _pose(self, start: Array) -> None:
        """Set up the costs again if the set-point has changed, or what its steady state depends on."""
        model = self.model
        circumstances: tuple[object, ...] = (self._setpoint.tobytes(),)
        if self._needs_target:
            disturbances = start[model.own_states : model.nx]
            sample = self._samples if model.varying_samples else None
            circumstances += (disturbances.tobytes(), sample)
        if circumstances == self._posed_for:
            return
        reference = self._reference(start)
        weights = self._weights
        if self._riccati:
            weights = weights._replace(terminal=riccati_root(model, self._samples, reference, weights))
        self._problem = ControlProblem(weights, reference, self._limits, self.horizon, self._moves)
        self._posed_for = circumstances

    def _reference(self, start: Array) -> Reference:
        """The set-point's steady state, if a cost needs it. It is sought from the operating point, or from here."""
        model = self.model
        x = start[: model.nx]
        u = start[model.nx :]
        if self._origin is not None:
            x = np.append(self._origin.x_op[: model.own_states], x[model.own_states :])
            u = self._origin.u_op
        guess = Reference(self._setpoint, x, u)
        if not self._needs_target:
            return guess
        return steady_state(model, self._samples, guess, self._weights.output, self._usual_input)
