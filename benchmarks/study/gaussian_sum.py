"""The Bayes limit of a linear plant with one noise that is not Gaussian: a Gaussian-sum filter.

It judges the estimator, so it shares neither its pieces nor its Kalman step.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import expit

from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.benchmarks.noises import Laws
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.filters.laws.parts import Density, Points
from arrival_mhe.filters.maps import AffineMap, NoisyMap
from arrival_mhe.filters.recursive import Belief, Filter
from arrival_mhe.models.base import Model

_PIECES = 120  # of a law that is one density
_FEWEST_PIECES = 24  # of a density in a mixture
_BINS = (60, 24, 10)  # along each direction, if there are one, two or three
_WIDE = 0.4  # of the widest direction's spread, from which another one gets bins too
_FARTHEST = 30.0  # standard deviations, at which the outermost bins begin
_REACH = 20.0  # the log-odds of the outermost quantiles
_BODY = 1e-3  # the mass on each side beyond which pieces may widen
_OVERLAP = 3.0  # a piece's variance over that of its slice of the law, so that their sum has no ripple
_NEGLIGIBLE = 1e-30  # a hypothesis's weight, against the best one's


class Pieces(NamedTuple):
    """A law as a sum of Gaussians. A constant is one without variance."""

    weights: Array
    means: Array
    variances: Array


class Hypotheses(NamedTuple):
    """The state is N(means[i], covariances[i]) + directions[i]·w with probability weights[i]."""

    weights: Array
    means: Array
    covariances: Array
    directions: Array


def is_random(law: Law | None) -> bool:
    """Neither the model's Gaussian nor a constant."""
    return law is not None and law.support()[0] < law.support()[1]


class GaussianSumFilter(Filter):
    """Each sample splits every hypothesis by the pieces of the law, and merges the results into bins.

    At most one of `laws` may be random. With none, this is the Kalman filter.
    """

    def __init__(self, model: Model, laws: Laws, x0: Values = None, P0: Values = 1.0) -> None:
        super().__init__(model, x0, P0)
        is_split = np.array([is_random(law) for law in laws])
        if is_split.sum() > 1:
            raise ValueError("the Gaussian-sum filter takes one noise that is not Gaussian")
        self._is_split = is_split
        self._is_gaussian = np.array([law is None for law in laws])
        self._constants = np.array([0.0 if law is None or is_random(law) else law.mean() for law in laws])
        self._pieces = pieces_of(next(filter(is_random, laws), None) or Law(0.0))
        mean, root = self._belief
        self._ahead = Hypotheses(np.ones(1), mean[None], (root.T @ root)[None], np.zeros((1, model.nx)))
        self._merged = self._ahead

    def _predict(self, belief: Belief, transition: NoisyMap) -> Belief:
        """The noise of the law stays apart, as a direction, until the measurement is there to weigh its pieces."""
        A, b, G, root = transition.linearised(belief[0])
        gaussian = (root * self._is_gaussian) @ G.T
        direction = G @ self._is_split
        known = self._merged
        self._ahead = Hypotheses(
            known.weights,
            means=known.means @ A.T + b + G @ self._constants,
            covariances=A @ known.covariances @ A.T + gaussian.T @ gaussian,
            directions=np.tile(direction, (len(known.weights), 1)),
        )
        mean_w = self._pieces.weights @ self._pieces.means
        return known.weights @ self._ahead.means + direction * mean_w, belief[1]

    def _correct(self, belief: Belief, sensor: NoisyMap, y: Array) -> Belief:
        given_w, w = _measured(self._ahead, self._pieces, sensor.linearised(belief[0]), y)
        self._merged = merged = _merged(given_w, w, _bins(given_w, w))
        mean = merged.weights @ merged.means
        deviations = merged.means - mean
        P = np.tensordot(merged.weights, merged.covariances, 1) + (merged.weights * deviations.T) @ deviations
        variances, axes = np.linalg.eigh(P)
        return mean, (axes * np.sqrt(np.maximum(variances, 0.0))).T


def _measured(prior: Hypotheses, law: Pieces, sensor: AffineMap, y: Array) -> tuple[Hypotheses, Pieces]:
    """The state given y and w, and the posterior of w, with a row of pieces for each hypothesis."""
    seen = ~np.isnan(y)
    C, R_root = sensor.matrix[seen], sensor.root[:, seen]
    R = R_root.T @ R_root
    S_inverse = np.linalg.inv(C @ prior.covariances @ C.T + R)
    K = prior.covariances @ C.T @ S_inverse
    kept = np.eye(C.shape[1]) - K @ C
    e = (y - sensor.offset)[seen] - prior.means @ C.T
    given_w = Hypotheses(
        prior.weights,
        means=prior.means + np.einsum("hij,hj->hi", K, e),
        covariances=kept @ prior.covariances @ kept.mT + K @ R @ K.mT,
        directions=np.einsum("hij,hj->hi", kept, prior.directions),
    )

    # As a function of w, the likelihood N(e; c·w, S) is a Gaussian around `likeliest`.
    c = prior.directions @ C.T
    precision = np.einsum("hi,hij,hj->h", c, S_inverse, c)[:, None]
    information = np.einsum("hi,hij,hj->h", c, S_inverse, e)[:, None]
    likeliest = np.divide(information, precision, out=np.zeros_like(precision), where=precision > 0.0)
    rest = e - c * likeliest
    misfit = np.einsum("hi,hij,hj->h", rest, S_inverse, rest) - np.linalg.slogdet(S_inverse).logabsdet

    shrink = 1.0 / (1.0 + precision * law.variances)
    offsets = likeliest - law.means
    exponents = -0.5 * (misfit[:, None] + shrink * precision * offsets**2)
    likelihoods = np.sqrt(shrink) * np.exp(exponents - exponents.max())
    weights = prior.weights[:, None] * law.weights * likelihoods
    weights[weights < _NEGLIGIBLE * weights.max()] = 0.0
    return given_w, Pieces(weights / weights.sum(), likeliest - shrink * offsets, shrink * law.variances)


def _bins(state: Hypotheses, w: Pieces) -> NDArray[np.intp]:
    """For each hypothesis and piece, its bin along the directions in which their means differ most."""
    weights = w.weights.sum(axis=1)
    w_means = (w.weights * w.means).sum(axis=1) / np.where(weights > 0.0, weights, 1.0)
    w_scatter = (w.weights * (w.means - w_means[:, None]) ** 2).sum(axis=1)
    means = state.means + state.directions * w_means[:, None]
    centre = weights @ means
    between = (weights * (means - centre).T) @ (means - centre)
    between += (w_scatter * state.directions.T) @ state.directions

    # Each state counts in its own standard deviations, so that its unit does not matter.
    variances = np.diag(between) + np.einsum("h,hii->i", weights, state.covariances)
    units = np.sqrt(np.where(variances > 0.0, variances, 1.0))
    widths, axes = np.linalg.eigh(between / np.outer(units, units))
    if widths[-1] <= _NEGLIGIBLE:
        return np.zeros(w.means.shape, np.intp)
    wide = np.flatnonzero(widths >= _WIDE**2 * widths[-1])[-len(_BINS) :]
    count = _BINS[len(wide) - 1]
    bins = np.zeros(w.means.shape, np.intp)
    for axis in (axes[:, wide] / np.sqrt(widths[wide])).T / units:
        places = ((state.means - centre) @ axis)[:, None] + (state.directions @ axis)[:, None] * w.means
        # Bins widen outwards: an unlikely hypothesis far out must survive, since it may prove right.
        shares = (np.arcsinh(places) / np.arcsinh(_FARTHEST) + 1.0) / 2.0
        bins = count * bins + np.clip(shares * count, 0, count - 1).astype(np.intp)
    return bins


def _merged(state: Hypotheses, w: Pieces, bins: NDArray[np.intp]) -> Hypotheses:
    """One Gaussian for each bin, with the mean and covariance of all that falls in it."""
    # First the pieces of one hypothesis that share a bin, since they differ only in w.
    alive = np.nonzero(w.weights)
    parents, bins = alive[0], bins[alive]
    starts = np.flatnonzero(np.diff(parents, prepend=-1) | np.diff(bins, prepend=-1))
    masses = np.add.reduceat(w.weights[alive], starts)
    w_means = np.add.reduceat((w.weights * w.means)[alive], starts) / masses
    w_squares = np.add.reduceat((w.weights * (w.variances + w.means**2))[alive], starts) / masses
    w_variances = np.maximum(w_squares - w_means**2, 0.0)
    parents, directions = parents[starts], state.directions[parents[starts]]
    points = state.means[parents] + directions * w_means[:, None]

    _, places = np.unique(bins[starts], return_inverse=True)
    weights = np.bincount(places, masses)
    average = csr_array((masses / weights[places], (places, np.arange(len(places)))))
    means = average @ points
    spreads = state.covariances[parents] + _outer(points - means[places])
    spreads += w_variances[:, None, None] * _outer(directions)
    covariances = (average @ spreads.reshape(len(spreads), -1)).reshape(-1, *spreads.shape[1:])
    return Hypotheses(np.asarray(weights, float), means, covariances, np.zeros_like(means))


def _outer(rows: Array) -> Array:
    return rows[:, :, None] * rows[:, None, :]


@lru_cache(maxsize=8)
def pieces_of(law: Law) -> Pieces:
    rows = []
    for weight, part in law.weighted():
        if isinstance(part, Points):
            pieces = Pieces(part.masses, part.values, np.zeros(len(part.values)))
        else:
            pieces = _sliced(part, max(round(_PIECES * weight**0.5), _FEWEST_PIECES))
        rows.append(pieces._replace(weights=weight * pieces.weights))
    return Pieces(*np.hstack(rows))


def _sliced(density: Density, count: int) -> Pieces:
    """Slices that are narrow in mass, in width and, for the tails' sake, in log-odds."""
    odds = np.linspace(-_REACH, _REACH, 801)
    lowest, highest = density.ppf(np.array([_BODY, 1.0 - _BODY]))
    across = np.clip((density.ppf(expit(odds)) - lowest) / (highest - lowest), 0.0, 1.0)
    along = expit(odds) + across + odds / (4.0 * _REACH)
    edges = expit(np.interp(np.linspace(along[0], along[-1], count + 1), along, odds))
    masses = np.diff(edges)
    nodes, shares = np.polynomial.legendre.leggauss(4)
    values = density.ppf(edges[:-1, None] + masses[:, None] * (nodes + 1.0) / 2.0)
    means = values @ shares / 2.0
    return Pieces(masses / masses.sum(), means, _OVERLAP * (values - means[:, None]) ** 2 @ shares / 2.0)
