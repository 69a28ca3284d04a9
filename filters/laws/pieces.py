"""A law as a sum of pieces, each of which has closed-form moments under a Gaussian likelihood.

On its interval a piece has the density exp(log_height + slope·d - curvature·d²/2), with d = w - centre. So it is a
Gaussian, an exponential or a constant, cut off at both ends. A piece whose ends coincide is a point, and its mass
is exp(log_height).
"""

import math

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, lean_kernel
from arrival_mhe.filters.truncation import LOG_ROOT_2PI, truncated

PIECE = np.dtype([(name, float) for name in ("lower", "upper", "centre", "log_height", "slope", "curvature")])
Pieces = NDArray[np.void]

_NEGLIGIBLE = 14.0  # a piece whose log-mass can be no nearer than this to the highest ceiling is skipped
_FLAT = 300.0  # the width of a likelihood that says nothing, over the piece's
_DEEPEST = 600.0  # far from all pieces their masses are lost to rounding, but must not all become zero


@lean_kernel
def posterior(pieces: Pieces, seen: float, precision: float, shares: Array) -> tuple[float, float]:
    """The mean and variance of w, given that it was seen at this value with this precision, which is above zero.

    `shares` gets the probability that w came from each piece.
    """
    highest = -np.inf
    for i in range(len(pieces)):
        shares[i] = _log_ceiling(pieces[i], seen, precision)
        highest = max(highest, shares[i])

    # West's (1979) running moments, with the masses relative to the highest ceiling.
    total = mean = squares = 0.0
    for i in range(len(pieces)):
        if shares[i] < highest - _NEGLIGIBLE:
            shares[i] = 0.0
            continue
        log_mass, piece_mean, piece_variance = _moments(pieces[i], seen, precision)
        shares[i] = math.exp(min(max(log_mass - highest, -_DEEPEST), 0.0))
        total += shares[i]
        distance = piece_mean - mean
        mean += shares[i] / total * distance
        squares += shares[i] * (piece_variance + distance * distance * (1.0 - shares[i] / total))
    for i in range(len(pieces)):
        shares[i] /= total
    return mean, squares / total


def own_moments(piece: np.void) -> tuple[float, float, float]:
    """A piece's mass, mean and variance. They are taken under a likelihood that is nearly flat across it."""
    reach = piece["upper"] - piece["lower"]
    if math.isinf(reach):
        reach = 1.0 / max(math.sqrt(piece["curvature"]), abs(piece["slope"]))
    log_mass, mean, variance = _moments(piece, piece["centre"], 1.0 / (_FLAT * (reach or 1.0)) ** 2)
    return math.exp(log_mass), mean, variance


@kernel
def _free_peak(piece: np.void, seen: float, precision: float) -> float:
    """Where the piece times the likelihood would be highest, were it not cut off."""
    pull = piece["slope"] + precision * (seen - piece["centre"])
    return float(piece["centre"] + pull / (precision + piece["curvature"]))


@kernel
def _log_peak(piece: np.void, seen: float, precision: float) -> float:
    """Of the piece times the likelihood, within its interval."""
    w = min(max(_free_peak(piece, seen, precision), piece["lower"]), piece["upper"])
    d = w - piece["centre"]
    own = piece["log_height"] + d * (piece["slope"] - 0.5 * piece["curvature"] * d)
    return float(own - 0.5 * precision * (w - seen) ** 2)


@kernel
def _log_ceiling(piece: np.void, seen: float, precision: float) -> float:
    """A cheap bound on the mass of the piece times the likelihood: its peak, times the most that it can be wide."""
    width = piece["upper"] - piece["lower"]
    if width == 0.0:
        return _log_peak(piece, seen, precision)
    squared_width = min(width * width, 2.0 * math.pi / (precision + piece["curvature"]))
    return _log_peak(piece, seen, precision) + 0.5 * math.log(squared_width)


@kernel
def _moments(piece: np.void, seen: float, precision: float) -> tuple[float, float, float]:
    """Of the piece times the likelihood: ln of its mass, its mean and its variance."""
    log_peak = _log_peak(piece, seen, precision)
    if piece["lower"] == piece["upper"]:
        return log_peak, piece["lower"], 0.0
    spread = 1.0 / math.sqrt(precision + piece["curvature"])
    centre = _free_peak(piece, seen, precision)
    a = (piece["lower"] - centre) / spread
    b = (piece["upper"] - centre) / spread
    log_share, shift, shrink = truncated(a, b)
    outside = max(a, -b, 0.0)
    log_mass = log_peak + 0.5 * outside * outside + log_share + LOG_ROOT_2PI + math.log(spread)
    mean = min(max(centre + spread * shift, piece["lower"]), piece["upper"])
    return log_mass, mean, spread * spread * shrink
