"""A long window is fitted in overlapping parts, since a fit's work grows with the cube of its quantities."""

from arrival_mhe.arrival.sites.departing import Room, departed
from arrival_mhe.arrival.sites.fitting import Fit, fitted
from arrival_mhe.arrival.sites.noise_laws import RowLaws
from arrival_mhe.arrival.sites.past import Past, unset_sites
from arrival_mhe.base.arrays import Array
from arrival_mhe.qp import StagedQP

_AT_ONCE = 96  # quantities
_SHORTEST = 4  # stages
_NO_ROOM = Room(0, 0)
_PER_STAGE = ("A", "G", "Q_root", "b", "C", "R_root", "y", "E", "lower", "upper")


def longest_part(rows: int) -> int:
    return max(_AT_ONCE // rows, _SHORTEST)


def fitted_in_parts(qp: StagedQP, laws: RowLaws, past: Past, earlier: Array) -> Fit:
    """As `fitted`. Each part begins halfway through the one before, and one that has nothing new keeps its sites."""
    T, nc = len(qp.y), len(qp.softness)
    length = longest_part(nc)
    if length >= T:
        return fitted(qp, laws, past, earlier)

    first = fitted(_part(qp, 0, length), laws, past, earlier)
    sites = unset_sites(T, nc)
    if len(earlier):
        sites[: len(earlier)] = earlier[:T]
    sites[:length] = first.sites
    past = Past(past.mean, past.root, first.quantities)
    plain = Past(qp.mean, qp.root, first.quantities)  # not used further
    change = first.change
    stride = length // 2
    for start in range(stride, T - length + stride, stride):
        for k in range(start - stride, start):
            left = departed(_part(qp, k, 1), laws.laws, past, plain, sites[k : k + 1], _NO_ROOM)
            past = Past(left.past_mean, left.past_root, left.quantities)
        if start + length >= len(earlier):
            later = fitted(_part(qp, start, length), laws, past, sites[start : start + length])
            sites[start : start + length] = later.sites
            change = max(change, later.change)
    return first._replace(sites=sites, change=change)


def _part(qp: StagedQP, start: int, length: int) -> StagedQP:
    """These stages alone. The prior is left as it is, since a fit reads the past."""
    parts = {}
    for name in _PER_STAGE:
        per_stage: Array = getattr(qp, name)
        parts[name] = per_stage[min(start, len(per_stage) - 1) : start + length]
    return qp._replace(**parts)
