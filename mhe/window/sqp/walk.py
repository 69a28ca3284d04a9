"""The arithmetic of one search of the SQP, for any model, loss, solver and constraints."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import Solution, SolverError, StagedQP
from arrival_mhe.qp.problem import apply
from arrival_mhe.window.sqp.bending import Bending, Solve
from arrival_mhe.window.sqp.descent import Linearise, Step, Tangent
from arrival_mhe.window.sqp.leaps import Leaps
from arrival_mhe.window.sqp.merit import Merit, Point, Prices, merit, set_residuals, survey
from arrival_mhe.window.sqp.reweighting import Reweighting
from arrival_mhe.window.state import Solved, WarmStart


class _Leg(NamedTuple):
    start: Point
    end: Point
    solved: Solved  # the QP at the start, whose solution is the end


class Walk:
    """A `Walker`, whose methods say what these do."""

    _leg: _Leg  # the latest step

    def __init__(
        self,
        linearise: Linearise,
        solve: Solve,
        robust: Reweighting | None,
        start: Tangent,
        warm: WarmStart,
        bending: Bending | None = None,
    ) -> None:
        self._linearise = linearise
        self._solve = solve
        self._robust = robust
        self._bending = bending
        self._warm = warm
        self._qp = start.qp  # the model at the point
        self._point = Point.at(start.z, len(start.qp.softness))
        set_residuals(start.qp.C, start.qp.y, self._point.z)
        self._prices = Prices.free(start.qp)
        self._legs: list[_Leg] = []  # the last two
        self._leaps = None if bending is None else Leaps()

    def step(self, has_slope: bool) -> Step:
        qp, point, robust = self._qp, self._point, self._robust
        self._leg, length, here = self._leg_from(qp, point, is_first=not has_slope)
        self._legs = [*self._legs[-1:], self._leg]
        _, end, solved = self._leg
        self._warm = WarmStart(solved.solution)
        if robust:
            length = math.hypot(length, robust.length(qp, self._v(end) - self._v(point)))
        value = here.value + self._loss(qp, point) if has_slope else here.value
        return Step(length, value, here.rounding, here.defect, solved.solution.status)

    def _leg_from(self, qp: StagedQP, point: Point, is_first: bool) -> tuple[_Leg, float, Merit]:
        """With its length and the merit at its start, both without a loss's part."""
        posed = self._robust.posed(qp, self._v(point)) if self._robust else qp
        if self._bending is None:
            solved = self._solve(posed, self._warm)
        else:
            solved = self._bending.step(self._solve, posed, point.z, self._warm, is_first)
        frees_v = self._robust is not None
        end, length, here = survey(_as_soft_as(qp, solved), point, solved.solution, self._prices, frees_v)
        return _Leg(point, end, solved), length, here

    def overlap(self) -> float:
        last, leg = self._legs
        return float(np.vdot(leg.end.z - leg.start.z, last.end.slope - last.start.slope))

    def keeps_rows(self, share: float) -> bool:
        qp = self._leg.solved.qp
        lower, upper = qp.bounds()
        values = apply(qp.E, self._point.towards(self._leg.end, share).z)
        return bool(((lower <= values) & (values <= upper)).all())

    def move(self, share: float, goal: float | None) -> bool:
        return self._move_to(self._point.towards(self._leg.end, share), goal)

    def leap(self, fall: float) -> bool:
        """One more step from there leads back onto the constraints."""
        z = None if self._leaps is None else self._leaps.target(self._point, self._leg.end)
        if z is None or (qp := self._linearise(z)) is None:
            return False
        set_residuals(qp.C, qp.y, z)
        with suppress(SolverError):
            back, _, _ = self._leg_from(qp, self._leg.end._replace(z=z), is_first=False)
            here = self._merit(self._qp, self._point)  # the prices have changed
            return self._move_to(back.end, here.value - fall + here.rounding)
        return False

    def _move_to(self, trial: Point, goal: float | None) -> bool:
        qp = self._linearise(trial.z)
        if qp is None or not (goal is None or self._merit(qp, trial).value <= goal):
            return False
        self._point = trial
        self._qp = qp
        return True

    def _merit(self, qp: StagedQP, point: Point) -> Merit:
        value, rounding, defect = merit(_as_soft_as(qp, self._leg.solved), point, self._prices)
        return Merit(value + self._loss(qp, point), rounding, defect)

    def result(self, at_end: bool, status: str, iterations: int) -> Solved:
        point = self._leg.end if at_end else self._point
        qp = _as_soft_as(self._qp, self._leg.solved)
        set_residuals(qp.C, qp.y, point.z)
        last = self._leg.solved.solution
        solution = Solution(point.z, last.duals, last.multipliers, status, iterations)
        return Solved(self._robust.weighted(qp, self._v(point)) if self._robust else qp, solution)

    def _loss(self, qp: StagedQP, point: Point) -> float:
        return self._robust.cost(qp, self._v(point)) if self._robust else 0.0

    def _v(self, point: Point) -> Array:
        return point.z[:, -self._qp.y.shape[1] :]


def _as_soft_as(qp: StagedQP, solved: Solved) -> StagedQP:
    """The solver may have softened the step's rows."""
    softness = solved.qp.softness
    return qp if softness is qp.softness else qp._replace(softness=softness)
