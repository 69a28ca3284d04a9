"""A model file's text with other variances. All else in it stays, comments and layout too."""

import re
import tomllib
from collections.abc import Iterator
from typing import Any

import numpy as np

from arrival_mhe.base import labels
from arrival_mhe.base.arrays import Array
from arrival_mhe.models.base import Model

Keys = tuple[str | int, ...]  # the way to a value through tables and arrays

_MARK = "# Variances found by `arrival-mhe tune`"
_DIGITS = 6
_EARLIER_NOTE = re.compile(rf"\A{_MARK}.*\n")
_EARLIER_CALL = re.compile(
    rf"\n*{_MARK}.*\nmodel = model\.with_variances\(\s*Q=\[[^\]]*\],\s*R=\[[^\]]*\],\s*\)\s*\Z"
)
_TOKEN = re.compile(
    r"""\#.* | "(?:\\.|[^"\\])*" | '[^']*' | [\w.\- \t]+= | (?P<number>[+-]?\w[\w.+-]*)""", re.VERBOSE
)


def python_with_variances(text: str, tuned: Model, source: str) -> str:
    """The file's own code builds the model as before, and a last statement changes it."""
    lines = [f"{_MARK} on {source}.", "model = model.with_variances("]
    for letter, variances in tuned.variances._asdict().items():
        lines.append(f"    {letter}=[{', '.join(repr(_rounded(value)) for value in variances)}],")
    own = _EARLIER_CALL.sub("", text.replace("\r\n", "\n")).rstrip()
    return "\n".join([own, "", *lines, ")", ""])


def toml_with_variances(text: str, guessed: Model, tuned: Model, source: str) -> str:
    """`guessed` is the model that the text describes."""
    table = tomllib.loads(text)["model"]
    on_Q, on_R = (
        np.sqrt(new / np.where(old > 0.0, old, 1.0))
        for old, new in zip(guessed.variances, tuned.variances, strict=True)
    )
    own = len(on_Q) - len(guessed.disturbed)
    entries = {
        "Q_density" if "Q_density" in table else "Q": (on_Q[:own], guessed.variance_names[:own]),
        "input_disturbance": (on_Q[own:], guessed.input_names),
        "R": (on_R, guessed.output_names),
    }
    changes: dict[Keys, str] = {}
    for key, (stretches, names) in entries.items():
        if key in table:
            changes |= {("model", key, *keys): new for keys, new in _stretched(table[key], stretches, names)}
    newline = "\r\n" if "\r\n" in text else "\n"
    return f"{_MARK} on {source}.{newline}" + "".join(_edited(_EARLIER_NOTE.sub("", text), changes))


def _stretched(value: Any, stretches: Array, names: labels.Names) -> Iterator[tuple[Keys, str]]:
    """The new text of each number that changes when a covariance's standard deviations are stretched."""
    leaves = list(_leaves(value))
    numbering = iter(range(1, len(leaves) + 1))
    places = np.asarray(labels.ordered_matrix(_numbered(value, numbering), names, names, "a covariance"))
    if not places.ndim:
        if (stretches != 1.0).any():
            variances = [repr(_rounded(variance)) for variance in value * stretches**2]
            yield (), variances[0] if len(set(variances)) == 1 else f"[{', '.join(variances)}]"
        return
    factors = stretches**2 if places.ndim == 1 else np.outer(stretches, stretches)
    is_diagonal = places.ndim == 1 or sum(number != 0 for _, number in leaves) <= len(stretches)
    for place, factor in zip(places.flat, np.broadcast_to(factors, places.shape).flat, strict=True):
        keys, old = leaves[int(place) - 1]
        if place and old and factor != 1.0:  # rounding could make correlations impossible
            yield keys, repr(_rounded(old * factor) if is_diagonal else float(old * factor))


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _leaves(value: Any, keys: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    """In the order of the text."""
    if isinstance(value, dict | list):
        for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(entry, (*keys, key))
    else:
        yield keys, value


def _numbered(value: Any, numbers: Iterator[int]) -> Any:
    if isinstance(value, dict):
        return {key: _numbered(entry, numbers) for key, entry in value.items()}
    return [_numbered(entry, numbers) for entry in value] if isinstance(value, list) else next(numbers)


def _edited(text: str, changes: dict[Keys, str]) -> Iterator[str]:
    """The text's statements, with the changes made."""
    table: Keys = ()
    for statement, content in _statements(text):
        if statement.lstrip().startswith("["):
            table = _header(content)
        places = [keys for keys, value in _leaves(content, table) if not isinstance(value, str)]
        if any(keys in changes for keys in places):
            numbers = [token for token in _TOKEN.finditer(statement) if token["number"]]
            for keys, token in reversed(list(zip(places, numbers, strict=True))):
                statement = (
                    statement[: token.start()] + changes.get(keys, token[0]) + statement[token.end() :]
                )
        yield statement


def _statements(text: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """A statement is as few lines as are valid TOML alone."""
    statement = ""
    for line in re.findall(r"[^\n]*\n|[^\n]+", text):
        statement += line
        try:
            content = tomllib.loads(statement)
        except tomllib.TOMLDecodeError:
            continue
        yield statement, content
        statement = ""


def _header(content: Any) -> Keys:
    keys: Keys = ()
    while isinstance(content, dict) and content:
        ((key, content),) = content.items()
        keys = (*keys, key)
    return keys
