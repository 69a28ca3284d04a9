"""What the controller pays for: the weights, and the reference from which errors count."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.models.base import Model

_TINY = 1e-300  # keeps a column of zeros from being divided by zero


class Reference(NamedTuple):
    y: Array  # NaN for an output that is free
    x: Array
    u: Array


class Weights(NamedTuple):
    """Square roots L, for the costs |L e|²."""

    output: Array
    state: Array
    input: Array
    move: Array
    terminal: Array

    @classmethod
    def checked(
        cls, model: Model, *, output: Values, state: Values, input: Values, move: Values, terminal: Values
    ) -> "Weights":
        """From a user's weights, with None for the defaults."""
        if output is None:
            output = 1.0 if state is None else 0.0
        if move is None:
            move = 1.0 if input is None else 0.0
        state_root = _state_root(model, 0.0 if state is None else state, "state_weight")
        weights = cls(
            output=_root(output, model.output_names, "output_weight"),
            state=state_root,
            input=_root(0.0 if input is None else input, model.input_names, "input_weight"),
            move=_root(move, model.input_names, "move_weight"),
            terminal=state_root if terminal is None else _state_root(model, terminal, "terminal_weight"),
        )
        effort = np.vstack([weights.input, weights.move])
        scales = np.maximum(np.abs(effort).max(axis=0), _TINY)
        if np.linalg.matrix_rank(effort / scales) < model.nu:
            raise ValueError("every input needs an input_weight or a move_weight above zero, however small")
        return weights

    @property
    def need_target(self) -> bool:
        """Whether any cost counts from x_ref or u_ref."""
        return bool(self.state.any() or self.input.any() or self.terminal.any())


def root_of_semidefinite(matrix: Array) -> Array:
    """L with LᵀL = matrix. An eigenvalue that rounding has made negative counts as zero."""
    values, axes = np.linalg.eigh(matrix)
    scaled_axes: Array = axes * np.sqrt(np.maximum(values, 0.0))
    return scaled_axes.T


def _root(weight: Values, names: tuple[str, ...], argument: str) -> Array:
    return checks.covariance_root(labels.ordered_matrix(weight, names, names, argument), len(names), argument)


def _state_root(model: Model, weight: Values, argument: str) -> Array:
    """Disturbances and parameters may be left out."""
    covered = model.states_covered_by(weight)
    weight = labels.ordered_matrix(weight, covered, covered, argument)
    size = model.nx if np.ndim(weight) and len(weight) == model.nx else model.own_states
    return np.pad(checks.covariance_root(weight, size, argument), (0, model.nx - size))
