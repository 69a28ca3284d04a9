"""Turn what users pass into arrays, or say what is wrong with it."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array, Values, as_floats

_FLOAT = np.dtype(float)
_FLOATS = frozenset({float, np.float64})
_INFINITIES = frozenset({-math.inf, math.inf})
_LARGEST_VARIANCE = 1e200  # products of larger ones overflow
_NEGLIGIBLE_VARIANCE = 1e-6  # of the largest; a computed covariance may have rounding there in place of zeros
_TINY_SPREAD = 1e-50  # of the largest; it stands in for zero, so that any covariance beside it shows
# These are for a matrix of correlations.
_ROUNDING = 1e-9  # in its symmetry and its eigenvalues
_ASYMMETRY = 1e-8  # which is refused
_SINGULAR = 1e-13  # an eigenvalue that is not positive for sure
_RANK_CUT = 1e-15  # of the largest eigenvalue, for each row; a smaller one is zero


def numbers_in(value: Values, name: str) -> Array:
    """A float copy of `value`, in which None, `pd.NA` and masked entries are NaN."""
    try:
        return as_floats(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be real numbers in rows of equal length; got {value!r:.80}") from None


def finite(value: Values, name: str) -> Array:
    array = numbers_in(value, name)
    if not np.isfinite(array).all():
        where = [int(i) for i in np.argwhere(~np.isfinite(array))[0]]
        raise ValueError(f"{name}{where or ''} is {array[tuple(where)]}; replace it with a finite number")
    return array


def sized(array: Array, size: int, name: str, repeat: bool = False) -> Array:
    """As a vector of this size. With `repeat`, one number stands for all entries."""
    if array.ndim == 0 and repeat:
        return np.full(size, array)
    if array.size != size or (array.ndim > 1 and max(array.shape) != size):
        raise ValueError(f"{name} must have shape ({size},); got {array.shape}")
    return array.reshape(size)


def _plain_vector(value: Any, size: int) -> Array | None:
    """A copy, if it is so many floats in an array or a list, or one alone. Every sample comes this way."""
    kind = type(value)
    if kind is np.ndarray:
        return value.copy() if value.dtype == _FLOAT and value.shape == (size,) else None
    entries = value if kind is list or kind is tuple else [value]
    return np.array(entries) if len(entries) == size and _FLOATS.issuperset(map(type, entries)) else None


def vector(value: Values, size: int, name: str, repeat: bool = False) -> Array:
    plain = _plain_vector(value, size)
    if plain is not None and math.isfinite(sum(plain.tolist())):
        return plain
    return sized(finite(value, name), size, name, repeat)


def measurement(value: Values, size: int, name: str = "y") -> Array:
    """One sample, with NaN for a channel that was not measured."""
    plain = _plain_vector(value, size)
    if plain is not None and _INFINITIES.isdisjoint(plain.tolist()):
        return plain
    y = numbers_in(value, name)
    y = sized(y, size, name, repeat=bool(np.isnan(y).all()))
    if np.isinf(y).any():
        raise ValueError(f"{name} is infinite; pass NaN or None for a channel that was not measured")
    return y


def record(value: Values, width: int, name: str, gaps: bool = False) -> Array:
    """Samples along the first axis. With `gaps`, NaN is allowed."""
    array = numbers_in(value, name) if gaps else finite(value, name)
    if array.ndim == 1 and (width == 1 or not array.size):
        array = array.reshape(-1, width)
    if array.ndim != 2 or array.shape[1] != width:
        raise ValueError(f"{name} must have shape (T, {width}), one row for each sample; got {array.shape}")
    if np.isinf(array).any():
        row = np.argwhere(np.isinf(array))[0, 0]
        raise ValueError(f"{name} is infinite in row {row}; use NaN for a value that was not measured")
    return array


def records(Y: Values, U: Values, ny: int, nu: int) -> tuple[Array, Array]:
    """The measurements and inputs of a run."""
    y = record(Y, ny, "Y", gaps=True)
    if (U is None or np.size(U) == 0) and (nu == 0 or len(y) == 0):
        return y, np.zeros((len(y), nu))
    if U is None or nu == 0:
        raise ValueError(f"the model has {nu} inputs; " + ("pass them as U" if nu else "leave out U"))
    u = record(U, nu, "U")
    if len(u) != len(y):
        raise ValueError(f"U must have a row for each of the {len(y)} rows of Y; got {len(u)}")
    return y, u


def bounds(value: Values, size: int, name: str) -> tuple[Array, Array]:
    """From None or (lower, upper), where each is None, a scalar or a vector that may hold None."""
    if value is None:
        value = None, None
    if isinstance(value, str | dict) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(
            f"{name} must be a pair (lower, upper), with None or inf for no bound; got {value!r}"
        )
    given_lower, given_upper = value
    lower = _side(given_lower, -np.inf, size, name)
    upper = _side(given_upper, np.inf, size, name)
    if (lower > upper).any():
        i = np.argmax(lower > upper)
        raise ValueError(
            f"{name} are crossed at entry {i}: lower {lower[i]:g} exceeds upper {upper[i]:g}; "
            "give them as (lower, upper)"
        )
    return lower, upper


def _side(value: Values, free: float, size: int, name: str) -> Array:
    """One side of a pair of bounds. `free` is the infinity that means no bound there."""
    side = f"the {'lower' if free < 0 else 'upper'} side of {name}"
    if isinstance(value, Sequence) and not isinstance(value, str):
        value = [free if entry is None else entry for entry in value]
    array = numbers_in(free if value is None else value, name)
    if np.isnan(array).any() or (array == -free).any():
        raise ValueError(f"{side} holds {array}; use None or {free} for no bound")
    return sized(array, size, side, repeat=True)


def positive(value: Values, name: str, or_zero: bool = False) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and (0 < value < np.inf or (or_zero and value == 0))):
        raise ValueError(f"{name} must be a finite number {'≥' if or_zero else '>'} 0; got {value!r}")
    return float(value)


def flag(value: object, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be true or false; got {value!r}")
    return bool(value)


def whole(value: object, name: str, least: int = 0, most: int | None = None) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} is {value}, above the limit of {most:,}; choose a smaller one")
    return int(value)


def one_of(value: object, choices: Iterable[str], name: str) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; {suggestion(str(value), choices)}")
    return value


def suggestion(word: str, choices: list[str]) -> str:
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    guess = f"did you mean {by_lower_case[close[0]]!r}? The" if close else "the"
    return f"{guess} choices are {', '.join(choices) or 'none'}"


def covariance_root(value: Values, size: int, name: str, definite: bool = False) -> Array:
    """U with UᵀU = the covariance, which may be a scalar, a diagonal or a matrix."""
    matrix = _square(finite(value, name), size, name)
    # Judged as correlations, so that the states' units do not matter.
    correlations = _correlations(matrix, floor=0.0)
    if not (correlations.asymmetry.max(initial=0.0) <= _ROUNDING and correlations.smallest >= -_ROUNDING):
        correlations = _correlations(matrix, floor=_NEGLIGIBLE_VARIANCE)
    _refuse_asymmetric(matrix, correlations, name)
    _refuse_indefinite(matrix, correlations, name, definite)
    variances = np.diag(matrix)
    if np.count_nonzero(matrix) == np.count_nonzero(variances):
        return np.diag(np.sqrt(np.maximum(variances, 0.0)))
    return _triangular_root(correlations)


def _square(matrix: Array, size: int, name: str) -> Array:
    if matrix.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} must be a scalar, a diagonal of shape ({size},) or a matrix of shape "
            f"({size}, {size}); got shape {matrix.shape}"
        )
    if matrix.ndim < 2:
        if (matrix < 0.0).any():
            raise ValueError(f"{name} must be a covariance, with no negative variance; got {matrix.min():g}")
        matrix = np.diag(np.broadcast_to(matrix, size))
    if np.abs(matrix).max(initial=0.0) > _LARGEST_VARIANCE:
        raise ValueError(f"{name} has entries above 1e200; 1e12 times the expected variance is vague enough")
    return matrix


class _Correlations(NamedTuple):
    """A covariance with its standard deviations divided out."""

    spread: Array  # those standard deviations
    asymmetry: Array
    eigenvalues: Array
    axes: Array

    @property
    def smallest(self) -> float:
        return float(self.eigenvalues.min(initial=1.0))


def _correlations(matrix: Array, floor: float) -> _Correlations:
    """Each variance counts as at least `floor` times the largest."""
    variances = np.diag(matrix)
    largest = variances.max(initial=0.0)
    spread = np.sqrt(np.maximum(variances, floor * largest))
    unit = np.where(spread > 0.0, spread, _TINY_SPREAD * (np.sqrt(largest) or 1.0))
    correlation = matrix / unit / unit[:, None]
    eigenvalues, axes = np.linalg.eigh((correlation + correlation.T) / 2)
    return _Correlations(spread, np.abs(correlation - correlation.T), eigenvalues, axes)


def _refuse_asymmetric(matrix: Array, correlations: _Correlations, name: str) -> None:
    asymmetry = correlations.asymmetry
    if asymmetry.max(initial=0.0) > _ASYMMETRY:
        i, j = np.unravel_index(asymmetry.argmax(), asymmetry.shape)
        raise ValueError(
            f"{name} must be symmetric; got {name}[{i}, {j}] = {matrix[i, j]:g} but "
            f"{name}[{j}, {i}] = {matrix[j, i]:g}. Correct one of them"
        )


def _refuse_indefinite(matrix: Array, correlations: _Correlations, name: str, definite: bool) -> None:
    if correlations.smallest < -_ROUNDING or (definite and correlations.smallest <= _SINGULAR):
        wanted = "definite (give an exact sensor a small variance)" if definite else "semidefinite"
        raise ValueError(
            f"{name} must be a covariance, positive {wanted}; got an eigenvalue of "
            f"{np.linalg.eigvalsh(matrix).min():g}. Check its signs and off-diagonal entries"
        )


def _triangular_root(correlations: _Correlations) -> Array:
    """With the largest spreads first, so that no row mixes a huge variance into the small ones."""
    eigenvalues = correlations.eigenvalues
    kept = np.where(eigenvalues > _RANK_CUT * len(eigenvalues) * eigenvalues.max(), eigenvalues, 0.0)
    rows = (np.sqrt(kept) * correlations.axes).T[::-1] * correlations.spread
    order = np.argsort(-correlations.spread, kind="stable")
    triangle = np.asarray(np.linalg.qr(rows[:, order], mode="r"))
    return np.ascontiguousarray(triangle[:, np.argsort(order)])
