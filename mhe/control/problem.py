"""The control problem as a staged QP.

Its state is (x, u⁻), with u⁻ the input held before. Completing the square in

    |u - u_ref|²_R + |u - u⁻|²_S        gives        u = K u⁻ + (I - K) u_ref + w,   K = (R + S)⁻¹ S

where w costs like a noise of covariance (R + S)⁻¹, and u⁻ - u_ref keeps the weight S - S K. Every other
cost is a sensor of unit variance that reads its reference. After the move horizon, K = I and w = 0.
"""

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.control.costs import Reference, Weights, root_of_semidefinite
from arrival_mhe.control.limits import Limits
from arrival_mhe.models.base import Tangents
from arrival_mhe.qp import StagedQP


class ControlProblem:
    """Holds the QP without the model's part, which `with_model` adds for each solve."""

    def __init__(
        self, weights: Weights, reference: Reference, limits: Limits, horizon: int, moves: int
    ) -> None:
        self._nx = len(reference.x)
        self._nu = len(reference.u)
        self._stages = horizon + 1
        self._moves = moves
        R = weights.input.T @ weights.input
        S = weights.move.T @ weights.move
        K = np.asarray(np.linalg.solve(R + S, S), float)
        pull = reference.u - K @ reference.u

        A, G, b = self._input_dynamics(K, pull)
        Q_root = np.zeros((self._stages, self._nu, self._nu))
        Q_root[:moves] = np.linalg.inv(np.linalg.cholesky(R + S))

        outputs = weights.output * ~np.isnan(reference.y)
        self._output_root = outputs[outputs.any(axis=1)]
        held_root = root_of_semidefinite((R @ K + K.T @ R) / 2)  # of S - S K, without the cancellation
        C, y = self._sensors(self._state_costs(weights, held_root), reference)
        sensors = C.shape[1]
        E, lower, upper = self._rows(limits, K, pull, sensors)

        n = self._nx + self._nu
        self.qp = StagedQP(
            mean=np.zeros(n),
            root=np.zeros((n, n)),  # the first state is given
            A=A,
            G=G,
            Q_root=Q_root,
            b=b,
            C=C,
            R_root=np.eye(sensors)[None],
            y=y,
            E=E,
            lower=lower,
            upper=upper,
            softness=np.zeros(E.shape[1]),
        )

    def with_model(self, start: Array, tangents: Tangents) -> StagedQP:
        """From `start`, which is (x, u⁻). The tangents' sensors are those after each transition."""
        qp = self.qp
        A, G, b = _with_transitions(qp.A, qp.G, qp.b, tangents.A, tangents.B, tangents.b)
        C, y = _with_outputs(qp.C, qp.y, self._output_root, tangents.C, tangents.D, tangents.c)
        return qp._replace(mean=start, A=A, G=G, b=b, C=C, y=y)

    def _input_dynamics(self, K: Array, pull: Array) -> tuple[Array, Array, Array]:
        """A, G and b, with u = K u⁻ + pull + w in the input's rows."""
        nx, nu = self._nx, self._nu
        A = np.zeros((self._stages, nx + nu, nx + nu))
        A[: self._moves, nx:, nx:] = K
        A[self._moves :, nx:, nx:] = np.eye(nu)
        G = np.zeros((self._stages, nx + nu, nu))
        G[:, nx:] = np.eye(nu)
        b = np.zeros((self._stages, nx + nu))
        b[: self._moves, nx:] = pull
        return A, G, b

    def _state_costs(self, weights: Weights, held_root: Array) -> Array:
        """Each stage's root of the weight on (x, u⁻), without the rows that are always zero."""
        nx, nu = self._nx, self._nu
        roots = np.zeros((self._stages, nx + nu, nx + nu))
        roots[1:-1, :nx, :nx] = weights.state
        roots[-1, :nx, :nx] = weights.terminal
        roots[1 : self._moves, nx:, nx:] = held_root
        roots[self._moves : -1, nx:, nx:] = weights.input
        return roots[:, roots.any(axis=(0, 2))]

    def _sensors(self, state_costs: Array, reference: Reference) -> tuple[Array, Array]:
        """C and y. The first sensors are the weighted outputs, whose C comes from the model."""
        outputs = len(self._output_root)
        blank_rows = outputs if state_costs.size else max(outputs, 1)  # a QP has at least one sensor
        blank = np.zeros((self._stages, blank_rows, self._nx + self._nu))
        C = np.concatenate([blank, state_costs], axis=1)
        y = C @ np.append(reference.x, reference.u)
        y[:, :outputs] = self._output_root @ np.nan_to_num(reference.y)
        y[0] = np.nan  # the first stage is given, and costs nothing
        return C, y

    def _rows(self, limits: Limits, K: Array, pull: Array, sensors: int) -> tuple[Array, Array, Array]:
        """E and its bounds: on x, then on u⁻, then on the move u - u⁻ = (K - I) u⁻ + w + pull."""
        nx, nu = self._nx, self._nu
        n = nx + nu
        E = np.eye(n + nu, n + nu + sensors)
        E[n:, nx:n] = K - np.eye(nu)
        lower, upper = np.hstack([limits.states, limits.inputs, limits.moves - pull])

        applies = np.zeros((self._stages, n + nu), bool)
        applies[1:, :nx] = True
        applies[1 : self._moves + 1, nx:n] = True
        applies[: self._moves, n:] = True
        used = np.isfinite(lower) | np.isfinite(upper)
        return (
            np.ascontiguousarray(E[None, used]),
            np.ascontiguousarray(np.where(applies, lower, -np.inf)[:, used]),
            np.ascontiguousarray(np.where(applies, upper, np.inf)[:, used]),
        )


@kernel
def _with_transitions(
    A: Array, G: Array, b: Array, F_x: Array, F_u: Array, F_0: Array
) -> tuple[Array, Array, Array]:
    """Copies whose first rows say x⁺ = F_x x + F_u u + F_0, with u as the input's rows give it."""
    A = A.copy()
    G = G.copy()
    b = b.copy()
    horizon, nx, nu = F_u.shape
    for k in range(horizon):
        for i in range(nx):
            b[k, i] = F_0[k, i]
            for j in range(nx):
                A[k, i, j] = F_x[k, i, j]
            for j in range(nu):
                G[k, i, j] = F_u[k, i, j]
                b[k, i] += F_u[k, i, j] * b[k, nx + j]
                for held in range(nx, nx + nu):
                    A[k, i, held] += F_u[k, i, j] * A[k, nx + j, held]
    return A, G, b


@kernel
def _with_outputs(C: Array, y: Array, root: Array, H_x: Array, H_u: Array, H_0: Array) -> tuple[Array, Array]:
    """Copies whose first sensors read root·(H_x x + H_u u⁻ + H_0), from the second stage on."""
    C = C.copy()
    y = y.copy()
    horizon, ny, nx = H_x.shape
    for k in range(horizon):
        for r in range(len(root)):
            for i in range(ny):
                y[k + 1, r] -= root[r, i] * H_0[k, i]
                for j in range(nx):
                    C[k + 1, r, j] += root[r, i] * H_x[k, i, j]
                for j in range(H_u.shape[2]):
                    C[k + 1, r, nx + j] += root[r, i] * H_u[k, i, j]
    return C, y
