"""A stretch of ordinary samples, which go through the loop in one compiled call each, or many in one."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, cast

import numba
import numpy as np

from arrival_mhe.arrival.compiled import compiled_update
from arrival_mhe.arrival.sites.parts import longest_part
from arrival_mhe.arrival.sites.past import NO_SITES
from arrival_mhe.arrival.sites.updater import Sites
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.boxes import Box, boxer, lent
from arrival_mhe.base.calls import Callee, callee, callee_like, unchecked
from arrival_mhe.base.compiler.ahead import rehearsals
from arrival_mhe.filters.stages import Stages
from arrival_mhe.qp import StagedQP
from arrival_mhe.qp.riccati import RiccatiSolver, active_set
from arrival_mhe.qp.riccati.dual.constant import solve_constant, suits_reference
from arrival_mhe.qp.riccati.workspace import buffer_size, new_buffer
from arrival_mhe.window import filtering
from arrival_mhe.window.compiled.laws import LawPlan
from arrival_mhe.window.compiled.loop import Columns, Kernels, Machine, advance
from arrival_mhe.window.compiled.plans import Plan, UpdaterPlan
from arrival_mhe.window.compiled.rows import fill_covariances, fill_predictions
from arrival_mhe.window.compiled.trail import Trail, as_words
from arrival_mhe.window.linear import LinearStaging
from arrival_mhe.window.loop import WindowLoop
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.state import State
from arrival_mhe.window.usual import Usual, affine

Advance = Callable[[Machine, int, int], int]

_FLOAT = np.dtype(float)
_FIRST_SAMPLE = 16  # a shorter run would not repay the seconds that the loop takes to compile


class _Compiled(NamedTuple):
    kernels: Kernels
    boxed: Callable[[Machine], Box[Machine]]
    advance: Advance


# By the updater's kernel. The types are the same for all models, and to look them up takes milliseconds.
_COMPILED: dict[Callable[..., object], _Compiled] = {}


@cache
def _constant_kernel(pivot: Callee) -> Callee:
    return callee_like(solve_constant, pivot)


def _plan_for(loop: WindowLoop) -> Plan | None:
    updater = loop.updater
    if isinstance(updater, Sites):
        is_one_part = (loop.horizon or 0) < longest_part(len(loop.staging.rows.E))
        return LawPlan(updater) if is_one_part and updater.learner is None else None
    compiled = compiled_update(updater)
    return None if compiled is None or loop.reports_mean else UpdaterPlan(updater, compiled)


class Stretcher:
    """Starts the stretches of one loop."""

    def __init__(self, loop: WindowLoop, staging: LinearStaging, usual: Usual, plan: Plan) -> None:
        self._usual = usual
        self._loop = loop
        self._staging = staging
        self._plan = plan
        self._workspace: Array | None = None
        if isinstance(plan, UpdaterPlan) and suits_reference((loop.horizon or 0) + 1, staging.rows.E):
            rehearsals.expect("arrival_mhe.qp.riccati.dual.rehearsal")

    @classmethod
    def for_loop(cls, loop: WindowLoop) -> "Stretcher | None":
        """None unless every stage of this loop is a kernel."""
        staging, solver, plan = loop.staging, loop.solver, _plan_for(loop)
        if numba.config.DISABLE_JIT or plan is None or type(staging) is not LinearStaging:
            return None
        is_plain = type(solver) is WindowSolver and solver.loss is None
        pivots = type(solver.solver) is RiccatiSolver
        if not (is_plain and pivots and loop.horizon) or staging.usual is None or staging.model.angles:
            return None
        return cls(loop, staging, staging.usual, plan)

    def __reduce__(self) -> tuple[object, ...]:
        return Stretcher.for_loop, (self._loop,)  # addresses hold in one process only

    def started(self, state: State, expected: int) -> "Stretch | None":
        """None while the window grows, and once samples have had conditions of their own.

        `expected` is the number of samples that are known to come.
        """
        span = state.span
        is_full = span.start > 0 and span.length - 1 == self._loop.horizon
        is_worth_it = span.samples >= _FIRST_SAMPLE or expected > _FIRST_SAMPLE
        if not (is_full and is_worth_it) or span.tape.has_overrides:
            return None
        if span.stop == len(span.tape.y):
            state = state.detached()
        trail = Trail(self._staging, state, self._plan, expected)
        compiled = _COMPILED.get(self._plan.update) or self._compiled(trail, state)
        machine = lent(compiled.boxed(self._machine(trail, state, compiled.kernels)))
        return Stretch(trail, machine, compiled.advance, state.u)

    def _compiled(self, trail: Trail, state: State) -> _Compiled:
        prior, qp, usual = state.prior, state.qp[:], self._usual
        z, duals, forces, _, _ = state.solution
        plan = self._plan
        tuning, memory = plan.tuning(state), tuple(plan.packed(state).values())
        window = self._staging.window(state).arrays
        workspace = new_buffer(0)
        pivot = callee(active_set._pivot, qp, forces, 1, 1, workspace, z, duals, forces)
        kernels = Kernels(
            affine=callee(affine, usual.B, usual.bias, usual.drift, usual.drift),
            update=callee(plan.update, tuning, memory, prior.mean, prior.root, window),
            solve=callee(plan.solve, tuning, memory, pivot, qp, forces, workspace, (z, duals, forces)),
            pivot=pivot,
            constant=pivot,  # of the same type, so that only windows that need the real one compile it
            filtered=callee(filtering.filtered, qp, NO_SITES),
        )
        machine = self._machine(trail, state, kernels)
        boxed = boxer(machine)
        compiled = _COMPILED[plan.update] = _Compiled(
            kernels, boxed, unchecked(advance, lent(boxed(machine)), 0, 0)
        )
        return compiled

    def _machine(self, trail: Trail, state: State, kernels: Kernels) -> Machine:
        qp, tape = state.qp, state.span.tape
        prior = trail.working_prior()
        if self._workspace is None:
            self._workspace = new_buffer(buffer_size(self._plan.posed(state)))
        reference = self._reference(qp)
        if len(reference):
            kernels = kernels._replace(constant=_constant_kernel(kernels.pivot))
        return Machine(
            usual=self._usual,
            tape=Columns(tape.y, tape.u, tape.drive, tape.filtered),
            stages=Stages(*self._staging.whole_columns(tape)),
            E=qp.E,
            lower=qp.lower,
            upper=qp.upper,
            softness=np.zeros_like(qp.softness),  # the last window may have been relaxed
            first_start=state.span.start,
            trail=trail.entries,
            prior=as_words(prior)[0],
            mean=prior["mean"][0],
            root=prior["root"][0],
            memory=tuple(prior[name][0] for name in trail.memory_names),
            tuning=self._plan.tuning(state),
            net=tape.net if self._staging.has_offset else tape.y[:0],
            kernels=kernels,
            workspace=self._workspace,
            reference=reference,
        )

    def _reference(self, qp: StagedQP) -> Array:
        solver = cast(RiccatiSolver, self._loop.solver.solver)
        buffer = solver.constant_buffer(qp) if isinstance(self._plan, UpdaterPlan) else None
        return np.empty(0) if buffer is None else buffer


class Stretch:
    """`done` is the trail's last entry, which a sample that fails leaves as it was."""

    def __init__(self, trail: Trail, machine: Machine, advance: Advance, held: Array | None) -> None:
        self.trail = trail
        self.done = 0
        self.has_room = True  # for another sample. After one that has failed, the working prior is spent
        self.held = held  # the input applied since the last sample, once it is known
        self._machine = machine
        self._advance = advance
        self._tape = trail.first.tape
        self._first_row = trail.first.last
        self._readings = self._tape.y
        self._y_shape = (trail.staging.model.ny,)
        self._handed_out = trail.entries.handed_out
        self._has_inputs = bool(trail.staging.model.nu)
        future = slice(self._first_row + 1, self._first_row + 1 + trail.room)
        self._tape.t[future] = math.nan
        self._tape.dt[self._first_row : future.stop] = trail.staging.model.interval

    @property
    def samples(self) -> int:
        return self.trail.first.samples + self.done

    @property
    def has_failed(self) -> bool:
        return not self.has_room and self.done < self.trail.room

    def state(self) -> State:
        return self.trail.state(self.done, self.held)

    def stamp(self, times: Array | float, count: int = 1) -> None:
        """Note the times of the last samples."""
        stop = self._first_row + self.done + 1
        self._tape.t[stop - count : stop] = times

    def take(self, y: Any, u: Array | None) -> Array | None:
        """One sample's estimate, or None if it is left to the loop in Python. So is any y but a vector of floats."""
        if type(y) is not np.ndarray or y.shape != self._y_shape or y.dtype != _FLOAT:
            return None
        done = self.done
        row = self._first_row + done + 1
        if self._has_inputs:
            if self.held is None or (u is None and self.trail.staging.model.feeds_through):
                return None
            self._tape.drive[row - 1] = self.held
            self._tape.u[row] = self.held if u is None else u
        self._readings[row] = y
        self.has_room = False  # until the sample is counted, since Ctrl-C may come in between
        entry = self._advance(self._machine, done, 1)
        if entry == done:
            return None
        self.done, self.held = entry, u
        self.has_room = entry < self.trail.room
        x: Array = self._handed_out[entry]
        return x

    def take_many(self, Y: Array, U: Array) -> int:
        """These samples, for which it has room, up to the first that is left to Python. Return their number."""
        before, tape = self.done, self._tape
        count = len(Y)
        if self.held is None or not count:
            return 0
        first = self._first_row + before + 1
        tape.y[first : first + count] = Y[:count]
        tape.u[first : first + count] = U[:count]
        tape.drive[first - 1] = self.held
        tape.drive[first : first + count - 1] = U[: count - 1]
        self.has_room = False
        taken = self._advance(self._machine, before, count) - before
        if taken:
            self.done, self.held = before + taken, U[taken - 1].copy()
        self.has_room = taken == count and self.done < self.trail.room
        return taken

    def fill(self, x: Array, predicted: Array, P: Array | None) -> None:
        """The rows of a run, for the last samples."""
        entry = self.done - len(x) + 1
        row = self._first_row + entry
        x[:] = self._tape.filtered[row : row + len(x)]
        fill_predictions(self._machine, row, predicted)
        if P is not None:
            fill_covariances(self._machine, entry, self.trail.roots(entry, self.done + 1), P)
