"""The samples of a run, kept so that they can be gone through again after the window has moved on."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.window.staging import Staging
from arrival_mhe.window.state import State
from arrival_mhe.window.tape import Span, Tape


class History(NamedTuple):
    """From the first sample of a run's first window to its last sample, skipped ones included."""

    staging: Staging
    first_prior: Prior
    last_prior: Prior  # which knows the most of a learned law
    pieces: list[Span]  # each with the row before it. A sample that is in two counts as the later one has it
    states: dict[int, Array]  # of a nonlinear model, by sample: the last estimate that a window made

    def followed_by(self, later: "list[History]") -> "History":
        """Later runs of the same estimator, with no sample in between."""
        histories = [self, *later]
        pieces = [piece for history in histories for piece in history.pieces]
        states = {k: x for history in histories for k, x in history.states.items()}
        return self._replace(last_prior=histories[-1].last_prior, pieces=pieces, states=states)

    def places(self) -> dict[int, tuple[Span, int]]:
        """The piece and the row of each sample, in their order."""
        return {
            piece.sample_at(row): (piece, row)
            for piece in self.pieces
            for row in range(piece.start, piece.stop)
        }

    def times_of(self, samples: Iterable[int]) -> Array:
        """NaN for those that came without one."""
        places = self.places()
        return np.array([span.tape.t[row] for span, row in (places[k] for k in samples)])


class Journal:
    """It copies rows only when the window leaves a tape, so that a sample costs next to nothing."""

    def __init__(self, staging: Staging) -> None:
        self._staging = staging
        self._first: State | None = None
        self._last: State | None = None
        self._from = 0  # the first row of the last state's tape that is not yet copied
        self._pieces: list[Span] = []
        self._states: dict[int, Array] = {}

    def note(self, state: State) -> None:
        """After each sample, and after further readings of it."""
        span = state.span
        if self._last is None:
            self._first, self._from = state, span.start
        elif span.tape is not self._last.span.tape:
            self._pieces.append(_copied(self._last.span, self._from))
            self._from = min(span.last, span.stop - (span.samples - self._last.span.samples))
        self._last = state
        if not self._staging.is_linear:
            self._states[span.sample_at(span.start)] = state.reported[0, : self._staging.model.nx].copy()

    def history(self) -> History | None:
        """None if there was no sample."""
        if self._first is None or self._last is None:
            return None
        span = self._last.span
        if not self._staging.is_linear:
            X = self._last.reported[:, : self._staging.model.nx].copy()
            self._states.update(enumerate(X, span.sample_at(span.start)))
        pieces = [*self._pieces, _copied(span, self._from)]
        return History(self._staging, self._first.prior, self._last.prior, pieces, self._states)


def _copied(span: Span, start: int) -> Span:
    """From this row to the span's last, on a tape without spare room."""
    first = max(start - 1, 0)
    tape = Tape({name: column[first : span.stop].copy() for name, column in span.tape.columns.items()})
    return Span(tape, start - first, span.stop - first, span.samples)
