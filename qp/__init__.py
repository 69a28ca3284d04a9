"""The staged QP, its optimality check and its solvers. A solver's library is imported when it is chosen."""

from pkgutil import resolve_name

from arrival_mhe.base.errors import InfeasibleError, SolverError
from arrival_mhe.qp.optimality import Residuals, residuals
from arrival_mhe.qp.problem import Solution, Solver, StagedQP

__all__ = [
    "SOLVERS",
    "InfeasibleError",
    "Residuals",
    "Solution",
    "Solver",
    "SolverError",
    "StagedQP",
    "make_solver",
    "residuals",
]

_CLASSES = {
    "riccati": "arrival_mhe.qp.riccati:RiccatiSolver",
    "osqp": "arrival_mhe.qp.osqp_solver:OSQPSolver",
    "cvxpy": "arrival_mhe.qp.cvxpy_solver:CVXPYSolver",
}
SOLVERS = tuple(_CLASSES)


def make_solver(name: str, **options: object) -> Solver:
    """A new solver, by one of the names in `SOLVERS`."""
    if name not in _CLASSES:
        raise ValueError(f"solver {name!r} is unknown; choose one of {', '.join(SOLVERS)}")
    solver: Solver = resolve_name(_CLASSES[name])(**options)
    return solver
