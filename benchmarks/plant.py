"""What a study runs on: a plant that can be simulated, or a measured log."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.arrival import Updater
from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.clock import Clock
from arrival_mhe.base.records import as_record, ordered_rows
from arrival_mhe.benchmarks.faults import Fault
from arrival_mhe.benchmarks.noises import Sampler, Stated, TrueNoise, is_sampler, stated
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.models.base import Model

Noise = Sampler | Law | Sequence[Law | None] | None
LAW, LEARN = "law", "learn"  # contenders that are no updaters: `MHE` is told the laws, or learns that of w
LAW_OPTIONS = ("w_law", "v_law")
MAX_LOG = 200_000  # samples, all of which a study holds in memory and runs through many times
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
        """With an updater, or else with the laws ("law") or learning that of w ("learn")."""
        options: dict[str, Any] = self.plain_options | {"horizon": horizon}
        if arrival == LAW:
            options |= self.told_laws
            if all((options | changes).get(name) is None for name in LAW_OPTIONS):
                raise ValueError(
                    f"{self.name} has no known law for {LAW!r} to be told; give w_law or v_law among its options"
                )
        elif arrival == LEARN:
            learning = self.options["w_law"] if self.stated("w_law").learns else LEARN
            options |= {"w_law": learning, "v_law": self.options.get("v_law")}
        else:
            options |= {"arrival": arrival}
        return MHE(self.model, **options | changes)

    def stated(self, option: str) -> Stated:
        return stated(self.model, option, self.options.get(option))

    @property
    def stated_laws(self) -> dict[str, Any]:
        """The options that give a law."""
        return {name: self.options[name] for name in LAW_OPTIONS if any(self.stated(name).laws)}

    @property
    def told_laws(self) -> dict[str, Any]:
        """The options for the contender "law"."""
        return self.stated_laws

    @cached_property
    def plain_options(self) -> dict[str, Any]:
        """For the estimators that take no law. Of a stated w_law they are told the support, as their bounds."""
        options = {name: value for name, value in self.options.items() if name not in LAW_OPTIONS}
        if "w_law" in self.stated_laws:
            lower, upper = self.model.noise_bounds(options.get("w_bounds"))
            supports = [law.support() if law else (-np.inf, np.inf) for law in self.stated("w_law").laws]
            lowest, highest = np.transpose(supports)
            options["w_bounds"] = np.maximum(lower, lowest), np.minimum(upper, highest)
        return options

    def trial(self, seed: int) -> Trial:
        raise NotImplementedError


@dataclass(frozen=True)
class Plant(Subject):
    """A model with its true noises, which the updaters are not told.

    `noise` is the law of w, a list with one for each component, or a function (rng, count) that returns `count`
    rows. It defaults to the option `w_law`, or else the model's Gaussian, cut off at `w_bounds`. `sensor_noise`
    does the same for v. The true start is drawn from x0 and P0 unless `start` gives it. With `saturates`, the
    true state is clipped to `x_bounds`.
    """

    noise: Noise = None
    sensor_noise: Noise = field(default=None, kw_only=True)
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
            v = self.true_v.draw(k, rng, 1)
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

    @cached_property
    def true_w(self) -> TrueNoise:
        bounds = self.model.noise_bounds(self.options.get("w_bounds"))
        return self._true_noise(self.noise, "w_law", self.model.Q_root, bounds)

    @cached_property
    def true_v(self) -> TrueNoise:
        bounds = self.model.sensor_bounds(self.options.get("v_bounds"))
        return self._true_noise(self.sensor_noise, "v_law", self.model.R_root, bounds)

    def _true_noise(self, given: Noise, option: str, roots: Array, bounds: tuple[Array, Array]) -> TrueNoise:
        if is_sampler(given):
            return TrueNoise(given, roots, *bounds)
        laws, _ = self.stated(option) if given is None else stated(self.model, option, given)
        return TrueNoise(laws, roots, *bounds)

    @property
    def told_laws(self) -> dict[str, Any]:
        """Those that the options state, or else the true ones."""
        true = zip(LAW_OPTIONS, (self.true_w.laws, self.true_v.laws), strict=True)
        return {name: list(laws) for name, laws in true if laws and any(laws)} | self.stated_laws

    @property
    def has_gaussian_sensor(self) -> bool:
        return self.true_v.is_gaussian and not self.faults

    @property
    def is_clipped(self) -> bool:
        bounds = self.model.state_bounds(self.options.get("x_bounds"))
        return self.saturates and bool(np.isfinite(bounds).any())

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
        w = self.true_w.draw(k, rng, len(x))
        return self.saturated(self.model.simulate(k, x, u, w))

    def saturated(self, x: Array) -> Array:
        bounds = self.options.get("x_bounds")
        return np.clip(x, *self.model.state_bounds(bounds)) if self.saturates and bounds is not None else x


@dataclass(frozen=True)
class Log(Subject):
    """A model with measured data. There are no true states, so the score is the one-step prediction error.

    Y, U, t and time_unit are as for `MHE.run`.
    """

    Y: Values
    U: Values = None
    t: Values = field(default=None, kw_only=True)
    time_unit: str | None = field(default=None, kw_only=True)
    settling: int = field(default=10, kw_only=True)

    def trial(self, seed: int) -> Trial:
        record = as_record(self.model, self.Y, self.U, self.t, self.time_unit)
        if not self.settling + _FEWEST_LOGGED <= len(record.y) <= MAX_LOG:
            raise ValueError(
                f"a study needs {self.settling + _FEWEST_LOGGED} to {MAX_LOG:,} samples of a log; got {len(record.y):,}"
            )
        _, t = Clock(self.model.dt).read(record.times, self.time_unit, 0)
        if np.isnan(record.y[self.settling :]).all():
            raise ValueError(f"the log has no measurement after its first {self.settling} samples")
        return Trial(None, record.y, record.u, t)
