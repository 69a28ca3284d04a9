"""From the estimator's options to the methods that solve one window."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.kalman import stage
from arrival_mhe.qp import SOLVERS, InfeasibleError, Solution, Solver, SolverError, StagedQP, make_solver
from arrival_mhe.qp.admissible import admitted
from arrival_mhe.qp.foreign import CheckedSolver
from arrival_mhe.terms.losses import Loss, Reweighting
from arrival_mhe.window.descent import Linearise, descend

_REWEIGHTINGS = 200


class WindowSolver:
    """The chosen QP solver, the loss, and what to do when a window is infeasible."""

    def __init__(
        self,
        solver: str | Solver,
        on_infeasible: str,
        convex_constraints: Callable[..., Any] | None = None,
        loss: Loss | None = None,
        max_iterations: int = 100,
        tolerance: float = 1e-6,
    ) -> None:
        self._relax = checks.one_of(on_infeasible, ("raise", "relax"), "on_infeasible") == "relax"
        self._only_rows = convex_constraints is None and isinstance(solver, str)
        if convex_constraints is not None:
            if solver not in ("auto", "cvxpy") or not callable(convex_constraints):
                raise ValueError(
                    "convex_constraints must be a function of (x, w, v), and needs solver='cvxpy'"
                )
            solver = make_solver("cvxpy", constraints=convex_constraints)
        elif isinstance(solver, str) or not hasattr(solver, "solve"):
            name = checks.one_of(solver, ("auto", *SOLVERS, "ipopt"), "solver")
            solver = make_solver(name if name in SOLVERS else "riccati")
        else:
            solver = CheckedSolver(solver)
        self.solver, self.loss = solver, loss
        self.max_iterations = checks.whole(max_iterations, "max_iterations", 1)
        self.tolerance = checks.positive(tolerance, "tolerance")
        self.is_thorough = (
            loss is None and self.max_iterations > 1
        )  # whether costs from two starts can be compared

    def describe(self) -> str:
        """What a checkpoint must have in common with this, beyond the QP."""
        return "least squares" if self.loss is None else repr(self.loss)

    def solve(self, qp: StagedQP, guess: Solution | None, shift: int) -> tuple[StagedQP, Solution]:
        """A linear window. The QP comes back as it was solved: softened, or with the robust weights."""
        if self.loss is not None:
            start, robust = _carried_on(qp, guess, shift), Reweighting(self.loss, self._only_rows)
            weighted, solution = descend(
                lambda z: qp,
                self._quadratic,
                start,
                qp,
                guess,
                shift,
                robust,
                _REWEIGHTINGS,
                self.tolerance / 10,
            )
            checked = admitted(weighted, solution)  # the line search may end between the QPs' solutions
            if checked is None:
                raise SolverError("reweighting found no window that obeys the model; try a gentler loss")
            return weighted, checked
        return self._quadratic(qp, guess, shift)

    def solve_nonlinear(
        self, linearise: Linearise, z: Array, qp: StagedQP, guess: Solution | None, shift: int
    ) -> tuple[StagedQP, Solution]:
        """From the trajectory z, at which the model is `qp`."""
        if self.max_iterations == 1:
            qp, solution = self.solve(qp, guess, shift)
            return qp, solution._replace(
                status="iteration-limit"
            ) if solution.status == "optimal" else solution

        def search(softness: Array | None, z: Array, qp: StagedQP) -> tuple[StagedQP, Solution]:
            def solve(qp: StagedQP, guess: Solution | None, shift: int) -> tuple[StagedQP, Solution]:
                if softness is None:
                    return qp, self.solver.solve(qp, guess, shift)
                return self._relaxed(qp._replace(softness=softness), guess, shift)

            robust = None if self.loss is None else Reweighting(self.loss, self._only_rows)
            return descend(linearise, solve, z, qp, guess, shift, robust, self.max_iterations, self.tolerance)

        try:
            return search(None, z, qp)
        except (
            InfeasibleError
        ):  # a tangent far from the solution can be infeasible although the window is not
            soft, nearest = search(self.softened(qp).softness, z, qp)
        with suppress(InfeasibleError):
            if (there := linearise(nearest.z)) is not None:
                return search(None, nearest.z, there)
        self._allow_relaxing()
        return soft, nearest._replace(status="relaxed")

    def _quadratic(self, qp: StagedQP, guess: Solution | None, shift: int) -> tuple[StagedQP, Solution]:
        try:
            return qp, self.solver.solve(qp, guess, shift)
        except InfeasibleError:
            self._allow_relaxing()
        return self._relaxed(self.softened(qp), guess, shift)

    def softened(self, qp: StagedQP) -> StagedQP:
        from arrival_mhe.qp.feasibility import softened  # scipy.optimize is slow to import

        return softened(qp)

    def _relaxed(self, soft: StagedQP, guess: Solution | None, shift: int) -> tuple[StagedQP, Solution]:
        return soft, self.solver.solve(soft, guess, shift)._replace(status="relaxed")

    def _allow_relaxing(self) -> None:
        if not self._relax:
            raise InfeasibleError(
                "no trajectory satisfies the model, the measurements and the constraints. "
                "Widen the bounds or the noise covariances, or pass on_infeasible='relax'"
            ) from None


def _carried_on(qp: StagedQP, guess: Solution | None, shift: int) -> Array:
    """The last solution with the next state predicted, or the prior's mean throughout."""
    T, nx, nw, ny, _ = qp.sizes
    z, kept = np.zeros((T, nx + nw + ny)), 0 if guess is None else min(len(guess.z) - shift, T)
    z[:, :nx] = qp.mean
    if guess is not None and kept:
        z[:kept] = guess.z[shift : shift + kept]
        z[kept:, :nx] = stage(qp.A, kept - 1) @ z[kept - 1, :nx] + stage(qp.b, kept - 1)
    return z
