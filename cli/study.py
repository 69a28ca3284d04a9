"""`arrival-mhe study`."""

import sys
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from arrival_mhe.base.options import require
from arrival_mhe.cli.arguments import Horizons, Law, LogFile, PlantName, Updaters, Workers, grid, words

_TRIALS = 40


def study(
    plant: PlantName = "rao",
    logged: Annotated[Path | None, typer.Argument(metavar="[LOG]", help="The same as --log.")] = None,
    law: Law = None,
    log: LogFile = None,
    updaters: Updaters = None,
    horizons: Horizons = None,
    trials: Annotated[int, typer.Option(help="Simulations, each with its own seed.")] = _TRIALS,
    seed: Annotated[int, typer.Option(help="The first trial's seed.")] = 0,
    mean: Annotated[bool, typer.Option(help="Report the posterior mean, not the mode.")] = False,
    faults: Annotated[
        str | None, typer.Option(help="Of the sensors: any of spikes, stuck and drift.")
    ] = None,
    loss: Annotated[str | None, typer.Option(help="huber, fair or hampel.")] = None,
    advanced_step: Annotated[bool, typer.Option(help="Solve ahead, and time the correction.")] = False,
    tune: Annotated[bool, typer.Option(help="Tune the adaptive updaters on other trials first.")] = False,
    divergence: Annotated[
        float, typer.Option(help="Times the FIE's RMSE at which a trial has diverged.")
    ] = 10.0,
    details: Annotated[bool, typer.Option(help="Print every cell with its interval and time.")] = False,
    out: Annotated[
        Path | None, typer.Option(help="A folder for CSV, JSON and plots. It lets a study resume.")
    ] = None,
    workers: Workers = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a Dask scheduler.")] = None,
) -> None:
    """Find how short the window can get with each updater, on simulations or on your log."""
    from arrival_mhe.benchmarks import horizon_study
    from arrival_mhe.benchmarks.described import describe
    from arrival_mhe.benchmarks.study.report import report

    if logged is not None and log is not None:
        raise ValueError(f"a study takes one log; got {logged} and --log {log}")
    log = log or logged
    if log is not None and (trials, seed) != (_TRIALS, 0):
        warnings.warn("a log is a single trial, so --trials and --seed do not count", stacklevel=1)
    subject = describe(plant, law, log)
    chosen = grid(updaters, horizons)
    options = {"estimate": "mean" if mean else None, "loss": loss, "advanced_step": advanced_step}
    with ExitStack() as stack:
        client = None
        if scheduler:
            client = stack.enter_context(require("distributed", "cluster").Client(scheduler, timeout=10))
        result = horizon_study(
            subject,
            **chosen,
            trials=trials,
            seed=seed,
            faults=words(faults or ""),
            options={name: value for name, value in options.items() if value},
            divergence=divergence,
            tune=tune,
            executor=client,
            workers=workers,
            out=out,
        )
    if out is not None:
        print(f"Tables and plots are in {out}", file=sys.stderr)
    Console(width=None if sys.stdout.isatty() else 160).print(report(result, details))
