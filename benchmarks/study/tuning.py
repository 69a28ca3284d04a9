"""Tune the adaptive updaters on data that the study does not score."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from arrival_mhe.arrival import ConstantTrace, Forgetting
from arrival_mhe.benchmarks.plant import Log, Subject
from arrival_mhe.benchmarks.study.contenders import Contender
from arrival_mhe.benchmarks.study.findings import Cell
from arrival_mhe.benchmarks.study.trial import Job

TRIALS = 8
# The settings that are tried, in units of trace(R) for σ and of trace(P0) for c and Ξ.
_SIGMAS = (1e-4, 1e-2, 1.0, 1e2)
_CEILINGS = (1e-2, 1.0, 10.0, 1e3)
_TRACES = (1e-4, 1e-3, 1e-2, 0.1, 0.5, 10.0, 100.0)


def split(subject: Subject) -> tuple[Subject, Subject]:
    """What to tune on and what to score. A plant has other seeds, and a log its two halves."""
    if not isinstance(subject, Log):
        return subject, subject
    log = subject.trial(0)
    half = len(log.Y) // 2
    first = replace(subject, Y=log.Y[:half], U=log.U[:half], t=None if log.t is None else log.t[:half])
    return first, replace(subject, settling=half)


def tuned(job: Job, evaluate: Callable[[Job], list[Cell]]) -> dict[str, dict[int, Contender]]:
    """For each adaptive updater and horizon, the setting that diverges least and then has the least RMSE."""
    grids = {name: _grid(job.subject, next(iter(given.values()))) for name, given in job.updaters.items()}
    candidates = {
        f"{name}/{i}": dict.fromkeys(job.updaters[name], updater)
        for name, grid in grids.items()
        for i, updater in enumerate(grid)
    }
    if not candidates:
        raise ValueError("only forgetting and constant-trace are tuned; add one of them, or leave out tune")
    best: dict[str, dict[int, Contender]] = {name: {} for name, grid in grids.items() if grid}
    cells = evaluate(job._replace(updaters=candidates))
    for cell in sorted(cells, key=lambda cell: (cell.divergence_rate, cell.rmse)):
        if cell.horizon is not None:
            name, _, _ = cell.name.rpartition("/")
            best[name].setdefault(cell.horizon, candidates[cell.name][cell.horizon])
    return {name: dict(sorted(chosen.items())) for name, chosen in best.items()}


def _grid(subject: Subject, given: Contender) -> list[Contender]:
    """σ in units of trace(R), and c and Ξ in those of trace(P0), so that the plant's units do not matter."""
    mean, root = subject.model.initial_belief(subject.options.get("x0"), subject.options.get("P0", 1.0))
    R = float(np.sum(subject.model.sensor(0, subject.trial(0).U[0]).linearised(mean).root ** 2))
    P = float(np.sum(root**2)) or 1.0
    if isinstance(given, Forgetting):
        pairs = itertools.product(_SIGMAS, _CEILINGS)
        return [given, *(Forgetting(sigma * R, c * P) for sigma, c in pairs)]
    if isinstance(given, ConstantTrace):
        return [given, *(replace(given, xi=xi * P) for xi in _TRACES)]
    return []
