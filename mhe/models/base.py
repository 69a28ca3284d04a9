"""What all models share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np

from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, Bounds, Values, read_only
from arrival_mhe.base.records import ordered_rows
from arrival_mhe.base.sealed import FixedArray, Sealed
from arrival_mhe.filters.angles import NO_ANGLES, Angles
from arrival_mhe.filters.maps import NoisyMap
from arrival_mhe.models.density import NoiseDensity
from arrival_mhe.models.observability import observability
from arrival_mhe.models.parameters import Parameter
from arrival_mhe.models.variances import Variances, is_diagonal, stretches, variances_in

MAX_SIZE = 2_000  # states, inputs, outputs or noises
MAX_ALGEBRAIC = 10 * MAX_SIZE  # these enter no covariance, so there may be more


class Tangents(NamedTuple):
    """For control, over N samples: x[k+1] ≈ A x[k] + B u[k] + b, and y[k+1] ≈ C x[k+1] + D u[k] + c."""

    A: Array
    B: Array
    b: Array
    C: Array
    D: Array
    c: Array

    def first(self) -> "Tangents":
        """The first sample's matrices."""
        return Tangents._make(matrices[0] for matrices in self)


class Model(Sealed, ABC):
    """Sizes, signal names, and each sample's transition and sensor."""

    _remedy = "make a new model with that argument, and a new estimator on it"

    nx: int
    own_states: int  # those that the user wrote. Estimated parameters and input disturbances follow them
    nu: int
    nw: int
    ny: int
    dt: float | None
    Q_root = FixedArray()
    R_root = FixedArray()
    G = FixedArray()
    _G: Array
    _Q_root: Array
    _R_root: Array
    _density: NoiseDensity | None = None
    continuous: bool  # whether it can take a step of any length
    feeds_through: bool  # whether y[k] depends on u[k]
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    algebraic_names: tuple[str, ...] = ()
    angles: Angles = NO_ANGLES  # the outputs that wrap, with their periods
    noise_names: tuple[str, ...] = ()  # the states' names, where each state has a noise of its own
    estimated: Mapping[str, Parameter] = MappingProxyType({})  # the parameters that are states
    _parameters: Mapping[str, Values] = MappingProxyType({})  # all that the functions find in p
    varying_samples = 0  # for how many the matrices are given, if they vary
    disturbed: tuple[int, ...] = ()  # the inputs whose disturbances are the last states

    @property
    def interval(self) -> float:
        """The length of a usual transition: dt, or 1 for a model without one."""
        return self.dt or 1.0

    @property
    def Q(self) -> Array:
        return read_only(self.Q_root.mT @ self.Q_root)

    @property
    def Q_density(self) -> Array | None:
        """If the model was given one: the density as it acts on the user's states, G Q_density Gᵀ."""
        return read_only(self._density.on_states) if self._density else None

    @property
    def R(self) -> Array:
        return read_only(self.R_root.mT @ self.R_root)

    @property
    def variances(self) -> Variances:
        """The diagonals of Q, or of Q_density, and of R. For a matrix that varies, their means over the samples."""
        Q = variances_in(self._Q_root)
        if self._density:  # any noises after the density's are those of further states
            Q = np.append(variances_in(self._density.root), Q[self._density.rows.shape[-1] :])
        return Variances(Q, variances_in(self._R_root))

    @property
    def variance_names(self) -> tuple[str, ...]:
        """Of the entries of `variances.Q`: the states' names, or w1, w2, ... for G's columns and f's noises."""
        if self.noise_names and not (self._density and self._density.has_gain):
            return self.noise_names
        drives = np.abs(self._G).reshape(-1, self.nx, self.nw).sum(axis=0)
        further = [self.state_names[i] for i in range(self.own_states, self.nx) if drives[i].any()]
        return (*(f"w{i + 1}" for i in range(len(self.variances.Q) - len(further))), *further)

    @property
    def has_correlated_density(self) -> bool:
        """Whether `Q_density`, as it was given, has entries off its diagonal."""
        return self._density is not None and not is_diagonal(self._density.root)

    def with_variances(self, Q: Values = None, R: Values = None) -> Self:
        """The model with these `variances`. Its correlations stay, and so does any change from sample to sample."""
        old = self.variances
        on_Q = stretches(Q, old.Q, self.variance_names, "Q")
        with self._edited_copy() as model:
            model.R_root = self._R_root * stretches(R, old.R, self.output_names, "R")
            if self._density:
                model._stretch_density(self._density, on_Q)
            else:
                model.Q_root = self._Q_root * on_Q
            drifts = dict(zip(self.variance_names, np.sqrt(model.variances.Q).tolist(), strict=True))
            model.estimated = {
                name: replace(parameter, drift=drifts.get(name, 0.0))
                for name, parameter in self.estimated.items()
            }
        return model

    def _stretch_density(self, density: NoiseDensity, factors: Array) -> None:
        own, further = np.split(factors, [density.root.shape[-1]])
        self._density = NoiseDensity.through(density.gain, density.root * own, density.A, density.has_gain)
        reached = density.rows.shape[-1]
        root = self._Q_root * np.append(np.ones(reached), further)
        root[..., :reached, :reached] = self._density.added_roots(self.interval)
        self.Q_root = root

    def residual(self, y: Values, predicted: Values) -> Array:
        """y - predicted, with each angle's within half a turn of zero. Both are one sample, or rows of samples."""
        y, predicted = self._as_outputs(y, "y"), self._as_outputs(predicted, "predicted")
        if self.ny > 1:
            return self.angles.wrapped(y - predicted)
        # A vector or a column.
        errors = y - (predicted.reshape(y.shape) if predicted.size == y.size else predicted)
        return self.angles.wrapped(errors[..., None])[..., 0]

    def _as_outputs(self, value: Values, name: str) -> Array:
        in_order = ordered_rows(value, self.output_names, name)
        outputs = checks.numbers_in(in_order, name)
        if self.ny > 1 and outputs.shape[-1:] != (self.ny,):
            raise ValueError(
                f"{name} must have the {self.ny} outputs along its last axis; got {outputs.shape}"
            )
        return outputs

    @abstractmethod
    def transition(self, k: int, u: Array, dt: float | None = None) -> NoisyMap:
        """From x[k] to x[k+1], over the interval `dt` if that is not the model's own."""

    @abstractmethod
    def sensor(self, k: int, u: Array) -> NoisyMap:
        """From x[k] to y[k]."""

    @abstractmethod
    def tangents(self, k: int, X: Array, U: Array) -> Tangents | None:
        """Along N + 1 states and N inputs from sample k, or None if the model fails there."""

    def review(self, X: Array, U: Array) -> None:
        """Warn if the model is not to be trusted at these rows."""

    @abstractmethod
    def signature(self) -> list[Values]:
        """Arrays that tell this model from any other, for checkpoints."""

    def _further_signature(self) -> list[Values]:
        """Nothing for a model without angles or a density, so that its earlier checkpoints still fit."""
        angles: list[Values] = [np.ravel(list(self.angles.items()))] if self.angles else []
        return angles + ([self._density.on_states] if self._density else [])

    def with_input_disturbance(
        self, Q: Values, inputs: Sequence[str | int] | None = None, *, x: Values = None, u: Values = None
    ) -> Self:
        """The model with a constant unknown offset on these inputs, or on all, as further states.

        Q is the covariance of the offsets' change in a sample. Offsets that the measurements cannot
        detect are refused. A nonlinear model is tested at the state `x` and the input `u`.
        """
        if self.disturbed or not self.nu:
            raise ValueError("an input disturbance needs a model with inputs that has none yet")
        chosen = self._input_places(self.input_names if inputs is None else inputs)
        disturbed = tuple(self.input_names[i] for i in chosen)
        root = checks.covariance_root(labels.ordered_matrix(Q, disturbed, disturbed, "Q"), len(chosen), "Q")
        extended = self.with_offsets(chosen, root, [f"d_{name}" for name in disturbed])
        with extended._edited_copy() as model:
            model.disturbed = chosen
            model.own_states = self.own_states
            if self.noise_names and model.nw == model.nx:
                model.noise_names = model.state_names
        seen = observability(model, x, u)
        if not seen.detectable:
            raise ValueError(
                f"with these disturbances the model has {seen}. Disturb fewer inputs, or measure more"
            )
        return model

    def _input_places(self, inputs: Sequence[str | int]) -> tuple[int, ...]:
        places = []
        for given in np.atleast_1d(np.array(inputs, object)):
            if isinstance(given, str):
                places.append(self.input_names.index(checks.one_of(given, self.input_names, "input")))
            else:
                places.append(checks.whole(given, "an input", most=self.nu - 1))
        checks.whole(len(places), "the number of disturbed inputs", 1)
        return tuple(places)

    @abstractmethod
    def with_offsets(self, inputs: tuple[int, ...], root: Array, names: list[str]) -> Self:
        """With a further state for each of these inputs, which is added to it and changes by (0, rootᵀroot)."""

    def simulate(self, k: int, x: Array, u: Array, w: Array) -> Array:
        """x[k+1] for each row of x and w."""
        transition = self.transition(k, u)
        added: Array = w.dot(transition.linearised(x[0]).gain.T)
        return transition(x) + added

    def initial_belief(self, x0: Values, P0: Values) -> tuple[Array, Array]:
        """The mean and root for x[0]."""
        x0, P0 = self.ordered_start(x0, P0)
        if self.disturbed and np.ndim(x0) == 1 and len(x0) == self.nx - len(self.disturbed):
            x0 = np.pad(checks.finite(x0, "x0"), (0, len(self.disturbed)))
        mean = checks.vector(0.0 if x0 is None else x0, self.nx, "x0", repeat=True)
        return mean, checks.covariance_root(P0, self.nx, "P0")

    def noise_bounds(self, w_bounds: Bounds) -> tuple[Array, Array]:
        ordered = labels.ordered_bounds(w_bounds, self.noise_names, "w_bounds")
        if self._density and self._density.has_gain and _bounds_anything(ordered):
            raise ValueError(
                "the white noise of Q_density has no bounds, and w is what it adds to each state, not G's input. "
                "For a bounded noise that is held over a sample, give Q instead"
            )
        return checks.bounds(ordered, self.nw, "w_bounds")

    def sensor_bounds(self, v_bounds: Bounds) -> tuple[Array, Array]:
        ordered = labels.ordered_bounds(v_bounds, self.output_names, "v_bounds")
        return checks.bounds(ordered, self.ny, "v_bounds")

    def ordered_start(self, x0: Values, P0: Values) -> tuple[Values, Values]:
        """x0 and P0 in the order of the states, if they are labelled."""
        covered = self.states_covered_by(P0)
        x0 = labels.ordered(x0, self.states_covered_by(x0), "x0")
        return x0, labels.ordered_matrix(P0, covered, covered, "P0")

    def states_covered_by(self, value: Values) -> labels.Names:
        """The user's own states, or all of them if the labels name a further one."""
        places = labels.matches(labels.labels_of(value), self.state_names, "a state")
        names_further = any(place is not None for place in places[self.own_states :])
        return self.state_names if names_further else self.state_names[: self.own_states]

    def state_bounds(self, x_bounds: Bounds) -> tuple[Array, Array]:
        ordered = labels.ordered_bounds(x_bounds, self.state_names, "x_bounds")
        return checks.bounds(ordered, self.nx, "x_bounds")


def _bounds_anything(bounds: Bounds) -> bool:
    sides = bounds if isinstance(bounds, list | tuple | np.ndarray) else [bounds]
    return any(np.isfinite(checks.numbers_in(side, "w_bounds")).any() for side in sides if side is not None)


def signal_names(names: Sequence[str] | None, count: int, letter: str, argument: str) -> tuple[str, ...]:
    """The given names, checked, or the letter with a number for each."""
    most = MAX_ALGEBRAIC if letter == "z" else MAX_SIZE
    checks.whole(count, f"the number of {argument.removesuffix('_names')}s", most=most)
    if names is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    given = (names,) if isinstance(names, str) or not np.iterable(names) else tuple(names)
    are_words = all(isinstance(name, str) and name for name in given)
    if not (are_words and len(set(given)) == len(given) == count):
        raise ValueError(f"{argument} must be {count} different names; got {names!r}")
    return given


def as_matrix(value: Values, rows: int | None, columns: int | None, name: str) -> Array:
    """A matrix or a stack of them. A vector serves where it can only be one row or one column."""
    array = checks.finite(value, name)
    given = array.shape
    if array.ndim < 2:
        as_row = rows == 1 or (rows is None and columns != 1)
        array = array.reshape((1, -1) if as_row else (-1, 1))
    if array.ndim > 3 or rows not in (None, array.shape[-2]) or columns not in (None, array.shape[-1]):
        expected = f"{'any' if rows is None else rows}, {'any' if columns is None else columns}"
        raise ValueError(f"{name} must have shape ({expected}), or (T, {expected}) if it varies; got {given}")
    if array.ndim == 3 and not len(array):
        raise ValueError(f"{name} has no samples; give one matrix, or one for each sample")
    return array
