"""The argument `angles`, as users write it."""

import math
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.filters.angles import NO_ANGLES, Angles

Output: TypeAlias = int | str
GivenAngles: TypeAlias = Output | Iterable[Output] | Mapping[int, float] | Mapping[str, float] | None

_FORMS = (
    "list the outputs in radians by name or position, as in [1, 3], or give their periods, as in {0: 360}"
)


def as_angles(given: GivenAngles, output_names: labels.Names) -> Angles:
    if given is None:
        return NO_ANGLES
    periods: dict[int, float] = {}
    for output, period in _with_periods(given):
        place = _place_of(output, output_names)
        name = output_names[place]
        if place in periods:
            raise ValueError(f"angles has the output {name} twice; {_FORMS}")
        periods[place] = checks.positive(period, f"the period of {name} in angles")
    return Angles(periods)


def _with_periods(given: object) -> list[tuple[object, object]]:
    if isinstance(given, Mapping):
        return list(given.items())
    entries = labels.entries_of(given)
    if entries is not None and all(isinstance(label, str) for label in entries[0]):
        return list(zip(*entries, strict=True))
    outputs = given if np.iterable(given) and not isinstance(given, str) else [given]
    return [(output, math.tau) for output in outputs]


def _place_of(output: object, names: labels.Names) -> int:
    if isinstance(output, str):
        places = labels.matches((output,), names, "angles")
        if 0 in places:
            return places.index(0)
        if not output.isdecimal():
            raise ValueError(
                f"angles has the unknown output {output!r}; {checks.suggestion(output, [*names])}"
            )
        output = int(output)  # a key in a model file is always text
    if isinstance(output, bool) or not isinstance(output, int | np.integer) or not 0 <= output < len(names):
        raise ValueError(f"angles has {output!r}, but the outputs are 0 to {len(names) - 1}; {_FORMS}")
    return int(output)
