"""Time several estimators on the same samples."""

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.progress import track
from arrival_mhe.estimators.explicit import ExplicitMHE
from arrival_mhe.estimators.mhe import MHE

_TURN = 10  # samples that one runner takes before the next has its turn


class Runner(NamedTuple):
    """Only `step(k)` is timed. `before(k)` prepares it, and `estimate` reads the answer from its result."""

    step: Callable[[int], Any]
    estimate: Callable[[Any], Any] | None = None  # None if it solves another problem than the first runner
    before: Callable[[int], Any] | None = None
    agree: float | None = None  # a limit of its own on its difference from the first runner


class Timing(NamedTuple):
    name: str
    median: float  # seconds
    slowest: float  # the 99th percentile
    difference: float | None = None  # the largest from the first runner's answer, if they are compared


class Race(NamedTuple):
    title: str
    timings: list[Timing]
    note: str = ""


def race(
    title: str,
    runners: Mapping[str, Runner],
    samples: range,
    warm_up: int,
    agree: float = 1e-4,
    turn: int = _TURN,
) -> Race:
    """The runners take short turns, so that a change in the machine's load meets them all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    answers: dict[str, list[Any]] = {name: [] for name in runners}
    for start in track(samples[::turn], title):
        for name, runner in runners.items():
            for k in range(start, min(start + turn, samples.stop)):
                if runner.before:
                    runner.before(k)
                began = time.perf_counter()
                result = runner.step(k)
                seconds[name].append(time.perf_counter() - began)
                if runner.estimate:
                    answers[name].append(np.array(runner.estimate(result), float).ravel())
    reference = np.array(next(iter(answers.values()))[warm_up:])
    timings = []
    for name, runner in runners.items():
        difference = None
        if runner.estimate:
            difference = float(np.abs(answers[name][warm_up:] - reference).max())
            if not difference <= (runner.agree or agree):
                raise ValueError(
                    f"{title}: {name} is {difference:.1e} from the first optimum, so its time means nothing"
                )
        median, slowest = np.percentile(seconds[name][warm_up:], [50, 99])
        timings.append(Timing(name, float(median), float(slowest), difference))
    return Race(title, timings)


def stepping(estimator: MHE | ExplicitMHE, Y: Array, U: Array | None = None, compared: bool = True) -> Runner:
    """The whole public step of one of our estimators."""
    rows = list(Y)
    inputs = [None] * len(Y) if U is None else list(U)
    runner = Runner(lambda k: estimator.step(rows[k], inputs[k]))
    return runner._replace(estimate=lambda result: result.x) if compared else runner


def sample_count(samples: int, effort: float, warm_up: int) -> int:
    return warm_up + max(int(samples * effort), 2)
