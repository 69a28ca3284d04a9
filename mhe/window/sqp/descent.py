"""Gauss-Newton SQP on the staged QP. It serves nonlinear models and robust losses, alone or together.

Its decisions are here, and its arithmetic is in `walk`.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import StagedQP
from arrival_mhe.window.sqp.pace import Pace
from arrival_mhe.window.sqp.reweighting import Reweighting
from arrival_mhe.window.state import Solved

Linearise = Callable[[Array], StagedQP | None]  # gives None where the model fails

_SHORTEST = 1e-6  # share of a step
_CUT = 0.4  # the factor on the share after a trial has failed
_SUFFICIENT = 0.05  # of the fall in merit that a step's length promises (Armijo's condition)
_RESOLVED = 1e-3  # standard deviations; rounding can hide the merit's fall along a shorter step
_LEAST_DEFECT = 1e-9  # that can be asked of an integrator


class Stopping(NamedTuple):
    max_iterations: int
    tolerance: float  # on the remaining error, in posterior standard deviations


class Tangent(NamedTuple):
    """A trajectory, and the model there."""

    z: Array
    qp: StagedQP


class Step(NamedTuple):
    """From the present point to the solution of its QP."""

    length: float  # in posterior standard deviations
    # The fields of the `Merit` at its start, which mean something only if the cost's slope is known there.
    merit: float
    rounding: float
    defect: float
    status: str  # of the QP


class Walker(Protocol):
    """Holds a search's trajectories and does the arithmetic on them. `Descent` sees only numbers."""

    def step(self, has_slope: bool) -> Step:
        """Solve the QP at the present point."""
        ...

    def overlap(self) -> float:
        """Δzᵀ H Δz' for this step and the one before, with the cost's Hessian H."""
        ...

    def keeps_rows(self, share: float) -> bool:
        """Whether the QP's inequalities hold at this share of the step."""
        ...

    def move(self, share: float, goal: float | None) -> bool:
        """Go this share of the step if the model is finite there, and the merit is not above the goal."""
        ...

    def leap(self, fall: float) -> bool:
        """Along curved constraints, go to where the steps are heading, if the merit falls by so much."""
        ...

    def result(self, at_end: bool, status: str, iterations: int) -> Solved:
        """The step's end, or else the present point."""
        ...


class Descent:
    """One search, from a trajectory to the nearest optimum."""

    def __init__(self, walker: Walker, robust: Reweighting | None = None) -> None:
        self._walker = walker
        self._robust = robust
        self._has_slope = False  # the first point has none, so the merit is known only after a whole step
        self._pace = Pace()

    def run(self, stopping: Stopping) -> Solved:
        walker = self._walker
        for iteration in range(1, stopping.max_iterations + 1):
            step = walker.step(self._has_slope)
            is_starting = self._robust is not None and self._robust.is_starting
            if self._has_slope and not is_starting and self._has_converged(step, stopping.tolerance):
                return walker.result(True, step.status, iteration)
            has_leapt = self._has_slope and not is_starting and walker.leap(self._fall(step, 1.0))
            if has_leapt:
                self._pace = Pace()
            has_moved = has_leapt or self._move_along(step, is_starting)
            if not (has_moved or is_starting):
                status = step.status if step.length < _RESOLVED else "inaccurate"
                return walker.result(False, status, iteration)
        return walker.result(False, "iteration-limit", stopping.max_iterations)

    def _has_converged(self, step: Step, tolerance: float) -> bool:
        return self._pace.remaining(step.length) <= tolerance and step.defect <= max(tolerance, _LEAST_DEFECT)

    def _move_along(self, step: Step, is_starting: bool) -> bool:
        """Return whether the line search found a better point."""
        had_slope = self._has_slope
        share = self._line_search(step, self._first_share(step))
        if self._robust:
            self._robust.adapt(was_whole=share is not None and share >= 1.0)
            if share is None or had_slope:
                self._robust.end_start_if_near(0.0 if share is None else step.length)
        if share is not None:
            self._pace.note(share, step.length, is_comparable=had_slope and not is_starting)
        return share is not None

    def _first_share(self, step: Step) -> float:
        if self._robust is None:
            return self._pace.damped_share(step.length, self._has_slope, self._walker.overlap)
        if not self._robust.may_extrapolate:
            return 1.0
        share = self._pace.extrapolated_share(step.length)
        return share if share == 1.0 or self._walker.keeps_rows(share) else 1.0

    def _line_search(self, step: Step, share: float) -> float | None:
        """Move to the first point along the step whose merit is lower, and return its share of the step."""
        while share > _SHORTEST:
            goal = step.merit - self._fall(step, share) + step.rounding if self._has_slope else None
            if self._walker.move(share, goal):
                self._has_slope |= share == 1.0
                return share
            share = max(_CUT * share, 1.0) if share > 1.0 else _CUT * share
        return None

    def _fall(self, step: Step, share: float) -> float:
        """That is asked of the merit. A loss may be flat where the QP is not, so under one any fall will do."""
        return 0.0 if self._robust else _SUFFICIENT * share * step.length * step.length
