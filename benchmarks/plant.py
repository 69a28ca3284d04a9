"""What a study runs on: a plant that can be simulated, or a measured log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.arrival import Updater
from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.clock import Clock
from arrival_mhe.base.records import as_record, ordered_rows
from arrival_mhe.benchmarks.faults import Fault
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.base import Model

Sampler = Callable[[np.random.Generator, int], Values]  # (rng, count) → count rows of noise
MAX_LOG = 20_000  # samples; the full-information estimator's work grows with their square
_FEWEST_SIMULATED = 4  # scored samples, so that there is a last quarter
_FEWEST_LOGGED = 20  # scored samples, one for each block of the bootstrap


class Trial(NamedTuple):
    X: Array | None  # the true states
    Y: Array
    U: Array
    t: Array | None = None


@dataclass(frozen=True)
class Subject:
    """`options` are those of `MHE` that stay the same throughout: x0, P0, bounds and so on."""

    model: Model
    options: dict[str, Any] = field(default_factory=dict, kw_only=True)
    name: str = field(default="your model", kw_only=True)
    settling: int = field(default=20, kw_only=True)  # first samples that are not scored
    reference_horizon: int | None = field(default=None, kw_only=True)  # where the FIE would take too long

    def estimator(self, arrival: str | Updater, horizon: int | None, **changes: Any) -> MHE:
        options: dict[str, Any] = self.options | {"arrival": arrival, "horizon": horizon} | changes
        return MHE(self.model, **options)

    def trial(self, seed: int) -> Trial:
        raise NotImplementedError


@dataclass(frozen=True)
class Plant(Subject):
    """A model with the true laws of its noises, which the estimators are not told.

    `noise(rng, count)` returns `count` rows of w, and defaults to the model's Gaussian cut off at
    `w_bounds`. `sensor_noise` does the same for v. The true start is drawn from x0 and P0 unless `start`
    gives it. With `saturates`, the true state is clipped to `x_bounds`.
    """

    noise: Sampler | None = None
    sensor_noise: Sampler | None = field(default=None, kw_only=True)
    start: Values = field(default=None, kw_only=True)
    inputs: Values = field(default=None, kw_only=True)  # (samples, nu), or one row for all
    samples: int = field(default=150, kw_only=True)
    faults: Sequence[Fault] = field(default=(), kw_only=True)  # of the sensors
    saturates: bool = field(default=True, kw_only=True)
    particles: int = field(default=10_000, kw_only=True)  # 0 leaves out the particle filter

    def __post_init__(self) -> None:
        checks.whole(self.samples, "samples", checks.whole(self.settling, "settling") + _FEWEST_SIMULATED)

    def trial(self, seed: int) -> Trial:
        model = self.model
        rng = np.random.default_rng(seed)
        U = self.input_record()
        X = np.empty((self.samples, model.nx))
        Y = np.empty((self.samples, model.ny))
        x = self._true_start(rng)
        for k, u in enumerate(U):
            sensor = model.sensor(k, u)
            v = self._draw(self.sensor_noise, "v_bounds", _at_sample(model.R_root, k), rng, 1)
            X[k] = x[0]
            Y[k] = (sensor(x) + v)[0]
            if k < self.samples - 1:
                x = self.next_states(x, k, u, rng)
        for i, fault in enumerate(self.faults):
            own_rng = np.random.default_rng([seed, 2, i])  # so that a fault leaves the noises as they are
            Y = Y + fault.errors(Y, np.linalg.norm(model.R_root, axis=-2), own_rng)
        return Trial(checks.finite(X, "the simulated state X"), Y, U)

    def _true_start(self, rng: np.random.Generator) -> Array:
        """As a single row."""
        if self.start is None:
            return self.first_states(rng, 1)
        start, _ = self.model.initial_belief(self.start, 1.0)
        return start[None]

    @property
    def has_gaussian_sensor(self) -> bool:
        return self.sensor_noise is None and self.options.get("v_bounds") is None and not self.faults

    def input_record(self) -> Array:
        default = getattr(self.model, "u_op", np.zeros(self.model.nu))
        given = (
            default if self.inputs is None else ordered_rows(self.inputs, self.model.input_names, "inputs")
        )
        inputs = checks.finite(given, "inputs")
        if inputs.size == self.model.nu:
            return np.tile(inputs.ravel(), (self.samples, 1))
        if len(inputs) < self.samples:
            raise ValueError(
                f"inputs has {len(inputs)} rows; give one for each of the {self.samples} samples"
            )
        return checks.record(inputs[: self.samples], self.model.nu, "inputs")

    def first_states(self, rng: np.random.Generator, count: int) -> Array:
        mean, root = self.model.initial_belief(self.options.get("x0"), self.options.get("P0", 1.0))
        return self.saturated(mean + rng.normal(size=(count, len(mean))) @ root)

    def next_states(self, x: Array, k: int, u: Array, rng: np.random.Generator) -> Array:
        """One step of the true plant from each row of x."""
        w = self._draw(self.noise, "w_bounds", _at_sample(self.model.Q_root, k), rng, len(x))
        return self.saturated(self.model.simulate(k, x, u, w))

    def saturated(self, x: Array) -> Array:
        bounds = self.options.get("x_bounds")
        return np.clip(x, *self.model.state_bounds(bounds)) if self.saturates and bounds is not None else x

    def _draw(
        self, sampler: Sampler | None, bounds: str, root: Array, rng: np.random.Generator, count: int
    ) -> Array:
        """Rows of noise from the sampler, or else from the Gaussian cut off at the option named `bounds`."""
        if sampler is not None:
            rows = checks.finite(sampler(rng, count), "a sampler's noise")
            if rows.shape != (count, len(root)) and not (rows.ndim < 2 and rows.size == count * len(root)):
                raise ValueError(
                    f"a sampler(rng, {count}) must return shape ({count}, {len(root)}); got {rows.shape}"
                )
            return rows.reshape(count, len(root))
        rows = rng.normal(size=(count, len(root))) @ root
        if self.options.get(bounds) is None:
            return rows
        from scipy.stats import norm, truncnorm

        limits = self.model.noise_bounds if bounds == "w_bounds" else self.model.sensor_bounds
        lower, upper = limits(self.options[bounds])
        spread = np.maximum(np.linalg.norm(root, axis=0), 1e-100)
        cut = truncnorm.ppf(norm.cdf(rows / spread), lower / spread, upper / spread) * spread
        return np.where(lower == upper, lower, cut)


@dataclass(frozen=True)
class Log(Subject):
    """A model with measured data. There are no true states, so the score is the one-step prediction error."""

    Y: Values
    U: Values = None
    t: Values = field(default=None, kw_only=True)
    settling: int = field(default=10, kw_only=True)

    def trial(self, seed: int) -> Trial:
        record = as_record(self.model, self.Y, self.U, self.t)
        if not self.settling + _FEWEST_LOGGED <= len(record.y) <= MAX_LOG:
            raise ValueError(
                f"a study needs {self.settling + _FEWEST_LOGGED} to {MAX_LOG:,} samples of a log; got {len(record.y):,}"
            )
        _, t = Clock(self.model.dt).read(record.times, None, 0)
        return Trial(None, record.y, record.u, t)


def _at_sample(root: Array, k: int) -> Array:
    """A noise's root, which may vary with time."""
    return root if root.ndim == 2 else root[k]
