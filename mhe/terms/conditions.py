"""The noise and the bounds that a user gives for one sample, checked."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, Bounds, Values
from arrival_mhe.base.records import Record, ordered_columns
from arrival_mhe.models.base import Model
from arrival_mhe.terms.constraints import Rows

Mask = NDArray[np.bool_]


class Covariance(NamedTuple):
    """For some of a noise's entries. The others keep what they had, and are independent of these."""

    is_given: Mask
    root: Array  # with zero columns for the others

    def on(self, entries: Mask) -> "Covariance":
        """For those of these entries that it has."""
        return Covariance(self.is_given & entries, self.root * entries)


class Limit(NamedTuple):
    """One side of the bounds, for some of the states. The others keep the estimator's."""

    is_given: Mask
    values: Array


class Conditions(NamedTuple):
    R: Covariance | None = None
    Q: Covariance | None = None  # for the transition out of the sample
    x_bounds: tuple[Limit, Limit] | None = None


class ConditionReader:
    """Reads `R=`, `Q=` and `x_bounds=`, in which None or NaN means as usual."""

    def __init__(self, model: Model, rows: Rows, is_robust: bool, takes_Q: bool = True) -> None:
        self._model = model
        self._takes_Q = takes_Q
        self._usual_bounds = rows.x_bounds
        # A law, and a robust loss, treat a noise alone.
        self._is_alone = np.zeros(model.nw + model.ny, bool)
        self._is_alone[model.nw :] = is_robust
        if rows.laws is not None:
            self._is_alone[rows.laws.laws.given.laws["noise"]] = True

    def one(self, y: Array, R: Values, Q: Values, x_bounds: Bounds) -> Conditions | None:
        """For the sample with the measurement y."""
        model = self._model
        if Q is not None and not self._takes_Q:
            raise ValueError("this estimator has no process noise, so it takes no Q; use MHE")
        conditions = Conditions(
            _covariance(R, model.output_names, self._is_alone[model.nw :], "R", y),
            _covariance(Q, model.noise_names, self._is_alone[: model.nw], "Q"),
            self._bounds(x_bounds),
        )
        return conditions if any(conditions) else None

    def for_rows(self, record: Record, R: Values, Q: Values, x_bounds: Bounds) -> list[Conditions | None]:
        """For each row of a record. Where Y's columns stand for the model's outputs, R may have their names."""
        model, y, index, T = self._model, record.y, record.index, len(record.y)
        if R is None and Q is None and x_bounds is None:
            return [None] * T
        Rs = _by_row(
            _by_outputs(R, record.output_names, model.output_names), model.output_names, T, index, "R"
        )
        Qs = _by_row(Q, model.noise_names, T, index, "Q")
        bounds = self._bounds_by_row(x_bounds, T, index)
        conditions = []
        for k in range(T):
            try:
                conditions.append(self.one(y[k], Rs[k], Qs[k], bounds[k]))
            except ValueError as error:
                raise ValueError(f"in row {k}, {error}") from None
        return conditions

    def _bounds(self, x_bounds: Bounds) -> tuple[Limit, Limit] | None:
        if x_bounds is None:
            return None
        sides = []
        for side in _pair(x_bounds):
            values = checks.numbers_in(
                labels.ordered(side, self._model.state_names, "x_bounds", np.nan), "x_bounds"
            )
            values = checks.sized(values, self._model.nx, "each side of x_bounds", repeat=True)
            sides.append(Limit(~np.isnan(values), values))
        lower, upper = sides
        checks.bounds(resolved((lower, upper), self._usual_bounds), self._model.nx, "x_bounds")
        return (lower, upper) if lower.is_given.any() or upper.is_given.any() else None

    def _bounds_by_row(self, x_bounds: Bounds, T: int, index: Any) -> list[Bounds]:
        """From a pair whose sides have a row for each sample, or from a pair for each sample."""
        if x_bounds is None:
            return [None] * T
        nx = self._model.nx
        if isinstance(x_bounds, list | tuple) and len(x_bounds) == T and (T != 2 or _are_pairs(x_bounds)):
            return list(x_bounds)
        sides = []
        for side in _pair(x_bounds):
            rank = 0 if isinstance(side, Mapping) else np.ndim(side)
            is_for_all = rank == 1 and nx > 1 and len(side) == nx
            if is_for_all or _is_one_labelled_row(side):
                sides.append([side] * T)
            else:
                sides.append(_by_row(side, self._model.state_names, T, index, "each side of x_bounds"))
        return list(zip(*sides, strict=True))


def by_sample(by_row: list[Conditions | None], y: Array, samples: list[int]) -> dict[int, list[Conditions]]:
    """For a record whose rows are these samples. Where several rows are one, each R holds for its own readings."""
    conditions: dict[int, list[Conditions]] = {}
    for given, measured, sample in zip(by_row, ~np.isnan(y), samples, strict=True):
        if given is not None:
            conditions.setdefault(sample, []).append(given._replace(R=given.R and given.R.on(measured)))
    return conditions


def resolved(limits: tuple[Limit, Limit], usual: tuple[Array, Array]) -> tuple[Array, Array]:
    lower, upper = (
        np.where(limit.is_given, limit.values, side) for limit, side in zip(limits, usual, strict=True)
    )
    return lower, upper


def _pair(x_bounds: Any) -> tuple[Values, Values]:
    if not isinstance(x_bounds, list | tuple | np.ndarray) or len(x_bounds) != 2:
        raise ValueError(f"x_bounds must be a pair (lower, upper); got {x_bounds!r:.80}")
    return x_bounds[0], x_bounds[1]


def _are_pairs(entries: Any) -> bool:
    """With two rows, a list of tuples is a pair for each row, and anything else is (lower, upper)."""
    return isinstance(entries, list) and all(entry is None or isinstance(entry, tuple) for entry in entries)


def _is_one_labelled_row(value: Any) -> bool:
    return isinstance(value, Mapping) and all(np.ndim(entry) == 0 for entry in value.values())


def _by_outputs(R: Any, shown: labels.Names, outputs: labels.Names) -> Values:
    renamed = dict(zip(shown, outputs, strict=True))
    if isinstance(R, Mapping):
        return {renamed.get(name, name): value for name, value in R.items()}
    if not labels.is_pandas(R):
        return R
    return R.rename(columns=renamed) if R.ndim == 2 else R.rename(renamed.get(R.name, R.name))


def _by_row(value: Any, names: labels.Names, T: int, index: Any, argument: str) -> list[Values]:
    """The first axis is always the rows'. Only a single number serves for all."""
    if _is_one_labelled_row(value) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        return [value] * T
    if labels.is_pandas(value) and hasattr(index, "equals") and not value.index.equals(index):
        raise ValueError(f"{argument} and Y have different indexes; align them, as with reindex(Y.index)")
    if isinstance(value, Mapping) or labels.is_pandas(value):
        value = checks.numbers_in(_table(value, names, argument), argument)
    if len(value) != T:
        raise ValueError(f"{argument} must have an entry for each of the {T} rows of Y; got {len(value)}")
    return list(value)


def _table(value: Any, names: labels.Names, argument: str) -> Values:
    """A column that it lacks is as usual, which needs no warning."""
    import pandas as pd

    frame = pd.DataFrame(value)
    places = labels.places_of(tuple(frame.columns), names, argument, may_lack=True)
    if places is None:
        return (
            value if labels.is_pandas(value) and value.ndim == 1 else ordered_columns(frame, names, argument)
        )
    absent = np.full(len(frame), np.nan)
    return np.transpose(
        [absent if i is None else checks.numbers_in(frame.iloc[:, i], argument) for i in places]
    )


def _covariance(
    value: Values, names: labels.Names, is_alone: Mask, argument: str, y: Array | None = None
) -> Covariance | None:
    """With y it is a sensor's, which is definite on the channels that were measured."""
    if value is None:
        return None
    size = len(is_alone)
    if labels.is_pandas(value) and np.ndim(value) == 2:
        value = labels.ordered_matrix(value, names, names, argument)
    else:
        value = labels.ordered(value, names, argument, filler=np.nan)
    matrix = checks.numbers_in(value, argument)
    if matrix.ndim < 2:
        matrix = np.diag(checks.sized(matrix, size, argument, repeat=True))
    if matrix.shape != (size, size):
        raise ValueError(
            f"{argument} must be a number, {size} variances or a matrix; got the shape {matrix.shape}"
        )

    variances = np.diag(matrix)
    is_given = ~np.isnan(variances)
    if y is not None:  # instruments report 0 or infinity for a reading that they do not have
        is_given &= ~np.isnan(y) | ((variances > 0.0) & np.isfinite(variances))
    if not is_given.any():
        return None
    given = np.ix_(is_given, is_given)
    root = np.zeros((size, size))
    root[given] = checks.covariance_root(matrix[given], int(is_given.sum()), argument, y is not None)
    if (matrix - np.diag(variances))[np.ix_(is_given & is_alone, is_given)].any():
        raise ValueError(
            f"a law or a robust loss treats each noise alone, so {argument} must be diagonal there"
        )
    return Covariance(is_given, root)
