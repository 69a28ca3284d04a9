"""A nonlinear model's window as a staged QP, at any trajectory."""

from operator import itemgetter

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.maps import AffineMap
from arrival_mhe.models.direct import NO_PREDICTION, window_stages
from arrival_mhe.models.flow import sensor_tangents
from arrival_mhe.models.functions import FunctionModel
from arrival_mhe.qp import StagedQP
from arrival_mhe.qp.problem import apply
from arrival_mhe.terms.constraints import Rows
from arrival_mhe.terms.stated import LinearRows
from arrival_mhe.window.curved.tangents import CurvedRows
from arrival_mhe.window.overrides import Overrides, after_jumps
from arrival_mhe.window.sqp.descent import Tangent
from arrival_mhe.window.state import WarmStart
from arrival_mhe.window.tape import Span, Tape

_INVARIANT_SOFTNESS = 1e-18  # without process noise, hard rows would repeat what the transition ensures
_PAUSE = 60  # linearisations after the direct way has failed, as it would at each one of a stiff plant


class Lineariser:
    """The model's outputs are y, then a DAE's z, then its index-2 constraints.

    Those after y that have a bound are called curved. Each gives the QP a row, its tangent.
    """

    def __init__(self, model: FunctionModel, rows: Rows) -> None:
        self._model = model
        self._overrides = Overrides(model, rows)
        self._stated = None if rows.curved is None else CurvedRows(rows.curved, len(rows.E), self._overrides)
        lower, upper = (np.pad(side, (0, model.invariants)) for side in rows.algebraic)
        self.curved = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        self.curved_bounds = lower[self.curved], upper[self.curved]
        self._Q_root = model.Q_root[None].copy()
        self._R_root = model.R_root[None].copy()
        self._rows = itemgetter("E", "lower", "upper", "softness")(rows.stage_arrays())
        self._direct = None if model.angles else model.direct
        self.pause = 0  # how many more skip the direct way. Either way gives the same bits
        self._interval = model.interval
        self._x_bounds = np.column_stack(rows.x_bounds)
        nx = model.nx
        self._no_transition = AffineMap(
            np.zeros((1, nx, nx)), np.zeros((1, nx)), model.G[None].copy(), self._Q_root
        )

    def at(self, span: Span, prior: Prior, z: Array) -> StagedQP | None:
        """The QP at the trajectory z, or None if the model fails there."""
        qp = self._directly(span, prior, z, NO_PREDICTION)
        if qp is None:
            return self._in_general(span, prior, z)
        return qp if self._stated is None else self._stated.added(qp, span, z)

    def moved_on(self, span: Span, prior: Prior, warm: WarmStart) -> Tangent | None:
        """The `Guesser`'s first tangent from one compiled call, if the last solution lacks only the newest stage."""
        last, shift, _ = warm
        stages = span.stop - span.start
        if last is None or len(last.z) - shift != stages - 1 or self._stated is not None:
            return None
        z = np.zeros((stages, last.z.shape[1]))
        z[:-1] = last.z[shift:]
        qp = self._directly(span, prior, z, self._x_bounds)
        return None if qp is None else Tangent(z, qp)

    def _directly(self, span: Span, prior: Prior, z: Array, bounds: Array) -> StagedQP | None:
        """A usual window, from one compiled call."""
        tape = span.tape
        if self._direct is None or len(z) == 1 or tape.has_overrides:
            return None
        if self.pause:
            self.pause -= 1
            return None
        samples = tape.y, tape.u, tape.drive, tape.dt
        A, G, b, C, y, is_even, is_finite = window_stages(
            self._direct.box, z, span.start, samples, self._interval, bounds
        )
        if not is_finite:
            self.pause = _PAUSE
            return None
        Q_root = self._Q_root if is_even else self._noise_roots(tape.dt[span.start : span.last])
        return StagedQP(prior.mean, prior.root, A, G, Q_root, b, C, self._R_root, y, *self._rows)

    def _in_general(self, span: Span, prior: Prior, z: Array) -> StagedQP | None:
        model, tape, rows = self._model, span.tape, span.rows
        X = np.ascontiguousarray(z[:, : model.nx])
        values, slopes = model.outputs(X, tape.u[rows], tape.algebraic[rows], model.nx)
        Y = tape.y[rows]
        if model.angles:  # on the turn of h + v, which moves smoothly even where h jumps
            Y = model.angles.nearest(Y, values[:, : model.ny] + z[:, -model.ny :])
        C, y, is_finite = sensor_tangents(values, slopes, X, Y)
        if not is_finite:
            return None
        step = self._transitions(span, z, values[:-1, model.ny : model.ny + model.nz])
        if step is None:
            return None
        A, b, G, Q_root = step
        qp = StagedQP(prior.mean, prior.root, A, G, Q_root, b, C, self._R_root, y, *self._rows)
        if tape.has_overrides:
            qp = self._overrides.laid_over(qp, span)
        constrained = qp if self._stated is None else self._stated.added(qp, span, z)
        if constrained is None or not len(self.curved):
            return constrained
        return self._with_curved_rows(constrained, X, values, slopes)

    def algebraic_at(self, span: Span, z: Array) -> Array:
        model, tape = self._model, span.tape
        values, _ = model.outputs(z[:, : model.nx], tape.u[span.rows], tape.algebraic[span.rows], 0)
        return values[:, model.ny : model.ny + model.nz]

    def curved_at(self, tape: Tape, row: int, x: Array) -> LinearRows:
        """The curved outputs' tangents at a row's state x."""
        model = self._model
        outputs = model.outputs(x[None], tape.u[row][None], tape.algebraic[row][None], model.nx)
        values, slopes = (part[0, model.ny + self.curved] for part in outputs)
        lower, upper = (side - values + slopes @ x for side in self.curved_bounds)
        return LinearRows(slopes, lower, upper)

    def _transitions(self, span: Span, z: Array, Z: Array) -> AffineMap | None:
        """Stacked along a first axis of stages."""
        if len(z) == 1:
            return self._no_transition
        model, nx = self._model, self._model.nx
        X, W = z[:-1, :nx], z[:-1, nx : nx + model.nw]
        if span.tape.has_overrides:
            X = after_jumps(span, X)
        U = span.tape.drive[span.start : span.last]
        lengths = span.tape.dt[span.start : span.last]
        flow = model.flow(X, W, U, Z, lengths, nx + model.inner_noises)
        if not flow.finite:
            return None
        is_even = set(lengths.tolist()) == {self._interval}
        return AffineMap(flow.A, flow.b, flow.G, self._Q_root if is_even else self._noise_roots(lengths))

    def _noise_roots(self, lengths: Array) -> Array:
        return np.array([self._model.noise_root(dt) for dt in [*lengths, self._interval]])

    def _with_curved_rows(self, qp: StagedQP, X: Array, values: Array, slopes: Array) -> StagedQP:
        model = self._model
        chosen = model.ny + self.curved
        offset = values[:, chosen] - apply(slopes[:, chosen], X)
        E = np.pad(slopes[:, chosen], ((0, 0), (0, 0), (0, model.nw + model.ny)))
        lower, upper = self.curved_bounds
        softness = np.where(self.curved >= model.nz, _INVARIANT_SOFTNESS, 0.0)
        return qp.with_rows(E, lower - offset, upper - offset, softness)
