"""A nonlinear model's window as a staged QP, at any trajectory."""

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import dot
from arrival_mhe.filters.maps import AffineMap
from arrival_mhe.models.functions import FunctionModel
from arrival_mhe.qp import StagedQP
from arrival_mhe.qp.problem import apply
from arrival_mhe.terms.constraints import Rows
from arrival_mhe.terms.stated import LinearRows
from arrival_mhe.window.curved import CurvedRows
from arrival_mhe.window.overrides import Overrides, after_jumps
from arrival_mhe.window.tape import Span, Tape

_INVARIANT_SOFTNESS = 1e-18  # without process noise, hard rows would repeat what the transition ensures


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
        self._shared = rows.stage_arrays() | {"R_root": model.R_root[None].copy()}
        nx = model.nx
        self._no_transition = AffineMap(
            np.zeros((1, nx, nx)), np.zeros((1, nx)), model.G[None].copy(), self._Q_root
        )

    def at(self, span: Span, prior: Prior, z: Array) -> StagedQP | None:
        """The QP at the trajectory z, or None if the model fails there."""
        model, tape, rows = self._model, span.tape, span.rows
        X = np.ascontiguousarray(z[:, : model.nx])
        values, slopes = model.outputs(X, tape.u[rows], tape.algebraic[rows], model.nx)
        Y = tape.y[rows]
        if model.angles:  # on the turn of h + v, which moves smoothly even where h jumps
            Y = model.angles.nearest(Y, values[:, : model.ny] + z[:, -model.ny :])
        C, y, is_finite = _sensors(values, slopes, X, Y)
        if not is_finite:
            return None
        step = self._transitions(span, z, values[:-1, model.ny : model.ny + model.nz])
        if step is None:
            return None
        qp = StagedQP(
            prior.mean, prior.root, step.matrix, step.gain, step.root, step.offset, C, y=y, **self._shared
        )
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
        Q_root = self._Q_root
        if set(lengths.tolist()) != {model.interval}:
            Q_root = np.array([model.noise_root(dt) for dt in [*lengths, model.interval]])
        return AffineMap(flow.A, flow.b, flow.G, Q_root)

    def _with_curved_rows(self, qp: StagedQP, X: Array, values: Array, slopes: Array) -> StagedQP:
        model = self._model
        chosen = model.ny + self.curved
        offset = values[:, chosen] - apply(slopes[:, chosen], X)
        E = np.pad(slopes[:, chosen], ((0, 0), (0, 0), (0, model.nw + model.ny)))
        lower, upper = self.curved_bounds
        softness = np.where(self.curved >= model.nz, _INVARIANT_SOFTNESS, 0.0)
        return qp.with_rows(E, lower - offset, upper - offset, softness)


@kernel
def _sensors(values: Array, slopes: Array, X: Array, Y: Array) -> tuple[Array, Array, bool]:
    """C, the measurements less the tangents' offsets, and whether all outputs are finite."""
    ny = Y.shape[1]
    y = Y.copy()
    total = 0.0  # NaN or infinite if any offset is
    for k in range(len(X)):
        for i in range(values.shape[1]):
            offset = values[k, i] - dot(slopes[k, i], X[k])
            total += offset
            if i < ny:
                y[k, i] -= offset
    return slopes[:, :ny].copy(), y, np.isfinite(total)
