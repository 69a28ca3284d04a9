"""How a model's samples become the stages of the QP."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from arrival_mhe.arrival import Prior, Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.maps import NoisyMap
from arrival_mhe.models.base import Model
from arrival_mhe.qp import Solution, StagedQP
from arrival_mhe.terms.constraints import Rows
from arrival_mhe.terms.losses import Loss
from arrival_mhe.window.solving import WindowSolver
from arrival_mhe.window.tape import State, Tape

if TYPE_CHECKING:
    from arrival_mhe.models.linear import LinearModel

build: Any = tuple.__new__  # builds a named tuple without a call in Python, on the per-sample path


class Staging(ABC):
    """The part of the window loop that depends on the kind of model."""

    tries_inputs = False  # whether an input can make the model fail
    loss: Loss | None = None

    def __init__(self, model: Model, rows: Rows) -> None:
        self.model, self.rows = model, rows
        self.usual_input = np.zeros(model.nu)
        self.shapes: dict[str, tuple[int, ...]] = {
            "y": (model.ny,),
            "filtered": (model.nx,),
            "dt": (),
            "t": (),
        }
        self.shapes |= {"u": (model.nu,), "drive": (model.nu,)}

    def new_tape(self) -> Tape:
        return Tape({name: np.zeros((0, *shape)) for name, shape in self.shapes.items()})

    def record(self, tape: Tape, row: int, k: int, y: Array, u: Array) -> None:
        """Write sample k."""
        tape.y[row], tape.u[row] = y, u

    def link(self, tape: Tape, row: int, k: int, u: Array, dt: float) -> None:
        """Write the transition out of sample k, which is known only when the next sample comes."""
        tape.drive[row], tape.dt[row] = u, dt

    @abstractmethod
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
        """Solve the window of these rows."""

    def window(self, state: State) -> Window:
        tape, start, stop, _, _, qp, solution, _, _, sites = state
        solved = (solution.z, solution.multipliers, tape.filtered[start:stop], None, sites)
        return build(Window, qp[2:12] + solved)  # type: ignore[no-any-return]

    def departure(self, state: State) -> Window:
        """The window for the updater. One of a single stage gains the transition out of it."""
        window = self.window(state)
        if state.stop - state.start > 1:
            return window
        A, b, G, Q_root = self.transition(state, state.start).linearised(window.x[0])
        return window._replace(A=A[None], b=b[None], G=G[None], Q_root=Q_root[None])

    def transition(self, state: State, row: int) -> NoisyMap:
        k = state.samples - state.stop + row
        return self.model.transition(k, state.tape.drive[row], float(state.tape.dt[row]) or None)

    def sensor(self, state: State, row: int, u: Array | None = None) -> NoisyMap:
        return self.model.sensor(state.samples - state.stop + row, state.tape.u[row] if u is None else u)

    def try_input(self, state: State, u: Array) -> None:
        """Raise if the model cannot go on from the estimate with this input."""
        raise NotImplementedError

    def use_loss(self, loss: Loss | None) -> None:
        root = self.model.R_root
        if loss is not None and np.count_nonzero(root) > root.size // self.model.ny:
            raise ValueError(
                "a robust loss weighs each channel alone, so R must be diagonal; decorrelate the sensors"
            )
        self.loss = loss

    def sensor_roots(self, state: State) -> Array:
        """The model's R_root over the window, without robust weights."""
        root = self.model.R_root
        return root[None].copy() if root.ndim == 2 else state.tape.R_root[state.start : state.stop]

    def errors(self, state: State) -> Array:
        """|v|/σ over the window, NaN where nothing was measured."""
        errors = np.abs(state.solution.z[:, -self.model.ny :]) / np.linalg.norm(
            self.sensor_roots(state), axis=1
        )
        return np.where(np.isnan(state.tape.y[state.start : state.stop]), np.nan, errors)

    def weights(self, state: State) -> Array:
        errors = self.errors(state)
        return 0.0 * errors + 1.0 if self.loss is None else self.loss.weight(errors)

    def algebraic(self, state: State) -> Array:
        """The algebraic states over the window."""
        return np.zeros((state.stop - state.start, 0))


class LinearStaging(Staging):
    """Matrices that never change are shared by all stages. The others are written to the tape once."""

    def __init__(self, model: "LinearModel", rows: Rows) -> None:
        super().__init__(model, rows)
        A, b, G, Q_root = model.transition(0, model.u_op)
        C, offset, _, R_root = model.sensor(0, model.u_op)
        stages = {"A": A, "G": G, "Q_root": Q_root, "b": b, "C": C, "R_root": R_root}
        varies = {name: getattr(model, name).ndim == 3 for name in stages if name != "b"}
        varies["A"] |= model.continuous
        varies["Q_root"] |= model.continuous
        varies["b"] = varies["A"] or model.nu > 0
        self._varying = [(StagedQP._fields.index(name), name) for name in stages if varies[name]]
        self._linked = [(i, name) for i, name in enumerate(("A", "b", "G", "Q_root")) if varies[name]]
        self._sensed = [(i, name) for i, name in ((0, "C"), (3, "R_root")) if varies[name]]
        self._offset = model.feeds_through or bool(offset.any()) or (model.y_op is not None and varies["C"])
        self.shapes |= {name: stages[name].shape for _, name in self._varying}
        if self._offset:
            self.shapes["net"] = (model.ny,)
        constraints = [rows.E[None], rows.lower[None], rows.upper[None], np.zeros(len(rows.E))]
        self._template = [None, None, *(stage[None].copy() for stage in stages.values()), None, *constraints]

    def record(self, tape: Tape, row: int, k: int, y: Array, u: Array) -> None:
        tape.y[row] = y
        if self._offset or self._sensed:
            tape.u[row] = u
            sensor: Any = self.model.sensor(k, u)
            for i, name in self._sensed:
                getattr(tape, name)[row] = sensor[i]
            if self._offset:
                tape.net[row] = y - sensor.offset

    def link(self, tape: Tape, row: int, k: int, u: Array, dt: float) -> None:
        if self._linked:
            tape.drive[row], tape.dt[row] = u, dt
            transition: Any = self.model.transition(k, u, dt or None)
            for i, name in self._linked:
                getattr(tape, name)[row] = transition[i]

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
        fields = self._template.copy()
        fields[0], fields[1] = prior.mean, prior.root
        fields[8] = (tape.net if self._offset else tape.y)[start:stop]
        for i, name in self._varying:
            fields[i] = getattr(tape, name)[start:stop]
        return solver.solve(build(StagedQP, fields), guess, shift)
