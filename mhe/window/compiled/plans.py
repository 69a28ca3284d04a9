"""What the compiled loop needs to know of an estimator's updater and solver."""

from collections.abc import Callable
from typing import Any, Protocol

from numpy.typing import NDArray

from arrival_mhe.arrival import Updater
from arrival_mhe.arrival.compiled import CompiledUpdate, tuning_of
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.calls import Callee, call
from arrival_mhe.base.compiled import lean_kernel
from arrival_mhe.qp import StagedQP
from arrival_mhe.qp.riccati.active_set import QUICK_ROUNDS
from arrival_mhe.window.state import State

Arrays = dict[str, NDArray[Any]]
Results = tuple[Array, Array, Array]  # a `Solution`'s z, duals and multipliers, to be filled


class Plan(Protocol):
    """`update` is an `UpdateKernel`, and `solve` takes what `pivoted` does. Both get `tuning` and the memory."""

    update: Callable[..., Any]
    solve: Callable[..., Any]
    fills_rows: bool  # whether `rows` knows its predictions and covariances

    def tuning(self, state: State) -> Any: ...

    def packed(self, state: State) -> Arrays:
        """What the kernels carry from sample to sample, in arrays whose shapes never change."""
        ...

    def unpacked(self, memory: Arrays) -> tuple[Arrays, Array | None]:
        """The prior's memory and the window's sites."""
        ...

    def posed(self, state: State) -> StagedQP:
        """A QP of the size that pivoting gets."""
        ...


@lean_kernel
def pivoted(
    tuning: Any,
    memory: Any,
    pivot: Callee,
    qp: tuple[Array, ...],
    guess: Array,
    workspace: Array,
    results: Results,
) -> tuple[bool, int]:
    """Whether the results are the optimum, and the number of sweeps. `guess` has the last window's multipliers."""
    z, duals, multipliers = results
    outcome: tuple[bool, int] = call(pivot, (qp, guess, 1, QUICK_ROUNDS, workspace, z, duals, multipliers))
    return outcome


class UpdaterPlan:
    """For a built-in updater that has a kernel."""

    solve: Callable[..., Any] = staticmethod(pivoted)
    fills_rows = True

    def __init__(self, updater: Updater, compiled: CompiledUpdate) -> None:
        self.update: Callable[..., Any] = compiled.kernel
        self._updater = updater
        self._memory = compiled.memory

    def tuning(self, state: State) -> Array:
        return tuning_of(self._updater)

    def packed(self, state: State) -> Arrays:
        return {name: state.prior.memory[name] for name in self._memory}

    def unpacked(self, memory: Arrays) -> tuple[Arrays, Array | None]:
        return memory, None

    def posed(self, state: State) -> StagedQP:
        return state.qp
