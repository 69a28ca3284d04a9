"""What the controller may do: bounds on the states, the inputs and their moves."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, Bounds
from arrival_mhe.base.compiled import kernel
from arrival_mhe.models.base import Model
from arrival_mhe.qp import StagedQP
from arrival_mhe.window.solving import WindowSolver

LOWER, UPPER = 0, 1


class Limits(NamedTuple):
    """Each has the rows LOWER and UPPER."""

    states: Array
    inputs: Array
    moves: Array

    @classmethod
    def checked(cls, model: Model, x_bounds: Bounds, u_bounds: Bounds, move_bounds: Bounds) -> "Limits":
        inputs = _for_inputs(model, u_bounds, "u_bounds")
        moves = _for_inputs(model, move_bounds, "move_bounds")
        if (moves[LOWER] > 0.0).any() or (moves[UPPER] < 0.0).any():
            raise ValueError("move_bounds must allow the input to stay, as (-1, 1) does")
        return cls(np.array(model.state_bounds(x_bounds)), inputs, moves)

    @property
    def bounded_states(self) -> int:
        return int(np.isfinite(self.states).any(axis=0).sum())


def _for_inputs(model: Model, bounds: Bounds, argument: str) -> Array:
    ordered = labels.ordered_bounds(bounds, model.input_names, argument)
    return np.array(checks.bounds(ordered, model.nu, argument))


class InputsFirst(WindowSolver):
    """Only the first rows, those on the states, may give way."""

    state_rows = 0

    def softened(self, qp: StagedQP) -> StagedQP:
        softness = super().softened(qp).softness
        return qp._replace(softness=softness * (np.arange(len(softness)) < self.state_rows))


@kernel
def set_first_state(start: Array, x: Array, u: Array, inputs: Array, moves: Array) -> None:
    """start = (x, u⁻). An input that one move cannot bring within its bounds is taken as nearer."""
    nx = len(x)
    for i in range(nx):
        start[i] = x[i]
    for j in range(len(u)):
        lowest = inputs[LOWER, j] - moves[UPPER, j]
        highest = inputs[UPPER, j] - moves[LOWER, j]
        start[nx + j] = min(max(u[j], lowest), highest)


@kernel
def make_first_move(u: Array, z: Array, start: Array, inputs: Array, moves: Array) -> bool:
    """Move u in place as the plan z does, within the bounds whatever z is. Return whether one move reaches them."""
    nx = len(start) - len(u)
    reachable = True
    for j in range(len(u)):
        reachable &= start[nx + j] == u[j]
        planned = z[1, nx + j]
        moved = min(max(planned, u[j] + moves[LOWER, j]), u[j] + moves[UPPER, j])
        u[j] = min(max(moved, inputs[LOWER, j]), inputs[UPPER, j])
    return reachable
