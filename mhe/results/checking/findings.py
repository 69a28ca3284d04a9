"""From the statistics of a run's prediction errors to findings in plain words."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.labels import Names
from arrival_mhe.results.checking.advice import advice_for
from arrival_mhe.results.checking.report import Finding, Report
from arrival_mhe.results.checking.statistics import Statistics, autocorrelations, departures
from arrival_mhe.results.replay import Replay

_FEWEST = 10  # readings of a channel

# The chances of a false alarm. Q has a test of its own, since a small Q shows little in any one channel.
_BY_CHANNEL = 0.018  # shared among the channels, and among bias, size and whiteness
_OF_Q = 0.016
_OF_R = 0.003
_OF_OUTLIERS = 0.001
_MOST_GROSS = 0.25  # the share of a channel's readings that a loss may leave out


def checked(replay: Replay, is_counted: NDArray[np.bool_], names: Names) -> Report:
    """`is_counted` marks the readings to judge."""
    is_judged = is_counted.sum(axis=0) >= _FEWEST
    unjudged = [name for name, judged in zip(names, is_judged, strict=True) if not judged]
    is_counted = is_counted & is_judged
    readings = int(is_counted.sum())
    if not readings:
        return Report([], [], 0, unjudged)
    if not np.isfinite(replay.log_densities[is_counted]).all():
        failure = Finding(None, "failure", "the model's predictions are not finite")
        return Report([failure], ["Check the model, x0 and P0."], readings, unjudged)

    is_kept = is_counted & ~np.isnan(replay.record.stages.y)
    scores = departures(replay, is_kept)
    findings: list[Finding] = []
    for channel in np.flatnonzero(is_judged).tolist():
        rows = is_kept[:, channel]
        errors, std = replay.errors[rows, channel], replay.std[rows, channel]
        findings += _of_channel(names[channel], errors, std, scores, channel, int(is_judged.sum()))
        if replay.doubted[channel]:
            findings += _too_many_gross(names[channel], len(errors), int(is_counted[:, channel].sum()))
        elif not replay.draws:
            findings += _outliers(names[channel], errors / std, readings)
    if not any(finding.kind in ("size", "whiteness") for finding in findings):
        findings += _of_noises(scores.noises)
    return Report(findings, advice_for(findings, replay, is_kept, names), readings, unjudged)


def _limit(chance: float) -> float:
    """The standard normal value that is exceeded with this chance."""
    return -NormalDist().inv_cdf(chance)


def _of_channel(
    name: str, errors: Array, std: Array, scores: Statistics, channel: int, channels: int
) -> Iterator[Finding]:
    chance = _BY_CHANNEL / (3 * channels)
    standard = errors / std
    if abs(scores.bias[channel]) > _limit(chance / 2):
        offset = np.average(errors, weights=std**-2)
        side = "above" if offset > 0 else "below"
        amount = f"{abs(offset):.2g}, or {abs(standard.mean()):.2g}σ"
        yield Finding(
            name, "bias", f"the errors have a bias. The readings lie {side} their predictions by {amount}"
        )
    if abs(scores.size[channel]) > _limit(chance / 2):
        verdict = "large" if scores.size[channel] > 0 else "small"
        ratio = np.sqrt(np.mean(standard**2))
        yield Finding(
            name, "size", f"the prediction errors are too {verdict}, {ratio:.3g} times their expected size"
        )
    if scores.pattern[channel] > _limit(chance):
        correlations = autocorrelations(standard)
        lag = int(np.abs(correlations).argmax())
        apart = "from one reading to the next" if lag == 0 else f"between readings {lag + 1} apart"
        yield Finding(
            name,
            "whiteness",
            f"the errors are not white. Their correlation {apart} is {correlations[lag]:+.2f}",
        )


def _outliers(name: str, standard: Array, readings: int) -> Iterator[Finding]:
    """Errors that stand out from the channel's others, and from what Gaussian noise would give."""
    usual = max(float(np.median(np.abs(standard))) / _limit(0.25), 1.0)
    sizes = np.abs(standard)
    if count := np.count_nonzero(sizes > usual * _limit(_OF_OUTLIERS / (2 * readings))):
        where = f"{sizes.max():.3g}σ, at its reading {sizes.argmax() + 1}"
        yield Finding(name, "outliers", f"{count} of its errors stand far out. The largest is {where}")


def _too_many_gross(name: str, kept: int, readings: int) -> Iterator[Finding]:
    if (share := 1.0 - kept / readings) > _MOST_GROSS:
        yield Finding(name, "size", f"the prediction errors are too large: {share:.0%} count as gross errors")


def _of_noises(scores: Array) -> Iterator[Finding]:
    for matrix, score, chance in zip("QR", scores, (_OF_Q, _OF_R), strict=True):
        if abs(score) > _limit(chance / 2):
            verdict = "small" if score > 0 else "large"
            yield Finding(
                None, "noise", f"the errors' size and correlation are those of too {verdict} a {matrix}"
            )
