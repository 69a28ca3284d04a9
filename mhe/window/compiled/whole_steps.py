"""The arithmetic of the SQP's usual search, with its arrays kept in compiled code.

It is usual that each QP yields to a few pivots, and that each step is taken whole. `Descent` still makes every
decision. If it asks for anything else, `UnusualSearch` is raised, and a `Walk` takes the search from the start.
Both call the same machine code, so they find the same numbers.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.boxes import Box, boxer
from arrival_mhe.base.calls import Callee, call, callee
from arrival_mhe.base.compiled import kernel
from arrival_mhe.models.direct import Direct, Parts, window_stages
from arrival_mhe.qp import Solution, StagedQP
from arrival_mhe.qp.riccati import RiccatiSolver, active_set
from arrival_mhe.qp.riccati.active_set import QUICK_ROUNDS
from arrival_mhe.qp.riccati.workspace import buffer_size, new_buffer
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.sqp.descent import Step, Tangent
from arrival_mhe.window.sqp.merit import Fields, merit_of_fields, set_residuals, survey_fields
from arrival_mhe.window.state import Solved, WarmStart
from arrival_mhe.window.tape import Span


class UnusualSearch(Exception):
    """Not an error, but a request for the general way."""


class _Tools(NamedTuple):
    model: Box[Parts]
    stages: Callee
    pivot: Callee
    survey: Callee
    merit: Callee
    set_residuals: Callee


class _Search(NamedTuple):
    """The fields that change are in boxes of their own."""

    tools: Box[_Tools]
    workspace: Array  # for pivoting
    first: int  # the window's first row in the samples
    samples: Fields  # as `window_stages` takes them
    prices: Fields
    qp: Box[Fields]  # at the point
    point: Box[Fields]
    end: Box[Fields]  # of the latest step
    duals: Box[Array]  # of that step
    guess: Box[tuple[Array, int]]  # multipliers for the next QP to start from, and their shift


class WholeStepper:
    """Starts the searches of one estimator."""

    def __init__(self, direct: Direct) -> None:
        self._direct = direct
        self._workspace = np.zeros(0)
        self._most_stages = 0  # that it holds

    def __reduce__(self) -> tuple[object, ...]:
        return WholeStepper, (self._direct,)  # addresses hold in one process only

    def walker(
        self, solver: WindowSolver, span: Span, start: Tangent, warm: WarmStart
    ) -> "WholeSteps | None":
        """None unless the window is a usual one, and the solver is ours."""
        tape, stages = span.tape, len(start.z)
        pivots = type(solver.solver) is RiccatiSolver and solver.solver.max_pivots >= QUICK_ROUNDS
        if not (pivots and solver.is_thorough) or stages == 1 or tape.has_overrides:
            return None
        if stages > self._most_stages:
            self._tools = _tools_for(self._direct, start.qp)
            self._workspace = new_buffer(buffer_size(start.qp))
            self._most_stages = stages
        guess = active_set.NO_GUESS if warm.solution is None else warm.solution.multipliers
        samples = tape.y, tape.u, tape.drive, tape.dt
        search = _begin(
            self._tools, self._workspace, span.start, samples, start.qp[:], start.z, guess, warm.shift
        )
        return WholeSteps(search, start.qp)


class WholeSteps:
    """A `Walker`, whose methods say what these do."""

    def __init__(self, search: Box[_Search], first: StagedQP) -> None:
        self._search = search
        self._first = first

    def step(self, has_slope: bool) -> Step:
        is_solved, length, value, rounding, defect = _step(self._search)
        if not is_solved:
            raise UnusualSearch
        return Step(length, value, rounding, defect, "optimal")

    def overlap(self) -> float:
        raise UnusualSearch

    def keeps_rows(self, share: float) -> bool:
        raise UnusualSearch

    def move(self, share: float, goal: float | None) -> bool:
        is_finite, value = _move(self._search)
        if share == 1.0 and is_finite and (goal is None or value <= goal):
            return True
        raise UnusualSearch

    def leap(self, fall: float) -> bool:
        return False  # there are no curved constraints

    def result(self, at_end: bool, status: str, iterations: int) -> Solved:
        """After a whole step, the point is its end."""
        A, G, b, C, y, z, duals, multipliers = _result(self._search)
        mean, root, _, _, Q_root, _, _, R_root, _, E, lower, upper, softness = self._first
        qp = StagedQP(mean, root, A, G, Q_root, b, C, R_root, y, E, lower, upper, softness)
        return Solved(qp, Solution(z, duals, multipliers, status, iterations))


# To make them takes longer than a short run, and a study has many of those on one model.
_TOOLS: WeakKeyDictionary[Direct, Box[_Tools]] = WeakKeyDictionary()


def _tools_for(direct: Direct, qp: StagedQP) -> Box[_Tools]:
    if direct in _TOOLS:
        return _TOOLS[direct]
    vector, matrix = np.zeros(1), np.zeros((1, 1))
    fields = tuple(np.zeros((1,) * field.ndim) for field in qp)
    point, prices = (matrix,) * 3, (matrix,) * 2
    tools = _Tools(
        model=direct.box,
        stages=callee(window_stages, direct.box, matrix, 0, (matrix, matrix, matrix, vector), 0.0, matrix),
        pivot=callee(active_set._pivot, fields, matrix, 0, 0, vector, matrix, matrix, matrix),
        survey=callee(survey_fields, fields, point, point, matrix, prices, False),
        merit=callee(merit_of_fields, fields, point, prices),
        set_residuals=callee(set_residuals, fields[2], matrix, matrix),
    )
    _TOOLS[direct] = boxer(tools)(tools)
    return _TOOLS[direct]


@kernel
def _begin(
    tools: Box[_Tools],
    workspace: Array,
    first: int,
    samples: Fields,
    fields: Fields,
    z: Array,
    guess: Array,
    shift: int,
) -> Box[_Search]:
    """Whatever a user's updater or a checkpoint may have made is copied, since it may be read-only."""
    qp = StagedQP(*fields)
    T, ny = qp.y.shape
    rows = (T, len(qp.softness))
    equations = (T, len(qp.mean) + ny)
    point = z.copy(), np.zeros(z.shape), np.zeros(rows)
    call(tools.record.set_residuals, (qp.C, qp.y, point[0]))
    search = _Search(
        tools=tools,
        workspace=workspace,
        first=first,
        samples=samples,
        prices=(np.zeros(equations), np.zeros(rows)),
        qp=Box((qp.mean.copy(), qp.root.copy()) + fields[2:]),  # noqa: RUF005
        point=Box(point),
        end=Box(point),
        duals=Box(np.zeros(equations)),
        guess=Box((guess.copy(), shift)),
    )
    return Box(search)


@kernel
def _step(box: Box[_Search]) -> tuple[bool, float, float, float, float]:
    search = box.record
    tools, qp, point, duals = search.tools.record, search.qp.record, search.point.record, search.duals.record
    guess, shift = search.guess.record
    z, slope, multipliers = np.zeros(point[0].shape), np.zeros(point[0].shape), np.zeros(point[2].shape)
    is_solved, _ = call(
        tools.pivot, (qp, guess, shift, QUICK_ROUNDS, search.workspace, z, duals, multipliers)
    )
    end = z, slope, multipliers
    length, (value, rounding, defect) = call(tools.survey, (qp, point, end, duals, search.prices, False))
    search.end.record = end
    search.guess.record = multipliers, 0
    return is_solved, length, value, rounding, defect


@kernel
def _move(box: Box[_Search]) -> tuple[bool, float]:
    """To the step's end. Return whether the model is finite there, and the merit."""
    search = box.record
    tools, end = search.tools.record, search.end.record
    no_prediction = np.zeros((0, 2))
    arguments = tools.model, end[0], search.first, search.samples, 0.0, no_prediction
    A, G, b, C, y, _, is_finite = call(tools.stages, arguments)
    mean, root, _, _, Q_root, _, _, R_root, _, E, lower, upper, softness = search.qp.record
    qp = mean, root, A, G, Q_root, b, C, R_root, y, E, lower, upper, softness
    search.qp.record = qp
    search.point.record = end
    value, _, _ = call(tools.merit, (qp, end, search.prices))
    return is_finite, value


@kernel
def _result(box: Box[_Search]) -> Fields:
    search = box.record
    qp = StagedQP(*search.qp.record)
    z, _, multipliers = search.end.record
    call(search.tools.record.set_residuals, (qp.C, qp.y, z))
    return qp.A, qp.G, qp.b, qp.C, qp.y, z, search.duals.record, multipliers
