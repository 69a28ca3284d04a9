"""The stages of `WindowLoop` as kernels, for a full window of a constant linear model.

They call the very kernels that the loop in Python calls for the updater and the solver.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.calls import Callee, call
from arrival_mhe.base.compiled import by_reference, inlined, kernel, lean_helper, lean_kernel
from arrival_mhe.filters.stages import Stages
from arrival_mhe.qp.riccati.active_set import QUICK_ROUNDS
from arrival_mhe.window.compiled.trail import Entries
from arrival_mhe.window.usual import Usual


class Columns(NamedTuple):
    """Of the tape."""

    y: Array
    u: Array
    drive: Array
    filtered: Array


class Kernels(NamedTuple):
    affine: Callee
    update: Callee
    solve: Callee
    pivot: Callee
    constant: Callee  # tried before `solve`, if the machine has a reference
    filtered: Callee


@by_reference
class Machine(NamedTuple):
    """All that the loop reads and writes."""

    usual: Usual
    tape: Columns
    stages: Stages  # each is a column of the tape, or has one entry for all stages
    E: Array
    lower: Array
    upper: Array
    softness: Array
    first_start: int  # the tape's row at which the window of the trail's entry 0 starts
    trail: Entries
    prior: NDArray[np.uint64]  # the working copy. The next three are views of it
    mean: Array
    root: Array
    memory: tuple[Any, ...]
    tuning: Any  # see `Plan`
    net: Array  # the stages' y, if that is a column of its own, and otherwise empty
    kernels: Kernels
    workspace: Array
    reference: Array  # the buffer of `kernels.constant`, which is empty if the windows do not suit it


@lean_kernel
def advance(machine: Machine, done: int, count: int) -> int:
    """Take `count` samples from the tape, after the trail's entry `done`. Return the last entry written.

    It stops early at a reading that Python must refuse, or a window that pivoting does not solve.
    The working prior is then spent.
    """
    T = machine.trail.z.shape[1]
    for entry in range(done + 1, done + count + 1):
        start = machine.first_start + entry
        if _has_infinity(machine.tape.y[start + T - 1]):
            return entry - 1
        _append(machine, start + T - 1)
        _depart(machine, entry - 1, start - 1, T)
        if not _solve(machine, entry, start, T):
            return entry - 1
        _note(machine, entry, start + T - 1)
    return done + count


@lean_helper
def _has_infinity(y: Array) -> bool:
    has_one = False
    for reading in y:
        has_one |= abs(reading) == np.inf
    return has_one


@inlined
def _append(machine: Machine, row: int) -> None:
    """Python has written the sample and the inputs. This derives the stage's other columns."""
    usual, tape, stages = machine.usual, machine.tape, machine.stages
    if len(stages.A) > 1:
        copy_values(usual.A, stages.A[row - 1])
        copy_values(usual.Q_root, stages.Q_root[row - 1])
    if len(stages.b) > 1:
        call(machine.kernels.affine, (usual.B, tape.drive[row - 1], usual.drift, stages.b[row - 1]))
    if len(machine.net):
        net = machine.net[row]
        call(machine.kernels.affine, (usual.D, tape.u[row], usual.bias, net))
        for i in range(len(net)):
            net[i] = tape.y[row, i] - net[i]


@inlined
def _depart(machine: Machine, entry: int, start: int, T: int) -> None:
    trail = machine.trail
    window = (
        stages_from(machine.stages, start, T),
        (machine.E, machine.lower, machine.upper),
        trail.z[entry],
        trail.multipliers[entry],
        machine.tape.filtered[start : start + T],
    )
    _update_in_place(
        machine.kernels.update, machine.tuning, machine.memory, machine.mean, machine.root, window
    )


@kernel
def _update_in_place(
    update: Callee, tuning: Any, memory: tuple[Any, ...], mean: Array, root: Array, window: tuple[Any, ...]
) -> None:
    """The updater's results are new arrays, which a lean kernel could not free."""
    next_mean, next_root = call(update, (tuning, memory, mean, root, window))
    copy_values(next_mean, mean)
    copy_values(next_root, root)


@inlined
def _solve(machine: Machine, entry: int, start: int, T: int) -> bool:
    trail = machine.trail
    qp = qp_from(machine, machine.mean, machine.root, start, T)
    results = trail.z[entry], trail.duals[entry], trail.multipliers[entry]
    guess = trail.multipliers[entry - 1]
    kernels = machine.kernels
    is_solved, sweeps = False, 0
    if len(machine.reference):
        z, duals, forces = results
        arguments = qp, guess, 1, QUICK_ROUNDS, machine.reference, z, duals, forces
        is_solved, sweeps = call(kernels.constant, arguments)
    if not is_solved:
        is_solved, sweeps = call(
            kernels.solve,
            (machine.tuning, machine.memory, kernels.pivot, qp, guess, machine.workspace, results),
        )
    trail.iterations[entry] = sweeps
    return bool(is_solved)


@inlined
def _note(machine: Machine, entry: int, row: int) -> None:
    for i in range(len(machine.prior)):
        machine.trail.priors[entry, i] = machine.prior[i]
    for i in range(len(machine.mean)):
        machine.tape.filtered[row, i] = machine.trail.z[entry, -1, i]
        machine.trail.handed_out[entry, i] = machine.trail.z[entry, -1, i]


@inlined
def qp_from(machine: Machine, mean: Array, root: Array, start: int, T: int) -> tuple[Array, ...]:
    """The fields of the window's `StagedQP`."""
    A, G, Q_root, b, C, R_root, y = stages_from(machine.stages, start, T)
    return (
        mean,
        root,
        A,
        G,
        Q_root,
        b,
        C,
        R_root,
        y,
        machine.E,
        machine.lower,
        machine.upper,
        machine.softness,
    )


@inlined
def stages_from(stages: Stages, start: int, T: int) -> tuple[Array, ...]:
    A = _rows(stages.A, start, T)
    Q_root = _rows(stages.Q_root, start, T)
    b = _rows(stages.b, start, T)
    return A, stages.G, Q_root, b, stages.C, stages.R_root, stages.y[start : start + T]


@inlined
def _rows(per_stage: Array, start: int, T: int) -> Array:
    first = start if len(per_stage) > 1 else 0
    return per_stage[first : first + T]


@lean_helper
def copy_values(source: Array, target: Array) -> None:
    """Into the start of the target, whatever their shapes."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]
