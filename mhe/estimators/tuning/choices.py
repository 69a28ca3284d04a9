"""The variances' names, and which of them are held or move together."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array

Patterns = str | Iterable[str]


def entry_names(noises: Sequence[str], outputs: Sequence[str]) -> list[str]:
    return [*(f"Q[{name}]" for name in noises), *(f"R[{name}]" for name in outputs)]


def chosen(patterns: Patterns, names: list[str], argument: str) -> NDArray[np.bool_]:
    """The entries that any of the patterns names: "R", "Q[level]", "Q[0]", "R[range_*]", or a signal's name."""
    listed = [patterns] if isinstance(patterns, str) or not np.iterable(patterns) else list(patterns)
    if isinstance(patterns, dict) or not all(isinstance(pattern, str) for pattern in listed):
        raise TypeError(f"{argument} takes names, such as 'R' or {names[0]!r}; got {patterns!r}")
    marks = np.zeros(len(names), bool)
    for pattern in listed:
        marks[_places(pattern.strip(), names, argument)] = True
    return marks


def _places(pattern: str, names: list[str], argument: str) -> list[int]:
    pattern = re.sub(r"^Q_density\b", "Q", pattern)
    if pattern in ("Q", "R"):
        pattern += "[*]"
    is_bare = not re.fullmatch(r"[QR]\[.*\]", pattern)
    expression = ".*".join(map(re.escape, pattern.split("*")))
    places = [i for i, name in enumerate(names) if re.fullmatch(expression, name[2:-1] if is_bare else name)]
    if len({names[i][0] for i in places}) > 1:
        raise ValueError(
            f"{argument}: {pattern!r} names entries of both Q and R; write Q[{pattern}] or R[{pattern}]"
        )
    if not places and not is_bare and pattern[2:-1].isdecimal():
        position = int(pattern[2:-1])
        places = [i for i, name in enumerate(names) if name[0] == pattern[0]][position : position + 1]
    if not places:
        raise ValueError(
            f"{argument}: there is no variance {pattern!r}; {checks.suggestion(pattern, ['Q', 'R', *names])}"
        )
    return places


def groups_of(names: list[str], is_held: NDArray[np.bool_], tied: str | Iterable[Patterns]) -> Array:
    """A row for each factor that is sought, with ones at the entries that it serves."""
    leaders = np.arange(len(names))
    for patterns in [tied] if isinstance(tied, str) else tied:
        members = chosen(patterns, names, "tied")
        if members.sum() < 2:
            raise ValueError(
                f"tied lists groups of variances, and {patterns!r} is only one; write a group as "
                f"a pattern such as 'R[range_*]', or as a list within the list"
            )
        joined = np.isin(leaders, leaders[members])
        leaders[joined] = leaders[joined].min()
    groups = (np.unique(leaders)[:, None] == leaders) & ~is_held
    return np.array(groups[groups.any(axis=1)], float)
