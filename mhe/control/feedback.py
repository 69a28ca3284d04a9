"""An estimator and a controller in one loop, and its simulation."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.progress import track
from arrival_mhe.base.records import ordered_rows
from arrival_mhe.base.sealed import Sealed
from arrival_mhe.control.mpc import MPC, Plan
from arrival_mhe.control.trajectories import Trajectories
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.base import Model
from arrival_mhe.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Sampler = Callable[[np.random.Generator, int], Values]


class OutputFeedback(Sealed):
    """The estimate starts the controller, and the applied input feeds the estimator.

    If the estimator has `advanced_step`, call `prepare` between samples. Both problems are then solved one
    sample ahead, and `step` only corrects them.
    """

    _remedy = "pass a set-point to step, or make a new estimator or controller and a new pair"
    _estimate: Estimate

    def __init__(self, estimator: MHE, controller: MPC) -> None:
        if not (isinstance(estimator, MHE) and isinstance(controller, MPC)):
            raise TypeError("OutputFeedback takes an MHE and then an MPC")
        estimated, controlled = estimator.model, controller.model
        if (estimated.nx, estimated.nu, estimated.ny) != (controlled.nx, controlled.nu, controlled.ny):
            raise ValueError(f"the two models must have the same signals; got {estimated} and {controlled}")
        self.estimator = estimator
        self.controller = controller
        self._untold = False  # whether the estimator has yet to hear of the last input
        self._seal()

    @property
    def estimate(self) -> Estimate:
        """The latest."""
        return self._estimate

    def step(self, y: Values, setpoint: Values = None) -> Plan:
        """From the measurement, the plan whose `u` is to be applied."""
        if setpoint is not None:
            setpoint = self.controller.checked_setpoint(setpoint)
        self._tell()
        u = self.controller.u if self.estimator.model.feeds_through else None
        self._estimate = self.estimator.step(y, u)
        self._untold = True
        return self.controller.step(self.estimate.x, setpoint)

    def apply(self, u: Values) -> None:
        """Say that the plant got this input and not the plan's."""
        self.controller.apply(u)
        self._untold = self.estimator.samples > 0

    def prepare(self) -> None:
        self._tell()
        self.controller.prepare(self.estimator.prepare())

    def _tell(self) -> None:
        """Give the estimator the last input. This is put off until it is needed, so that the input goes out sooner."""
        if self._untold:
            self.estimator.apply(self.controller.u)
            self._untold = False

    @names_mistyped_options
    def simulate(
        self,
        plant: Model,
        x0: Values,
        samples: int,
        *,
        setpoints: Values = None,
        input_disturbance: Values = 0.0,
        noise: Sampler | bool = True,
        sensor_noise: Sampler | bool = True,
        seed: int = 0,
    ) -> "ClosedLoop":
        """Close the loop around `plant`, a model that need not be the pair's, from its true state x0.

        `setpoints` and `input_disturbance` have a row for each sample, or one for all. A noise is the plant's
        own Gaussian, False for none, or a function (rng, count) that returns `count` rows.
        """
        model = self.estimator.model
        rng = np.random.default_rng(seed)
        count = checks.whole(samples, "samples", 1)
        if not isinstance(plant, Model) or (plant.nu, plant.ny) != (model.nu, model.ny):
            raise ValueError(
                f"plant must be a model with {model.nu} inputs and {model.ny} outputs; got {plant!r:.80}"
            )
        W = _noise(noise, plant.Q_root, rng, count, "noise")
        V = _noise(sensor_noise, plant.R_root, rng, count, "sensor_noise")
        wanted = self._setpoints(setpoints, count)
        offsets = self._input_offsets(input_disturbance, count)
        x, _ = plant.initial_belief(x0, 1.0)

        X = np.empty((count, plant.nx))
        estimates = np.empty((count, model.nx))
        Y = np.empty((count, model.ny))
        U = np.empty((count, model.nu))
        status = []
        for k in track(range(count), "Simulating"):
            if self.estimator.advanced_step:
                self.prepare()
            y = plant.sensor(k, self.controller.u + offsets[k])(x) + V[k]
            plan = self.step(y, wanted[k])
            X[k] = x
            estimates[k] = self.estimate.x
            Y[k] = y
            U[k] = plan.u
            status.append(_joint_status(self.estimate, plan))
            (x,) = plant.simulate(k, x[None], plan.u + offsets[k], W[k : k + 1])
            x = checks.finite(x, f"the plant's state after sample {k}: x")
        return ClosedLoop(X, estimates, Y, U, wanted, status, plant, self.controller)

    def _setpoints(self, given: Values, count: int) -> Array:
        model = self.estimator.model
        rows = (
            self.controller.setpoint
            if given is None
            else ordered_rows(given, model.output_names, "setpoints")
        )
        return _each_sample(rows, count, model.ny, "setpoints")

    def _input_offsets(self, given: Values, count: int) -> Array:
        model = self.estimator.model
        argument = "input_disturbance"
        rows = checks.finite(ordered_rows(given, model.input_names, argument), argument)
        return _each_sample(rows, count, model.nu, argument)


class ClosedLoop(Trajectories):
    """One row for each sample, in `x`, `estimates`, `y`, `u`, `setpoints` and `status`."""

    def plot(self) -> "Figure":
        """The outputs with their set-points, the inputs with their bounds, and the states."""
        from arrival_mhe.control.plots import plot_closed_loop

        return plot_closed_loop(self)


def _joint_status(estimate: Estimate, plan: Plan) -> str:
    return plan.status if estimate.status == "optimal" else f"estimate {estimate.status}"


def _each_sample(value: Values, count: int, width: int, name: str) -> Array:
    array = checks.numbers_in(value, name)
    if array.ndim < 2 and array.size in (1, width):
        return np.broadcast_to(array, (count, width)).copy()
    if len(array) != count:
        raise ValueError(
            f"{name} must have one row, or one for each of the {count} samples; got {len(array)}"
        )
    return checks.record(array, width, name, gaps=True)


def _noise(source: Sampler | bool, root: Array, rng: np.random.Generator, count: int, name: str) -> Array:
    if callable(source):
        return _each_sample(checks.finite(source(rng, count), name), count, root.shape[-1], name)
    # The draws are made even for no noise, so that turning one noise off leaves the other as it was.
    draws = rng.normal(size=(count, 1, root.shape[-1])) @ (root if root.ndim == 2 else root[:count])
    return draws[:, 0] * checks.flag(source, name)
