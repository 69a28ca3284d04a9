"""The steady state that a set-point asks for."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from scipy.linalg import null_space, solve_discrete_are

from arrival_mhe.base.arrays import Array
from arrival_mhe.control.costs import Reference, Weights, root_of_semidefinite
from arrival_mhe.models.base import Model, Tangents
from arrival_mhe.qp import SolverError

_MAX_ITERATIONS = 50  # Gauss-Newton needs a few, if it converges at all
_CONVERGED = 1e-10  # a step's size, as a share of the point's
_RANK_CUT = 1e-10  # a direction with a smaller share of the effect on a goal is left to the next goal


@runtime_checkable
class OperatingPoint(Protocol):
    """A linear or a lifted model has one."""

    @property
    def x_op(self) -> Array: ...

    @property
    def u_op(self) -> Array: ...


class _Goal(NamedTuple):
    """rows·change = wanted"""

    rows: Array
    wanted: Array


def steady_state(model: Model, k: int, start: Reference, weight: Array, usual: Array) -> Reference:
    """Gauss-Newton from `start`, in the user's states and the inputs. The further states are disturbances.

    Where the set-point is out of reach, the weighted miss is least. What it leaves open keeps u near `usual`.
    """
    own = model.own_states
    x = start.x.copy()
    u = start.u.copy()
    setpoint = np.nan_to_num(start.y)
    weight = (weight if weight.any() else np.eye(model.ny)) * ~np.isnan(start.y)
    for _ in range(_MAX_ITERATIONS):
        tangent = _tangent(model, k, x, u)
        drift = tangent.A @ x + tangent.B @ u + tangent.b - x
        miss = setpoint - tangent.C @ x - tangent.D @ u - tangent.c
        at_rest = _Goal(np.hstack([tangent.A[:own, :own] - np.eye(own), tangent.B[:own]]), -drift[:own])
        on_setpoint = _Goal(weight @ np.hstack([tangent.C[:, :own], tangent.D]), weight @ miss)
        usual_input = _Goal(np.eye(own + model.nu)[own:], usual - u)
        change = _by_priority(at_rest, on_setpoint, usual_input)
        x[:own] += change[:own]
        u += change[own:]
        if np.abs(change).max() <= _CONVERGED * (_size(x, u) + _size(start.x, start.u)):
            return Reference(start.y, x, u)
    raise SolverError("no steady state was found for the set-point; weigh only the outputs and the moves")


def _by_priority(first: _Goal, *later: _Goal) -> Array:
    """Least squares for each goal in turn, in the directions that those before it leave open."""
    change = np.asarray(np.linalg.lstsq(first.rows, first.wanted)[0], float)
    open_directions = null_space(first.rows)
    for goal in later:
        if not open_directions.size:
            break
        effect = goal.rows @ open_directions
        remaining = goal.wanted - goal.rows @ change
        change += open_directions @ np.linalg.lstsq(effect, remaining, rcond=_RANK_CUT)[0]
        open_directions = open_directions @ null_space(effect, rcond=_RANK_CUT)
    return change


def _size(x: Array, u: Array) -> float:
    return float(np.abs(np.append(x, u)).max())


def riccati_root(model: Model, k: int, reference: Reference, weights: Weights) -> Array:
    """The last state's weight that makes the unconstrained controller the LQR. The last output has its own."""
    own = model.own_states
    tangent = _tangent(model, k, reference.x, reference.u)
    if weights.move.any() or (weights.output @ tangent.D).any():
        raise ValueError(
            "terminal_weight='riccati' needs a cost without move_weight or feed-through; give a matrix"
        )
    output_root = (weights.output * ~np.isnan(reference.y)) @ tangent.C[:, :own]
    state_root = weights.state[:, :own]
    output_cost = output_root.T @ output_root
    Q = state_root.T @ state_root + output_cost
    R = weights.input.T @ weights.input
    try:
        P = solve_discrete_are(tangent.A[:own, :own], tangent.B[:own], Q, R)
    except np.linalg.LinAlgError:
        raise ValueError(
            "the Riccati equation has no solution: the inputs cannot stabilise the model"
        ) from None
    return np.pad(root_of_semidefinite(P - output_cost), (0, model.nx - own))


def _tangent(model: Model, k: int, x: Array, u: Array) -> Tangents:
    tangents = model.tangents(k, np.array([x, x]), u[None])
    if tangents is None:
        raise SolverError(
            "the model fails on the way to the set-point's steady state; choose a nearer set-point"
        )
    return tangents.first()
