"""The steady state that a set-point asks for."""

import numpy as np
from scipy.linalg import null_space, solve_discrete_are

from arrival_mhe.base.arrays import Array
from arrival_mhe.control.problem import Reference, Weights
from arrival_mhe.models.base import Model, Tangents
from arrival_mhe.qp import SolverError


def steady_state(model: Model, k: int, own: int, start: Reference, weight: Array, usual: Array) -> Reference:
    """Gauss-Newton from `start`, in the first `own` states and the inputs. The others are disturbances.

    Where the set-point is out of reach, the weighted miss is least. What it leaves open keeps u near `usual`.
    """
    x, u, free = start.x.copy(), start.u.copy(), np.isnan(start.y)
    weight = (weight if weight.any() else np.eye(model.ny)) * ~free
    for _ in range(50):
        A, B, b, C, D, c = (part[0] for part in _tangents(model, k, x, u))
        motion, reading = (
            np.hstack([A[:own, :own] - np.eye(own), B[:own]]),
            weight @ np.hstack([C[:, :own], D]),
        )
        drift, miss = (A @ x + B @ u + b - x)[:own], weight @ (np.nan_to_num(start.y) - C @ x - D @ u - c)
        change, open_ = -np.linalg.lstsq(motion, drift)[0], null_space(motion)
        for rows, wanted in (reading, miss), (np.eye(len(change))[own:], usual - u):
            if open_.size:
                change += open_ @ np.linalg.lstsq(rows @ open_, wanted - rows @ change, rcond=1e-10)[0]
                open_ = open_ @ null_space(rows @ open_, rcond=1e-10)
        x[:own], u = x[:own] + change[:own], u + change[own:]
        if np.abs(change).max() <= 1e-10 * (
            np.abs(np.append(x, u)).max() + np.abs(np.append(start.x, start.u)).max()
        ):
            return Reference(start.y, x, u)
    raise SolverError("no steady state was found for the set-point; weigh only the outputs and the moves")


def riccati_root(model: Model, k: int, own: int, reference: Reference, weights: Weights) -> Array:
    """The last state's weight that makes the unconstrained controller the LQR. The last output has its own."""
    A, B, _, C, D, _ = (part[0] for part in _tangents(model, k, reference.x, reference.u))
    outputs = (weights.output * ~np.isnan(reference.y)) @ C[:, :own]
    if weights.move.any() or (weights.output @ D).any():
        raise ValueError(
            "terminal_weight='riccati' needs a cost without move_weight or feed-through; give a matrix"
        )
    states, seen = weights.state[:, :own].T @ weights.state[:, :own], outputs.T @ outputs
    try:
        P = solve_discrete_are(A[:own, :own], B[:own], states + seen, weights.input.T @ weights.input) - seen
    except np.linalg.LinAlgError:
        raise ValueError(
            "the Riccati equation has no solution: the inputs cannot stabilise the model"
        ) from None
    values, axes = np.linalg.eigh(P)
    return np.pad((axes * np.sqrt(np.maximum(values, 0.0))).T, (0, model.nx - own))


def _tangents(model: Model, k: int, x: Array, u: Array) -> Tangents:
    if (tangents := model.tangents(k, np.array([x, x]), u[None])) is None:
        raise SolverError(
            "the model fails on the way to the set-point's steady state; choose a nearer set-point"
        )
    return tangents
