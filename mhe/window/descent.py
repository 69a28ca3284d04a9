"""Gauss-Newton SQP on the staged QP. It serves nonlinear models and robust losses, alone or together."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import Solution, SolverError, StagedQP
from arrival_mhe.qp.problem import apply
from arrival_mhe.window.bending import Bending, Solve
from arrival_mhe.window.leaps import Leaps
from arrival_mhe.window.merit import (
    Merit,
    Point,
    Prices,
    as_point,
    distance,
    merit,
    raise_prices,
    set_residuals,
)
from arrival_mhe.window.pace import Pace
from arrival_mhe.window.reweighting import Reweighting
from arrival_mhe.window.state import Solved, WarmStart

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


class _Step(NamedTuple):
    """From the present point to the solution of its QP."""

    solved: Solved
    end: Point
    length: float  # in posterior standard deviations


class Descent:
    """One search, from a trajectory to the nearest optimum."""

    def __init__(
        self,
        linearise: Linearise,
        solve: Solve,
        robust: Reweighting | None,
        start: Tangent,
        bending: Bending | None = None,
    ) -> None:
        self._linearise = linearise
        self._solve = solve
        self._robust = robust
        self._bending = bending
        self._qp = start.qp  # the model at the point
        self._point = Point.at(start.z, len(start.qp.softness))
        set_residuals(start.qp.C, start.qp.y, self._point.z)
        self._has_slope = False  # the first point has none, so the merit is known only after a whole step
        self._prices = Prices.free(start.qp)
        self._pace = Pace()
        self._leaps = None if bending is None else Leaps()

    def run(self, warm: WarmStart, stopping: Stopping) -> Solved:
        for iteration in range(1, stopping.max_iterations + 1):
            step = self._step(self._qp, self._point, warm)
            solution = step.solved.solution
            warm = WarmStart(solution)
            here = self._merit(self._qp, self._point, step) if self._has_slope else None
            is_starting = self._robust is not None and self._robust.is_starting
            if not is_starting and self._has_converged(step, here, stopping.tolerance):
                return self._result(step.end, step, solution.status, iteration)
            has_leapt = not is_starting and self._leap(step, here)
            has_moved = has_leapt or self._move_along(step, here, is_starting)
            if not (has_moved or is_starting):
                status = solution.status if step.length < _RESOLVED else "inaccurate"
                return self._result(self._point, step, status, iteration)
        return self._result(self._point, step, "iteration-limit", stopping.max_iterations)

    def _step(self, qp: StagedQP, point: Point, warm: WarmStart) -> _Step:
        robust = self._robust
        posed = robust.posed(qp, self._v(point)) if robust else qp
        if self._bending is None:
            solved = self._solve(posed, warm)
        else:
            solved = self._bending.step(self._solve, posed, point.z, warm, is_first=not self._has_slope)
        raise_prices(self._prices, solved.solution.duals, solved.solution.multipliers)
        end = as_point(solved.qp, solved.solution)
        if robust is None:
            return _Step(solved, end, distance(point, end))
        # The reweighted QP has moved y, and v's cost is the loss's. So v is the true residual, and has no slope.
        end = Point(end.z.copy(), end.slope, end.multipliers)
        set_residuals(qp.C, qp.y, end.z)
        end.slope[:, -qp.y.shape[1] :] = 0.0
        length = math.hypot(distance(point, end), robust.length(qp, self._v(end) - self._v(point)))
        return _Step(solved, end, length)

    def _has_converged(self, step: _Step, here: Merit | None, tolerance: float) -> bool:
        if here is None:
            return False
        return self._pace.remaining(step.length) <= tolerance and here.defect <= max(tolerance, _LEAST_DEFECT)

    def _leap(self, step: _Step, here: Merit | None) -> bool:
        """Go to where the steps are heading, and by one more step back onto the constraints, if that is better."""
        if self._leaps is None or here is None:
            return False
        z = self._leaps.target(self._point, step.end)
        if z is None or (qp := self._linearise(z)) is None:
            return False
        set_residuals(qp.C, qp.y, z)
        with suppress(SolverError):
            end = self._step(qp, step.end._replace(z=z), WarmStart(step.solved.solution)).end
            here = self._merit(self._qp, self._point, step)  # the prices have changed
            qp = self._linearise(end.z)
            if qp is not None and self._merit(qp, end, step).value <= self._goal(here, step, 1.0):
                self._point, self._qp, self._pace = end, qp, Pace()
                return True
        return False

    def _move_along(self, step: _Step, here: Merit | None, is_starting: bool) -> bool:
        """Return whether the line search found a better point."""
        had_slope = self._has_slope
        share = self._line_search(step, here, self._first_share(step))
        if self._robust:
            self._robust.adapt(was_whole=share is not None and share >= 1.0)
            if share is None or had_slope:
                self._robust.end_start_if_near(0.0 if share is None else step.length)
        if share is not None:
            self._pace.note(share, step.length, is_comparable=had_slope and not is_starting)
        return share is not None

    def _first_share(self, step: _Step) -> float:
        if self._robust is None:
            return self._pace.damped_share(self._point, step.end, step.length, self._has_slope)
        if not self._robust.may_extrapolate:
            return 1.0
        share = self._pace.extrapolated_share(step.length)
        is_allowed = share == 1.0 or _keeps_rows(step.solved.qp, self._point.towards(step.end, share).z)
        return share if is_allowed else 1.0

    def _line_search(self, step: _Step, here: Merit | None, share: float) -> float | None:
        """Move to the first point along the step whose merit is lower, and return its share of the step."""
        while share > _SHORTEST:
            trial = self._point.towards(step.end, share)
            qp = self._linearise(trial.z)
            if qp is not None and (
                here is None or self._merit(qp, trial, step).value <= self._goal(here, step, share)
            ):
                self._point = trial
                self._qp = qp
                self._has_slope |= share == 1.0
                return share
            share = max(_CUT * share, 1.0) if share > 1.0 else _CUT * share
        return None

    def _goal(self, here: Merit, step: _Step, share: float) -> float:
        """A loss may be flat where the QP is not, so under one any fall will do."""
        fall = 0.0 if self._robust else _SUFFICIENT * share * step.length * step.length
        return here.value - fall + here.rounding

    def _merit(self, qp: StagedQP, point: Point, step: _Step) -> Merit:
        result = merit(_as_soft_as(qp, step), point, self._prices)
        if self._robust is None:
            return result
        return Merit(result.value + self._robust.cost(qp, self._v(point)), result.rounding, result.defect)

    def _v(self, point: Point) -> Array:
        return point.z[:, -self._qp.y.shape[1] :]

    def _result(self, point: Point, step: _Step, status: str, iterations: int) -> Solved:
        qp = _as_soft_as(self._qp, step)
        set_residuals(qp.C, qp.y, point.z)
        last = step.solved.solution
        solution = Solution(point.z, last.duals, last.multipliers, status, iterations)
        return Solved(self._robust.weighted(qp, self._v(point)) if self._robust else qp, solution)


def _as_soft_as(qp: StagedQP, step: _Step) -> StagedQP:
    """The solver may have softened the step's rows."""
    softness = step.solved.qp.softness
    return qp if softness is qp.softness else qp._replace(softness=softness)


def _keeps_rows(qp: StagedQP, z: Array) -> bool:
    lower, upper = qp.bounds()
    values = apply(qp.E, z)
    return bool(((lower <= values) & (values <= upper)).all())
