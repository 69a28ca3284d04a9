"""The advanced step: solve between samples, and correct when the measurement comes.

The window is solved with the next sample not measured, which is the same as measuring its prediction.
The sweep's factors then sum up all earlier stages, with their active bounds, as a belief about the last.
The correction solves that last stage alone. It is the full solution's sensitivity to y, except that the
stage's own bounds and the loss still act, so it crosses no bound and lets no outlier through.
"""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import Solution, SolverError
from arrival_mhe.qp.riccati.held import tail_of
from arrival_mhe.results.estimate import Estimate
from arrival_mhe.window.loop import WindowLoop
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.tape import State


class Ahead:
    """A window that waits for its last measurement, and afterwards for its full solve."""

    def __init__(self, loop: WindowLoop, solver: WindowSolver, state: State) -> None:
        self._loop, self._solver, staging = loop, solver, loop.staging
        self.state = state = loop.advance(state, np.full(staging.model.ny, np.nan), state.u, 0.0)
        # Bounds on the last w act on the estimate too, and so bring in the stage before.
        length = min(1 + bool(state.qp.split(state.qp.E)[1].any()), len(state.qp.y))
        nominal = staging.sensor_roots(state)[-length:]
        tail = tail_of(state.qp, state.solution, length)
        self._tail = None if tail is None else tail._replace(R_root=nominal)
        self._guess = Solution._make([*(part[-length:] for part in state.solution[:3]), *state.solution[3:]])
        self._x = state.solution.z[-1, : staging.model.nx]
        self._offset = staging.sensor(state, state.stop - 1).linearised(self._x).offset
        self.sample: tuple[Array, Array] | None = None
        self._settled: State | None = None

    def correct(self, y: Array, u: Array | None) -> Estimate:
        if self._tail is None:
            raise SolverError("the prepared window cannot be corrected, and needs a full solve")
        state, staging, offset = self.state, self._loop.staging, self._offset
        sensed = self._loop.sensed_input(state.u) if u is None else u
        if staging.model.feeds_through:
            offset = staging.sensor(state, state.stop - 1, sensed)(self._x) - self._tail.C[-1] @ self._x
        self._tail.y[-1] = y - offset
        solution = self._solver.solve(self._tail, self._guess, 0)[1]
        self.sample = y, sensed
        return CorrectedEstimate(self, solution)

    def settled(self) -> State:
        """The full solve with the measurement."""
        if self._settled is None:
            self._settled = self._loop.fit(*self.with_sample()[:5], self.state.solution, 0, self.state.u)
        return self._settled

    def with_sample(self) -> State:
        """The prepared state on a tape of its own that holds the sample."""
        assert self.sample is not None
        state = self.state.compacted()
        self._loop.staging.record(state.tape, state.stop - 1, state.samples - 1, *self.sample)
        return state


class CorrectedEstimate(Estimate):
    """`x`, `z`, `weights` and `status` are the correction's. The rest comes from the full solve, when asked for."""

    __slots__ = ("_ahead", "_solution")

    def __init__(self, ahead: Ahead, solution: Solution) -> None:
        self._ahead, self._solution, self._staging = ahead, solution, ahead._loop.staging
        self.x = solution.z[-1, : len(ahead._x)].copy()

    @property
    def _state(self) -> State:  # type: ignore[override]
        return self._ahead.settled()

    @property
    def _latest(self) -> State:
        state, solution = self._ahead.with_sample(), self._solution
        if solution.status == "optimal":
            solution = solution._replace(status=state.solution.status)
        return state._replace(start=state.stop - len(solution.z), solution=solution, reported=solution.z)
