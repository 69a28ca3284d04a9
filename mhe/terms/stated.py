"""The constraints that a user can state."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from arrival_mhe.base.arrays import Array, Values


@dataclass(frozen=True, kw_only=True)
class Inequality:
    """lower ≤ x·x[k] + w·w[k] + v·v[k] ≤ upper at every sample. Each coefficient is a row or a matrix.

    `Inequality(x=[1, 1], upper=1)` keeps the sum of two states at or below 1.
    """

    x: Values = None
    w: Values = None
    v: Values = None
    lower: Values = None
    upper: Values = None


@dataclass(frozen=True)
class Constraint:
    """lower ≤ function(x, u, p) ≤ upper at every sample. Equal bounds make an equality.

    The function is written as a model's are, and returns a list. Each bound is a number, or one for each entry.
    `Constraint(lambda x, u, p: [x @ x], lower=1, upper=1)` keeps the state on the unit sphere.
    """

    function: Callable[..., Values]
    lower: Values = None
    upper: Values = None


Constraints = Constraint | Inequality | Sequence[Constraint | Inequality] | None


class LinearRows(NamedTuple):
    """lower ≤ slopes·x ≤ upper, for one state or with a first axis of stages."""

    slopes: Array
    lower: Array
    upper: Array


class ByKind(NamedTuple):
    """Each under the name that an error calls it by."""

    linear: dict[str, Inequality]
    curved: dict[str, Constraint]


def by_kind(inequalities: Inequality | Sequence[Inequality], constraints: Constraints) -> ByKind:
    found = ByKind({}, {})
    for name, entry in _named(inequalities, "inequalities").items():
        if not isinstance(entry, Inequality):
            remedy = "; pass a Constraint in constraints=" if isinstance(entry, Constraint) else ""
            raise TypeError(f"{name} must be an Inequality(x=..., upper=...); got {entry!r}{remedy}")
        found.linear[name] = entry
    for name, entry in _named(() if constraints is None else constraints, "constraints").items():
        if isinstance(entry, Inequality):
            found.linear[name] = entry
        elif isinstance(entry, Constraint):
            found.curved[name] = entry
        else:
            raise TypeError(
                f"{name} must be a Constraint(lambda x, u, p: [...], lower=..., upper=...) or an Inequality; "
                f"got {entry!r:.80}"
            )
    return found


def _named(given: object, argument: str) -> dict[str, object]:
    entries = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    return {f"{argument}[{i}]": entry for i, entry in enumerate(entries)}
