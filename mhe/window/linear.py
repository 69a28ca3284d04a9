"""A linear model's window as a staged QP."""

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.stages import Stages
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.qp import StagedQP
from arrival_mhe.terms.constraints import Rows
from arrival_mhe.terms.losses import Loss
from arrival_mhe.window import turns
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.staging import Staging
from arrival_mhe.window.state import Solved, WarmStart
from arrival_mhe.window.tape import Span, Tape
from arrival_mhe.window.usual import affine, usual_of

# For each of the QP's per-stage arrays, the field of the `AffineMap` that it comes from.
_FROM_TRANSITION = {"A": "matrix", "G": "gain", "Q_root": "root", "b": "offset"}
_FROM_SENSOR = {"C": "matrix", "R_root": "root"}


class LinearStaging(Staging):
    """Matrices that never change are shared by all stages. The others are written to the tape once."""

    model: LinearModel
    is_linear = True

    def __init__(self, model: LinearModel, rows: Rows, loss: Loss | None) -> None:
        super().__init__(model, rows, loss)
        transition = model.transition(0, model.u_op)
        sensor = model.sensor(0, model.u_op)
        first = {name: getattr(transition, field) for name, field in _FROM_TRANSITION.items()}
        first |= {name: getattr(sensor, field) for name, field in _FROM_SENSOR.items()}
        varying = _varying_arrays(model)
        self._taped = {name: first[name].shape for name in first if name in varying}
        self._from_transition = {name: field for name, field in _FROM_TRANSITION.items() if name in varying}
        self._from_sensor = {name: field for name, field in _FROM_SENSOR.items() if name in varying}
        offset_varies = model.feeds_through or (model.y_op is not None and "C" in varying)
        self.has_offset = offset_varies or bool(sensor.offset.any())
        self.usual = usual_of(model)
        self._has_angles = bool(model.angles)
        self._shared = {name: first[name][None].copy() for name in first if name not in varying}
        self._shared |= rows.stage_arrays()

    def columns(self) -> dict[str, tuple[int, ...]]:
        net = {"net": (self.model.ny,)} if self.has_offset else {}
        return super().columns() | self._taped | net

    def record(self, tape: Tape, row: int, k: int, y: Array, u: Array) -> None:
        tape.y[row] = y
        if not (self.has_offset or self._from_sensor):
            return
        tape.u[row] = u
        if self.usual is not None:
            affine(self.usual.D, tape.u[row], self.usual.bias, tape.net[row])
            np.subtract(y, tape.net[row], out=tape.net[row])
            return
        sensor = self.model.sensor(k, u)
        for name, field in self._from_sensor.items():
            tape.columns[name][row] = getattr(sensor, field)
        if self.has_offset:
            tape.net[row] = y - sensor.offset

    def link(self, tape: Tape, row: int, k: int, u: Array, dt: float) -> None:
        if not self._from_transition:
            return
        super().link(tape, row, k, u, dt)
        if self.usual is not None and (dt == self.model.interval or not self.model.continuous):
            affine(self.usual.B, tape.drive[row], self.usual.drift, tape.b[row])
            if self.model.continuous:
                tape.A[row] = self.usual.A
                tape.Q_root[row] = self.usual.Q_root
            return
        transition = self.model.transition(k, u, dt)
        for name, field in self._from_transition.items():
            tape.columns[name][row] = getattr(transition, field)

    def solve(self, solver: WindowSolver, span: Span, prior: Prior, warm: WarmStart) -> Solved:
        qp = self.as_read(span, prior)
        if self._has_angles:
            return turns.solve_linear(self.model.angles, solver, qp, warm)
        return solver.solve(qp, warm)

    def tangent(self, span: Span, prior: Prior, warm: WarmStart) -> StagedQP:
        qp = self.as_read(span, prior)
        return turns.on_guessed_turns(self.model.angles, qp, warm, is_robust=True) if self._has_angles else qp

    def whole_columns(self, tape: Tape) -> list[Array]:
        """The fields of `Stages`, each as a whole column of the tape or as one entry for all stages."""
        columns = self._shared | {name: tape.columns[name] for name in self._taped}
        return [*(columns[name] for name in Stages._fields[:-1]), tape.net if self.has_offset else tape.y]

    def as_read(self, span: Span, prior: Prior) -> StagedQP:
        tape, rows = span.tape, span.rows
        stages = self._shared.copy()
        for name in self._taped:
            stages[name] = tape.columns[name][rows]
        y = tape.net[rows] if self.has_offset else tape.y[rows]
        qp = StagedQP(prior.mean, prior.root, y=y, **stages)
        return self.overrides.laid_over(qp, span) if tape.has_overrides else qp


def _varying_arrays(model: LinearModel) -> set[str]:
    """The QP's arrays that may differ from sample to sample."""
    varying = {name for name in ("A", "G", "Q_root", "C", "R_root") if np.ndim(getattr(model, name)) == 3}
    if model.continuous:  # the intervals may differ
        varying |= {"A", "Q_root"}
    if "A" in varying or model.nu:
        varying.add("b")
    return varying
