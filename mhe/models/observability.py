"""Which directions of the state the measurements cannot see."""

from dataclasses import dataclass

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.records import ordered_rows
from arrival_mhe.filters.maps import AffineMap, System

_TOLERANCE = 1e-9  # a direction that is seen, or decays, by less than this share does not
_ROUNDING = 1e-14  # a smaller share of a number is taken for its rounding error
_AT_REST = 1e-6  # a state is steady if a step changes it by less than this share,
_AT_REST_NEAR_ZERO = 1e-12  # or by less than this much
_LEAST_SAMPLES = 20  # of the trajectory from a state that moves
_PIVOT_DECIMALS = 9  # so that rounding does not choose between equal pivots
_LEAST_WEIGHT = 1e-7  # of a state that is named in a direction
_TINY = 1e-300  # keeps a row of zeros from being divided by zero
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
        return [_as_sum(direction, self.state_names) for direction in self.directions]

    def __repr__(self) -> str:
        summary = f"rank {self.rank} of {len(self.state_names)}"
        if self.observable:
            return f"{summary}: observable"
        verdict = "detectable" if self.detectable else "not detectable"
        return (
            f"{summary}, {verdict}; the measurements cannot see a change along {'; '.join(self.unobservable)}"
        )


def observability(model: System, x: Values = None, U: Values = None) -> Observability:
    """Test the model, linearised along the trajectory from the state x under the input U.

    U is one row that is held, or a row for each sample. Algebraic states are eliminated, which needs index 1.
    """
    # Any `System` will do, and only some have an index or an operating point.
    if getattr(model, "index", 1) > 1:
        raise ValueError("the observability test takes DAEs of index 1; differentiate the constraint once")
    x, _ = model.initial_belief(x, 1.0)
    U = ordered_rows(U, model.input_names, "U")
    U = checks.finite(getattr(model, "u_op", np.zeros(model.nu)) if U is None else U, "U")
    if U.ndim < 2 and U.size == model.nu:
        hidden, detectable = _under_a_held_input(model, x, U.ravel())
    else:
        hidden, detectable = _along_a_trajectory(model, x, checks.record(U, model.nu, "U"))
    return Observability(model.nx - len(hidden), hidden, detectable, model.state_names)


def _under_a_held_input(model: System, x: Array, u: Array) -> tuple[Array, bool]:
    """The hidden directions, and whether they die away. One tangent is enough if it stays the same."""
    step = model.transition(0, u)
    same_tangent = isinstance(step, AffineMap) or np.allclose(step(x), x, _AT_REST, _AT_REST_NEAR_ZERO)
    if same_tangent and not model.varying_samples:
        return _at_a_point(model, x, u)
    samples = model.varying_samples or max(2 * model.nx, _LEAST_SAMPLES)
    return _along_a_trajectory(model, x, np.tile(u, (samples, 1)))


def _at_a_point(model: System, x: Array, u: Array) -> tuple[Array, bool]:
    A = model.transition(0, u).linearised(x).matrix
    C = model.sensor(0, u).linearised(x).matrix
    if not np.isfinite(A.sum() + C.sum()):
        raise ValueError(_FAILS)
    rate = A - np.eye(len(A))  # with fast sampling, the identity would drown the dynamics
    rate[np.abs(rate) < _ROUNDING * np.abs(A)] = 0.0
    units = _natural_units(rate, C)
    rate = units[:, None] * rate / units
    hidden = _staircase(rate, C / units)
    poles = 1.0 + np.linalg.eigvals(hidden @ rate @ hidden.T)
    return _readable(hidden, units), bool((np.abs(poles) < 1.0 - _TOLERANCE).all())


def _natural_units(rate: Array, C: Array) -> Array:
    """How strongly each state first reaches the sensors. In these units the test does not depend on the user's."""
    speed = np.abs(np.linalg.eigvals(np.abs(rate))).max() or 1.0
    reach = _unit_rows(np.abs(C)).max(axis=0)
    units = np.zeros(len(rate))
    for _ in range(len(rate)):
        units = np.where(units > 0.0, units, reach)
        reach = units @ np.abs(rate) / speed
    units[units == 0.0] = 1.0
    return units


def _staircase(rate: Array, C: Array) -> Array:
    """Orthonormal rows that span what is hidden. Each pass takes out what drives the directions last seen.

    The powers of A would lose a long chain of states to rounding.
    """
    speed = np.linalg.norm(rate, 2) or 1.0
    hidden = np.eye(len(rate))
    views = _unit_rows(C)
    while len(views) and len(hidden):
        _, sizes, axes = np.linalg.svd(views @ hidden.T)
        seen, hidden = np.split(axes @ hidden, [np.count_nonzero(sizes > _TOLERANCE)])
        views = seen @ rate / speed
    return hidden


def _along_a_trajectory(model: System, x: Array, U: Array) -> tuple[Array, bool]:
    views, flow = _observability_matrix(model, x, U)
    units = np.abs(views).max(axis=0)
    units[units < _ROUNDING] = 1.0
    _, sizes, axes = np.linalg.svd(np.linalg.qr(views / units, mode="r"))
    rank = np.count_nonzero(sizes > _TOLERANCE * sizes[0])
    hidden = _readable(axes[rank:], units)
    if not len(hidden):
        return hidden, True
    growth = np.linalg.norm(flow @ np.linalg.qr(hidden.T).Q, 2)
    return hidden, bool(growth < 1.0 - _TOLERANCE)


def _observability_matrix(model: System, x: Array, U: Array) -> tuple[Array, Array]:
    """The rows of ∂y[k]/∂x[0] for all k, each of length 1, and the last state's ∂x/∂x[0]."""
    if not len(U):
        raise ValueError("U has no rows; give one for each sample")
    flow = np.eye(model.nx)
    views = []
    for k, u in enumerate(U):
        C = model.sensor(k, u).linearised(x).matrix
        views.append(_unit_rows(C @ flow))
        if k < len(U) - 1:
            step = model.transition(k, u).linearised(x)
            x = step.matrix @ x + step.offset
            flow = step.matrix @ flow
    if not np.isfinite(views).all():
        raise ValueError(_FAILS)
    return np.vstack(views), flow


def _unit_rows(rows: Array) -> Array:
    lengths: Array = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), _TINY)
    return rows / lengths


def _readable(basis: Array, units: Array) -> Array:
    """The same span in reduced echelon form and the states' own units."""
    if not len(basis):
        return basis
    from scipy.linalg import qr

    _, _, order = qr(basis.round(_PIVOT_DECIMALS), pivoting=True)
    pivots = np.sort(order[: len(basis)])
    reduced = np.linalg.solve(basis[:, pivots], basis)
    return np.where(np.abs(reduced) > _LEAST_WEIGHT, reduced / units * units[pivots, None], 0.0)


def _as_sum(direction: Array, names: tuple[str, ...]) -> str:
    terms = []
    for weight, name in zip(direction, names, strict=True):
        if weight:
            sign = "-" if weight < 0 else "+"
            size = f"{abs(weight):.3g}"
            terms.append(f"{sign} {name}" if size == "1" else f"{sign} {size} {name}")
    return " ".join(terms).removeprefix("+ ")
