"""What to change. The factors come from the likelihood's top over one for all of Q and one for each channel's R."""

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.labels import Names
from arrival_mhe.filters.likelihood.climb import Surface, relative_deviations
from arrival_mhe.results.checking.report import Finding
from arrival_mhe.results.replay import Replay

_ROUGH = 1e-2  # in log-likelihood
_TELLING = 2.0  # standard deviations by which a factor must differ from 1 to be named
_WORTHWHILE = 1.2  # and the least factor that is

_TUNE = "`tune` finds each variance. If the errors stay correlated after that, the model lacks some dynamics."
_BIAS = (
    "For the bias, check the sensor's zero, the operating point and x0. "
    "An input disturbance or a further state can take up a steady offset."
)
_BIAS_WITH_MEANS = "A noise with a mean gives a bias if its size is wrong. Set that, then check the zeros."
_OUTLIERS = (
    'For gross errors of a sensor, set loss="huber". If the first readings stand out, correct x0 or raise P0.'
)


def advice_for(
    findings: list[Finding], replay: Replay, is_kept: NDArray[np.bool_], names: Names
) -> list[str]:
    kinds = {finding.kind for finding in findings}
    has_means = bool(replay.record.w.shapes or replay.record.v.shapes)
    remedies = {"outliers": _OUTLIERS, "bias": _BIAS_WITH_MEANS if has_means else _BIAS}
    advice = [remedy for kind, remedy in remedies.items() if kind in kinds]
    if kinds - {"outliers"}:
        advice += [*_factors(replay, is_kept, names), _TUNE]
    return advice


def _factors(replay: Replay, is_kept: NDArray[np.bool_], names: Names) -> list[str]:
    record = replay.record
    nw = record.w.family.count
    channels = np.flatnonzero(is_kept.any(axis=0))
    entries = np.eye(nw + len(names))
    groups = np.vstack([entries[:nw].sum(axis=0), entries[nw + channels]])
    with np.errstate(all="ignore"):
        top = Surface(record, groups).climb(np.ones(len(entries)), _ROUGH, lambda: None)
    factors = top.point.factors[[0, *(nw + channels)]]
    subjects = ["Q", *("R" if len(names) == 1 else f"R for {names[channel]}" for channel in channels)]
    changes = []
    for subject, factor, deviation in zip(
        subjects, factors, relative_deviations(top.information), strict=True
    ):
        if abs(np.log(factor)) < np.log(_WORTHWHILE) or deviation == np.inf:
            continue
        if factor > 1.0 and np.log(factor) > _TELLING * deviation:
            changes.append(f"Raise {subject} about {_rounded(factor)} times.")
        elif 1.0 - factor > _TELLING * deviation * factor:
            is_open = deviation > 1.0  # it may as well be zero
            times = 1.0 / (factor * (1.0 + _TELLING * deviation * is_open))
            changes.append(f"Lower {subject} {'at least' if is_open else 'about'} {_rounded(times)} times.")
    return changes


def _rounded(factor: float) -> str:
    return f"{float(f'{factor:.2g}'):,g}"
