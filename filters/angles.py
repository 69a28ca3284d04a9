"""Outputs that are angles, whose readings tell the value only up to whole turns."""

from collections.abc import Iterator, Mapping

import numpy as np

from arrival_mhe.base.arrays import Array

_PAST_HALF_A_TURN = 0.5 + 1e-9  # so that rounding does not flip a residual of just half a turn to and fro


class Angles(Mapping[int, float]):
    """The period of each output that is an angle, by its position. Arrays have the outputs along their last axis."""

    def __init__(self, periods: Mapping[int, float]) -> None:
        self._by_place = dict(sorted(periods.items()))
        self.places = np.array(list(self._by_place), np.intp)
        self.periods = np.array(list(self._by_place.values()), float)

    def __getitem__(self, place: int) -> float:
        return self._by_place[place]

    def __iter__(self) -> Iterator[int]:
        return iter(self._by_place)

    def __len__(self) -> int:
        return len(self._by_place)

    def __repr__(self) -> str:
        return repr(self._by_place)

    def whole_turns(self, errors: Array) -> Array:
        """The multiples of their periods that are nearest to the errors: 0 for other outputs, and for NaN."""
        turns = np.floor(errors[..., self.places] / self.periods + 0.5)
        whole = np.zeros(errors.shape)
        whole[..., self.places] = np.where(np.isfinite(turns), turns * self.periods, 0.0)
        return whole

    def wrapped(self, errors: Array) -> Array:
        """Within half a turn of zero."""
        return errors - self.whole_turns(errors) if self._by_place else errors

    def nearest(self, values: Array, reference: Array) -> Array:
        """The values, moved by whole turns to within half a turn of the reference."""
        return values - self.whole_turns(values - reference) if self._by_place else values

    def largest_turn(self, changes: Array) -> float:
        """The largest of these changes in an angle, in turns. NaN is passed over."""
        turns = np.abs(changes[..., self.places]) / self.periods
        return float(np.fmax.reduce(turns, axis=None, initial=0.0))

    def need_wrapping(self, errors: Array) -> bool:
        return self.largest_turn(errors) > _PAST_HALF_A_TURN


NO_ANGLES = Angles({})
