"""The errors of a trial step against what is allowed, and those that were let through because they should fade.

Only the end of an interval is used, so a fast transient that dies before it need not be followed closely. An error
that is excused on that ground is a debt: it is carried along, and must be within the tolerance at the end.
"""

import numpy as np

from arrival_mhe.base.compiled import kernel
from arrival_mhe.symbolic.integration.radau import Step, carry
from arrival_mhe.symbolic.records import Matrix, Vector, new, numba_type

LARGEST_EXCUSED = 2e3  # times what is allowed; still so small that it travels linearly
_STEPS_AHEAD = 6  # the most over which an error is seen to fade


class Ledger:
    """Each matrix is one column, with a row for each variable."""

    error: Matrix
    allowed: Vector  # for each state
    decay: Vector  # of each state's scale in this step; an error must fade faster than that
    is_excused: bool
    debt: Matrix
    has_debt: bool
    faded: Matrix
    right: Matrix


_LEDGER = numba_type(Ledger)


@kernel
def new_ledger(states: int, variables: int, stages: int) -> Ledger:
    ledger: Ledger = new(_LEDGER)
    ledger.error = np.zeros((variables, 1))
    ledger.allowed = np.ones(states)
    ledger.decay = np.ones(states)
    ledger.is_excused = False
    ledger.debt = np.zeros((variables, 1))
    ledger.has_debt = False
    ledger.faded = np.zeros((variables, 1))
    ledger.right = np.empty((variables * stages, 1))
    return ledger


@kernel
def excess(ledger: Ledger, errors: Matrix, steps_ahead: int) -> float:
    """The largest error as a multiple of what is allowed. A NaN is for whoever uses that number to find."""
    allowed = ledger.allowed
    decay = ledger.decay
    largest = 0.0
    for i in range(len(allowed)):
        share = abs(errors[i, 0]) / (allowed[i] * decay[i] ** steps_ahead)
        if share > largest:
            largest = share
    return largest


@kernel
def excess_after_fading(ledger: Ledger, step: Step, steps_left: int) -> float:
    """The trial's excess, or 1 if further steps like this one would bring it within what is allowed."""
    now = excess(ledger, ledger.error, 0)
    ledger.is_excused = False
    if not 1.0 < now < LARGEST_EXCUSED:
        return now
    faded = ledger.faded
    for i in range(len(ledger.allowed)):
        faded[i, 0] = ledger.error[i, 0]
    last = now
    for ahead in range(1, min(steps_left, _STEPS_AHEAD) + 1):
        carry(step, faded, ledger.right)
        later = excess(ledger, faded, ahead)
        if later <= 1.0:
            ledger.is_excused = True
            return 1.0
        if later > last:
            break
        last = later
    return now


@kernel
def book(ledger: Ledger, step: Step) -> None:
    """Carry the debt through a step that is accepted, and add its error if that was excused."""
    debt = ledger.debt
    if ledger.has_debt:
        carry(step, debt, ledger.right)
    if ledger.is_excused:
        ledger.has_debt = True
        for i in range(len(ledger.allowed)):
            debt[i, 0] += ledger.error[i, 0]


@kernel
def clear(ledger: Ledger) -> None:
    ledger.debt.fill(0.0)
    ledger.has_debt = False
