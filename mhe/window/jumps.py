"""From a user's function of the state to the affine jump that the window can carry."""

from collections.abc import Callable

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.window.overrides import Jump

# The step of a difference quotient. Rounding then costs an affine function nothing that matters.
_OF_SPREAD = 2.0**-10
_OF_VALUE = 2.0**-20
_STEADY = 0.25  # of a quotient: the most that it changes when the step is halved, where f is smooth
# A spread counts up to this many times a state's size, so that a vague one stays in f's domain.
_VAGUE = 2.0**10


def tangent_jump(f: Callable[[Array], Values], x: Array, spreads: Array, names: labels.Names) -> Jump:
    """f's tangent at the estimate x. It is f itself for a dose, a dilution or a reset."""
    if not callable(f):
        raise TypeError(f"jump takes a function of the state, such as lambda x: x + dose; got {f!r:.80}")

    def value_at(point: Array) -> Array:
        with np.errstate(all="ignore"):
            result = f(point.copy())
        if result is None:
            raise ValueError("the jump's function returned None; return the new state")
        numbers = checks.numbers_in(labels.ordered(result, names, "the jump's result"), "the jump's result")
        return checks.sized(numbers, len(x), "the jump's result")

    after = checks.finite(value_at(x), "the jump's result")
    sizes = np.maximum(np.abs(x), np.abs(after))
    spreads = np.minimum(spreads, _VAGUE * np.where(sizes > 0.0, sizes, np.inf))
    steps = np.maximum(_OF_SPREAD * spreads, _OF_VALUE * sizes)
    steps = 2.0 ** np.ceil(np.log2(np.where(steps > 0.0, steps, _OF_VALUE)))  # powers of two add exactly
    matrix = np.empty((len(x), len(x)))
    for j, step in enumerate(np.diag(steps)):
        slopes, nearer = (
            np.array([value_at(x + share * step) - after, after - value_at(x - share * step)])
            / (share * steps[j])
            for share in (1.0, 0.5)
        )
        is_defined = np.isfinite(slopes).all(axis=1)  # on a bound, only one side may be
        if not is_defined.any():
            raise ValueError(f"the jump's function is not finite around the estimate of {names[j]}, {x[j]:g}")
        matrix[:, j] = _mean_of_steady(slopes[is_defined], nearer[is_defined])
    return Jump(matrix, after - matrix @ x)


def _mean_of_steady(slopes: Array, nearer: Array) -> Array:
    """Over the sides. At a step of f, such as that of x % 360, one side's quotient depends on how far it reaches."""
    is_steady = np.abs(slopes - nearer) <= _STEADY * np.abs(slopes)
    counts = is_steady | ~is_steady.any(axis=0)
    return np.asarray((slopes * counts).sum(axis=0) / counts.sum(axis=0))
