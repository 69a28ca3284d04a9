"""What a run keeps for its log-likelihood and its check. Nothing is worked out until one of them is asked for."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.window.journal import History

if TYPE_CHECKING:
    from arrival_mhe.results.replay import Replay


class _Source:
    """A history, and its replay once there is one. The parts of a run share it."""

    def __init__(self, history: History) -> None:
        self.history: History | None = history

    @cached_property
    def replay(self) -> "Replay":
        from arrival_mhe.results.replay import replayed

        assert self.history is not None
        with np.errstate(all="ignore"):
            return replayed(self.history)

    def __getstate__(self) -> dict[str, object]:
        """A model may hold functions that cannot be pickled, so a copy takes the replay in its place."""
        return {"history": None, "replay": self.replay}


class Predictions(NamedTuple):
    source: _Source
    samples: NDArray[np.intp]  # the number of the sample that each row of the run belongs to

    @classmethod
    def of(cls, history: History | None, samples: Sequence[int]) -> "Predictions | None":
        return None if history is None else cls(_Source(history), np.array(samples, np.intp))

    @property
    def replay(self) -> "Replay":
        return self.source.replay

    def rows(self, chosen: slice) -> "Predictions":
        return self._replace(samples=self.samples[chosen])

    def followed_by(self, later: "Sequence[Predictions | None]") -> "Predictions | None":
        """None unless each comes from the same estimator, and takes up where the one before has ended."""
        parts = [self, *(part for part in later if part is not None)]
        histories = [part.source.history for part in parts if part.source.history is not None]
        if len(histories) <= len(later):
            return None
        for before, after in itertools.pairwise(histories):
            first = after.pieces[0].sample_at(after.pieces[0].start)
            ends = before.pieces[-1].samples
            if after.staging is not before.staging or not first <= ends <= after.pieces[-1].samples:
                return None
        samples = np.concatenate([part.samples for part in parts])
        joined = histories[0].followed_by(histories[1:])
        numbers = np.array(list(joined.places()))
        if np.isfinite(
            times := joined.times_of(numbers)
        ).all():  # a late sample may have moved the numbers on
            given = [history.times_of(part.samples) for history, part in zip(histories, parts, strict=True)]
            samples = numbers[np.searchsorted(times, np.concatenate(given))]
        return Predictions(_Source(joined), samples)

    def counted(self, y: Array) -> NDArray[np.bool_]:
        """Which of the replay's readings are among the run's rows y."""
        is_counted = np.zeros(self.replay.errors.shape, bool)
        np.logical_or.at(is_counted, self.samples - self.replay.first, ~np.isnan(y))
        return is_counted & ~np.isnan(self.replay.y)

    def errors(self, y: Array) -> tuple[Array, Array]:
        """The prediction errors in the run's rows y, and their standard deviations."""
        rows = self.samples - self.replay.first
        return np.where(np.isnan(y), np.nan, self.replay.errors[rows]), self.replay.std[rows]
