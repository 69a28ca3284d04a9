"""From a law to its pieces.

A density's logarithm is fitted by a parabola, and its interval is halved until the fit is good. So a half-normal, an
exponential or a uniform is one exact piece, an edge stays sharp, and the density has no ripple that a precise sensor
would take for information.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.filters.laws.parts import Density, Points
from arrival_mhe.filters.laws.pieces import PIECE, Pieces, own_moments

_TAIL = 1e-10  # the mass on each side beyond which the last piece simply goes on
_EDGE = 1e-7  # the same at a finite end, where a density may be zero or infinite
_TOLERANCE = 0.02  # the error allowed in ln of the density
_BODY = 0.1  # the share of the mass below which a piece may be rougher
_WIDENING = 3.0  # the factor on the tolerance for each tenfold fall in mass below that
_LOOSEST = 0.4
_MOST = 0.9  # the share of the mass that counts as the body
_FINEST = 1e-4  # of the law's spread: an interval that still does not fit holds a jump or a pole
_NODES, _ = np.polynomial.legendre.leggauss(15)


class Piece(NamedTuple):
    """One entry of `Pieces`."""

    lower: float
    upper: float
    centre: float
    log_height: float
    slope: float = 0.0
    curvature: float = 0.0


def pieces_of(law: Law, lower: float = -math.inf, upper: float = math.inf) -> Pieces:
    """The law within these bounds. There are none if it has no mass there."""
    pieces = []
    for weight, part in law.weighted():
        own = (
            _points(part, lower, upper) if isinstance(part, Points) else _Fitter(part, lower, upper).pieces()
        )
        pieces += [piece._replace(log_height=piece.log_height + math.log(weight)) for piece in own]
    return np.array(pieces, PIECE)


def _points(part: Points, lower: float, upper: float) -> list[Piece]:
    pairs = zip(part.values, part.masses, strict=True)
    return [Piece(value, value, value, math.log(mass)) for value, mass in pairs if lower <= value <= upper]


class _Fitter:
    def __init__(self, density: Density, lower: float, upper: float) -> None:
        self._density = density
        first, last = density.support()
        self._lower = max(lower, first)
        self._upper = min(upper, last)
        self._total = self._mass(self._lower, self._upper) if self._lower < self._upper else 0.0

    def pieces(self) -> list[Piece]:
        if not self._total > 0.0:
            return []
        edges = self._density.edges()
        if len(edges):
            knots = np.unique(edges.clip(self._lower, self._upper))
            return [self._flat(a, b) for a, b in itertools.pairwise(knots) if self._mass(a, b) > 0.0]
        start = self._inward(self._lower, self._upper, _TAIL if math.isinf(self._lower) else _EDGE)
        stop = self._inward(self._upper, self._lower, _TAIL if math.isinf(self._upper) else _EDGE)
        spread = self._inward(self._upper, self._lower, 0.25) - self._inward(self._lower, self._upper, 0.25)
        pieces = self._fitted(start, stop, _FINEST * spread)
        pieces[0] = self._extended(pieces[0], self._lower)
        pieces[-1] = self._extended(pieces[-1], self._upper)
        return pieces

    def _fitted(self, a: float, b: float, finest: float) -> list[Piece]:
        mass = self._mass(a, b)
        piece = self._parabola(a, b, mass)
        if piece is not None:
            return [piece]
        if not b - a > finest or not mass > 1e-3 * _TAIL * self._total:
            return [self._flat(a, b)] if mass > 0.0 else []
        middle = self._middle(a, b, mass)
        return self._fitted(a, middle, finest) + self._fitted(middle, b, finest)

    def _parabola(self, a: float, b: float, mass: float) -> Piece | None:
        """By least squares on Gauss's nodes, or None if it does not fit. Where it is convex, a line has to do."""
        centre, radius = (a + b) / 2, (b - a) / 2
        heights = self._density.logpdf(centre + radius * _NODES)
        if not (np.isfinite(heights).all() and mass > 0.0):
            return None
        bend, slope, height = np.polyfit(_NODES, heights, 2)
        if bend > 0.0:
            bend = 0.0
            slope, height = np.polyfit(_NODES, heights, 1)
        error = np.abs(np.polyval([bend, slope, height], _NODES) - heights).max()
        rarity = max(math.log10(_BODY * self._total / mass), 0.0)
        allowed = min(_TOLERANCE * _WIDENING**rarity, _LOOSEST)
        # A narrow peak may stand between the nodes, but it shows in the mass.
        fine = np.linspace(-1.0, 1.0, 2001)
        fitted_mass = radius * np.trapezoid(
            np.exp(np.minimum(np.polyval([bend, slope, height], fine), 700.0)), fine
        )
        if not (error <= allowed and abs(fitted_mass / mass - 1.0) <= allowed):
            return None
        return Piece(a, b, centre, height, slope / radius, -2.0 * bend / radius**2)

    def _flat(self, a: float, b: float) -> Piece:
        return Piece(a, b, (a + b) / 2, math.log(self._mass(a, b) / (b - a)))

    def _middle(self, a: float, b: float, mass: float) -> float:
        """Halfway by mass. In a tail that would take too many halvings, so there it is by the mass's logarithm."""
        below = self._mass(self._lower, a) / self._total
        above = self._mass(b, self._upper) / self._total
        share = mass / self._total
        if above + share < 0.51:
            middle = self._inward(self._upper, self._lower, math.sqrt(above * (above + share)))
        elif below + share < 0.51:
            middle = self._inward(self._lower, self._upper, math.sqrt(below * (below + share)))
        else:
            middle = self._inward(self._lower, self._upper, below + share / 2)
        return middle if a < middle < b else (a + b) / 2

    def _extended(self, piece: Piece, end: float) -> Piece:
        """Out to an end of the support, unless its density would grow without limit on the way."""
        falls = piece.curvature > 0.0 or piece.slope * math.copysign(1.0, end) < 0.0
        if math.isinf(end) and not falls:
            return piece
        return piece._replace(lower=min(piece.lower, end), upper=max(piece.upper, end))

    def _mass(self, a: float, b: float) -> float:
        """From the nearer tail, in which it is not lost to rounding."""
        ends = np.array([a, b])
        before, until = self._density.cdf(ends)
        return float(until - before) if before < 0.5 else float(-np.diff(self._density.sf(ends))[0])

    def _inward(self, end: float, other: float, share: float) -> float:
        """The point with this share of the mass between it and that end."""
        mass = math.copysign(share * self._total, other - end)
        at_end: Array = np.array(end)
        below = float(self._density.cdf(at_end)) + mass
        if below < 0.5:
            point = float(self._density.ppf(np.array(below)))
        else:
            point = float(self._density.isf(self._density.sf(at_end) - mass))
        return min(max(point, self._lower), self._upper)


def body_of(pieces: Pieces) -> tuple[float, float]:
    """Roughly the median, and a width that holds most of the mass, whatever the tails. A constant has no width."""
    ends = np.concatenate([pieces["lower"], pieces["upper"], pieces["centre"]])
    ends = ends[np.isfinite(ends)]
    if np.ptp(ends) == 0.0 and not pieces["curvature"].any():
        return float(ends[0]), 0.0
    masses, means, variances = np.transpose([own_moments(piece) for piece in pieces])
    masses /= masses.sum()
    middle = _quantile(means, masses, 0.5)
    distances = np.sqrt((means - middle) ** 2 + variances)
    away = distances > 0.0  # a law that is nearly always one value has the width of the rest
    return middle, _quantile(distances[away], masses[away], _MOST)


def _quantile(values: Array, masses: Array, share: float) -> float:
    order = np.argsort(values)
    below = np.cumsum(masses[order])
    return float(values[order][np.searchsorted(below, share * below[-1])])
