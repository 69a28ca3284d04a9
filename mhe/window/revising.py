"""Changes to a window that is already solved: further readings, a sample between two others, and a jump."""

import numpy as np

from arrival_mhe.base import sampling
from arrival_mhe.base.arrays import Array
from arrival_mhe.terms.conditions import Conditions
from arrival_mhe.window import overrides
from arrival_mhe.window.loop import WindowLoop
from arrival_mhe.window.overrides import Jump
from arrival_mhe.window.state import State
from arrival_mhe.window.tape import Span


def amended(loop: WindowLoop, state: State, y: Array, age: int, conditions: Conditions | None) -> State:
    """With further readings of the sample that is `age` samples old. Its R holds for those readings."""
    if age >= state.span.length:
        raise ValueError(
            f"a measurement of age {age} is too old: the window holds {state.span.length} samples. "
            "Use a horizon at least as long as the longest delay"
        )
    span = state.span.detached()
    tape, row = span.tape, span.last - age
    loop.staging.record(tape, row, span.sample_at(row), sampling.merged(tape.y[row], y), tape.u[row])
    if conditions is not None:
        R = conditions.R and conditions.R.on(~np.isnan(y))
        span = loop.staging.overridden(span, age, conditions._replace(R=R))
    return loop.solved_since(state, span, age)


def inserted(loop: WindowLoop, state: State, y: Array, time: float, conditions: Conditions | None) -> State:
    """With a sample at a time between two of the window's, on a continuous model."""
    staging = loop.staging
    model = staging.model
    if model.varying_samples or any(matrix.ndim > 2 for matrix in (model.G, model.Q_root, model.R_root)):
        raise ValueError("the model's matrices are given sample by sample, so no sample can come between two")
    span = state.span.detached()
    before = span.start + int(np.flatnonzero(span.tape.t[span.rows] < time)[-1])
    span = _with_row_repeated(span, before)
    tape, row = span.tape, before + 1
    held = tape.drive[before].copy()
    first_part = time - tape.t[before]
    second_part = tape.dt[before] - first_part
    if not second_part > 0.0:
        raise ValueError(f"the sample after the time {time:g} came without t; pass t to every step")

    if tape.has_overrides:  # a Q holds for both parts, and all else stays with the earlier sample
        overrides.clear(tape, row)
        tape.has_Q[row] = tape.has_Q[before]
    k = span.sample_at(row)
    staging.link(tape, before, k - 1, held, first_part)
    staging.link(tape, row, k, held, second_part)
    staging.record(tape, row, k, y, held)
    tape.t[row] = time
    age = span.last - row
    if conditions is not None:
        span = staging.overridden(span, age, conditions)

    stages = np.insert(np.arange(state.span.length), before - span.start, before - span.start)
    old = state.solution
    guess = old._replace(z=old.z[stages], duals=old.duals[stages], multipliers=old.multipliers[stages])
    return loop.shortened(loop.solved_since(state._replace(solution=guess, sites=None), span, age))


def _with_row_repeated(span: Span, row: int) -> Span:
    """On the span's own tape."""
    for name, column in span.tape.columns.items():
        span.tape.columns[name] = np.insert(column, row, column[row], axis=0)
    return span.moved(added=1)


def jumped(loop: WindowLoop, state: State, jump: Jump) -> State:
    """The window stays as it is solved, since the jump belongs to the transition out of it."""
    return state._replace(span=loop.staging.overrides.with_jump(state.span.detached(), jump))
