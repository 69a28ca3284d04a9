"""A nonlinear model's window, as a staged QP at any trajectory."""

import math
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from arrival_mhe.arrival import Prior, Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import dot
from arrival_mhe.filters.maps import NoisyMap, net_maps
from arrival_mhe.filters.recursive import KalmanFilter
from arrival_mhe.qp import Solution, SolverError, StagedQP
from arrival_mhe.terms.constraints import Rows
from arrival_mhe.window.descent import ModelError, objective
from arrival_mhe.window.mean import posterior_mean
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.staging import Staging, build
from arrival_mhe.window.tape import State, Tape

if TYPE_CHECKING:
    from arrival_mhe.models.functions import FunctionModel

_START_UP = 12  # samples in which a second start is tried
_INVARIANT_SOFTNESS = 1e-18  # without process noise, hard rows would repeat what the transition ensures


class NonlinearStaging(Staging):
    model: "FunctionModel"
    tries_inputs = True
    _last_prediction: tuple[object, Array] = None, np.zeros(0)

    def __init__(self, model: "FunctionModel", rows: Rows) -> None:
        super().__init__(model, rows)
        self._R_root = model.R_root[None].copy()
        self.shapes["algebraic"] = (model.nz,)
        # Bounds on z and index-2 constraints are rows on the model's further outputs.
        lower, upper = (np.pad(side, (0, model.invariants)) for side in rows.algebraic)
        self.curved = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        self.curved_bounds = lower[self.curved], upper[self.curved]
        self._fixed_rows = rows.E[None], rows.lower[None], rows.upper[None], np.zeros(len(rows.E))

    def record(self, tape: Tape, row: int, k: int, y: Array, u: Array) -> None:
        super().record(tape, row, k, y, u)
        if self.model.nz:
            tape.algebraic[row] = tape.algebraic[row - 1] if row else self.model.z0

    def fit(
        self,
        solver: WindowSolver,
        prior: Prior,
        tape: Tape,
        start: int,
        stop: int,
        guess: Solution | None,
        shift: int,
    ) -> tuple[StagedQP, Solution]:
        rows = slice(start, stop)
        qp, solution = self.optimise(
            solver, prior, tape, rows, *self.first_point(prior, tape, rows, guess, shift), guess, shift
        )
        if start == 0 and 1 < stop <= _START_UP and solver.is_thorough and solution.multipliers.any():
            # A bad first guess tends to end on a bound, in a local minimum: a reaction without reactant has
            # no slope. So start again from the posterior mean, which is clear of the bounds.
            with suppress(SolverError):
                inside = posterior_mean(qp, solution)[0]
                if (there := self.linearise(prior, tape, rows, inside)) is not None:
                    other = self.optimise(solver, prior, tape, rows, inside, there, None, 0)
                    if other[1].status == "optimal" and objective(*other) < objective(qp, solution) - 1e-6:
                        qp, solution = other
        self.remember_algebraic(solution.z, tape, stop)
        if stop - start > 1:
            self.model.review(solution.z[:-1, : self.model.nx], tape.drive[start : stop - 1])
        elif start:
            self.model.review(solution.z[:, : self.model.nx], tape.drive[start - 1 : start])
        return qp, solution

    def optimise(
        self, solver: WindowSolver, prior: Prior, tape: Tape, rows: slice, z: Array, qp: StagedQP,
        guess: Solution | None, shift: int,
    ) -> tuple[StagedQP, Solution]:  # fmt: skip
        """From the trajectory z, at which the model is `qp`."""
        return solver.solve_nonlinear(partial(self.linearise, prior, tape, rows), z, qp, guess, shift)

    def remember_algebraic(self, z: Array, tape: Tape, stop: int) -> None:
        """As Newton's guess for the newest sample from now on."""
        if (
            self.model.nz
            and np.isfinite(found := self.algebraic_at(z[-1:], tape, slice(stop - 1, stop))).all()
        ):
            tape.algebraic[stop - 1] = found

    def linearise(self, prior: Prior, tape: Tape, rows: slice, z: Array) -> StagedQP | None:
        """The QP at the trajectory z, or None if the model fails there."""
        model, nx = self.model, self.model.nx
        X, Z, intervals = z[:, :nx], tape.algebraic[rows], tape.dt[rows][:-1]
        values, slopes = model.outputs(X, tape.u[rows], Z, nx)
        C, y, finite = _sensors(values, slopes, np.ascontiguousarray(X), tape.y[rows])
        if not finite:
            return None
        Q_root, Z = model.noise_root(None)[None], values[:-1, model.ny : model.ny + model.nz]
        if len(z) == 1:
            A, G, b = np.zeros((1, nx, nx)), model.G[None].copy(), np.zeros((1, nx))
        else:
            W, columns, uneven = z[:-1, nx : nx + model.nw], nx + model.inner_noises, any(intervals.tolist())
            _, A, G, _, b, finite = model.flow(
                X[:-1], W, tape.drive[rows][:-1], Z, self.lengths(intervals), columns
            )
            if not finite:
                return None
            if uneven:
                Q_root = np.array([model.noise_root(dt) for dt in [*intervals, None]])
        qp: StagedQP = build(
            StagedQP, (prior.mean, prior.root, A, G, Q_root, b, C, self._R_root, y, *self._fixed_rows)
        )
        return self._with_curved_rows(qp, X, values, slopes) if len(self.curved) else qp

    def lengths(self, intervals: Array) -> Array:
        return np.array([interval or self.model.dt or 1.0 for interval in intervals.tolist()])

    def _with_curved_rows(self, qp: StagedQP, X: Array, values: Array, slopes: Array) -> StagedQP:
        model, chosen = self.model, self.model.ny + self.curved
        offset = values[:, chosen] - np.einsum("kij,kj->ki", slopes[:, chosen], X)
        E = np.pad(slopes[:, chosen], ((0, 0), (0, 0), (0, model.nw + model.ny)))
        lower, upper = (side - offset for side in self.curved_bounds)
        return qp.with_rows(E, lower, upper, np.where(self.curved >= model.nz, _INVARIANT_SOFTNESS, 0.0))

    def first_point(
        self, prior: Prior, tape: Tape, rows: slice, guess: Solution | None, shift: int
    ) -> tuple[Array, StagedQP]:
        """The last solution carried on by the model, and the QP there."""
        model, nx, T = self.model, self.model.nx, rows.stop - rows.start
        z, kept = (
            np.zeros((T, nx + model.nw + model.ny)),
            0 if guess is None else min(len(guess.z) - shift, T),
        )
        if guess is not None and kept:
            z[:kept] = guess.z[shift : shift + kept]
        else:
            z[0, :nx], kept = prior.mean.clip(*self.rows.x_bounds), 1
        still = z.copy()
        still[kept:, :nx] = z[kept - 1, :nx]
        for k in range(kept, T):
            row = rows.start + k - 1
            following = self._predicted(z[k - 1, :nx], tape.drive[row], tape.dt[row], tape.algebraic[row])
            z[k, :nx] = np.minimum(np.maximum(following, self.rows.x_bounds[0]), self.rows.x_bounds[1])
        starts = [z, still]
        if T - kept > 1 and self._misfit(tape, rows, still) < self._misfit(tape, rows, z):
            starts = [self._filtered(prior, tape, rows, still), still]  # an unstable model has run away
        for point in starts:
            if (qp := self.linearise(prior, tape, rows, point)) is not None:
                return point, qp
        # A derivative can be infinite on a bound, like that of √x.
        lower, upper = self.rows.x_bounds
        margin = 1e-3 * np.minimum(np.minimum(np.linalg.norm(prior.root, axis=0), 1.0), upper - lower)
        still[:, :nx] = still[:, :nx].clip(lower + margin, upper - margin)
        if (qp := self.linearise(prior, tape, rows, still)) is None:
            raise self._failure(still[-1, :nx], tape.u[rows.stop - 1])
        return still, qp

    def _predicted(self, x: Array, u: Array, dt: float, z: Array) -> Array:
        """The last result is kept, since trying an input and guessing the next state ask for the same."""
        if (key := (x.tobytes(), u.tobytes(), dt, z.tobytes())) != self._last_prediction[0]:
            self._last_prediction = key, self.model.transition(0, u, dt, z)(x)
        return self._last_prediction[1]

    def _filtered(self, prior: Prior, tape: Tape, rows: slice, still: Array) -> Array:
        """The extended Kalman filter's states, as far as it gets."""
        z, kalman = still.copy(), KalmanFilter(self.model, prior.mean, prior.cov)
        with suppress(ValueError):
            for k, row in enumerate(range(rows.start, rows.stop)):
                z[k, : self.model.nx] = kalman.step(tape.y[row], tape.u[row], tape.dt[row - 1] or None).clip(
                    *self.rows.x_bounds
                )
        return z

    def _misfit(self, tape: Tape, rows: slice, z: Array) -> float:
        values = self.model.outputs(z[:, : self.model.nx], tape.u[rows], tape.algebraic[rows], 0)[0]
        errors = np.abs(values[:, : self.model.ny] - tape.y[rows]) / np.linalg.norm(self.model.R_root, axis=0)
        return float(np.nansum(errors)) if np.isfinite(values).all() else np.inf

    def try_input(self, state: State, u: Array) -> None:
        x = state.reported[-1, : self.model.nx]
        if not math.isfinite(sum(self._predicted(x, u, 0.0, state.tape.algebraic[state.stop - 1]).tolist())):
            raise self._failure(x, u)

    def _failure(self, x: Array, u: Array) -> ModelError:
        guess = ", give a better z0" if self.model.nz else ""
        return ModelError(
            f"the model gives NaN or infinity, or Newton's method fails, at or before x = {x!s:.200}"
            f"{f' with u = {u}' * bool(len(u))}. Check x0 and the input{guess}, "
            "or bound the states to where the model is defined"
            + ". A switch that chatters without end must be smoothed"
            * self.model.continuous
        )

    def window(self, state: State) -> Window:
        window = super().window(state)._replace(nonlinear=partial(self._departing, state))
        if not self.model.invariants:
            return window
        # A prior flattened onto one tangent of an index-2 constraint would contradict the next.
        names = ["E", "lower", "upper", "multipliers"] + ["sites"] * (window.sites is not None)
        return window._replace(
            **{name: getattr(window, name)[:, : -self.model.invariants].copy() for name in names}
        )

    def _departing(self, state: State) -> tuple[NoisyMap, NoisyMap]:
        offset = state.tape.y[state.start] - state.qp.y[0]
        offset[np.isnan(offset)] = 0.0
        return net_maps(self.transition(state, state.start), self.sensor(state, state.start), offset)

    def transition(self, state: State, row: int) -> NoisyMap:
        return self.model.transition(0, state.tape.drive[row], state.tape.dt[row], state.tape.algebraic[row])

    def sensor(self, state: State, row: int, u: Array | None = None) -> NoisyMap:
        return self.model.sensor(0, state.tape.u[row] if u is None else u, state.tape.algebraic[row])

    def algebraic(self, state: State) -> Array:
        return self.algebraic_at(
            state.reported, state.tape, slice(state.stop - len(state.reported), state.stop)
        )

    def algebraic_at(self, z: Array, tape: Tape, rows: slice) -> Array:
        model = self.model
        values = model.outputs(z[:, : model.nx], tape.u[rows], tape.algebraic[rows], 0)[0]
        return values[:, model.ny : model.ny + model.nz]


@kernel
def _sensors(values: Array, slopes: Array, X: Array, Y: Array) -> tuple[Array, Array, bool]:
    """C, the measurements less the tangents' offsets, and whether all outputs are finite."""
    C, y, total = slopes[:, : Y.shape[1]].copy(), Y.copy(), 0.0
    for k in range(len(X)):
        for i in range(values.shape[1]):
            offset = values[k, i] - dot(slopes[k, i], X[k])
            total += offset
            if i < Y.shape[1]:
                y[k, i] -= offset
    return C, y, np.isfinite(total)
