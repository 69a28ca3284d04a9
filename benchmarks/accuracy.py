"""Accuracy as a regression test, and across all the built-in plants."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from arrival_mhe.base.checks import positive
from arrival_mhe.base.progress import track
from arrival_mhe.benchmarks.plant import Subject
from arrival_mhe.benchmarks.plants import VARIETY
from arrival_mhe.benchmarks.study.findings import Cell
from arrival_mhe.benchmarks.study.horizon import horizon_study
from arrival_mhe.benchmarks.study.results import Study

BASELINE = Path(__file__).with_name("baseline.json")
TOLERANCE = 0.02
_LAWS = ("half-normal", "exponential", "uniform", "sparse", "zero")  # `VARIETY` has a gamma and a lognormal


def regressions(study: Study, baseline: Study, tolerance: float = TOLERANCE) -> list[str]:
    """The cells of the baseline that are now missing, diverge more often, or have a larger RMSE."""
    positive(tolerance, "tolerance", or_zero=True)
    if (study.name, study.metric, study.seeds) != (baseline.name, baseline.metric, baseline.seeds):
        raise ValueError(
            f"the baseline has {_kind(baseline)}, but the study {_kind(study)}; write a new baseline"
        )
    cells = {(cell.name, cell.horizon): _in_units_of(baseline, cell, study) for cell in study.cells}
    found = []
    for old in baseline.cells:
        new = cells.get((old.name, old.horizon))
        label = old.name if old.horizon is None else f"{old.name} at N = {old.horizon}"
        if new is None:
            found.append(f"{label} was not run")
        elif new.divergence_rate > old.divergence_rate:
            found.append(
                f"{label} diverges in {new.divergence_rate:.0%} of trials, up from {old.divergence_rate:.0%}"
            )
        # Once a trial diverges, its size depends on rounding.
        elif not old.divergence_rate and not new.rmse <= (1.0 + tolerance) * old.rmse:
            found.append(f"{label} has RMSE {new.rmse:.4g}, up from {old.rmse:.4g}")
    return found


def _in_units_of(baseline: Study, cell: Cell, study: Study) -> Cell:
    """A log's channels weighed as in the baseline, so that a loss that the FIE shares still shows."""
    if not study.channels:
        return cell
    scales = list(baseline.channels.values()) or [1.0]  # format 1 left each channel in its own unit
    squares = np.divide(cell.by_channel, scales) ** 2
    return cell._replace(rmse=math.sqrt(np.average(squares, weights=study.settings["channels"]["readings"])))


def _kind(study: Study) -> str:
    return f"the {study.metric} of {study.name} on seeds {study.seeds[0]} to {study.seeds[-1]}"


def repeat(baseline: Study, subject: Subject, workers: int | None = None) -> Study:
    """The baseline's study once more, with today's code and model."""
    settings = baseline.settings
    if unknown := settings["options"].keys() - {"estimate"}:
        raise ValueError(
            f"the baseline was made with the options {unknown}; repeat it in Python with regressions()"
        )
    return horizon_study(
        subject,
        baseline.updaters,
        baseline.horizons,
        len(baseline.seeds),
        seed=baseline.seeds[0],
        options=settings["options"],
        divergence=settings["divergence"],
        tune=bool(settings["tuned"]),
        with_baselines=baseline.baselines,
        workers=workers,
    )


def across_plants(updaters: Sequence[str], horizon: int = 2, **study: Any) -> pd.DataFrame:
    """The RMSE of the FIE and of each updater, with a row for each linear plant and law. Divergence gives infinity."""
    cases: list[tuple[str, str | None]] = [(plant, law) for plant in ("rao", "leak") for law in _LAWS]
    cases += [(name, None) for name in ("second-order", *VARIETY)]
    rows = {}
    for plant, law in track(cases, "Plants", show=True):
        result = horizon_study(
            plant, updaters, [horizon], law=law, with_baselines=False, progress=False, **study
        )
        rows[result.name] = {
            cell.name: math.inf if cell.divergence_rate else cell.rmse for cell in result.cells
        }
    return pd.DataFrame.from_dict(rows, orient="index")
