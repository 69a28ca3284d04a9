"""A heading that f wraps, as is usual for a Kalman filter. A window cannot be optimised across that jump."""

import warnings
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.labels import Names
from arrival_mhe.filters.angles import Angles
from arrival_mhe.models.definition import Equations
from arrival_mhe.symbolic.backend import Function, ca

_STEPS = 16  # in which a state is taken through a turn
_SAME = 1e-9  # the relative difference that a whole turn may make by rounding


class WrappedStateWarning(UserWarning):
    """f wraps a state, and the model counts its turns instead."""


class _Turn(NamedTuple):
    """A row for each step of one state through a turn, with both ends."""

    f: Array
    h: Array


def counting_turns(equations: Equations, angles: Angles, state_names: Names) -> Equations:
    """With each state that f wraps by an angle's period left to grow. That is the same model but for whole turns."""
    function = ca.Function("model", [equations.variables], [equations.f, equations.h])
    f = ca.SX(equations.f)
    for period in sorted(set(angles.values())):
        for i in range(f.numel()):
            turn = _through_a_turn(function, i, period)
            if not _wraps(turn.f[:, i], period):
                continue
            cause = f"f wraps the state {state_names[i]}, and an estimator cannot follow that jump"
            if not (_returns(turn.f) and _returns(angles.nearest(turn.h, turn.h[0]))):
                raise ValueError(f"{cause}. Let it grow past a turn, and wrap it only where it is used")
            message = (
                f"{cause}. So the state counts its turns instead; take the wrapping out of f to say the same"
            )
            warnings.warn(message, WrappedStateWarning, stacklevel=6)
            f[i] -= period * ca.floor((f[i] - equations.x[i]) / period + 0.5)
    return equations._replace(f=f)


def _through_a_turn(function: Function, state: int, period: float) -> _Turn:
    """From a positive point whose entries all differ."""
    points = np.tile(0.7 + 0.2 * np.sin(np.arange(function.numel_in(0))), (_STEPS + 1, 1))
    points[:, state] += np.linspace(0.0, period, _STEPS + 1)
    return _Turn(*(values.full().T for values in function(points.T)))


def _wraps(values: Array, period: float) -> bool:
    """Whether they rise with the state, but for one fall by a turn."""
    steps = np.diff(values) / period
    falls = steps < -0.5
    rises = steps + falls
    return bool(falls.sum() == 1 and (np.abs(_STEPS * rises - 1.0) < 1.0).all() and abs(steps.sum()) < _SAME)


def _returns(rows: Array) -> bool:
    """Whether the last is the first again."""
    return not (np.abs(rows[-1] - rows[0]) > _SAME * np.maximum(np.abs(rows).max(axis=0), 1.0)).any()
