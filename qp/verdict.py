"""What becomes of a solver's attempts: an optimum, an inaccurate one, or an error that names the cause."""

import numpy as np

from arrival_mhe.base.errors import InfeasibleError, SolverError
from arrival_mhe.qp.admissible import is_admissible
from arrival_mhe.qp.optimality import TOLERANCE, USABLE, residuals
from arrival_mhe.qp.problem import Solution, StagedQP, snap_to_bounds

NO_TRAJECTORY = "no trajectory satisfies the model, the measurements and the constraints"

_EXACT = 1e-11  # on a degenerate problem the solution is off by far more than its residuals


class Candidates:
    """Keeps the best of an iterative solver's attempts at `qp`. `scaled` is that window after `Scaling`."""

    def __init__(self, qp: StagedQP, scaled: StagedQP, solver: str) -> None:
        self._qp = qp
        self._scaled = scaled
        self._solver = solver
        self._best: Solution | None = None
        self._error = np.inf

    @property
    def has_optimum(self) -> bool:
        return self._error <= TOLERANCE

    def offer(self, solution: Solution) -> bool:
        """Whether this attempt leaves nothing to gain by polishing."""
        with np.errstate(all="ignore"):
            error = residuals(self._qp, solution).worst
        if error < self._error:
            z = solution.z.copy()
            snap_to_bounds(self._qp, *self._qp.bounds(), z)
            if not is_admissible(self._qp, z):
                return False
            self._best = solution._replace(z=z)
            self._error = error
        return error <= _EXACT

    def best(self) -> Solution:
        """The best attempt with the status that it deserves. Raises `SolverError` if none will do."""
        if self._best is not None and self.has_optimum:
            return self._best._replace(status="optimal")
        error = refusal(
            self._scaled,
            f"the {self._solver} solver found no optimum (residual {self._error:.1e}); "
            "try another solver, or rescale the states to similar sizes",
        )
        if isinstance(error, InfeasibleError) or self._best is None or self._error > USABLE:
            raise error
        return self._best._replace(status="inaccurate")


def refusal(scaled: StagedQP, message: str) -> SolverError:
    """The error for an unsolved window, given after `Scaling`. The message is for one that is not infeasible."""
    from arrival_mhe.qp.least_violation import is_infeasible  # scipy.optimize is slow to import

    return InfeasibleError(NO_TRAJECTORY) if is_infeasible(scaled) else SolverError(message)
