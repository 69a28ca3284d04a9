"""Sliding windows of a constant model without gaps. They share a reference, and so need no factorisation."""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper, lean_kernel, shared
from arrival_mhe.qp.admissible import obeys
from arrival_mhe.qp.problem import Solution, StagedQP, dot, snap_to_bounds
from arrival_mhe.qp.riccati.buffers import new_buffer
from arrival_mhe.qp.riccati.dual import held_set
from arrival_mhe.qp.riccati.dual.memory import HeldSet, Memory, Response, Rows, carve, new_dual_buffer
from arrival_mhe.qp.riccati.dual.reference import has_model, set_prior_gain, write_reference
from arrival_mhe.qp.riccati.dual.response import respond
from arrival_mhe.qp.riccati.dual.search import MOST_ROWS, search, worst_row
from arrival_mhe.qp.riccati.lanes import LANES, combine
from arrival_mhe.qp.riccati.tolerances import HELD_OF_TERMS, HELD_TOLERANCES
from arrival_mhe.qp.riccati.workspace import FREE

# In a window. A smaller one is swept nearly as soon, and need not wait for this to compile.
_LEAST_VARIABLES = 40
_LASTING = 20  # samples, for which a changed model must stay before it gets a reference

# By measurement: the held rows' cube, for each unit of `sweep`, at which both take as long.
_CUBES_IN_SWEEP = 5
_WITH_STATES = 1.6  # times as many rows, where bounds on states would cost pivoting many sweeps
_SWEEPS = 4  # one without forces, one with them, and two to refine them

# The maps meet the other optimality conditions by construction, so their rounding shows in the equations.
_STRICTNESS = 0.01  # of the usual margins
_OF_PRIOR = 1e-9  # of a state's spread, by which x[0] may miss mean + P p[0]
_OF_STATE = 1e-13  # and of its value


# To make a reference takes as long as hundreds of small steps, and a study has many short runs of one model.
_RECENT: dict[object, Array | None] = {}
_MOST_RECENT = 16
_LARGEST_RECENT = 1 << 17  # floats


def suits_reference(stages: int, E: Array) -> bool:
    """Whether a window of this length, with these rows, is neither too small nor too large."""
    nc, n = E.shape[-2:]
    return bool(stages * n >= _LEAST_VARIABLES and stages * nc <= MOST_ROWS)


def _seems_constant(qp: StagedQP) -> bool:
    """Whether the window ends with the matrices that it begins with. The kernel compares those between."""
    for matrices in qp.A, qp.G, qp.Q_root, qp.C, qp.R_root, qp.E:
        if len(matrices) > 1 and matrices[0].tobytes() != matrices[-2].tobytes():
            return False
    return len(qp.y) > 1


class ConstantWindows:
    """Keeps the reference of the last model."""

    def __init__(self) -> None:
        self._model: tuple[object, ...] | None = None
        self._samples_to_wait = 0
        self._buffer: Array | None = None

    def solve(self, qp: StagedQP, guess: Array, shift: int) -> Solution | None:
        """Start from the signs of the multipliers `guess[shift:]`. None if this method finds no optimum."""
        buffer = self.buffer_for(qp)
        if buffer is None:
            return None
        T, ny = qp.y.shape
        _, nc, n = qp.E.shape
        z = np.empty((T, n))
        duals = np.empty((T, len(qp.mean) + ny))
        forces = np.empty((T, nc))
        is_solved, sweeps = solve_constant(qp[:], guess, shift, _SWEEPS, buffer, z, duals, forces)
        return Solution(z, duals, forces, "optimal", sweeps) if is_solved else None

    def buffer_for(self, qp: StagedQP) -> Array | None:
        """With the reference of this window's model. None if it has none, or has only just changed."""
        if not (suits_reference(len(qp.y), qp.E) and _seems_constant(qp)):
            return None
        matrices = qp.A, qp.G, qp.Q_root, qp.C, qp.R_root, qp.E
        model = qp.y.shape, qp.G.shape[1:], *(stages[0].tobytes() for stages in matrices)
        if model != self._model:
            self._samples_to_wait = 1 if self._model is None else _LASTING
            self._model = model
            self._buffer = None
        if self._samples_to_wait == 1:
            self._buffer = _recalled(model, qp)
        self._samples_to_wait = max(self._samples_to_wait - 1, 0)
        return self._buffer


def _recalled(model: object, qp: StagedQP) -> Array | None:
    """A buffer of the caller's own, with the reference of this model."""
    try:
        pristine = _RECENT[model]
    except KeyError:
        pristine = _with_reference(qp)
        if pristine is not None and len(pristine) > _LARGEST_RECENT:
            return pristine
        if len(_RECENT) >= _MOST_RECENT:
            _RECENT.clear()
        _RECENT[model] = pristine
    if pristine is None:
        return None
    buffer = new_buffer(len(pristine))
    buffer[:] = pristine
    return buffer


def _with_reference(qp: StagedQP) -> Array | None:
    _, slots = _capacity(qp)
    buffer = new_dual_buffer(qp, 1, slots)
    try:
        write_reference(qp, carve(qp, 1, slots, buffer))
    except np.linalg.LinAlgError:
        return None
    return buffer


@shared
def _capacity(qp: StagedQP) -> tuple[int, int]:
    """The most held rows in a guess, and in the search. To factorise more would cost more than to sweep."""
    T, ny = qp.y.shape
    nc, n = qp.E.shape[1:]
    sweep = T * (n + LANES) ** 2 * (len(qp.mean) + ny)
    in_guess = int((_CUBES_IN_SWEEP * sweep) ** (1 / 3))
    return in_guess, min(2 * in_guess, T * nc + 1)


@lean_kernel
def solve_constant(
    fields: tuple[Array, ...],
    guess: Array,
    shift: int,
    limit: int,
    buffer: Array,
    z: Array,
    duals: Array,
    forces: Array,
) -> tuple[bool, int]:
    """Takes and returns what pivoting's kernel does, with the buffer of `ConstantWindows.buffer_for`."""
    qp = StagedQP(*fields)
    most_in_guess, slots = _capacity(qp)
    if not _is_worth_trying(qp, guess, most_in_guess):
        return False, 0
    return _solve_in(qp, carve(qp, 1, slots, buffer), guess, shift, limit, (z, duals, forces))


@lean_helper
def _solve_in(
    qp: StagedQP, memory: Memory, guess: Array, shift: int, limit: int, results: tuple[Array, Array, Array]
) -> tuple[bool, int]:
    response, held, rows, reference = memory.response, memory.held, memory.rows, memory.reference
    z, duals, forces = results
    if not has_model(qp, reference):
        return False, 0
    set_prior_gain(qp.root, reference, response)
    is_found, count = search(qp, guess, shift, response, held, rows, forces)
    if not is_found:
        return False, 1
    for sweeps in range(2, min(limit, _SWEEPS) + 1):
        respond(qp, response, forces, rows.values)
        if _do_rows_hold(qp, held, rows, count, forces):
            _write_trajectory(response, reference.final, reference.outputs, z, duals)
            snap_to_bounds(qp, rows.lower, rows.upper, z)
            _, violated_side = worst_row(response, rows)
            is_solved = (
                violated_side == FREE
                and _meets_prior(qp, reference.covariance, z[0], duals[0], rows.scratch)
                and obeys(qp, rows.lower, rows.upper, z, rows.scratch, _STRICTNESS)
            )
            return is_solved, sweeps
        held_set.solve(held, count)  # iterative refinement
        for slot in range(count):
            forces[divmod(held.rows[slot], len(qp.softness))] += held.solved[slot]
    return False, _SWEEPS


@lean_helper
def _is_worth_trying(qp: StagedQP, guess: Array, most_held: int) -> bool:
    """Whether no reading is missing, and the guess holds few enough rows."""
    gaps = 0
    for reading in qp.y.flat:
        gaps += np.isnan(reading)
    held = 0
    for force in guess.flat:
        held += force != 0.0
    is_few = held <= most_held or (held <= _WITH_STATES * most_held and _holds_a_state(qp, guess))
    return gaps == 0 and is_few


@lean_helper
def _holds_a_state(qp: StagedQP, guess: Array) -> bool:
    for row in range(guess.shape[1]):
        on_states = qp.E[0, row, : len(qp.mean)]
        if dot(on_states, on_states) > 0.0:
            for k in range(len(guess)):
                if guess[k, row] != 0.0:
                    return True
    return False


@lean_helper
def _do_rows_hold(qp: StagedQP, held: HeldSet, rows: Rows, count: int, forces: Array) -> bool:
    """Whether each held row is on its bound and pushes. Their misses are left in `held.given`."""
    all_hold = True
    for slot in range(count):
        row = held.rows[slot]
        k, i = divmod(row, len(qp.softness))
        miss = rows.values[row] - qp.softness[i] * forces[k, i] - rows.bound[row]
        held.given[slot] = miss
        allowed = HELD_TOLERANCES * rows.tolerance[i] + HELD_OF_TERMS * abs(rows.values[row])
        all_hold &= abs(miss) <= allowed and rows.side[row] * forces[k, i] >= 0.0
    return all_hold


@lean_helper
def _write_trajectory(response: Response, final: Array, outputs: Array, z: Array, duals: Array) -> None:
    """From the inputs that the last `respond` left."""
    T, n = z.shape
    for k in range(T):
        combine(response.inputs[k], final, outputs)
        for i in range(n):
            z[k, i] = outputs[i]
        for i in range(duals.shape[1]):
            duals[k, i] = outputs[n + i]


@lean_helper
def _meets_prior(qp: StagedQP, steady_covariance: Array, x: Array, p: Array, whitened: Array) -> bool:
    """Whether x = mean + P p, with the window's own P."""
    nx = len(qp.mean)
    for i in range(nx):
        whitened[i] = dot(qp.root[i], p)
    for j in range(nx):
        miss = x[j] - qp.mean[j]
        variance = 0.0
        for i in range(nx):
            miss -= qp.root[i, j] * whitened[i]
            variance += qp.root[i, j] ** 2
        # A vague prior magnifies the rounding in p, and must not excuse it.
        spread = math.sqrt(steady_covariance[j, j]) + min(math.sqrt(variance), abs(x[j]))
        if not abs(miss) <= _OF_PRIOR * spread + _OF_STATE * abs(x[j]):
            return False
    return True
