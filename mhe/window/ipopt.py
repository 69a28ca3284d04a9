"""The reference: the whole window, collocation points included, as one problem for IPOPT."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.models.carleman import CarlemanModel
from arrival_mhe.models.functions import FunctionModel
from arrival_mhe.models.nonlinear import ODEModel, index_reduced
from arrival_mhe.qp import InfeasibleError, Solution, SolverError, StagedQP
from arrival_mhe.qp.admissible import admitted
from arrival_mhe.qp.interrupts import interruptible
from arrival_mhe.qp.problem import apply
from arrival_mhe.symbolic.tracing.trace import ca
from arrival_mhe.window.nonlinear import NonlinearStaging
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.tape import Tape

OPTIONS = {"print_time": False, "show_eval_warnings": False, "ipopt": {"print_level": 0, "sb": "yes"}}
# IPOPT's tolerances, as shares of ours. They bound residuals, and the solution is off by more than those.
_RESIDUAL_SHARE = 1e-2
_COMPLEMENTARITY_SHARE = 1e-4
_CONVERGED = {"Solve_Succeeded": "optimal", "Solved_To_Acceptable_Level": "inaccurate"}
_AT_LIMIT = "Maximum_Iterations_Exceeded"


class _Result(NamedTuple):
    """Where IPOPT stopped, and why in its own words."""

    z: Array
    reason: str
    iterations: int


def interval(model: FunctionModel, steps: int) -> Any:
    """The function (x, w, u, length, stage values) → (x⁺, the collocation residuals)."""
    e, length, own = model.equations(), ca.SX.sym("length"), model.own_states
    w, rates = ca.SX.sym("w", model.nw), ca.Function("rates", list(e[:4]), [e.f, e.g])
    inner, stages, residuals, end = w[: model.inner_noises, 0], [ca.SX(0, 1)], [ca.SX(0, 1)], e.x[:own]
    if isinstance(model, CarlemanModel):
        end = model.symbolic_step(e.x, ca.vertcat(inner, e.u), length)
    elif not isinstance(model, ODEModel):
        end = rates(e.x, inner, e.u, e.z)[0]
    for _ in range(steps if isinstance(model, ODEModel) else 0):
        D = model.D  # type: ignore[attr-defined]
        V = ca.SX.sym("V", own + model.nz, len(D))
        slopes = ca.mtimes(V[:own, :] - ca.repmat(end, 1, len(D)), D.T)
        for i in range(len(D)):
            f, g = rates(ca.vertcat(V[:own, i], e.x[own:, 0]), inner, e.u, V[own:, i])
            residuals += [slopes[:, i] - length / steps * f, g]
        stages.append(ca.vec(V))
        end = V[:own, -1]
    following = ca.vertcat(end, e.x[own:, 0] * ca.DM(model.memory)) + ca.mtimes(
        ca.sparsify(ca.DM(model.G)), w
    )
    return ca.Function(
        "interval", [e.x, w, e.u, length, ca.vertcat(*stages)], [following, ca.vertcat(*residuals)]
    )


class IpoptStaging(NonlinearStaging):
    """It starts where the SQP would. One QP at IPOPT's solution gives the updaters their multipliers."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._problems: dict[tuple[int, int], Any] = {}

    @interruptible()
    def optimise(
        self, solver: WindowSolver, prior: Prior, tape: Tape, rows: slice, z: Array, qp: StagedQP,
        guess: Solution | None, shift: int,
    ) -> tuple[StagedQP, Solution]:  # fmt: skip
        result = self._run(solver, prior, tape, rows, z, qp)
        at_limit = result.reason == _AT_LIMIT
        tangent = (
            self.linearise(prior, tape, rows, result.z) if at_limit or result.reason in _CONVERGED else None
        )
        if tangent is not None:
            with suppress(InfeasibleError):
                return tangent, self._finished(result, tangent, solver.solver.solve(tangent, guess, shift))
        # IPOPT's "infeasible" is local, and not its only word for it. The SQP decides, and raises or relaxes.
        qp, solution = super().optimise(solver, prior, tape, rows, z, qp, guess, shift)
        if solution.status == "relaxed":
            return qp, solution
        if at_limit:
            return qp, solution._replace(status="iteration-limit")
        raise SolverError(f"IPOPT ended with {result.reason}; try solver='auto', or a better x0")

    def _finished(self, result: _Result, tangent: StagedQP, step: Solution) -> Solution:
        """IPOPT's point if it has converged and obeys the window. Otherwise the QP's step from it, which does."""
        step = step._replace(iterations=result.iterations)
        if result.reason == _AT_LIMIT:
            return step._replace(status="iteration-limit")
        if isinstance(self.model, ODEModel):
            # Its transitions are its own collocation's, which differ from ours by the integration error.
            x, w, _ = tangent.split(result.z)
            tangent = tangent._replace(b=np.roll(x, -1, axis=0) - apply(tangent.A, x) - apply(tangent.G, w))
        checked = admitted(tangent, step._replace(z=result.z, status=_CONVERGED[result.reason]))
        return checked or step._replace(status="inaccurate")

    def _run(
        self, solver: WindowSolver, prior: Prior, tape: Tape, rows: slice, z: Array, qp: StagedQP
    ) -> _Result:
        model, (T, nx, nw, ny, _) = self.model, qp.sizes
        Z, lengths = self.algebraic_at(z, tape, rows), self.lengths(tape.dt[rows])
        steps, points = 1, 0
        if isinstance(model, ODEModel):
            steps = model.steps_needed(z[:-1, :nx], tape.drive[rows][:-1], Z[:-1], lengths[:-1])
            points = steps * len(model.D)
        if (T, steps) not in self._problems:
            self._problems = dict(list(self._problems.items())[-3:]) | {
                (T, steps): self._problem(T, steps, solver)
            }
        seen = ~np.isnan(tape.y[rows])
        noise = np.array([model.noise_root(dt) for dt in tape.dt[rows]]).reshape(T, -1)
        data = np.hstack(
            [np.nan_to_num(tape.y[rows]), seen, tape.u[rows], tape.drive[rows], lengths[:, None], noise]
        )
        d = z[:, nx : nx + nw] @ np.linalg.pinv(model.Q_root)
        n = np.nan_to_num(qp.y - np.einsum("kij,kj->ki", qp.C, z[:, :nx])) @ np.linalg.inv(model.R_root)
        stage_guess = np.tile(np.hstack([z[1:, : model.own_states], Z[1:]]), points)
        e = np.linalg.lstsq(prior.root.T, z[0, :nx] - prior.mean)[0]
        lower, upper = (side[:, : len(self.rows.E)] for side in qp.bounds())
        problem, equalities, unpack = self._problems[T, steps]
        limits = [
            np.append(np.zeros(equalities), np.hstack([side, np.tile(curved, (T, 1))]))
            for side, curved in zip((lower, upper), self.curved_bounds, strict=True)
        ]
        start_values = np.concatenate([e, np.hstack([z[:, :nx], d, n, Z]).ravel(), stage_guess.ravel()])
        given = np.concatenate([prior.mean, prior.root.ravel(), data.ravel()])
        with interruptible():
            found = problem(x0=start_values, p=given, lbg=limits[0], ubg=limits[1])["x"]
        z, stats = unpack(found, given).full().T.copy(), problem.stats()
        z[:, :nx], z[-1, nx:-ny] = z[:, :nx].clip(*self.rows.x_bounds), 0.0
        return _Result(z, stats["return_status"], stats["iter_count"])

    def _problem(self, T: int, steps: int, solver: WindowSolver) -> tuple[Any, int, Any]:
        """As in the staged QP, the noises are roots times standard normal variables."""
        model, step, eq = self.model, interval(self.model, steps), self.model.equations()
        nx, nw, ny, nu = model.nx, model.nw, model.ny, model.nu
        determining, invariants = index_reduced(eq)
        curved = ca.vertcat(eq.z, invariants)[self.curved.tolist(), 0]
        sensor = ca.Function("sensor", [eq.x, eq.z, eq.u], [eq.h, determining, curved])
        e, nodes = ca.SX.sym("e", nx), ca.SX.sym("nodes", nx + nw + ny + model.nz, T)
        stages, data = (
            ca.SX.sym("stages", step.numel_in(4), T - 1),
            ca.SX.sym("data", 2 * (ny + nu) + 1 + nw * nw, T),
        )
        mean, root = ca.SX.sym("mean", nx), ca.SX.sym("root", nx, nx)
        X, D, N, Z = ca.vertsplit(nodes, np.cumsum([0, nx, nw, ny, model.nz]).tolist())
        Y, seen, U, drive, lengths, roots = ca.vertsplit(
            data, np.cumsum([0, ny, ny, nu, nu, 1, nw * nw]).tolist()
        )
        equalities, inequalities, solution = [X[:, 0] - mean - root @ e], [], []
        for k in range(T):
            w = (ca.reshape(roots[:, k], nw, nw) * ca.sparsify(ca.DM(1.0 * (model.Q_root.T != 0.0)))) @ D[
                :, k
            ]
            v = ca.mtimes(ca.sparsify(ca.DM(model.R_root.T)), N[:, k])
            h, g, limited = sensor(X[:, k], Z[:, k], U[:, k])
            spare = ca.solve(
                ca.sparsify(ca.DM(model.R_root)), N[:, k]
            )  # R⁻¹v is zero on a channel not measured
            equalities += [seen[:, k] * (Y[:, k] - h - v) + (1 - seen[:, k]) * spare, g]
            solution.append(ca.vertcat(X[:, k], w, v))
            inequalities += [ca.mtimes(ca.sparsify(ca.DM(self.rows.E)), solution[-1]), limited]
            if k < T - 1:
                following, residuals = step(X[:, k], w, drive[:, k], lengths[k], stages[:, k])
                equalities += [X[:, k + 1] - following, residuals]
        unknown, given = ca.veccat(e, nodes, stages), ca.veccat(mean, root, data)
        cost, equal = (ca.sumsqr(e) + ca.sumsqr(D) + ca.sumsqr(N)) / 2, ca.vertcat(*equalities)
        nlp = {"x": unknown, "p": given, "f": cost, "g": ca.densify(ca.vertcat(equal, *inequalities))}
        settings: Any = OPTIONS["ipopt"]
        # IPOPT widens each bound by 1e-8, which moves a state that is sensitive to it by far more.
        settings = settings | {
            "bound_relax_factor": 0.0,
            "max_iter": min(solver.max_iterations, np.iinfo(np.intc).max),
            "tol": _RESIDUAL_SHARE * solver.tolerance,
            "compl_inf_tol": _COMPLEMENTARITY_SHARE * solver.tolerance,
        }
        problem = ca.nlpsol("window", "ipopt", nlp, OPTIONS | {"ipopt": settings})
        return problem, equal.numel(), ca.Function("unpack", [unknown, given], [ca.horzcat(*solution)])
