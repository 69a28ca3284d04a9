"""The statistics of a record's prediction errors, and how far they are from what the model's own noises would give.

Their usual values come from simulating those noises through the same filter. So they hold for skewed noises and heavy
tails, where χ² does not. Errors are clipped and sums of squares go by their cube roots (Wilson and Hilferty 1931),
which leaves each statistic close to normal.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.likelihood.record import Filtered
from arrival_mhe.results.replay import Replay

_SIMULATIONS = 300
_FEWER_SIMULATIONS = 50  # do for a record so long that only a gross departure counts
_FOR_CLIPS = 10  # simulations that set the size at which errors are clipped
_RARE = 0.005  # the share of the simulations on each side
_LAGS = 10  # of the autocorrelation, or one for each five readings if that is fewer
_CLIPPED_SHARE = 0.01  # of the simulated errors
_CLIPPED_MEDIANS = 4.0  # errors are clipped at this many times their median size, if that is less
_ALTERNATIVE = 2.0  # the factor on Q, or on R, of the filter that the model's own is compared with
ENOUGH = 4_000  # readings. More do not sharpen a test: no model is exact, and a fault too small to see does no harm


class Statistics(NamedTuple):
    """The first three have an entry for each channel."""

    bias: Array  # the mean
    size: Array  # the mean square
    pattern: Array  # Ljung and Box's sum of squared autocorrelations
    noises: Array  # how much better the readings are predicted with a larger Q, and with a larger R


class _Errors(NamedTuple):
    """In their standard deviations."""

    plain: list[Array]  # of each channel by itself
    in_turn: Array  # a row for the model's filter and for each alternative


class _Clips(NamedTuple):
    plain: list[float]
    in_turn: float


def departures(replay: Replay, is_counted: NDArray[np.bool_]) -> Statistics:
    """Of each statistic of these readings from its usual value, in standard deviations."""
    record = replay.record
    of_w = np.arange(record.w.family.count + record.v.family.count) < record.w.family.count
    alternatives = [np.where(grows, _ALTERNATIVE, 1.0) for grows in (of_w, ~of_w)]
    filters = [record.filtered(factors) for factors in (np.ones(len(of_w)), *alternatives)]
    simulator = _Simulator(replay, filters, is_counted)
    clips = _clips([simulator.errors() for _ in range(_FOR_CLIPS)])
    count = _SIMULATIONS if is_counted.sum(axis=0).max() <= 2 * ENOUGH else _FEWER_SIMULATIONS
    simulated = [_statistics(simulator.errors(), clips) for _ in range(count)]

    readings = is_counted.sum(axis=0)
    sizes = [readings, readings, readings, np.count_nonzero(is_counted.any(axis=1))]
    found = _statistics(simulator.real_errors(), clips)
    scores = []
    for value, usual, size in zip(found, zip(*simulated, strict=True), sizes, strict=True):
        spread = np.std(usual, axis=0) * np.sqrt(np.maximum(size / ENOUGH, 1.0))
        counts = spread > 0.0
        # Under very heavy tails a statistic is not normal, and must be rare in the simulations too.
        if replay.draws:
            lowest, highest = np.quantile(usual, [_RARE, 1.0 - _RARE], axis=0)
            counts &= (value < lowest) | (value > highest)
        scores.append(
            np.divide(value - np.mean(usual, axis=0), spread, out=np.zeros(len(value)), where=counts)
        )
    return Statistics(*scores)


class _Simulator:
    def __init__(self, replay: Replay, filters: list[Filtered], is_counted: NDArray[np.bool_]) -> None:
        self._replay = replay
        self._filters = filters
        self._is_counted = is_counted
        self._rng = np.random.default_rng(0)  # so that a run's verdict is always the same

    def errors(self) -> _Errors:
        replay, stages, rng = self._replay, self._filters[0].stages, self._rng
        T, nw = len(stages.y), stages.G.shape[2]
        standard = rng.standard_normal((T, nw + stages.y.shape[1]))
        for j, draws in replay.draws.items():
            standard[:, j] = rng.choice(draws, T)
        pushes = np.hstack(
            [_scaled(standard[:, :nw], stages.Q_root), _scaled(standard[:, nw:], stages.R_root)]
        )
        root = replay.record.start.root
        start = rng.standard_normal(len(root)) @ root
        responses = [kalman.response(start, pushes) for kalman in self._filters]
        return self._counted(responses[0].plain, [response.standard for response in responses])

    def real_errors(self) -> _Errors:
        """The alternatives are to differ in their variances alone, as they do in the simulations."""
        record = self._replay.record
        own = self._filters[0].factors
        in_turn = [record.filtered(kalman.factors, with_means_of=own).innovations for kalman in self._filters]
        return self._counted(
            self._replay.errors, [found.errors / np.sqrt(found.variances) for found in in_turn]
        )

    def _counted(self, plain: Array, in_turn: list[Array]) -> _Errors:
        standard = plain / self._replay.std
        by_channel = [errors[rows] for errors, rows in zip(standard.T, self._is_counted.T, strict=True)]
        return _Errors(by_channel, np.array([errors[self._is_counted] for errors in in_turn]))


def _scaled(standard: Array, roots: Array) -> Array:
    scaled: Array = standard @ roots[0] if len(roots) == 1 else np.einsum("ki,kij->kj", standard, roots)
    return scaled


def _clips(simulated: list[_Errors]) -> _Clips:
    def level(errors: Array) -> float:
        if not len(errors):
            return np.inf
        median, rare = np.quantile(np.abs(errors), [0.5, 1.0 - _CLIPPED_SHARE])
        return float(min(rare, _CLIPPED_MEDIANS * median))

    by_channel = zip(*(errors.plain for errors in simulated), strict=True)
    in_turn = np.concatenate([errors.in_turn[0] for errors in simulated])
    return _Clips([level(np.concatenate(errors)) for errors in by_channel], level(in_turn))


def _statistics(errors: _Errors, clips: _Clips) -> Statistics:
    bias, size, pattern = np.zeros((3, len(errors.plain)))
    for channel, (plain, clip) in enumerate(zip(errors.plain, clips.plain, strict=True)):
        if len(plain):
            clipped = plain.clip(-clip, clip)
            bias[channel] = clipped.mean()
            size[channel] = clipped @ clipped / len(clipped)
            pattern[channel] = np.square(autocorrelations(clipped)).sum()
    own, *alternatives = np.square(errors.in_turn.clip(-clips.in_turn, clips.in_turn)).sum(axis=1)
    return Statistics(bias, np.cbrt(size), np.cbrt(pattern), np.cbrt(own - np.array(alternatives)))


def autocorrelations(errors: Array) -> Array:
    """From one reading to the next, the one after, and so on."""
    centred = errors - errors.mean()
    lags = range(1, min(_LAGS, len(errors) // 5) + 1)
    squares = float(centred @ centred) or 1.0
    return np.array([centred[lag:] @ centred[:-lag] / squares for lag in lags])
