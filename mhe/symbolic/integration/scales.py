"""What an error is measured against. The explicit and the implicit method agree on this.

Beside the states, both carry a probe: the derivative in one direction, which stands for all in the error test. So the
steps are the same whichever derivatives are asked for, and they are short enough also where the state is at rest.
"""

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_helper

TINY = 1e-290  # a scale that leaves room above underflow
ROUNDING = 2.3e-16  # of one operation
# A state's scale is its size after the step, but no less than these shares:
_OF_START = 1e-2  # of its size before, as it may pass through zero
_OF_PEAK = 1e-12  # of the most that it has been, as it may decay for ever
_PROBE_OF_PEAK = 1e-2  # a derivative that has faded below this share of its peak matters little
_GOLDEN = 0.6180339887  # its multiples' fractions have no pattern that a model could share


@lean_helper
def state_scale(before: float, after: float, peak: float) -> float:
    return max(abs(after), _OF_START * abs(before), _OF_PEAK * peak, TINY)


@lean_helper
def probe_scale(after: float, peak: float) -> float:
    return max(abs(after), _PROBE_OF_PEAK * peak, TINY)


@lean_helper
def least_size(start: Array) -> float:
    """The size that a variable counts as having if it is zero."""
    smallest = 1.0
    for j in range(len(start)):
        if start[j] != 0.0:
            smallest = min(smallest, max(abs(start[j]), ROUNDING))
    return smallest


@lean_helper
def probe_entry(j: int, value: float, least: float) -> float:
    """The probe's direction along variable j."""
    return (abs(value) or least) * (0.5 + (j * _GOLDEN) % 1.0)
