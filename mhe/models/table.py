"""A curve from measured points, for a model's functions."""

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.sealed import FixedArray, Sealed

_FLAT = 1e-9  # of the end interval's slope; a smaller slope is a rounded zero


class Table(Sealed):
    """The curve through (knots, values). Call it on a number, an array, or a state within a model's function.

    `kind` is "pchip", the cubic of scipy's `PchipInterpolator`, which is smooth and does not overshoot, or "linear".
    Beyond the knots it goes on straight along its tangent, so that a solver can find its way back. Where a cubic ends
    flat, it takes the slope between the last two points instead.
    """

    _remedy = "make a new Table, and a new model with it"
    knots = FixedArray()
    values = FixedArray()

    @names_mistyped_options
    def __init__(self, knots: Values, values: Values, kind: str = "pchip") -> None:
        self.kind = checks.one_of(kind, ("pchip", "linear"), "kind")
        self.knots, self.values = knots, values = _ascending(knots, values)
        inner = _cubics(knots, values) if kind == "pchip" else _lines(knots, values)
        below, above = _straight_ends(knots, values, inner)
        # Each end is two pieces of the same line, so that those next to the knots have a finite width.
        span = knots[-1] - knots[0]
        self._edges = np.concatenate([[-np.inf, knots[0] - span], knots, [knots[-1] + span, np.inf]])
        self._origins = np.pad(knots, (2, 1), mode="edge")
        self._coefficients = np.column_stack([below, below, inner, above, above])
        self._seal()

    def __repr__(self) -> str:
        knots = self.knots
        return f"Table({len(knots)} knots from {knots[0]:g} to {knots[-1]:g}, kind={self.kind!r})"

    def __call__(self, x: Values) -> Values:
        if _has_symbols(x):
            from arrival_mhe.symbolic.tracing.piecewise import traced  # it needs CasADi

            return traced(x, self._edges, self._origins, self._coefficients)
        at = checks.numbers_in(x, "a Table's argument")
        piece = np.searchsorted(self._edges[1:-1], at, side="right")
        distance = at - self._origins[piece]
        value, *lower = self._coefficients[:, piece]
        for coefficient in lower:
            value = value * distance + coefficient
        return value


def _has_symbols(x: Values) -> bool:
    """Told without importing them."""
    if isinstance(x, list | tuple):
        return any(map(_has_symbols, x))
    if isinstance(x, np.ndarray):
        return x.dtype == object and any(map(_has_symbols, x.flat))
    return hasattr(x, "__SX__") or (type(x).__name__, type(x).__module__.partition(".")[0]) == (
        "SX",
        "casadi",
    )


def _ascending(knots: Values, values: Values) -> tuple[Array, Array]:
    x, y = checks.finite(knots, "knots").squeeze(), checks.finite(values, "values").squeeze()
    if x.ndim != 1 or x.shape != y.shape or len(x) < 2:
        raise ValueError(
            f"a Table needs two or more knots and one value for each; got the shapes {x.shape} and {y.shape}"
        )
    direction = 1 if x[-1] > x[0] else -1
    if len(wrong := np.flatnonzero(direction * np.diff(x) <= 0.0)):
        i = wrong[0]
        raise ValueError(
            f"the knots must rise or fall throughout, but knots {i} and {i + 1} are {x[i]:g} and {x[i + 1]:g}. "
            "Sort the table and drop repeated knots; for a step, use np.where"
        )
    return x[::direction].copy(), y[::direction].copy()


def _lines(knots: Array, values: Array) -> Array:
    """A column of coefficients for each interval, from the highest power down."""
    return np.array([np.diff(values) / np.diff(knots), values[:-1]])


def _cubics(knots: Array, values: Array) -> Array:
    from scipy.interpolate import PchipInterpolator  # slow to import

    return np.asarray(PchipInterpolator(knots, values).c)


def _straight_ends(knots: Array, values: Array, inner: Array) -> Array:
    """The coefficients below the first knot, and those above the last."""
    chords = _lines(knots, values)[0, [0, -1]]
    tangents = np.array([inner[-2, 0], np.polyval(np.polyder(inner[:, -1]), knots[-1] - knots[-2])])
    ends = np.zeros((2, len(inner)))
    ends[:, -2] = np.where(np.abs(tangents) > _FLAT * np.abs(chords), tangents, chords)
    ends[:, -1] = values[[0, -1]]
    return ends
