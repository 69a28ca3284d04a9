"""The horizon study: updaters × horizons × seeded trials, all on the same data."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from arrival_mhe.arrival import Updater, make_updater, updater_names
from arrival_mhe.base import checks
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.output import PathLike
from arrival_mhe.benchmarks.faults import FAULTS, Fault
from arrival_mhe.benchmarks.plant import Log, Plant, Subject
from arrival_mhe.benchmarks.plants import make_plant
from arrival_mhe.benchmarks.study import tuning
from arrival_mhe.benchmarks.study.baselines import baselines
from arrival_mhe.benchmarks.study.dispatch import JOURNAL, pool, score_all
from arrival_mhe.benchmarks.study.findings import Cell
from arrival_mhe.benchmarks.study.results import Study
from arrival_mhe.benchmarks.study.trial import Job, Score
from arrival_mhe.models.linear import LinearModel

_RESAMPLES = 1000  # of the bootstrap
_TAIL = _RESAMPLES // 40  # the resamples on each side of a 95% interval
_NONLINEAR_COST = 20  # of a step, in steps of a linear estimator
_ROUNDING = 1e-24  # a mean squared error that is no divergence, even where the FIE is exact
_PACKAGES = ("arrival-mhe", "numpy", "scipy", "numba", "filterpy")  # whose versions a study records

Updaters = Sequence[str | Updater] | Mapping[str, str | Updater]


@names_mistyped_options
def horizon_study(
    plant: str | Subject = "rao",
    updaters: Updaters | None = None,
    horizons: Sequence[int] = (1, 2, 5, 10, 20),
    trials: int = 40,
    *,
    law: str | None = None,
    faults: Sequence[str | Fault] = (),
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
    divergence: float = 10.0,
    tune: bool = False,
    with_baselines: bool = True,
    executor: Any = None,
    workers: int | None = None,
    out: PathLike | None = None,
    progress: bool = True,
) -> Study:
    """Find how short the window can get with each updater.

    Args:
        plant: a built-in name, a `Plant` (your model with a noise sampler) or a `Log` (with measured data).
        updaters: names or objects, or a mapping from your labels to them. By default, all registered names
            but `ukf` and `enkf` on a linear model, where they only repeat `ekf`.
        law: the true noise law of `rao` or `leak`.
        faults: "spikes", "stuck" or "drift", or objects of those classes, to add to the plant's sensors.
        seed: that of the first trial; the others follow it.
        options: further options of `MHE`, such as {"estimate": "mean"}.
        divergence: a trial has diverged if it fails, or its last quarter's RMSE is this many times the FIE's.
        tune: choose σ, c and Ξ on other trials first, or on the first half of a log.
        executor: any `concurrent.futures` executor or Dask client. By default, `workers` processes or all cores.
        out: a folder for the tables and plots. A study that was interrupted resumes from it.
    """
    subject = _with_faults(_subject(plant, law), faults)
    lengths = sorted({checks.whole(N, "each horizon") for N in np.atleast_1d(np.array(horizons, object))})
    named = {name: dict.fromkeys(lengths, updater) for name, updater in _named(updaters, subject).items()}
    if not named or not lengths:
        raise ValueError("a study needs at least one updater and one horizon")
    is_log = isinstance(subject, Log)
    first = checks.whole(seed, "seed")
    seeds = list(range(first, first + (1 if is_log else checks.whole(trials, "trials", 1))))
    settings: dict[str, Any] = {"divergence": checks.positive(divergence, "divergence"), "tuned": {}}
    job = Job(subject, named, dict(options or {}))
    folder = None if out is None else Path(out)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    steps = len(seeds) * len(named) * len(lengths) * len(subject.trial(first).Y)
    if not isinstance(subject.model, LinearModel):
        steps *= _NONLINEAR_COST
    with pool(executor, workers, steps) as chosen:

        def evaluate(job: Job, seeds: list[int], others: Sequence[str], label: str) -> list[Cell]:
            names = ["FIE", *others, *job.updaters]
            scores = score_all(job, names, seeds, chosen, folder, label if progress else None)
            return _cells(job, {name: [scores[name, seed] for seed in seeds] for name in names}, divergence)

        if tune:
            practice, subject = tuning.split(subject)
            spare = seeds if is_log else list(range(seeds[-1] + 1, seeds[-1] + 1 + tuning.TRIALS))
            best = tuning.tuned(
                job._replace(subject=practice), lambda job: evaluate(job, spare, [], "Tuning")
            )
            job = Job(subject, named | best, job.options)
            settings["tuning_seeds"] = spare
            settings["tuned"] = {name: {str(N): repr(u) for N, u in by.items()} for name, by in best.items()}
        cells = evaluate(job, seeds, list(baselines(subject)) if with_baselines else [], "Trials")
    settings["options"] = {key: v if isinstance(v, str) else repr(v) for key, v in job.options.items()}
    settings |= {"settling": subject.settling, "reference_horizon": subject.reference_horizon}
    versions = {name: version(name) for name in _PACKAGES} | {"python": platform.python_version()}
    metric = "one-step prediction error" if is_log else "RMSE"
    study = Study(subject.name, metric, seeds, cells, settings, versions)
    if folder:
        study.save(folder)
        (folder / JOURNAL).unlink(missing_ok=True)
    return study


def _subject(plant: str | Subject, law: str | None) -> Subject:
    if isinstance(plant, str):
        return make_plant(plant, law)
    if not isinstance(plant, Subject):
        raise TypeError(f"plant must be a name, Plant(model, noise) or Log(model, Y, U); got {plant!r:.80}")
    if law is not None:
        raise ValueError("law is for a built-in plant; give your own Plant a noise sampler")
    return plant


def _with_faults(subject: Subject, faults: Sequence[str | Fault] | Fault) -> Subject:
    given = [faults] if isinstance(faults, str | Fault) else faults
    added = [f if isinstance(f, Fault) else FAULTS[checks.one_of(f, FAULTS, "fault")]() for f in given]
    if not added:
        return subject
    if not isinstance(subject, Plant):
        raise ValueError("faults are added to a simulated plant; a log has its own")
    name = ", ".join([subject.name, *(type(fault).__name__.lower() for fault in added)])
    return replace(subject, faults=[*subject.faults, *added], name=name)


def _named(updaters: Any, subject: Subject) -> dict[str, Updater]:
    if updaters is None:
        redundant = ("ukf", "enkf") if isinstance(subject.model, LinearModel) else ()
        updaters = [name for name in updater_names() if name not in redundant]
    if isinstance(updaters, str) or not np.iterable(updaters):
        updaters = [updaters]
    if not isinstance(updaters, Mapping):
        labels = [u if isinstance(u, str) else type(u).__name__ for u in updaters]
        if len(set(labels)) < len(labels):
            raise ValueError(f"the updaters {labels} repeat a name; pass a dict from your own labels to them")
        updaters = dict(zip(labels, updaters, strict=True))
    if taken := [name for name in updaters if name == "FIE" or str(name).endswith(" filter")]:
        raise ValueError(f"{taken[0]!r} could be taken for a baseline; give the updater another label")
    return {str(name): make_updater(updater) for name, updater in updaters.items()}


def _cells(job: Job, scores: dict[str, list[list[Score]]], divergence: float) -> list[Cell]:
    """From the scores of each name, by seed and horizon."""
    reference = [score for (score,) in scores["FIE"]]
    squares = np.sum([score.squares for score in reference])
    count = np.sum([score.counts for score in reference])
    limit = max(divergence**2 * squares / count, _ROUNDING)
    return [
        _cell(name, horizon, [by_horizon[i] for by_horizon in by_seed], limit)
        for name, by_seed in scores.items()
        for i, horizon in enumerate(job.updaters.get(name, [None]))
    ]


def _cell(name: str, horizon: int | None, scores: list[Score], limit: float) -> Cell:
    """A trial has diverged if its last quarter's mean squared error is beyond the limit."""
    squares = np.ravel([score.squares for score in scores])
    counts = np.ravel([score.counts for score in scores])
    with np.errstate(all="ignore"):
        rmse = np.sqrt(squares.sum() / counts.sum())
        distance = np.sqrt(np.mean([score.distance for score in scores]))
        picks = np.random.default_rng(0).integers(len(squares), size=(_RESAMPLES, len(squares)))
        resampled = np.sort(np.sqrt(squares[picks].sum(axis=1) / np.maximum(counts[picks].sum(axis=1), 1)))
    diverged = [bool(score.failure) or not score.last_quarter <= limit for score in scores]
    seconds = [score.seconds for score in scores if score.seconds > 0.0]
    return Cell(
        name,
        horizon,
        rmse=float(rmse),
        low=float(resampled[_TAIL]),
        high=float(resampled[-1 - _TAIL]),
        fie_distance=float(distance),
        divergence_rate=float(np.mean(diverged)),
        seconds_per_step=float(np.median(seconds)) if seconds else np.nan,
        failure=next((score.failure for score in scores if score.failure), ""),
    )
