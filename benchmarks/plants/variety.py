"""Small plants that each meet a bound in a different way. The default updater is chosen on all of them."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

from arrival_mhe.base.arrays import Bounds, Values
from arrival_mhe.benchmarks.noises import KnownSampler, Sampler
from arrival_mhe.benchmarks.plant import Plant
from arrival_mhe.benchmarks.plants.linear import rao, scaled
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.models.linear import LinearModel

_POSITIVE = {"x_bounds": (0, None)}


def _known(draw: Sampler, *parts: object) -> KnownSampler:
    """A scalar noise, with the parts of its law."""
    return KnownSampler(draw, (Law(*parts),))


def _level(noise: Sampler | None = None, Q: float = 0.1, start: Values = None, **bounds: Bounds) -> Plant:
    """A random walk under a noisy sensor."""
    return Plant(LinearModel(A=1, C=1, Q=Q, R=1), noise, options=bounds or _POSITIVE, start=start)


def _tanks(noise: Sampler | None = None, start: Values = None) -> Plant:
    """Two in series, of which the lower is measured."""
    return Plant(
        LinearModel(A=[[0.9, 0], [0.1, 0.95]], C=[0, 1], Q=0.01, R=0.04),
        noise,
        options=_POSITIVE,
        start=start,
    )


def _no_fault() -> Plant:
    """A state that would feed the measured one, and stays at zero."""
    model = LinearModel(A=[[0.9, 0.5], [0, 1]], C=[1, 0], Q=[0.1, 0.01], R=0.1)
    return Plant(
        model,
        KnownSampler(lambda rng, n: rng.normal(size=(n, 2)) * [0.3, 0], (Law(stats.norm(0, 0.3)), Law(0.0))),
        options={"x_bounds": ([None, 0], None)},
        start=[0, 0],
    )


def _rao(noise: Sampler, upper: float | None = None, lower: float = 0.0) -> Plant:
    return Plant(rao().model, noise, options={"w_bounds": (lower, upper)})


def random_model(seed: int, nx: int, nw: int, ny: int, R: float = 0.05) -> LinearModel:
    """Dense and stable."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(nx, nx))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    return LinearModel(A=A, C=rng.normal(size=(ny, nx)), G=rng.normal(size=(nx, nw)), Q=1, R=R)


def _random(nx: int, nw: int, ny: int, law: str) -> Plant:
    return Plant(random_model(2, nx, nw, ny), scaled(law, np.ones(nw)), options={"w_bounds": (0, None)})


VARIETY: dict[str, Callable[[], Plant]] = {
    "rao-gamma": partial(_rao, _known(lambda rng, n: rng.gamma(3.0, 0.3, n), stats.gamma(3.0, scale=0.3))),
    "rao-lognormal": partial(
        _rao, _known(lambda rng, n: rng.lognormal(-1.0, 1.0, n), stats.lognorm(1.0, scale=np.exp(-1.0)))
    ),
    "rao-on-off": partial(_rao, _known(lambda rng, n: 1.0 * (rng.random(n) < 0.4), (0.6, 0.0), (0.4, 1.0))),
    "rao-small": partial(_rao, scaled("half-normal", [0.1])),
    "rao-large": partial(_rao, scaled("half-normal", [3.0])),
    "rao-constant": partial(_rao, _known(lambda rng, n: np.full(n, 0.7), 0.7)),
    "rao-box": partial(
        _rao, _known(lambda rng, n: rng.uniform(-1, 1, n), stats.uniform(-1, 2)), lower=-1.0, upper=1.0
    ),
    "rao-bang-bang": partial(
        _rao,
        _known(lambda rng, n: rng.choice([-1.0, 1.0], n), (0.5, -1.0), (0.5, 1.0)),
        lower=-1.0,
        upper=1.0,
    ),
    "level-clipped": _level,
    "level-resting": partial(_level, scaled("zero", [1]), start=0),
    "level-draining": partial(
        _level, _known(lambda rng, n: 3.0 * (rng.random(n) < 0.02) - 0.1, (0.98, -0.1), (0.02, 2.9))
    ),
    "level-overflowing": partial(
        _level, _known(lambda rng, n: rng.normal(0.2, 0.3, n), stats.norm(0.2, 0.3)), x_bounds=(0, 1)
    ),
    "level-rising": partial(_level, scaled("sparse", [0.3]), w_bounds=(0, None)),
    "level-one-sided-sensor": partial(_level, v_bounds=(0, None)),
    "constant-on-bound": partial(_level, Q=1e-6, start=0),
    "constant-near-bound": partial(_level, Q=1e-6, start=0.2),
    "tanks-noisy": _tanks,
    "tanks-emptying": partial(_tanks, scaled("zero", [1, 1]), start=[2, 0]),
    "no-fault": _no_fault,
    "random-half-normal": partial(_random, nx=7, nw=5, ny=4, law="half-normal"),
    "random-sparse": partial(_random, nx=5, nw=3, ny=4, law="sparse"),
    "random-zero": partial(_random, nx=7, nw=2, ny=1, law="zero"),
}
