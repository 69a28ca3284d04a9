"""Where a sample departs from the model: its own R, Q or bounds, or a jump in the state after it.

They are kept on the tape, in columns that come into being when first needed, and are laid over the model's stages.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.gaussian import square_root
from arrival_mhe.filters.maps import AffineMap, NoisyMap
from arrival_mhe.models.base import Model
from arrival_mhe.qp import StagedQP
from arrival_mhe.terms.conditions import Covariance, Limit, resolved
from arrival_mhe.terms.constraints import Rows
from arrival_mhe.window.tape import Span, Tape

_FLAGS = ("has_R", "has_Q", "has_bounds", "has_jump")


class Jump(NamedTuple):
    """x ← matrix·x + offset"""

    matrix: Array
    offset: Array

    def __call__(self, x: Array) -> Array:
        return np.asarray(x @ self.matrix.T + self.offset)


class Overridden(NamedTuple):
    """A transition or a sensor, after a jump or with another noise."""

    usual: NoisyMap
    jump: Jump | None
    root: Array | None

    def __call__(self, x: Array) -> Array:
        return self.usual(x if self.jump is None else self.jump(x))

    def linearised(self, x: Array) -> AffineMap:
        if self.jump is None:
            tangent = self.usual.linearised(x)
        else:
            after = self.usual.linearised(self.jump(x))
            offset = after.offset + after.matrix @ self.jump.offset
            tangent = after._replace(matrix=after.matrix @ self.jump.matrix, offset=offset)
        return tangent if self.root is None else tangent._replace(root=self.root)


def clear(tape: Tape, row: int) -> None:
    """Begin a new sample's row, on a tape that has overrides. A step that failed may have written there."""
    for flag in _FLAGS:
        tape.columns[flag][row] = 0.0
    if "is_bounded" in tape.columns:
        tape.is_bounded[row] = tape.is_bounded[row - 1]


def jump_at(tape: Tape, row: int) -> Jump | None:
    if not (tape.has_overrides and tape.has_jump[row]):
        return None
    return Jump(tape.jump_matrix[row], tape.jump_offset[row])


def after_jumps(span: Span, X: Array) -> Array:
    """The states from which the window's transitions start."""
    X = X.copy()
    for k in np.flatnonzero(span.tape.has_jump[span.start : span.start + len(X)]):
        X[k] = Jump(span.tape.jump_matrix[span.start + k], span.tape.jump_offset[span.start + k])(X[k])
    return X


class Overrides:
    """Each `with_` method writes the span's given row, and returns the span, which may have moved to a new tape."""

    def __init__(self, model: Model, rows: Rows) -> None:
        self._model = model
        self._x_bounds = rows.x_bounds
        self._has_row = np.isfinite(rows.x_bounds).any(axis=0)  # those states' rows are the first of E

    def with_R(self, span: Span, age: int, given: Covariance, usual: Array) -> Span:
        span = _with_columns(span, {"own_R_root": given.root.shape})
        span.tape.has_R[span.last - age] = 1.0
        span.tape.own_R_root[span.last - age] = _combined(given, usual)
        return span

    def with_Q(self, span: Span, given: Covariance, usual: Array) -> Span:
        span = _with_columns(span, {"own_Q_root": given.root.shape})
        span.tape.has_Q[span.last] = 1.0
        span.tape.own_Q_root[span.last] = _combined(given, usual)
        return span

    def with_bounds(self, span: Span, limits: tuple[Limit, Limit]) -> Span:
        shape = (self._model.nx,)
        span = _with_columns(span, {"own_lower": shape, "own_upper": shape, "is_bounded": shape})
        lower, upper = resolved(limits, self.bounds_at(span.tape, span.last))
        if (lower > upper).any():
            raise ValueError("x_bounds contradict those that this sample was given before")
        is_new = (
            (np.isfinite(lower) | np.isfinite(upper))
            & ~self._has_row
            & (span.tape.is_bounded[span.last] == 0.0)
        )
        if is_new.any():  # from now on the state has a row of E, in all stages
            span = span.detached()
            span.tape.is_bounded[:, is_new] = 1.0
        tape, row = span.tape, span.last
        tape.has_bounds[row] = 1.0
        tape.own_lower[row] = lower
        tape.own_upper[row] = upper
        return span

    def with_jump(self, span: Span, jump: Jump) -> Span:
        span = _with_columns(span, {"jump_matrix": jump.matrix.shape, "jump_offset": jump.offset.shape})
        tape, row = span.tape, span.last
        if (earlier := jump_at(tape, row)) is not None:
            jump = Jump(jump.matrix @ earlier.matrix, jump(earlier.offset))
        tape.has_jump[row] = 1.0
        tape.jump_matrix[row] = jump.matrix
        tape.jump_offset[row] = jump.offset
        return span

    def bounds_at(self, tape: Tape, row: int) -> tuple[Array, Array]:
        if tape.has_overrides and tape.has_bounds[row]:
            return tape.own_lower[row], tape.own_upper[row]
        return self._x_bounds

    def further_rows(self, span: Span) -> NDArray[np.intp]:
        """The states that have a row of E only because some sample has bounded them."""
        if "is_bounded" not in span.tape.columns:
            return np.zeros(0, np.intp)
        return np.flatnonzero(span.tape.is_bounded[span.last])

    def transition(self, tape: Tape, row: int, usual: NoisyMap) -> NoisyMap:
        return Overridden(usual, jump_at(tape, row), self._Q_root(tape, row) if tape.has_Q[row] else None)

    def sensor(self, tape: Tape, row: int, usual: NoisyMap) -> NoisyMap:
        return Overridden(usual, None, tape.own_R_root[row]) if tape.has_R[row] else usual

    def sensor_roots(self, span: Span, usual: Array) -> Array:
        own = span.tape.has_R[span.rows] != 0.0
        if not own.any():
            return usual
        roots = _for_each_stage(usual, span.length)
        roots[own] = span.tape.own_R_root[span.rows][own]
        return roots

    def laid_over(self, qp: StagedQP, span: Span) -> StagedQP:
        """On the model's QP, whose transitions start from the states after their jumps."""
        tape, T = span.tape, span.length
        transitions = slice(span.start, span.last)
        qp = qp._replace(R_root=self.sensor_roots(span, qp.R_root))
        if tape.has_Q[transitions].any():
            qp = qp._replace(Q_root=_for_each_stage(qp.Q_root, T))
            for k in np.flatnonzero(tape.has_Q[transitions]):
                qp.Q_root[k] = self._Q_root(tape, span.start + int(k))
        if tape.has_jump[transitions].any():
            qp = qp._replace(A=_for_each_stage(qp.A, T), b=_for_each_stage(qp.b, T))
            for k in np.flatnonzero(tape.has_jump[transitions]):
                qp.b[k] += qp.A[k] @ tape.jump_offset[span.start + k]
                qp.A[k] = qp.A[k] @ tape.jump_matrix[span.start + k]
        return self._bounded(qp, span) if "is_bounded" in tape.columns else qp

    def _bounded(self, qp: StagedQP, span: Span) -> StagedQP:
        further = self.further_rows(span)
        free = np.full((1, len(further)), np.inf)
        rows = np.append(
            np.arange(np.count_nonzero(self._has_row)), len(qp.softness) + np.arange(len(further))
        )
        states = np.append(np.flatnonzero(self._has_row), further)
        qp = qp.with_rows(np.eye(qp.E.shape[2])[None, further], -free, free, np.zeros(len(further)))
        lower, upper = _for_each_stage(qp.lower, span.length), _for_each_stage(qp.upper, span.length)
        for k in np.flatnonzero(span.tape.has_bounds[span.rows]):
            lower[k, rows] = span.tape.own_lower[span.start + k, states]
            upper[k, rows] = span.tape.own_upper[span.start + k, states]
        return qp._replace(lower=lower, upper=upper)

    def _Q_root(self, tape: Tape, row: int) -> Array:
        """It stands in for the model's Q, and like that one scales with a continuous model's interval."""
        share = tape.dt[row] / self._model.interval if self._model.continuous else 1.0
        return np.asarray(tape.own_Q_root[row] * math.sqrt(share))


def _with_columns(span: Span, shapes: dict[str, tuple[int, ...]]) -> Span:
    if shapes.keys() <= span.tape.columns.keys():
        return span
    span = span.detached()
    for name, shape in (dict.fromkeys(_FLAGS, ()) | shapes).items():
        span.tape.columns.setdefault(name, np.zeros((len(span.tape.y), *shape)))
    return span


def _combined(given: Covariance, usual: Array) -> Array:
    if given.is_given.all():
        return given.root
    return square_root(np.vstack([usual * ~given.is_given, given.root]))


def _for_each_stage(per_stage: Array, T: int) -> Array:
    """A copy with T entries."""
    return per_stage[np.minimum(np.arange(T), len(per_stage) - 1)]
