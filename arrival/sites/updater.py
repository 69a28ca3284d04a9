"""The arrival cost under noise laws. All that it remembers travels in the prior's memory."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.arrival.prior import Memory, Prior
from arrival_mhe.arrival.sites.departing import Room, departed
from arrival_mhe.arrival.sites.fitting import Fit
from arrival_mhe.arrival.sites.joint import QUANTITY
from arrival_mhe.arrival.sites.learner import Learner
from arrival_mhe.arrival.sites.noise_laws import RowLaws
from arrival_mhe.arrival.sites.parts import fitted_in_parts
from arrival_mhe.arrival.sites.past import NO_SITES, Past, first_state, reopened
from arrival_mhe.arrival.sites.prepared import PreparedLaws
from arrival_mhe.arrival.sites.stated import LEARN, StatedLaw
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.qp import StagedQP

ROOM = Room(stages=8, quantities=32)  # on `rao`, twice the stages gain a hundredth
_NO_QUANTITIES = np.zeros(0, QUANTITY)
LOST = 6.0  # standard deviations between the data and a law, from which the past is in doubt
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
        fit = fitted_in_parts(qp, laws, past, NO_SITES if earlier is None else earlier)
        if not fit.misfit <= LOST:
            past, fit = self._recovered(qp, laws, memory, fit)
            _store_past(memory, past)
        memory["quantities"] = fit.quantities
        return Revised(Prior.from_root(fit.mean, fit.root, memory), fit.sites, fit.change)

    def _recovered(self, qp: StagedQP, laws: RowLaws, memory: Memory, fit: Fit) -> tuple[Past, Fit]:
        """One Gaussian can settle on the wrong peak of a law, and then holds on to it. So start the open sites anew,
        and with caution if need be.

        If the final ones are at fault, go back to the plain filter. A learner watches its predictions instead.
        """
        past = _past_in(memory)
        anew = reopened(past, laws.laws)
        attempts = [(anew, laws), (anew, laws.cautious())]
        if self.learner is None:
            attempts.append((_plain_in(memory), laws.cautious()))
        for start, tried in attempts:
            fresh = fitted_in_parts(qp, tried, start, NO_SITES)
            if not fresh.misfit >= _DECISIVE * fit.misfit:
                past, fit = start, fresh
            if fit.misfit <= LOST:
                break
        return past, fit

    def update(self, prior: Prior, window: Window) -> Prior:
        hard = np.zeros(window.E.shape[1])
        qp = StagedQP(prior.mean, prior.root, *window.stage_arrays, *window.inequality_arrays, hard)
        sites = window.sites
        if sites is None:  # another code's window
            prior, sites, _ = self.revised(prior, qp, None)
        memory = dict(prior.memory)
        room = ROOM if self.learner is None else self.learner.room(memory, window, ROOM)
        left = departed(qp, self.laws.given.laws, _past_in(memory), _plain_in(memory), sites, room)
        has_lost = self.learner is not None and not self.learner.took(memory, window, left.final)
        memory["past_mean"] = left.past_mean
        memory["past_root"] = left.past_root
        memory["quantities"] = left.quantities
        memory["plain_mean"] = left.plain_mean
        memory["plain_root"] = left.plain_root
        following = Prior.from_root(*first_state(_past_in(memory), len(prior.mean)), memory)
        return self.restarted(following) if has_lost else following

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


def _past_in(memory: Memory) -> Past:
    return Past(memory["past_mean"], memory["past_root"], memory["quantities"])


def _plain_in(memory: Memory) -> Past:
    return Past(memory["plain_mean"], memory["plain_root"], _NO_QUANTITIES)


def _store_past(memory: dict[str, NDArray[Any]], past: Past) -> None:
    memory["past_mean"] = past.mean
    memory["past_root"] = past.root
    memory["quantities"] = past.quantities
