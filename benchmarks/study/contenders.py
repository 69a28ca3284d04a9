"""Which estimators a study runs at each horizon, and under which labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from arrival_mhe.arrival import Updater, make_updater, updater_names
from arrival_mhe.base.checks import one_of
from arrival_mhe.benchmarks.noises import stated
from arrival_mhe.benchmarks.plant import LAW, LAW_OPTIONS, LEARN, Subject
from arrival_mhe.benchmarks.study.findings import FIE, LIMIT
from arrival_mhe.models.linear import LinearModel

Contender = Updater | str  # an updater, or LAW or LEARN
Updaters = Sequence[Contender] | Mapping[str, Contender]


def contenders(updaters: Any, subject: Subject, options: Mapping[str, Any]) -> dict[str, Contender]:
    if updaters is None:
        updaters = _defaults(subject, options)
    if isinstance(updaters, str) or not np.iterable(updaters):
        updaters = [updaters]
    if not isinstance(updaters, Mapping):
        labels = [u if isinstance(u, str) else type(u).__name__ for u in updaters]
        if len(set(labels)) < len(labels):
            raise ValueError(f"the updaters {labels} repeat a name; pass a dict from your own labels to them")
        updaters = dict(zip(labels, updaters, strict=True))
    if taken := [name for name in updaters if name in (FIE, LIMIT) or str(name).endswith(" filter")]:
        raise ValueError(f"{taken[0]!r} could be taken for a baseline; give the updater another label")
    return {str(label): _contender(label, given) for label, given in updaters.items()}


def _contender(label: object, given: Contender) -> Contender:
    if isinstance(given, str) and given.lower() not in map(str.lower, updater_names()):
        given = one_of(given, [*updater_names(), LAW, LEARN], "updater")
        if label != given:
            raise ValueError(f"{given!r} is no updater, and keeps its own name; got the label {label!r}")
        return given
    return make_updater(given)


def _defaults(subject: Subject, options: Mapping[str, Any]) -> list[str]:
    """Learning needs long runs, so it takes part only where the options ask for it."""
    learning = (
        [LEARN]
        if stated(subject.model, "w_law", (subject.options | dict(options)).get("w_law")).learns
        else []
    )
    if any(options.get(name) is not None for name in LAW_OPTIONS):  # which no updater takes
        return learning or [LAW]
    redundant = ("ukf", "enkf") if isinstance(subject.model, LinearModel) else ()
    names = [name for name in updater_names() if name not in redundant]
    return names + ([LAW] if _can_be_told(subject, options) else []) + learning


def _can_be_told(subject: Subject, options: Mapping[str, Any]) -> bool:
    """Whether a law is known, and goes with the other options. One that the user stated must."""
    if subject.stated_laws:
        return True
    try:
        subject.estimator(LAW, 1, **options)
    except ValueError:
        return False
    return True
