"""The linear benchmark plants."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.benchmarks.noises import KnownSampler
from arrival_mhe.benchmarks.plant import Plant, Trial
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.models.linear import LinearModel


class NamedLaw(NamedTuple):
    """How a noise is drawn, and the law of a multiple of it."""

    draw: Callable[[np.random.Generator, tuple[int, int]], Array]
    times: Callable[[float], Law]

    def __call__(self, rng: np.random.Generator, size: tuple[int, int]) -> Array:
        return self.draw(rng, size)


# Laws for a noise that the estimator takes as (0, 1) with w ≥ 0.
LAWS = {
    "half-normal": NamedLaw(
        lambda rng, size: np.abs(rng.normal(size=size)), lambda c: Law(stats.halfnorm(scale=c))
    ),
    "exponential": NamedLaw(
        lambda rng, size: rng.exponential(0.7, size), lambda c: Law(stats.expon(scale=0.7 * c))
    ),
    "uniform": NamedLaw(
        lambda rng, size: rng.uniform(0.0, 1.7, size), lambda c: Law(stats.uniform(0.0, 1.7 * c))
    ),
    "sparse": NamedLaw(
        lambda rng, size: 2.0 * np.abs(rng.normal(size=size)) * (rng.random(size) < 0.25),
        lambda c: Law((0.75, 0.0), (0.25, stats.halfnorm(scale=2.0 * c))),
    ),
    "gamma": NamedLaw(
        lambda rng, size: rng.gamma(4.0, 0.25, size), lambda c: Law(stats.gamma(4.0, scale=0.25 * c))
    ),
    "lognormal": NamedLaw(
        lambda rng, size: rng.lognormal(np.log(0.6), 0.8, size),
        lambda c: Law(stats.lognorm(0.8, scale=0.6 * c)),
    ),
    "zero": NamedLaw(lambda rng, size: np.zeros(size), lambda c: Law(0.0)),
}


def scaled(law: str, spreads: Values) -> KnownSampler:
    """A law from `LAWS` for each noise, times that noise's standard deviation."""
    laws = tuple(LAWS[law].times(float(spread)) if spread else Law(0.0) for spread in spreads)
    return KnownSampler(lambda rng, count: LAWS[law](rng, (count, len(spreads))) * spreads, laws)


def rao(law: str = "half-normal") -> Plant:
    """Modelled on Rao, Rawlings and Lee (2001). The sensor can barely tell an offset in x1 from one in w."""
    model = LinearModel(A=[[0.99, 0.2], [-0.1, 0.3]], G=[0, 1], C=[1, -3], Q=1, R=0.01)
    return Plant(model, scaled(law, [1.0]), name="rao", options={"w_bounds": (0, None)})


def leak(law: str = "half-normal") -> Plant:
    """Modelled on Rao and Rawlings' waste-water process: four tanks and an inflow. Only tank 2 leaks."""
    A = [
        [0.89168, 0, 0, 0, 1],
        [0.10832, 0.90518, 0, 0.04306, 0],
        [0, 0.09482, 0.89524, 0, 0],
        [0, 0, 0.10476, 0.89235, 0],
        [0, 0, 0, 0, 0],
    ]
    model = LinearModel(
        A=A, C=np.eye(5), G=np.diag([-1, -1, -1, -1, 1]), Q=[5, 5, 5, 5, 15], R=[8, 8, 8, 8, 4]
    )
    options = {"x0": [28, 23, 21, 20, 3], "P0": 10.0, "x_bounds": (0, None), "w_bounds": (0, None)}
    return Plant(model, scaled(law, np.sqrt([0, 5, 0, 0, 15])), name="leak", options=options)


def heavy_tails() -> Plant:
    """Three tanks in series. The first is filled in bursts and the second leaks. Both gauges have outliers."""
    model = LinearModel(
        A=[[0.9, 0, 0], [0.1, 0.85, 0], [0, 0.15, 0.9]],
        G=np.diag([1, -1, 1]),
        C=[[1, 0, 0], [0, 0, 1]],
        Q=[1, 0.04, 0.01],
        R=[0.27, 0.12],  # the variances of the gauges' laws
    )
    noise = [LAWS["sparse"].times(1.0), LAWS["exponential"].times(0.2), None]
    gauges = [Law(stats.t(3, scale=0.3)), Law(stats.t(3, scale=0.2))]
    return Plant(model, noise, sensor_noise=gauges, options={"w_bounds": ([0, 0, None], None)})


def second_order_model(**noise: Values) -> LinearModel:
    """1/(s + 1)² sampled every 0.1 s, from Hedengren and Edgar (2005)."""
    return LinearModel(
        [[0.8144, -0.0905], [0.0905, 0.9953]], [0.0905, 0.0047], [0, 1], R=0.01, dt=0.1, **noise
    )


def second_order() -> Plant:
    """A step input drives x1 against its limit of 0.2, and later towards 0. The first guess is far off."""
    options = {"x0": [1, 1], "P0": 1.0, "x_bounds": ([0, None], [0.2, None])}
    return Plant(second_order_model(Q=1e-4), name="second-order", options=options, start=[0, 0], inputs=[1.0])


def slides_example(
    number: int, samples: int = 51, seed: int = 0
) -> tuple[LinearModel, dict[str, Any], Trial]:
    """Hedengren and Edgar's example 1 or 2: the model, the options of `ExplicitMHE` and a trial.

    In the second, x1 is known to stay within [0, 0.2], and an offset on the input is estimated. The slides
    do not give its size. The offset of -0.46 here takes the step response's x1 just up to that bound.
    """
    true_input = 0.54 if number == 2 else 1.0
    plant = Plant(second_order_model(Q=0.0), start=[0, 0], inputs=[true_input], samples=samples)
    trial = plant.trial(seed)._replace(U=np.ones((samples, 1)))
    model = second_order_model(Q=0.0)
    if number == 1:
        return model, {"x0": [1, 1], "alpha": 0.5}, trial
    options = {"x0": [1, 1, 0], "alpha": 0.5, "x_bounds": ([0, None, None], [0.2, None, None])}
    return model.with_input_disturbance(0.0), options, trial
