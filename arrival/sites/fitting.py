"""Fit a window's sites together with the past's."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.arrival.sites.joint import (
    Joint,
    Quantities,
    observe_site,
)
from arrival_mhe.arrival.sites.noise_laws import QPArrays, RowLaws, Table, with_broad_noises
from arrival_mhe.arrival.sites.past import Past, PastArrays, first_state, listed, through_stages, unset_sites
from arrival_mhe.arrival.sites.propagation import refit
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.laws.pieces import Pieces
from arrival_mhe.qp import StagedQP

SETTLED = 0.05  # standard deviations: the sweeps end when no mean is further from its match
_SWEEPS = 8
_UNSETTLED = 12.0  # the misfit that a change of one standard deviation in the last sweep counts as


class Fit(NamedTuple):
    sites: Array  # (T, nc, 2) the window's
    quantities: Quantities  # the past's, with their sites revised
    mean: Array  # of the arrival cost under those
    root: Array
    change: float  # of a mean in the first sweep, in standard deviations
    misfit: float  # the most that the data and a law or bound disagree, likewise. Sweeps that do not settle count too


def fitted(qp: StagedQP, laws: RowLaws, past: Past, earlier: Array) -> Fit:
    """Starting from the `earlier` sites of the window's first stages."""
    return Fit._make(fitted_arrays(qp[:], laws.laws, laws.pieces, past[:], earlier))


@kernel
def fitted_arrays(
    arrays: QPArrays, table: Table, pieces: Pieces, before: PastArrays, earlier: Array
) -> tuple[Array, Quantities, Array, Array, float, float]:
    qp, laws, past = StagedQP(*arrays), RowLaws(table, pieces), Past(*before)
    T, nx = len(qp.y), len(qp.mean)
    sites = unset_sites(T, len(qp.softness))
    for k in range(min(T, len(earlier))):
        for row in range(len(qp.softness)):
            sites[k, row, 0] = earlier[k, row, 0]
            sites[k, row, 1] = earlier[k, row, 1]
    quantities = listed(qp, table, past.quantities, sites, T, T - 1)
    joint = through_stages(with_broad_noises(qp, table), past, quantities, T)
    change, last_change = _sweep(joint, nx, quantities, laws)

    misfit = _UNSETTLED * last_change
    for quantity in quantities:
        misfit = max(misfit, quantity["misfit"])
        if quantity["stage"] >= 0:
            sites[quantity["stage"], quantity["row"], 0] = quantity["value"]
            sites[quantity["stage"], quantity["row"], 1] = 1.0 / quantity["precision"]
    revised = quantities[: len(past.quantities)]
    mean, root = first_state(Past(past.mean, past.root, revised), nx)
    return sites, revised, mean, root, change, misfit


@kernel
def _sweep(joint: Joint, nx: int, quantities: Quantities, laws: RowLaws) -> tuple[float, float]:
    """Refit all sites in turn until they settle. Return the largest change in the first sweep and in the last."""
    scratch = np.empty(len(joint.mean))
    shares = np.empty(len(laws.pieces))
    for q in range(len(quantities)):
        observe_site(joint, nx + q, quantities[q], scratch)
    first_change = change = 0.0
    for sweep in range(_SWEEPS):
        change = 0.0
        for q in range(len(quantities) - 1, -1, -1):  # the newest first, since they bring the news
            change = max(change, refit(joint, nx + q, quantities[q], laws, shares, scratch))
        if sweep == 0:
            first_change = change
        if change < SETTLED:
            break
    return first_change, change
