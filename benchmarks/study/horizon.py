"""The horizon study: updaters × horizons × seeded trials, all on the same data."""

import platform
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from arrival_mhe import __version__
from arrival_mhe.base import checks
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.output import PathLike
from arrival_mhe.base.sampling import GapWarning, spacing_fault
from arrival_mhe.benchmarks.faults import FAULTS, Fault
from arrival_mhe.benchmarks.plant import Log, Plant, Subject
from arrival_mhe.benchmarks.plants import make_plant
from arrival_mhe.benchmarks.study import tuning
from arrival_mhe.benchmarks.study.baselines import baselines
from arrival_mhe.benchmarks.study.cells import Scores, cells_of, units_of
from arrival_mhe.benchmarks.study.contenders import Updaters, contenders
from arrival_mhe.benchmarks.study.dispatch import JOURNAL, pool, score_all
from arrival_mhe.benchmarks.study.findings import FIE
from arrival_mhe.benchmarks.study.results import Study
from arrival_mhe.benchmarks.study.trial import Job
from arrival_mhe.models.linear import LinearModel

_NONLINEAR_COST = 20  # of a step, in steps of a linear estimator
# Stages that it may solve on a log, where its work grows with the square of the samples.
_LONGEST_FIE = 20_000_000
_STAND_IN = 50  # the horizon of the smoother that takes its place beyond that
_PACKAGES = ("numpy", "scipy", "numba", "filterpy")  # whose versions a study records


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
    with_baselines: bool | Sequence[str] = True,
    executor: Any = None,
    workers: int | None = None,
    out: PathLike | None = None,
    progress: bool = True,
) -> Study:
    """Find how short the window can get with each updater.

    Args:
        plant: a built-in name, a `Plant` (your model with its true noise) or a `Log` (with measured data).
        updaters: names or objects, or a mapping from your labels to them. By default, all registered names
            but `ukf` and `enkf` on a linear model, where they only repeat `ekf`. "law" is the estimator
            that is told the noises' laws, and takes part where they are known. "learn" learns that of w.
        law: the true noise law of `rao` or `leak`.
        faults: "spikes", "stuck" or "drift", or objects of those classes, to add to the plant's sensors.
        seed: that of the first trial; the others follow it.
        options: further options of `MHE`, such as {"estimate": "mean"}.
        divergence: a trial has diverged if it fails, or its last quarter's RMSE is this many times the FIE's.
        tune: choose σ, c and Ξ on other trials first, or on the first half of a log.
        with_baselines: whether to run the filters beside the FIE, or the names of those to run.
        executor: any `concurrent.futures` executor or Dask client. By default, `workers` processes or all cores.
        out: a folder for the tables and plots. A study that was interrupted resumes from it.
    """
    subject = _with_faults(_subject(plant, law), faults)
    lengths = sorted({checks.whole(N, "each horizon") for N in np.atleast_1d(np.array(horizons, object))})
    options = dict(options or {})
    named = {
        name: dict.fromkeys(lengths, one) for name, one in contenders(updaters, subject, options).items()
    }
    if not named or not lengths:
        raise ValueError("a study needs at least one updater and one horizon")
    is_log = isinstance(subject, Log)
    first = checks.whole(seed, "seed")
    seeds = list(range(first, first + (1 if is_log else checks.whole(trials, "trials", 1))))
    settings: dict[str, Any] = {"divergence": checks.positive(divergence, "divergence"), "tuned": {}}
    samples = len(subject.trial(first).Y)
    cost = 1 if isinstance(subject.model, LinearModel) else _NONLINEAR_COST
    if isinstance(subject, Log):
        _warn_of_spacing(subject)
        if subject.reference_horizon is None and cost * samples**2 / 2 > _LONGEST_FIE:
            subject = replace(subject, reference_horizon=max(_STAND_IN, lengths[-1]))
    others = _baseline_names(subject, with_baselines)
    job = Job(subject, named, options)
    folder = None if out is None else Path(out)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    with pool(executor, workers, len(seeds) * len(named) * len(lengths) * samples * cost) as chosen:

        def evaluate(job: Job, seeds: list[int], others: Sequence[str], label: str) -> Scores:
            names = [FIE, *others, *job.updaters]
            scores = score_all(job, names, seeds, chosen, folder, label if progress else None)
            return {name: [scores[name, seed] for seed in seeds] for name in names}

        if tune:
            practice, subject = tuning.split(subject)
            spare = seeds if is_log else list(range(seeds[-1] + 1, seeds[-1] + 1 + tuning.TRIALS))
            best = tuning.tuned(
                job._replace(subject=practice),
                lambda job: cells_of(job, evaluate(job, spare, [], "Tuning"), divergence),
            )
            job = Job(subject, named | best, job.options)
            settings["tuning_seeds"] = spare
            settings["tuned"] = {name: {str(N): repr(u) for N, u in by.items()} for name, by in best.items()}
        scores = evaluate(job, seeds, others, "Trials")
    settings["options"] = {key: v if isinstance(v, str) else repr(v) for key, v in job.options.items()}
    settings |= {"settling": subject.settling, "reference_horizon": subject.reference_horizon}
    if is_log:
        settings["channels"] = {"names": list(subject.model.output_names), **units_of(scores)._asdict()}
    versions = {"arrival-mhe": __version__} | {name: version(name) for name in _PACKAGES}
    versions["python"] = platform.python_version()
    metric = "one-step prediction error" if is_log else "RMSE"
    study = Study(subject.name, metric, seeds, cells_of(job, scores, divergence), settings, versions)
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
        raise ValueError("law is for a built-in plant; give your own Plant its noise")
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


def _baseline_names(subject: Subject, wanted: bool | Sequence[str]) -> list[str]:
    known = baselines(subject)
    if not np.iterable(wanted):
        return list(known) if wanted else []
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    return [checks.one_of(name, known, "baseline") for name in dict.fromkeys(names) if name != FIE]


def _warn_of_spacing(log: Log) -> None:
    """A wrong unit of time would spoil every cell alike, and so go unnoticed."""
    times = log.trial(0).t
    if times is not None and (fault := spacing_fault(log.model, times)):
        warnings.warn(fault, GapWarning, stacklevel=4)
