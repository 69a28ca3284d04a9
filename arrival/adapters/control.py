"""python-control's `OptimalEstimationProblem`."""

from typing import Any

import numpy as np

from arrival_mhe.arrival.standalone import ArrivalCost
from arrival_mhe.filters.compiled import Array


class ControlArrival(ArrivalCost):
    """Pass `terminal_cost` to the problem, and call `compute_estimate` here instead of there.

    The problem has horizon + 1 time points. Its first node is measured, so it takes `prior` as it is.
    """

    _factor: Array | None = None

    def terminal_cost(self, x: Array, mean: Array) -> float:
        """Without the factor ½, like `gaussian_likelihood_cost`."""
        factor = self.prior.weight_root if self._factor is None else self._factor
        return float(np.sum((factor @ (x - mean)) ** 2))

    def compute_estimate(self, problem: Any, Y: Any, U: Any = None, **options: Any) -> Any:
        """Solve one window and move the prior on. As in python-control, time runs along the last axis."""
        if problem.terminal_cost != self.terminal_cost or len(problem.timepts) != self.horizon + 1:
            raise ValueError(
                f"the problem needs terminal_cost=arrival.terminal_cost and {self.horizon + 1} time points"
            )
        Y = np.atleast_2d(Y)
        U = np.zeros((0, Y.shape[1])) if U is None else np.atleast_2d(U)
        self._factor = self.prior.weight_root
        result = problem.compute_estimate(
            Y, U, initial_state=self.prior.mean, **{"print_summary": False} | options
        )
        if not result.success:
            raise RuntimeError(
                f"python-control found no optimum ({result.message}); adjust its minimize_options"
            )
        states, noises = (np.reshape(part, (-1, Y.shape[1])).T for part in (result.states, result.inputs))
        self.update(states, Y.T, U.T, W=noises)
        return result
