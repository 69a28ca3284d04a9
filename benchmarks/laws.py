"""The estimator with noise laws, measured against the best possible estimate."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from arrival_mhe.base.checks import one_of, whole
from arrival_mhe.benchmarks.plant import LAW, LEARN, Plant
from arrival_mhe.benchmarks.plants import LAWS, make_plant
from arrival_mhe.benchmarks.study.findings import FIE, LIMIT, PARTICLES, Cell
from arrival_mhe.benchmarks.study.horizon import horizon_study
from arrival_mhe.benchmarks.study.results import Study

TABLES = ("given", "learned", "heavy-tails")
COMPARED = ("half-normal", "exponential", "uniform", "sparse", "gamma", "lognormal")
_HORIZONS = (1, 2, 10)
_SHORT, _LONG = 2, 10  # the horizons at which updaters, and the learner, are shown
_LEARNING, _LEARNED = 1000, 1500  # the learner is scored between these samples
_FEWEST_PARTICLES = 100


class Trials(NamedTuple):
    number: int
    seed: int
    workers: int | None

    def study(self, plant: Plant, names: Sequence[str], horizons: Sequence[int], limit: str) -> Study:
        return horizon_study(
            plant, names, horizons, self.number, seed=self.seed, with_baselines=[limit], workers=self.workers
        )


def tables(only: str | None, runs: Trials, particles: int) -> Iterator[str]:
    """One of `TABLES`, or all. Each comes with its title, as soon as it is ready."""
    chosen = TABLES if only is None else [one_of(only, TABLES, "table")]
    whole(particles, "particles", _FEWEST_PARTICLES)
    seeds = f"{runs.number} trials from seed {runs.seed}"
    if "given" in chosen:
        yield _shown(f"rao: RMSE over the Bayes limit, {seeds}", _by_law(given_law, runs))
    if "learned" in chosen:
        title = f"rao, samples {_LEARNING:,} to {_LEARNED:,}: RMSE over the Bayes limit, {seeds}"
        yield _shown(title, _by_law(learned_law, runs))
    if "heavy-tails" in chosen:
        title = f"heavy-tails: RMSE over that of a filter with {particles:,} particles, {seeds}"
        yield _shown(title, several_noises(runs, particles))


def rao_with(law: str) -> Plant:
    """With w drawn from the `Law` itself."""
    return replace(make_plant("rao", law), noise=LAWS[law].times(1.0))


def _by_law(row: Callable[[str, Trials], dict[str, float]], runs: Trials) -> pd.DataFrame:
    return pd.DataFrame([row(law, runs) for law in COMPARED], pd.Index(COMPARED, name="true law"))


def given_law(law: str, runs: Trials) -> dict[str, float]:
    plant = rao_with(law)
    study = runs.study(plant, [LAW, "moments", "smoother"], _HORIZONS, LIMIT)
    limit = study.cell(LIMIT).rmse
    return {
        "limit": limit,
        **{f"law, N = {N}": study.cell(LAW, N).rmse / limit for N in _HORIZONS},
        f"std/error, N = {_SHORT}": _honesty(study.cell(LAW, _SHORT)),
        **{
            f"{name}, N = {_SHORT}": study.cell(name, _SHORT).rmse / limit for name in ("moments", "smoother")
        },
        FIE: study.cell(FIE).rmse / limit,
    }


def learned_law(law: str, runs: Trials) -> dict[str, float]:
    # A window stands in for the FIE, which is not shown here and would be slow.
    plant = replace(rao_with(law), samples=_LEARNED, settling=_LEARNING, reference_horizon=_LONG)
    study = runs.study(plant, [LEARN], [_LONG], LIMIT)
    limit, learner = study.cell(LIMIT).rmse, study.cell(LEARN, _LONG)
    return {"limit": limit, f"learn, N = {_LONG}": learner.rmse / limit, "std/error": _honesty(learner)}


def _honesty(cell: Cell) -> float:
    """The reported standard deviation over the true error."""
    return (cell.reported_std or 0.0) / cell.rmse


def several_noises(runs: Trials, particles: int) -> pd.DataFrame:
    plant = replace(make_plant("heavy-tails"), particles=particles)
    study = runs.study(plant, [LAW, "moments", "smoother"], _HORIZONS, PARTICLES)
    shown = [study.cell(PARTICLES), *study.row(LAW)]
    shown += [study.cell("moments", _SHORT), study.cell("smoother", _SHORT), study.cell(FIE)]
    rows = {
        cell.name if cell.horizon is None else f"{cell.name}, N = {cell.horizon}": {
            "RMSE": cell.rmse,
            "ratio": cell.rmse / study.cell(PARTICLES).rmse,
            "std/error": _honesty(cell),
            "coverage": cell.coverage,
        }
        for cell in shown
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("estimator")


def _shown(title: str, table: pd.DataFrame) -> str:
    """As Markdown, which reads well in a terminal too."""
    decimals = [3 if column in ("limit", "RMSE") else 2 for column in table.columns]
    rows = [[str(table.index.name), *table.columns]]
    for label, values in table.iterrows():
        rows.append(
            [str(label), *(f"{value:.{places}f}" for value, places in zip(values, decimals, strict=True))]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, row, widths)) for row in rows)
    return "\n".join([title, "", *(f"| {line} |" for line in lines)])
