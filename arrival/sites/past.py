"""The sites that have just left the window, which stay open to revision, and how a window's own join them.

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
from arrival_mhe.arrival.sites.noise_laws import Table, stretch_at
from arrival_mhe.arrival.sites.propagation import start_site
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, lean_helper
from arrival_mhe.filters.gaussian import square_root
from arrival_mhe.qp import StagedQP
from arrival_mhe.qp.problem import at

NO_SITES = np.zeros((0, 0, 2))


class Past(NamedTuple):
    """The belief about a window's first state and the quantities that have left, before their sites."""

    mean: Array
    root: Array
    quantities: Quantities


PastArrays = tuple[Array, Array, Quantities]  # as a plain tuple, which numba is quicker to take and return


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


@kernel
def through_stages(qp: StagedQP, past: Past, quantities: Quantities, stages: int) -> Joint:
    """The joint belief after the measurements of the first stages, with the last one's state."""
    noises = qp.G.shape[2] + qp.y.shape[1]
    joint = widened(past.mean, past.root, len(qp.mean) + len(quantities) + noises, stages * noises)
    for k in range(stages):
        if k:
            move_on(joint, qp, k - 1)
        take_stage(joint, qp, k, quantities, len(past.root) + k * noises)
    return joint


@kernel
def listed(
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
    joint = widened(past.mean, past.root, len(past.mean), 0)
    scratch = np.empty(len(joint.mean))
    for q in range(len(past.quantities)):
        observe_site(joint, nx + q, past.quantities[q], scratch)
    return joint.mean[:nx].copy(), square_root(joint.root[:, :nx].copy())
