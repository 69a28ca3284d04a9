"""From the estimator's options to the function that solves one QP."""

from collections.abc import Callable
from typing import Any

from arrival_mhe.filters.checks import one_of
from arrival_mhe.qp import SOLVERS, InfeasibleError, Solution, Solver, StagedQP, make_solver


class WindowSolver:
    """The chosen solver, and what to do when a window is infeasible."""

    def __init__(
        self, solver: str | Solver, on_infeasible: str, convex_constraints: Callable[..., Any] | None = None
    ) -> None:
        self._relax = one_of(on_infeasible, ("raise", "relax"), "on_infeasible") == "relax"
        if convex_constraints is not None:
            if solver not in ("auto", "cvxpy") or not callable(convex_constraints):
                raise ValueError(
                    "convex_constraints must be a function of (x, w, v), and needs solver='cvxpy'"
                )
            solver = make_solver("cvxpy", constraints=convex_constraints)
        if isinstance(solver, str) or not hasattr(solver, "solve"):
            name = one_of(solver, ("auto", *SOLVERS), "solver")
            solver = make_solver("riccati" if name == "auto" else name)
        self.solver = solver

    def describe(self) -> str:
        """What a checkpoint must have in common with this, beyond the QP."""
        return "least squares"

    def solve(self, qp: StagedQP, guess: Solution | None, shift: int) -> tuple[StagedQP, Solution]:
        try:
            return qp, self.solver.solve(qp, guess, shift)
        except InfeasibleError as error:
            if not self._relax:
                raise InfeasibleError(
                    f"{error}. Widen the bounds or the noise covariances, or pass on_infeasible='relax'"
                ) from None
        from arrival_mhe.qp.feasibility import softened

        soft = softened(qp)
        return soft, self.solver.solve(soft, guess, shift)._replace(status="relaxed")
