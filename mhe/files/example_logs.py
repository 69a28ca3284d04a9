"""A simulated log for each example model file."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.files.model_file import EXAMPLES, read_model


class _Experiment(NamedTuple):
    header: str  # the time, the inputs and the outputs
    samples: int
    start: float = 0.0  # time
    Q: float | None = None  # the truth, where the model file has only a guess
    R: float | None = None


_EXPERIMENTS = {
    "nile": _Experiment("year,volume", samples=100, start=1871),
    "tank": _Experiment("minute,pump,level", samples=300, Q=4.0, R=0.0025),
    "tclab": _Experiment("seconds,heater 1,heater 2,sensor 1,sensor 2", samples=200),
}
_DRAWS = 40  # of a noise, of which the first within its bounds is taken
_HELD = 25  # samples for which an input stays
_SETTINGS = (0.0, 20.0, 40.0, 60.0)  # of an input, in %


def simulated_log(name: str) -> str:
    """As CSV, whose first line says that it is simulated. It is the same at each call."""
    described, experiment = read_model(EXAMPLES[name]), _EXPERIMENTS[name]
    model, options = described.model.with_variances(experiment.Q, experiment.R), described.options
    x, _ = model.initial_belief(options.get("x0"), 1.0)
    x_bounds = model.state_bounds(options.get("x_bounds"))
    lower, upper = model.noise_bounds(options.get("w_bounds"))
    rng = np.random.default_rng(0)

    truth = "" if experiment.Q is None else f" with Q = {experiment.Q:g} and R = {experiment.R:g}"
    lines = [f"# Simulated from the {name} example{truth}. These are not measurements.", experiment.header]
    for k in range(experiment.samples):
        if k % _HELD == 0:
            u = rng.choice(_SETTINGS, model.nu)
        y = model.sensor(k, u)(x) + rng.standard_normal(model.ny) @ model.R_root
        lines.append(",".join(f"{value:.5g}" for value in (experiment.start + k * model.interval, *u, *y)))
        draws = rng.standard_normal((_DRAWS, model.nw)) @ model.Q_root
        w = draws[((lower <= draws) & (draws <= upper)).all(axis=1)][:1]
        x = model.simulate(k, x[None], u, w)[0].clip(*x_bounds)
    return "\n".join([*lines, ""])
