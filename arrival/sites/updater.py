"""The arrival cost under noise laws. All that it remembers travels in the prior's memory."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.sites.joint import QUANTITY
from arrival_mhe.arrival.sites.learner import Learner
from arrival_mhe.arrival.sites.noise_laws import RowLaws
from arrival_mhe.arrival.sites.past import Past, Room, departed, fitted, unset_sites
from arrival_mhe.arrival.sites.prepared import PreparedLaws
from arrival_mhe.arrival.sites.stated import LEARN, StatedLaw
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.qp import StagedQP

_ROOM = Room(stages=8, quantities=32)  # on `rao`, twice the stages gain a hundredth
_NO_ROOM = Room(0, 0)
_NO_QUANTITIES = np.zeros(0, QUANTITY)
_AT_ONCE = 96  # quantities. The fit's work grows with their cube, so a longer window is fitted in parts
_LOST = 6.0  # standard deviations between the data and a law, from which the past is in doubt
_DECISIVE = 0.7  # the share of that misfit which a fresh start must stay below


class Revised(NamedTuple):
    prior: Prior
    sites: Array  # (T, nc, 2): the value and the variance of each
    change: float  # in standard deviations


class Sites:
    """What `w_law` and `v_law` choose. `rows` says which row of the window's E is each stated noise."""

    def __init__(self, stated: Sequence[StatedLaw], rows: Sequence[int]) -> None:
        self.laws = PreparedLaws(stated, rows)
        self.learner = Learner(self.laws) if self.laws.bases else None

    def __repr__(self) -> str:
        return f"Sites({', '.join(f'{law.label}={law.law or LEARN!r}' for law in self.laws.stated)})"

    def revised(self, prior: Prior, qp: StagedQP, earlier: Array | None) -> Revised:
        """Fit the window's sites and revise the past's, starting from those of the window's first stages."""
        memory = dict(prior.memory) or self._first_memory(prior)
        laws = self.laws.given if self.learner is None else self.learner.laws(memory)
        past = _past_in(memory)
        result, misfit = _revised(qp, laws, past, earlier, memory)
        if not misfit <= _LOST:
            # One Gaussian can settle on the wrong peak of a law, and then holds on to it. The plain filter cannot.
            fresh, fresh_misfit = _revised(qp, laws, _plain_in(memory), None, dict(memory))
            if not fresh_misfit >= _DECISIVE * misfit:
                return fresh
        return result

    def update(self, prior: Prior, window: Window) -> Prior:
        qp = _as_qp(prior, window)
        sites = window.sites
        if sites is None:  # another code's window
            prior, sites, _ = self.revised(prior, qp, None)
        memory = dict(prior.memory)
        room = _ROOM if self.learner is None else self.learner.room(memory, window, _ROOM)
        departure = departed(qp, self.laws.given.laws, _past_in(memory), _plain_in(memory), sites, room)
        if self.learner is not None and not self.learner.took(memory, window, departure.final):
            plain = departure.plain
            departure = departure._replace(past=plain, mean=plain.mean, root=plain.root)
        _store_past(memory, departure.past)
        memory["plain_mean"] = departure.plain.mean
        memory["plain_root"] = departure.plain.root
        return Prior.from_root(departure.mean, departure.root, memory)

    def restarted(self, prior: Prior) -> Prior:
        """From the plain filter, which no bound has touched."""
        memory = dict(prior.memory) or self._first_memory(prior)
        plain = _plain_in(memory)
        _store_past(memory, plain)
        return Prior.from_root(plain.mean, plain.root, memory)

    def noise_moments(self, prior: Prior, noises: int) -> tuple[Array, Array]:
        """As `RowLaws.moments`, with what has been learned by this prior."""
        return (self.laws.given if self.learner is None else self.learner.laws(prior.memory)).moments(noises)

    def process_laws(self, prior: Prior, nw: int) -> list[Law | None]:
        """For each process noise the law that was given, or has been learned by this prior."""
        laws = {entry.noise: entry.law for entry in self.laws.stated}
        if self.learner is not None:
            laws.update(self.learner.learned(prior.memory))
        return [laws.get(noise) for noise in range(nw)]

    def _first_memory(self, prior: Prior) -> dict[str, NDArray[Any]]:
        memory = {"plain_mean": prior.mean, "plain_root": prior.root}
        _store_past(memory, _plain_in(memory))
        return memory if self.learner is None else memory | self.learner.first_memory(prior)


def _past_in(memory: dict[str, NDArray[Any]]) -> Past:
    return Past(memory["past_mean"], memory["past_root"], memory["quantities"])


def _plain_in(memory: dict[str, NDArray[Any]]) -> Past:
    return Past(memory["plain_mean"], memory["plain_root"], _NO_QUANTITIES)


def _store_past(memory: dict[str, NDArray[Any]], past: Past) -> None:
    memory["past_mean"] = past.mean
    memory["past_root"] = past.root
    memory["quantities"] = past.quantities


def _as_qp(prior: Prior, window: Window) -> StagedQP:
    hard = np.zeros(window.E.shape[1])
    return StagedQP(prior.mean, prior.root, *window.stage_arrays, *window.inequality_arrays, hard)


def _revised(
    qp: StagedQP, laws: RowLaws, past: Past, earlier: Array | None, memory: dict[str, NDArray[Any]]
) -> tuple[Revised, float]:
    """With the misfit. The revised past goes into `memory`."""
    T, nc = len(qp.y), len(qp.softness)
    sites = unset_sites(T, nc)
    known = 0 if earlier is None else min(len(earlier), T)
    if earlier is not None:
        sites[:known] = earlier[:known]

    length = max(_AT_ONCE // nc, 4)
    fit = fitted(_part(qp, 0, length), laws, past, sites[:length])
    past = Past(past.mean, past.root, fit.quantities)
    _store_past(memory, past)
    change, misfit = fit.change, fit.misfit

    # Each further part begins halfway through the one before. Those with nothing new keep their sites.
    start = 0
    while start + length < T:
        for k in range(start, start + length // 2):
            past = departed(_part(qp, k, 1), laws.laws, past, past, sites[k : k + 1], _NO_ROOM).past
        start += length // 2
        if start + length >= known:
            later = fitted(_part(qp, start, length), laws, past, sites[start : start + length])
            change = max(change, later.change)
    return Revised(Prior.from_root(fit.mean, fit.root, memory), sites, change), misfit


def _part(qp: StagedQP, start: int, length: int) -> StagedQP:
    """These stages alone. The prior is left as it is, since the fit reads the past."""
    if start == 0 and length >= len(qp.y):
        return qp
    parts = {}
    for name in ("A", "G", "Q_root", "b", "C", "R_root", "y", "E", "lower", "upper"):
        per_stage = getattr(qp, name)
        parts[name] = per_stage[min(start, len(per_stage) - 1) : start + length]
    return qp._replace(**parts)
