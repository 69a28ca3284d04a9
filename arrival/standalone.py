"""Our updaters for another MHE code, from what its solver has: the window's states and data."""

from functools import partial
from typing import Any

import numpy as np

from arrival_mhe.arrival.multipliers import inferred
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.registry import make_updater
from arrival_mhe.arrival.window import Updater, Window, next_prior
from arrival_mhe.filters import checks
from arrival_mhe.filters.compiled import Array
from arrival_mhe.filters.kalman import filter_through
from arrival_mhe.filters.maps import AffineMap, System, net_maps
from arrival_mhe.filters.recursive import corrected


class ArrivalCost:
    """Keeps the prior of your own window. Call `update` after every solve, and use `prior` in the next.

    The arguments are those of `MHE`. Give the bounds that your solver has. A variable counts as on its
    bound when it is within `tolerance` standard deviations.
    """

    def __init__(
        self,
        model: System,
        horizon: int,
        x0: Any = None,
        P0: Any = 1.0,
        *,
        arrival: str | Updater = "moments",
        x_bounds: Any = None,
        w_bounds: Any = None,
        v_bounds: Any = None,
        tolerance: float = 1e-4,
    ) -> None:
        if not hasattr(model, "transition"):
            raise TypeError(f"model must be one of ours, such as LinearModel; got {type(model).__name__}")
        self.model, self.horizon, self.updater = (
            model,
            checks.whole(horizon, "horizon"),
            make_updater(arrival),
        )
        self.prior = Prior.from_root(*model.initial_belief(x0, P0))
        self._x_bounds, self._tolerance = (
            model.state_bounds(x_bounds),
            checks.positive(tolerance, "tolerance"),
        )
        sides = (
            self._x_bounds,
            checks.bounds(w_bounds, model.nw, "w_bounds"),
            checks.bounds(v_bounds, model.ny, "v_bounds"),
        )
        self._lower, self._upper = np.hstack(sides)
        self._bounded = np.isfinite(self._lower) | np.isfinite(self._upper)
        self._first, self._filtered = 0, np.zeros((0, model.nx))

    def posterior(self, y: Any, u: Any = None) -> Prior:
        """`prior` after the window's first measurement, for a code whose first node has none."""
        if u is None and self.model.feeds_through:
            raise ValueError("y depends on u in this model, so pass u too")
        sensor = self.model.sensor(
            self._first, checks.vector(0.0 if u is None else u, self.model.nu, "u", True)
        )
        belief = corrected((self.prior.mean, self.prior.root), sensor, checks.measurement(y, self.model.ny))
        return Prior.from_root(*belief)

    def update(self, X: Any, Y: Any, U: Any = None, *, W: Any = None, multipliers: Any = None) -> Prior:
        """Take the window just solved, and return the next one's prior. It moves once the window is full.

        X (T, nx) and Y (T, ny) are the states and measurements. U is (T, nu); its last row may be left out.
        W (T - 1, nw) is needed only if the states do not determine it. `multipliers` (T, nx + nw + ny) belong
        to the bounds on (x, w, v) under a cost with the factor ½, and are positive on an upper bound.
        """
        model = self.model
        x = checks.record(X, model.nx, "X")
        if U is not None and model.nu and 0 < len(U) == len(x) - 1 and not model.feeds_through:
            U = np.pad(checks.record(U, model.nu, "U"), ((0, 1), (0, 0)), mode="edge")
        y, u = checks.records(Y, U, model.ny, model.nu)
        if not len(self._filtered) < len(x) == len(y) <= self.horizon + 1:
            raise ValueError(
                f"X and Y must each have {len(self._filtered) + 1} to {self.horizon + 1} rows (horizon + 1); got "
                f"{len(x)} and {len(y)}. Call update once after every solve"
            )
        window = self._window(x, y, u, W)
        if len(x) <= self.horizon:
            self._filtered = window.filtered
            return self.prior
        if multipliers is None:
            window = inferred(self.prior, window, self._tolerance)
        else:
            forces = checks.record(multipliers, len(self._bounded), "multipliers")
            if len(forces) != len(x):
                raise ValueError(
                    f"multipliers must have a row for each of the {len(x)} rows of X; got {len(forces)}"
                )
            window = window._replace(multipliers=np.ascontiguousarray(forces[:, self._bounded]))
        self.prior = next_prior(self.updater, self.prior, window)
        self._first, self._filtered = self._first + 1, window.filtered[1:]
        return self.prior

    def _window(self, x: Array, y: Array, u: Array, W: Any) -> Window:
        model, T = self.model, len(x)
        transitions = [model.transition(self._first + k, u[k]) for k in range(max(T - 1, 1))]
        sensors = [model.sensor(self._first + k, u[k]) for k in range(T)]
        A, b, G, Q_root = map(
            np.array, zip(*(f.linearised(x[k]) for k, f in enumerate(transitions)), strict=True)
        )
        C, offset, _, R_root = map(
            np.array, zip(*(h.linearised(x[k]) for k, h in enumerate(sensors)), strict=True)
        )
        y, w = y - offset, np.zeros((T, model.nw))
        w[:-1] = self._noises(
            x, x[1:] - np.einsum("kij,kj->ki", A[: T - 1], x[:-1]) - b[: T - 1], G, Q_root, W
        )
        z = np.hstack([x, w, np.nan_to_num(y - np.einsum("kij,kj->ki", C, x))])
        # A code that starts with a full window reported no estimates before it. The Kalman filter's stand in.
        filtered = [
            np.clip(
                filter_through(self.prior.mean, self.prior.root, A, G, Q_root, b, C, R_root, y[: k + 1])[0][
                    : model.nx
                ],
                *self._x_bounds,
            )
            for k in range(len(self._filtered), T - 1)
        ]
        rows = (part[self._bounded][None] for part in (np.eye(z.shape[1]), self._lower, self._upper))
        linear = isinstance(transitions[0], AffineMap)
        return Window(
            A, G, Q_root, b, C, R_root, y, *rows, z, np.zeros((T, self._bounded.sum())),  # type: ignore[call-arg]
            np.vstack([self._filtered, *filtered, x[-1]]),
            None if linear else partial(net_maps, transitions[0], sensors[0], offset[0]),
        )  # fmt: skip

    def _noises(self, x: Array, jumps: Array, G: Array, Q_root: Array, W: Any) -> Array:
        """The w that explain the jumps G w. If none do, the caller's model is not ours."""
        G, Q_root, nx, nw = G[: len(jumps)], Q_root[: len(jumps)], self.model.nx, self.model.nw
        if W is not None:
            w = checks.record(W, nw, "W")[: len(jumps)]
        elif len(jumps) and self._bounded[nx : nx + nw].any() and np.linalg.matrix_rank(G[0]) < nw:
            raise ValueError(
                "the states do not determine the bounded noise, since G has dependent columns; pass W"
            )
        else:
            w = (Q_root.mT @ np.linalg.pinv(G @ Q_root.mT) @ jumps[..., None])[..., 0]
        size = np.abs(x).max(axis=0) + np.abs(G @ Q_root.mT).sum(axis=2) + 1e-3 * np.abs(x).max()
        if len(w) != len(jumps) or (np.abs(jumps - (G @ w[..., None])[..., 0]) > 1e-2 * size + 1e-6).any():
            raise ValueError(
                "X does not follow the model. Check that row k of U and W drives X[k] to X[k + 1], "
                "and that the model is the one your solver has"
            )
        return w
