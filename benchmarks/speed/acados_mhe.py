"""Our estimator with the `ekf` arrival cost, built on acados (Verschueren et al. 2022).

It gets what makes acados quick: one step of RK4 written out as a discrete model, a partly condensed QP, a shifted warm
start, one call to set all parameters, and one CasADi function for all that happens between two solves.
"""

import io
import os
from collections import deque
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.models.nonlinear import ODEModel
from arrival_mhe.results.estimate import Estimate
from arrival_mhe.symbolic.backend import Expression, Function, ca

HOW_TO_FIND = (
    "acados was not found. Build it from source (docs.acados.org/installation), install its acados_template, "
    "set ACADOS_SOURCE_DIR to its folder, and put its lib folder on the library path"
)
_CONDENSED_STAGES = 3  # the quickest for ten stages of three states


def is_found() -> bool:
    return "ACADOS_SOURCE_DIR" in os.environ and find_spec("acados_template") is not None


class AcadosMHE:
    """For a model without inputs whose states are all disturbed, and not negative. `method` is SQP or SQP_RTI.

    Each stage's parameters are its y, the prior's mean and the root of its weight. Only the first stage uses the prior.
    """

    def __init__(self, model: ODEModel, horizon: int, method: str, folder: Path) -> None:
        from acados_template import AcadosOcpSolver

        self._nx, self._ny = model.nx, model.ny
        problem = _problem(model, horizon, method)
        problem.code_gen_options.code_export_directory = str(folder / method)
        with redirect_stdout(io.StringIO()):
            self._solver = AcadosOcpSolver(problem, verbose=False)
        self._parameters = np.zeros((horizon + 1, len(problem.parameter_values)))
        self._X = np.zeros((horizon + 1, model.nx))
        self._estimates: deque[Array] = deque()
        # `_between` reads and writes these arrays in place, which spares CasADi's conversions.
        self._departing, self._newest, self._predicted = np.zeros((3, model.nx))
        self._P, self._next_P = np.zeros((2, model.nx**2))
        self._buffer, self._between = _between_solves(model).buffer()
        for i, given in enumerate([self._departing, self._P, self._newest]):
            self._buffer.set_arg(i, given.data)
        for i, found in enumerate([self._parameters[0, model.ny :], self._next_P, self._predicted]):
            self._buffer.set_res(i, found.data)
        self.failures = 0

    def take_over(self, estimate: Estimate, Y: Array) -> None:
        """Go on from a full window of ours, whose measurements were Y."""
        window = estimate.window
        self._solver.reset()
        self._parameters[:, : self._ny] = Y
        self._X = window.x.copy()
        self._P[:] = estimate.prior.cov.ravel()
        self._estimates = deque(window.filtered)

    def step(self, y: Array) -> Array:
        X, parameters, solver = self._X, self._parameters, self._solver
        self._departing[:] = self._estimates.popleft()
        self._newest[:] = X[-1]
        self._between()
        self._P[:] = self._next_P
        X[:-1] = X[1:]
        X[-1] = self._predicted
        parameters[:-1, : self._ny] = parameters[1:, : self._ny]
        parameters[-1, : self._ny] = y
        solver.set_flat("p", parameters.ravel())
        solver.set_flat("x", X.ravel())
        self.failures += solver.solve() != 0
        self._X = solver.get_flat("x").reshape(-1, self._nx)
        estimate: Array = self._X[-1].copy()
        self._estimates.append(estimate)
        return estimate


def _maps(model: ODEModel) -> tuple[Function, Function]:
    """The transition by one step of RK4, and the sensor."""
    equations = model.equations()
    x, h = equations.x, model.interval
    f = ca.Function("f", [x], [equations.f])
    k1 = f(x)
    k2 = f(x + h / 2 * k1)
    k3 = f(x + h / 2 * k2)
    k4 = f(x + h * k3)
    return ca.Function("F", [x], [x + h / 6 * (k1 + 2 * (k2 + k3) + k4)]), ca.Function(
        "h", [x], [equations.h]
    )


def _between_solves(model: ODEModel) -> Function:
    """From the departing estimate, its prior's covariance and the newest estimate: the next prior and a prediction."""
    transition, sensor = _maps(model)
    departing, newest = ca.SX.sym("departing", model.nx), ca.SX.sym("newest", model.nx)
    P = ca.SX.sym("P", model.nx, model.nx)
    A = ca.jacobian(transition(departing), departing)
    C = ca.jacobian(sensor(departing), departing)
    measured = P - P @ C.T @ ca.solve(C @ P @ C.T + model.R_root.T @ model.R_root, C @ P)
    following = A @ measured @ A.T + model.Q_root.T @ model.Q_root
    following = (following + following.T) / 2
    weight_root = ca.densify(ca.inv(ca.chol(following)).T)
    prior = ca.vertcat(transition(departing), ca.vec(weight_root))
    return ca.Function("between", [departing, P, newest], [prior, following, transition(newest)])


def _problem(model: ODEModel, horizon: int, method: str) -> Any:
    """acados' input is our w, in standard deviations."""
    from acados_template import ACADOS_INFTY, AcadosOcp

    nx = model.nx
    transition, sensor = _maps(model)
    x, w, mean = (ca.SX.sym(name, nx) for name in ("x", "w", "mean"))
    y, weight_root = ca.SX.sym("y", model.ny), ca.SX.sym("weight_root", nx, nx)
    problem = AcadosOcp()
    problem.model.name = f"mhe_{method.lower()}"
    problem.model.x, problem.model.u = x, w
    problem.model.p = ca.vertcat(y, mean, ca.vec(weight_root))
    problem.model.disc_dyn_expr = transition(x) + ca.sparsify(ca.DM(model.Q_root.T)) @ w
    problem.parameter_values = np.zeros(problem.model.p.numel())

    v = ca.DM(np.linalg.inv(model.R_root.T)) @ (y - sensor(x))
    _set_stage(problem, "_0", ca.vertcat(v, w, weight_root @ (x - mean)), ACADOS_INFTY)
    _set_stage(problem, "", ca.vertcat(v, w), ACADOS_INFTY)
    _set_stage(problem, "_e", v, ACADOS_INFTY)

    options = problem.solver_options
    options.N_horizon = horizon
    options.tf = horizon * model.interval
    options.cost_scaling = np.ones(horizon + 1)
    options.integrator_type = "DISCRETE"
    options.hessian_approx = "GAUSS_NEWTON"
    options.nlp_solver_type = method
    options.qp_solver = "PARTIAL_CONDENSING_HPIPM"
    options.qp_solver_cond_N = _CONDENSED_STAGES
    options.hpipm_mode = "SPEED"
    return problem


def _set_stage(problem: Any, suffix: str, residuals: Expression, infinity: float) -> None:
    """The cost and bounds of the first, the inner or the last stages, which acados tells apart by a suffix."""
    count, nx = residuals.numel(), problem.model.x.numel()
    setattr(problem.model, f"cost_y_expr{suffix}", residuals)
    for name, value in {"cost_type": "NONLINEAR_LS", "W": np.eye(count), "yref": np.zeros(count)}.items():
        setattr(problem.cost, name + suffix, value)
    for name, bound in {"idxbx": np.arange(nx), "lbx": np.zeros(nx), "ubx": np.full(nx, infinity)}.items():
        setattr(problem.constraints, name + suffix, bound)
