"""`tune` beside statsmodels' maximum likelihood, on the records that ship with it."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from arrival_mhe.base.options import require
from arrival_mhe.base.progress import track
from arrival_mhe.benchmarks.speed.timing import Race, Timing
from arrival_mhe.estimators.tuning.tune import tune
from arrival_mhe.models.linear import LinearModel

_WEEKS = 365.25 / 7
_SAME_TOP = 1e-3  # in log-likelihood


def tuning(effort: float) -> Iterator[Race]:
    """Both get the same model and prior. statsmodels chooses its own start, and ours is Q = R = 1."""
    sm = require("statsmodels.api", "bench")
    flow = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    co2 = sm.datasets.co2.load_pandas().data["co2"].to_numpy()
    structural = sm.tsa.UnobservedComponents
    yield _race("Tuning the Nile's level", lambda: structural(flow, "llevel"), 1e7, [], round(15 * effort))

    seasons = [{"period": _WEEKS, "harmonics": 3}]
    shared = [[f"Q[{i}]" for i in range(2, 8)]]
    title = "Tuning weekly CO2, with a trend and three harmonics"
    yield _race(
        title, lambda: structural(co2, "lltrend", freq_seasonal=seasons), 100.0, shared, round(3 * effort)
    )
    if effort >= 1.0:
        title = "Tuning weekly CO2, with a trend and 52 weekly terms"
        yield _race(title, lambda: structural(co2, "lltrend", seasonal=52), 100.0, [], round(effort))


def _race(title: str, make_peer: Callable[[], Any], P0: float, tied: list[list[str]], repeats: int) -> Race:
    peer = make_peer()
    y = peer.endog[:, 0]
    x0 = np.pad(y[:1], (0, peer.k_states - 1))

    def ours() -> float:
        model = LinearModel(peer["transition"], C=peer["design"], G=peer["selection"], Q=1.0, R=1.0)
        return tune(model, y, x0=x0, P0=P0, tied=tied).loglik

    def theirs() -> float:
        model = make_peer()
        model.initialize_known(x0, P0 * np.eye(len(x0)))
        model.loglikelihood_burn = 0
        with warnings.catch_warnings(action="ignore"):
            return float(model.fit(disp=False, maxiter=500, cov_type="none").llf)

    tune(LinearModel(1.0, C=1.0, Q=1.0, R=1.0), y[:50])  # loads the kernels
    runners = {"tune": ours, "statsmodels": theirs}
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    tops = {}
    for _ in track(range(max(repeats, 1)), title):
        for name, run in runners.items():
            began = time.perf_counter()
            tops[name] = run()
            seconds[name].append(time.perf_counter() - began)
    if tops["tune"] < tops["statsmodels"] - _SAME_TOP:
        raise ValueError(
            f"{title}: tune stops below statsmodels' maximum ({tops}), so its time means nothing"
        )
    timings = [Timing(name, float(np.median(times)), max(times)) for name, times in seconds.items()]
    return Race(
        title, timings, "Log-likelihood: " + ", ".join(f"{name} {top:.4f}" for name, top in tops.items())
    )
