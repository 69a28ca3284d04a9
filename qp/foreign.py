"""A solver that the user brings, held to the same check as ours."""

import numpy as np

from arrival_mhe.base.errors import SolverError
from arrival_mhe.qp.admissible import admitted
from arrival_mhe.qp.problem import Solution, Solver, StagedQP
from arrival_mhe.qp.riccati.held import scaling_of
from arrival_mhe.qp.verdict import refusal


class CheckedSolver:
    """No other solver stands in when the answer fails, since this one may hold constraints of its own."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver

    def solve(self, qp: StagedQP, guess: Solution | None = None, shift: int = 0) -> Solution:
        solution = self.solver.solve(qp, guess, shift)
        name = type(self.solver).__name__
        for field, shape in qp.sizes.solution_shapes._asdict().items():
            if np.shape(getattr(solution, field, ())) != shape:
                raise SolverError(f"{name}.solve must return a Solution whose {field} has the shape {shape}")
        checked = admitted(qp, solution)
        if checked is None:
            with np.errstate(all="ignore"):
                scaled = scaling_of(qp).qp
            raise refusal(
                scaled,
                f"{name} returned a window that breaks the model's equations or the bounds; "
                "tighten its tolerances, or use solver='auto'",
            )
        return checked
