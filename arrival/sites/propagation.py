"""One step of expectation propagation (Minka 2001).

A site is divided out of its quantity's marginal, which leaves the cavity. The cavity times the true law or bound has a
mean and a variance in closed form, and the new site is the one that gives the quantity those.
"""

import math

import numpy as np

from arrival_mhe.arrival.sites.joint import Joint, impose, variance_of
from arrival_mhe.arrival.sites.noise_laws import BROAD, RowLaws
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, lean_helper
from arrival_mhe.filters.laws.pieces import posterior
from arrival_mhe.filters.truncation import truncated

# The share of the way that a site moves; the whole way can cycle under a law with several peaks.
_DAMPING = 0.8
_FAR = 7.0  # standard deviations, beyond which a bound says nothing
_FAINT = 1e-6  # the precision of a likelihood that says nothing, times the law's squared scale
_NARROWEST_LAW = 1e-8  # a site's variance over its law's, so that a point mass still has a cavity
_NARROWEST_CUT = 1e-8  # the share of its variance that a bound may leave of a quantity
_ROUNDING = 1e-13  # of a precision from which a site's is subtracted


@kernel
def first_site(law: np.void, stretch: float) -> tuple[float, float]:
    """The value and precision that, times the broad Gaussian, have the law's own moments."""
    share = 1.0 - 1.0 / BROAD
    return law["middle"] * stretch / share, share / (law["scale"] * stretch) ** 2


@kernel
def start_site(quantity: np.void, law: np.void) -> None:
    quantity["value"], quantity["precision"] = first_site(law, quantity["stretch"])


@lean_helper
def refit(
    joint: Joint, column: int, quantity: np.void, laws: RowLaws, shares: Array, scratch: Array
) -> float:
    """Move one site towards its match. Return by how many standard deviations its quantity's mean was off.

    A Gaussian is held as its precision and its pull, which is the slope of its logarithm at the present mean.
    """
    mean = joint.mean[column]
    variance = variance_of(joint, column)
    if not variance > (_ROUNDING * mean) ** 2:
        return 0.0
    old_precision = quantity["precision"]
    old_pull = old_precision * (quantity["value"] - mean)
    cavity_precision = max(1.0 / variance - old_precision, _ROUNDING / variance)
    if quantity["has_law"]:
        precision, pull = _law_site(quantity, laws, mean, cavity_precision, -old_pull, shares)
    else:
        precision, pull = _bound_site(quantity, mean, cavity_precision, -old_pull)
        if precision == 0.0 and old_precision == 0.0:
            return 0.0

    share = 1.0 if quantity["is_new"] else _DAMPING
    precision = old_precision + share * (precision - old_precision)
    pull = old_pull + share * (pull - old_pull)
    total = cavity_precision + precision
    shift = (pull - old_pull) / total
    impose(joint, column, shift, 1.0 / (total * variance), scratch)
    quantity["precision"] = precision
    quantity["value"] = mean + pull / precision if precision > 0.0 else mean
    quantity["is_new"] = False
    return float(abs(shift) / share / math.sqrt(max(variance, 1.0 / total)))


@lean_helper
def _bound_site(
    quantity: np.void, mean: float, cavity_precision: float, cavity_pull: float
) -> tuple[float, float]:
    """The precision and pull that cut the cavity off at the bounds."""
    spread = 1.0 / math.sqrt(cavity_precision)
    centre = cavity_pull / cavity_precision
    a = (quantity["lower"] - mean - centre) / spread
    b = (quantity["upper"] - mean - centre) / spread
    quantity["misfit"] = max(a, -b, 0.0)
    if min(-a, b) > _FAR:
        return 0.0, 0.0
    _, shift, shrink = truncated(a, b)
    total = cavity_precision / min(max(shrink, _NARROWEST_CUT), 1.0 - _ROUNDING)
    return total - cavity_precision, total * (centre + spread * shift) - cavity_pull


@lean_helper
def _law_site(
    quantity: np.void, laws: RowLaws, mean: float, cavity_precision: float, cavity_pull: float, shares: Array
) -> tuple[float, float]:
    """The precision and pull that put the law in the place of the broad Gaussian.

    A QP cannot hold a site that widens the belief. So the precision has a floor, and the mean is still matched.
    """
    law = laws.laws[quantity["law"]]
    stretch = quantity["stretch"]
    unit = 1.0 / (law["scale"] * stretch) ** 2
    broad_precision = unit / BROAD
    data_precision = cavity_precision - broad_precision
    data_pull = cavity_pull + broad_precision * mean
    if not data_precision > _FAINT * unit:
        data_precision = _FAINT * unit
        data_pull = data_precision * (law["middle"] * stretch - mean)
    quantity["seen"] = (mean + data_pull / data_precision) / stretch
    quantity["seen_precision"] = data_precision * stretch**2
    pieces = laws.pieces[law["first"] : law["stop"]]
    wanted, variance = posterior(pieces, quantity["seen"], quantity["seen_precision"], shares)
    quantity["misfit"] = abs(wanted - quantity["seen"]) * math.sqrt(quantity["seen_precision"])

    precision = 1.0 / (variance * stretch**2) - data_precision - broad_precision
    widest = law["widest"] * (law["scale"] ** 2 + (wanted - law["middle"]) ** 2) * stretch**2
    precision = min(max(precision, 1.0 / widest), unit / _NARROWEST_LAW)
    total = data_precision + broad_precision + precision
    return precision, total * (wanted * stretch - mean) - data_pull + broad_precision * mean
