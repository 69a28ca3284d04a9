"""Fit a window's sites together with those that have just left it, and move that past on by a stage.

A noise is often revealed only by measurements long after it. A short window would freeze its site too early.
"""

from typing import NamedTuple

import numpy as np

from arrival_mhe.arrival.sites.joint import (
    QUANTITY,
    Joint,
    Quantities,
    move_on,
    observe_site,
    take_stage,
    widened,
)
from arrival_mhe.arrival.sites.noise_laws import QPArrays, RowLaws, Table, stretch_at, with_broad_noises
from arrival_mhe.arrival.sites.propagation import first_site, refit, start_site
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, lean_helper
from arrival_mhe.filters import kalman
from arrival_mhe.filters.gaussian import observe, square_root
from arrival_mhe.filters.laws.pieces import Pieces
from arrival_mhe.qp import StagedQP
from arrival_mhe.qp.problem import at

SETTLED = 0.05  # standard deviations: the sweeps end when no mean is further from its match
_SWEEPS = 8
_UNSETTLED = 12.0  # the misfit that a change of one standard deviation in the last sweep counts as
NO_SITES = np.zeros((0, 0, 2))


class Past(NamedTuple):
    """The belief about a window's first state and the quantities that have left, before their sites."""

    mean: Array
    root: Array
    quantities: Quantities


PastArrays = tuple[Array, Array, Quantities]  # as a plain tuple, which numba is quicker to take and return


class Fit(NamedTuple):
    sites: Array  # (T, nc, 2) the window's
    quantities: Quantities  # the past's, with their sites revised
    mean: Array  # of the arrival cost under those
    root: Array
    change: float  # of a mean in the first sweep, in standard deviations
    misfit: float  # the most that the data and a law or bound disagree, likewise. Sweeps that do not settle count too


@kernel
def unset_sites(stages: int, rows: int) -> Array:
    """A site is a value and a variance. One that is not yet set, or says nothing, has an infinite variance."""
    sites = np.zeros((stages, rows, 2))
    for k in range(stages):
        for row in range(rows):
            sites[k, row, 1] = np.inf
    return sites


def reopened(past: Past, laws: Table) -> Past:
    """With its sites as they were before any data."""
    quantities = past.quantities.copy()
    quantities["precision"] = 0.0
    quantities["is_new"] = True
    for quantity in quantities:
        if quantity["has_law"]:
            start_site(quantity, laws[quantity["law"]])
    return Past(past.mean, past.root, quantities)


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
    quantities = _listed(qp, table, past.quantities, sites, T, T - 1)
    joint = _through_stages(with_broad_noises(qp, table), past, quantities, T)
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


@kernel
def _through_stages(qp: StagedQP, past: Past, quantities: Quantities, stages: int) -> Joint:
    """The joint belief after the measurements of the first stages, with the last one's state."""
    joint = widened(Joint(past.mean, past.root), len(quantities), qp, stages)
    noises = qp.G.shape[2] + qp.y.shape[1]
    for k in range(stages):
        if k:
            move_on(joint, qp, k - 1)
        take_stage(joint, qp, k, quantities, len(past.root) + k * noises)
    return joint


@kernel
def _listed(
    qp: StagedQP, laws: Table, past: Quantities, sites: Array, stages: int, transitions: int
) -> Quantities:
    """The past quantities, then those of the first stages. Only so many of the stages have a w."""
    nx, nw = qp.G.shape[1:]
    quantities = np.zeros(len(past) + stages * len(qp.softness), QUANTITY)
    count = len(past)
    for q in range(count):
        quantities[q] = past[q]
    for k in range(stages):
        for row in range(len(qp.softness)):
            if qp.softness[row] > 0.0 or not _exists(at(qp.E, k)[row, nx:], nw, k < transitions, qp.y[k]):
                continue
            quantity = quantities[count]
            count += 1
            quantity["stage"] = k
            quantity["row"] = row
            quantity["lower"] = at(qp.lower, k)[row]
            quantity["upper"] = at(qp.upper, k)[row]
            quantity["value"] = sites[k, row, 0]
            quantity["precision"] = 1.0 / sites[k, row, 1]
            quantity["is_new"] = quantity["precision"] == 0.0
            _attach_law(quantity, qp, laws)
    return quantities[:count]


@lean_helper
def _exists(on_noises: Array, nw: int, has_w: bool, y: Array) -> bool:
    """Whether a row involves only noises that the stage has."""
    for j in range(len(on_noises)):
        is_absent = not has_w if j < nw else np.isnan(y[j - nw])
        if is_absent and on_noises[j] != 0.0:
            return False
    return True


@lean_helper
def _attach_law(quantity: np.void, qp: StagedQP, laws: Table) -> None:
    for i in range(len(laws)):
        if laws[i]["row"] == quantity["row"]:
            quantity["has_law"] = True
            quantity["law"] = i
            quantity["stretch"] = stretch_at(laws[i], qp, quantity["stage"])
            if quantity["is_new"]:
                start_site(quantity, laws[i])


@kernel
def first_state(past: Past, nx: int) -> tuple[Array, Array]:
    """The mean and root of the window's first state under the past sites. That is the arrival cost."""
    joint = Joint(past.mean.copy(), past.root.copy())
    scratch = np.empty(len(joint.mean))
    for q in range(len(past.quantities)):
        observe_site(joint, nx + q, past.quantities[q], scratch)
    return joint.mean[:nx].copy(), square_root(joint.root[:, :nx].copy())


class Room(NamedTuple):
    """How much of the past stays open to revision."""

    stages: int
    quantities: int


class Departure(NamedTuple):
    past_mean: Array  # the next window's `Past`
    past_root: Array
    quantities: Quantities
    final: Quantities  # those whose sites are no longer revised
    plain_mean: Array  # of the Kalman filter that knows only the laws' moments
    plain_root: Array


def departed(qp: StagedQP, laws: Table, past: Past, plain: Past, sites: Array, room: Room) -> Departure:
    """After the window's first stage has left."""
    return Departure._make(departed_arrays(qp[:], laws, past[:], plain.mean, plain.root, sites, room[:]))


@kernel
def departed_arrays(
    arrays: QPArrays,
    laws: Table,
    before: PastArrays,
    plain_mean: Array,
    plain_root: Array,
    sites: Array,
    room: tuple[int, int],
) -> tuple[Array, Array, Quantities, Quantities, Array, Array]:
    qp = StagedQP(*arrays)
    broad = with_broad_noises(qp, laws)
    past, final = _moved_on(qp, broad, laws, Past(*before), sites, Room(*room))
    plain_mean, plain_root = _plain_step(qp, broad, laws, plain_mean, plain_root)
    return past.mean, past.root, past.quantities, final, plain_mean, plain_root


@kernel
def _plain_step(qp: StagedQP, broad: StagedQP, laws: Table, mean: Array, root: Array) -> tuple[Array, Array]:
    """One Kalman step, with each law's first site."""
    z, U = kalman.joint(mean, root, broad.Q_root[0], broad.R_root[0])
    for law in laws:
        value, precision = first_site(law, stretch_at(law, qp, 0))
        observe(z, U, qp.E[0, law["row"]], value, 1.0 / precision)
    kalman.measure(z, U, qp.C[0], qp.y[0])
    return kalman.advance(z, U, qp.A[0], qp.G[0], qp.b[0])


@kernel
def _moved_on(
    qp: StagedQP, broad: StagedQP, laws: Table, past: Past, sites: Array, room: Room
) -> tuple[Past, Quantities]:
    """The next window's past, and the quantities for which it has no room."""
    one = min(len(qp.y), 1)  # for a literal 1, numba would compile the next two again
    quantities = _listed(qp, laws, past.quantities, sites, one, one)
    joint = _through_stages(broad, past, quantities, one)
    move_on(joint, broad, one - 1)

    nx = len(qp.mean)
    scratch = np.empty(len(joint.mean))
    kept = np.empty(len(quantities), np.intp)  # filled from the end, as the newest have the first claim
    first_kept = len(quantities)
    final = np.empty(len(quantities), QUANTITY)
    finals = 0
    for q in range(len(quantities) - 1, -1, -1):
        quantity = quantities[q]
        quantity["stage"] -= 1
        has_room = -quantity["stage"] <= room.stages and len(kept) - first_kept < room.quantities
        if has_room and quantity["precision"] > 0.0:
            first_kept -= 1
            kept[first_kept] = q
        else:
            observe_site(joint, nx + q, quantity, scratch)
            final[finals] = quantity
            finals += 1
    return _marginal(joint, nx, quantities, kept[first_kept:]), final[:finals]


@kernel
def _marginal(joint: Joint, nx: int, quantities: Quantities, kept: np.ndarray) -> Past:
    mean = np.empty(nx + len(kept))
    rows = np.empty((len(joint.root), len(mean)))
    for j in range(len(mean)):
        column = j if j < nx else nx + kept[j - nx]
        mean[j] = joint.mean[column]
        for i in range(len(rows)):
            rows[i, j] = joint.root[i, column]
    chosen = np.empty(len(kept), QUANTITY)
    for j in range(len(kept)):
        chosen[j] = quantities[kept[j]]
    return Past(mean, square_root(rows), chosen)
