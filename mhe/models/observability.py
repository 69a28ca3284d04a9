"""Which directions of the state the measurements cannot see."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.records import ordered_rows
from arrival_mhe.filters.maps import AffineMap, System

_TOLERANCE = 1e-9
_FAILS = "the model is not finite along the trajectory to be tested; give a state x and an input where it is"


@dataclass(frozen=True, repr=False)
class Observability:
    rank: int
    directions: Array  # rows that span what cannot be seen
    detectable: bool  # whether all of that dies away by itself
    state_names: tuple[str, ...]

    @property
    def observable(self) -> bool:
        return not len(self.directions)

    @property
    def unobservable(self) -> list[str]:
        """The directions by name, such as "x1 - 0.5 x2"."""
        return [
            " ".join(
                f"{'-' if weight < 0 else '+'} {abs(weight):.3g} {name}".replace(" 1 ", " ", 1)
                for weight, name in zip(direction, self.state_names, strict=True)
                if weight
            ).removeprefix("+ ")
            for direction in self.directions
        ]

    def __repr__(self) -> str:
        summary = f"rank {self.rank} of {len(self.state_names)}"
        if self.observable:
            return f"{summary}: observable"
        verdict = "detectable" if self.detectable else "not detectable"
        return (
            f"{summary}, {verdict}; the measurements cannot see a change along {'; '.join(self.unobservable)}"
        )


def observability(model: System, x: Any = None, U: Any = None) -> Observability:
    """Test the model, linearised along the trajectory from the state x under the input U.

    U is one row that is held, or a row for each sample. Algebraic states are eliminated, which needs index 1.
    """
    if getattr(model, "index", 1) > 1:
        raise ValueError("the observability test takes DAEs of index 1; differentiate the constraint once")
    x = model.initial_belief(x, 1.0)[0]
    U = ordered_rows(U, model.input_names, "U")
    U = checks.finite(getattr(model, "u_op", np.zeros(model.nu)) if U is None else U, "U")
    if U.ndim < 2 and U.size == model.nu:
        step = model.transition(0, U.ravel())
        moves = not isinstance(step, AffineMap) and not np.allclose(step(x), x, rtol=1e-6, atol=1e-12)
        if samples := model.varying_samples or moves * max(2 * model.nx, 20):
            U = np.tile(U.ravel(), (samples, 1))
    if U.ndim < 2 and U.size == model.nu:
        hidden, detectable = _at_a_point(model, x, U.ravel())
    else:
        hidden, detectable = _along_a_trajectory(model, x, checks.record(U, model.nu, "U"))
    return Observability(model.nx - len(hidden), hidden, detectable, model.state_names)


def _at_a_point(model: System, x: Array, u: Array) -> tuple[Array, bool]:
    """An orthogonal staircase: the powers of A would lose a long chain of states to rounding."""
    A, C = model.transition(0, u).linearised(x).matrix, model.sensor(0, u).linearised(x).matrix
    if not np.isfinite(A.sum() + C.sum()):
        raise ValueError(_FAILS)
    rate = A - np.eye(len(A))
    rate[np.abs(rate) < 1e-14 * np.abs(A)] = 0.0
    # Each state's unit is set by how strongly it first reaches the sensors.
    reach, units = _unit_rows(np.abs(C)).max(axis=0), np.zeros(len(A))
    speed = np.abs(np.linalg.eigvals(np.abs(rate))).max() or 1.0
    for _ in range(len(A)):
        units = np.where(units > 0.0, units, reach)
        reach = units @ np.abs(rate) / speed
    units[units == 0.0] = 1.0
    rate = units[:, None] * rate / units
    hidden, new = np.eye(len(A)), _unit_rows(C / units)
    while len(new) and len(hidden):
        _, sizes, axes = np.linalg.svd(new @ hidden.T)
        seen, hidden = np.split(axes @ hidden, [np.count_nonzero(sizes > _TOLERANCE)])
        new = seen @ rate / (np.linalg.norm(rate, 2) or 1.0)
    poles = 1.0 + np.linalg.eigvals(hidden @ rate @ hidden.T)
    return _readable(hidden, units), bool((np.abs(poles) < 1.0 - _TOLERANCE).all())


def _along_a_trajectory(model: System, x: Array, U: Array) -> tuple[Array, bool]:
    if not len(U):
        raise ValueError("U has no rows; give one for each sample")
    flow, rows = np.eye(model.nx), []
    for k, u in enumerate(U):
        rows.append(_unit_rows(model.sensor(k, u).linearised(x).matrix @ flow))
        if k < len(U) - 1:
            A, b, _, _ = model.transition(k, u).linearised(x)
            x, flow = A @ x + b, A @ flow
    if not np.isfinite(rows).all():
        raise ValueError(_FAILS)
    units = np.abs(np.vstack(rows)).max(axis=0)
    units[units < 1e-14] = 1.0
    _, sizes, axes = np.linalg.svd(np.linalg.qr(np.vstack(rows) / units, mode="r"))
    hidden = _readable(axes[np.count_nonzero(sizes > _TOLERANCE * sizes[0]) :], units)
    basis = np.linalg.qr(hidden.T)[0]
    return hidden, not len(hidden) or bool(np.linalg.norm(flow @ basis, 2) < 1.0 - _TOLERANCE)


def _unit_rows(rows: Array) -> Array:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)  # type: ignore[no-any-return]


def _readable(basis: Array, units: Array) -> Array:
    """The same span in reduced echelon form and the states' own units."""
    if not len(basis):
        return basis
    from scipy.linalg import qr

    pivots = np.sort(qr(basis.round(9), pivoting=True)[2][: len(basis)])
    reduced = np.linalg.solve(basis[:, pivots], basis)
    return np.where(np.abs(reduced) > 1e-7, reduced / units * units[pivots, None], 0.0)
