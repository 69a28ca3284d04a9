"""From the estimator's options to the methods that solve one window."""

from contextlib import suppress
from functools import partial

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.kalman import stage
from arrival_mhe.qp import SOLVERS, InfeasibleError, Solver, SolverError, StagedQP, make_solver
from arrival_mhe.qp.admissible import admitted
from arrival_mhe.qp.foreign import CheckedSolver
from arrival_mhe.terms.constraints import ConvexConstraints
from arrival_mhe.terms.losses import Loss
from arrival_mhe.window.sqp.bending import Bending, Solve
from arrival_mhe.window.sqp.descent import Descent, Linearise, Stopping, Tangent
from arrival_mhe.window.sqp.reweighting import Reweighting
from arrival_mhe.window.sqp.walk import Walk
from arrival_mhe.window.state import Solved, WarmStart

# Reweighting a linear window is cheap and converges only linearly, so it goes further than the SQP.
_REWEIGHTINGS = 200
_REWEIGHTING_TOLERANCE = 0.1  # of the SQP's


class WindowSolver:
    """The chosen QP solver, the loss, and what to do when a window is infeasible."""

    def __init__(
        self,
        solver: str | Solver = "auto",
        on_infeasible: str = "raise",
        *,
        convex_constraints: ConvexConstraints | None = None,
        loss: Loss | None = None,
        max_iterations: int = 100,
        tolerance: float = 1e-6,
    ) -> None:
        self._relaxes = checks.one_of(on_infeasible, ("raise", "relax"), "on_infeasible") == "relax"
        self._has_only_rows = convex_constraints is None and isinstance(solver, str)
        self.solver = _chosen_solver(solver, convex_constraints)
        self.loss = loss
        self.stopping = Stopping(
            checks.whole(max_iterations, "max_iterations", 1), checks.positive(tolerance, "tolerance")
        )

    @property
    def is_thorough(self) -> bool:
        """Whether the costs of solves from two starts can be compared."""
        return self.loss is None and self.stopping.max_iterations > 1

    def describe(self) -> str:
        """What a checkpoint must have in common with this, beyond the QP."""
        return "least squares" if self.loss is None else repr(self.loss)

    def solve(self, qp: StagedQP, warm: WarmStart) -> Solved:
        """A linear window."""
        if self.loss is not None:
            return self._reweighted(qp, warm)
        return self._solve_or_relax(qp, warm)

    def solve_nonlinear(
        self, linearise: Linearise, start: Tangent, warm: WarmStart, bending: Bending | None = None
    ) -> Solved:
        if self.stopping.max_iterations == 1:
            solved = self.solve(start.qp, warm)
            return solved.with_status("iteration-limit") if solved.solution.status == "optimal" else solved
        search = partial(self._search, linearise, bending)
        with suppress(InfeasibleError):
            return search(self._solve_hard, start, warm)
        # A tangent far from the solution can be infeasible although the window is not. So get nearer first.
        solve_soft = partial(self._solve_soft, softness=self.softened(start.qp).softness)
        nearest = search(solve_soft, start, warm)
        if (qp := linearise(nearest.solution.z)) is not None:
            with suppress(InfeasibleError):
                return search(self._solve_hard, Tangent(nearest.solution.z, qp), warm)
        self._raise_unless_relaxing()
        return nearest.with_status("relaxed")

    def softened(self, qp: StagedQP) -> StagedQP:
        from arrival_mhe.qp.feasibility import softened  # scipy.optimize is slow to import

        return softened(qp)

    def _search(
        self, linearise: Linearise, bending: Bending | None, solve: Solve, start: Tangent, warm: WarmStart
    ) -> Solved:
        robust = self._reweighting()
        return Descent(Walk(linearise, solve, robust, start, warm, bending), robust).run(self.stopping)

    def _reweighting(self) -> Reweighting | None:
        return None if self.loss is None else Reweighting(self.loss, self._has_only_rows)

    def _reweighted(self, qp: StagedQP, warm: WarmStart) -> Solved:
        robust = self._reweighting()
        walk = Walk(lambda z: qp, self._solve_or_relax, robust, Tangent(carried_on(qp, warm), qp), warm)
        solved = Descent(walk, robust).run(
            Stopping(_REWEIGHTINGS, _REWEIGHTING_TOLERANCE * self.stopping.tolerance)
        )
        checked = admitted(solved.qp, solved.solution)  # the line search may end between the QPs' solutions
        if checked is None:
            raise SolverError("reweighting found no window that obeys the model; try a gentler loss")
        return Solved(solved.qp, checked)

    def _solve_or_relax(self, qp: StagedQP, warm: WarmStart) -> Solved:
        try:
            return self._solve_hard(qp, warm)
        except InfeasibleError:
            self._raise_unless_relaxing()
        return self._solve_soft(qp, warm, self.softened(qp).softness)

    def _solve_hard(self, qp: StagedQP, warm: WarmStart) -> Solved:
        return Solved(qp, self.solver.solve(qp, warm.solution, warm.shift))

    def _solve_soft(self, qp: StagedQP, warm: WarmStart, softness: Array) -> Solved:
        softness = np.append(softness, qp.softness[len(softness) :])  # `Bending` adds rows, which are soft
        return self._solve_hard(qp._replace(softness=softness), warm).with_status("relaxed")

    def _raise_unless_relaxing(self) -> None:
        if not self._relaxes:
            raise InfeasibleError(
                "no trajectory satisfies the model, the measurements and the constraints. "
                "Widen the bounds or the noise covariances, or pass on_infeasible='relax'"
            ) from None


def _chosen_solver(solver: str | Solver, convex_constraints: ConvexConstraints | None) -> Solver:
    if convex_constraints is not None:
        if solver not in ("auto", "cvxpy") or not callable(convex_constraints):
            raise ValueError("convex_constraints must be a function of (x, w, v), and needs solver='cvxpy'")
        return make_solver("cvxpy", constraints=convex_constraints)
    if not isinstance(solver, str) and hasattr(solver, "solve"):
        return CheckedSolver(solver)
    name = checks.one_of(solver, ("auto", *SOLVERS, "ipopt"), "solver")
    return make_solver(name if name in SOLVERS else "riccati")  # IPOPT too needs a QP, for the multipliers


def carried_on(qp: StagedQP, warm: WarmStart) -> Array:
    """The last solution with the next state predicted, or the prior's mean throughout."""
    T, nx, nw, ny, _ = qp.sizes
    z = np.zeros((T, nx + nw + ny))
    z[:, :nx] = qp.mean
    if kept := warm.fill(z):
        z[kept:, :nx] = stage(qp.A, kept - 1) @ z[kept - 1, :nx] + stage(qp.b, kept - 1)
    return z
