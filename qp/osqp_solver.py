"""OSQP, called directly."""

import ctypes
import signal
import sys
from collections.abc import Callable
from functools import cache

import numpy as np
import osqp
from scipy import sparse

from arrival_mhe.qp.interrupts import interruptible
from arrival_mhe.qp.problem import Solution, StagedQP
from arrival_mhe.qp.riccati import RiccatiSolver
from arrival_mhe.qp.riccati.held import scaling_of
from arrival_mhe.qp.sparse import SparseForm
from arrival_mhe.qp.verdict import Candidates

# OSQP's "solved" is not to be trusted, and polishing may mend or spoil a solution.
# These are tried in turn, each from where the last stopped, until one passes our own check.
ATTEMPTS: list[dict[str, object]] = [
    {"eps_abs": 1e-5, "eps_rel": 1e-5, "polishing": True, "max_iter": 2_000},
    {"eps_abs": 1e-7, "eps_rel": 1e-7, "polishing": True, "max_iter": 20_000},
    {"eps_abs": 1e-10, "eps_rel": 1e-10, "polishing": True, "max_iter": 50_000},
    {"eps_abs": 1e-11, "eps_rel": 1e-11, "polishing": False, "max_iter": 200_000},
]
SETTINGS: dict[str, object] = {
    "polish_refine_iter": 20,
    "delta": 1e-9,
    "eps_prim_inf": 1e-9,
    "adaptive_rho_interval": 50,  # by default it follows the clock, and results are not repeatable
}


def accept(candidates: Candidates, qp: StagedQP, solution: Solution) -> bool:
    """Whether a library's answer passes our check, as it is or after our own polishing."""
    if not candidates.offer(solution):
        for polished in RiccatiSolver().polish(qp, solution):
            if candidates.offer(polished):
                break
    return candidates.has_optimum


def pass_on_interrupt(status: str) -> None:
    """After each of OSQP's solves. It takes SIGINT for itself meanwhile, so send that again, to Python."""
    if status == "interrupted" or _interrupt_flag()():
        signal.raise_signal(signal.SIGINT)


@cache
def _interrupt_flag() -> Callable[[], int]:
    """OSQP's status misses a signal that comes while it polishes. Its flag does not, where a build exports it."""
    try:
        return ctypes.CDLL(sys.modules["osqp.ext_builtin"].__file__).osqp_is_interrupted
    except (KeyError, OSError, AttributeError):
        return lambda: 0


class OSQPSolver:
    """Set up once for each sparsity pattern, then updated in place and warm-started."""

    def __init__(self) -> None:
        self._osqp = osqp.OSQP()
        self._pattern: tuple[bytes, bytes] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    @interruptible()
    def solve(self, qp: StagedQP, guess: Solution | None = None, shift: int = 0) -> Solution:
        scaling = scaling_of(qp)
        candidates = Candidates(qp, scaling.qp, "osqp")
        form = SparseForm(scaling.qp)
        # A rejected update does not raise, and would solve the previous problem again.
        if not (np.isfinite(form.M.data).all() and (form.lower <= form.upper).all()):
            return candidates.best()
        pattern = (form.M.indptr.tobytes(), form.M.indices.tobytes())
        is_set_up = pattern == self._pattern
        # A solve that fails or is interrupted leaves iterates and a step size that would poison the next.
        self._pattern = None
        self._load(form, is_set_up)
        if guess is not None:
            self._osqp.warm_start(*form.pack(*scaling.guess(guess, shift)))
        iterations = 0
        for attempt in ATTEMPTS:
            self._osqp.update_settings(**attempt)
            result = self._osqp.solve(raise_error=False)
            pass_on_interrupt(result.info.status)
            iterations += result.info.iter
            if "infeasible" in result.info.status:
                break
            if accept(candidates, qp, scaling.restore(*form.unpack(result.x, result.y), iterations)):
                self._pattern = pattern
                break
        return candidates.best()

    def _load(self, form: SparseForm, is_set_up: bool) -> None:
        if is_set_up:
            self._osqp.update(l=form.lower, u=form.upper, Ax=form.M.data)
            return
        self._osqp = osqp.OSQP()
        cost = sparse.csc_matrix(sparse.diags(form.weights))
        self._osqp.setup(
            cost, np.zeros(len(form.weights)), form.M, form.lower, form.upper, verbose=False, **SETTINGS
        )
