"""A solver that the user brings, held to the same check as ours."""

import numpy as np

from arrival_mhe.base.errors import SolverError
from arrival_mhe.qp.admissible import admitted
from arrival_mhe.qp.optimality import refusal
from arrival_mhe.qp.problem import Solution, Solver, StagedQP


class CheckedSolver:
    """No other solver stands in when the answer fails, since this one may hold constraints of its own."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def solve(self, qp: StagedQP, guess: Solution | None = None, shift: int = 0) -> Solution:
        solution = self.solver.solve(qp, guess, shift)
        name = type(self.solver).__name__
        T, nx, nw, ny, nc = qp.sizes
        shapes = {"z": (T, nx + nw + ny), "duals": (T, nx + ny), "multipliers": (T, nc)}
        for field, shape in shapes.items():
            if np.shape(getattr(solution, field, ())) != shape:
                raise SolverError(f"{name}.solve must return a Solution whose {field} has the shape {shape}")
        checked = admitted(qp, solution)
        if checked is None:
            raise refusal(
                qp,
                f"{name} returned a window that breaks the model's equations or the bounds; "
                "tighten its tolerances, or use solver='auto'",
            )
        return checked
