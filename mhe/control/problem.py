"""The control problem as a staged QP.

Its state is (x, u⁻), with u⁻ the input held before. Completing the square in

    |u - u_ref|²_R + |u - u⁻|²_S        gives        u = K u⁻ + (I - K) u_ref + w,   K = (R + S)⁻¹ S

where w costs like a noise of covariance (R + S)⁻¹, and u⁻ - u_ref keeps the weight S - S K. Every other
cost is a sensor of unit variance that reads its reference. After the move horizon, K = I and w = 0.
"""

from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.models.base import Tangents
from arrival_mhe.qp import StagedQP


class Weights(NamedTuple):
    """Square roots L, for the costs |L e|²."""

    output: Array
    state: Array
    input: Array
    move: Array
    terminal: Array


class Reference(NamedTuple):
    y: Array  # NaN for an output that is free
    x: Array
    u: Array


def control_qp(
    weights: Weights,
    reference: Reference,
    horizon: int,
    moves: int,
    x_bounds: Any,
    u_bounds: Any,
    move_bounds: Any,
) -> tuple[StagedQP, Array]:
    """The QP without the model's part, and the root that weighs the outputs in its first sensors."""
    nx, nu, T, free = len(reference.x), len(reference.u), horizon + 1, np.isnan(reference.y)
    R, S, n = weights.input.T @ weights.input, weights.move.T @ weights.move, nx + nu
    K, moving = np.linalg.solve(R + S, S), np.arange(T) < moves
    A, G, b, Q_root = np.zeros((T, n, n)), np.zeros((T, n, nu)), np.zeros((T, n)), np.zeros((T, nu, nu))
    A[:, nx:, nx:], G[:, nx:] = np.eye(nu), np.eye(nu)
    A[moving, nx:, nx:], b[moving, nx:] = K, reference.u - K @ reference.u
    Q_root[moving] = np.linalg.inv(np.linalg.cholesky(R + S))
    rest = np.zeros((T, n, n))
    rest[:, :nx, :nx], rest[:-1, nx:, nx:], rest[-1, :nx, :nx] = (
        weights.state,
        weights.input,
        weights.terminal,
    )
    values, axes = np.linalg.eigh((R @ K + K.T @ R) / 2)  # S - S K, without the cancellation
    rest[moving, nx:, nx:] = (axes * np.sqrt(np.maximum(values, 0.0))).T
    rest[0] = 0.0
    rest, outputs = rest[:, rest.any(axis=(0, 2))], weights.output * ~free
    outputs = outputs[outputs.any(axis=1)]
    C = np.concatenate([np.zeros((T, max(len(outputs), not rest.shape[1]), n)), rest], axis=1)
    y = C @ np.append(reference.x, reference.u)
    y[:, : len(outputs)], y[0] = outputs @ np.nan_to_num(reference.y), np.nan

    # Rows: x, then u⁻, then the move. The first stage is given, so only its move is bounded.
    E = np.eye(n + nu, n + nu + C.shape[1])
    E[n:, nx:n] = K - np.eye(nu)
    sides = np.repeat(np.hstack([x_bounds, u_bounds, move_bounds - b[0, nx:]])[:, None], T, axis=1)
    for side, none in zip(sides, (-np.inf, np.inf), strict=True):
        side[0, :n] = side[moves + 1 :, nx:n] = side[moves:, n:] = none
    used = np.isfinite(sides).any(axis=(0, 1))
    rows = (np.ascontiguousarray(part) for part in (E[None, used], *sides[:, :, used]))
    given = np.zeros(n), np.zeros((n, n))
    return StagedQP._make(
        [*given, A, G, Q_root, b, C, np.eye(C.shape[1])[None], y, *rows, np.zeros(used.sum())]
    ), outputs


def with_model(qp: StagedQP, outputs: Array, start: Array, tangents: Tangents) -> StagedQP:
    """From `start`, which is (x, u⁻). The tangents' sensors are those after each transition."""
    A, G, b, C, y = _fill(qp.A, qp.G, qp.b, qp.C, qp.y, outputs, *tangents)
    return qp._replace(mean=start, A=A, G=G, b=b, C=C, y=y)


@kernel
def _fill(
    A: Array, G: Array, b: Array, C: Array, y: Array, outputs: Array,
    F_x: Array, F_u: Array, F_0: Array, H_x: Array, H_u: Array, H_0: Array,
) -> tuple[Array, Array, Array, Array, Array]:  # fmt: skip
    A, G, b, C, y = A.copy(), G.copy(), b.copy(), C.copy(), y.copy()
    horizon, nx, nu = F_u.shape
    for k in range(horizon):
        for i in range(nx):
            b[k, i] = F_0[k, i]
            for j in range(nx):
                A[k, i, j] = F_x[k, i, j]
            for j in range(nu):
                G[k, i, j] = F_u[k, i, j]
                b[k, i] += F_u[k, i, j] * b[k, nx + j]
                for c in range(nx, nx + nu):
                    A[k, i, c] += F_u[k, i, j] * A[k, nx + j, c]
        for r in range(len(outputs)):
            for i in range(outputs.shape[1]):
                y[k + 1, r] -= outputs[r, i] * H_0[k, i]
                for j in range(nx + nu):
                    C[k + 1, r, j] += outputs[r, i] * (H_x[k, i, j] if j < nx else H_u[k, i, j - nx])
    return A, G, b, C, y
