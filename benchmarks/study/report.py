"""A study as tables for the terminal."""

import io
import math

from rich import box
from rich.console import Console, Group
from rich.table import Table
from rich.text import Text

from arrival_mhe.benchmarks.plant import LAW
from arrival_mhe.benchmarks.study.findings import LIMIT, NEGLIGIBLE, SUFFICIENT, Cell, Findings


def report(study: Findings, details: bool = False) -> Group:
    """The errors by horizon, the baselines and the verdict. `details` gives every cell in full."""
    trials = f", {len(study.seeds)} trials from seed {study.seeds[0]}" if study.metric == "RMSE" else ""
    shown_in_full = [cell for cell in study.cells if details or cell.horizon is None]
    return Group(
        Text(f"{study.name}: {study.metric} by horizon{trials}", style="bold"),
        _by_horizon(study),
        *_coverage(study),
        _in_full(shown_in_full, study),
        *(Text(note, style="dim") for note in _notes(study)),
        Text(study.recommendation, style="bold"),
    )


def _notes(study: Findings) -> list[str]:
    notes = ["stable: the shortest window from which on no trial diverges."]
    if study.ranks_a_log:
        notes += [
            f"=: as good as the best. The difference is under {NEGLIGIBLE - 1:.0%}, "
            f"or under {SUFFICIENT - 1:.0%} and within the noise of this log.",
            "sufficient: the shortest such window. FIE: the full-information estimator.",
        ]
    else:
        notes.append(f"sufficient: the shortest within {SUFFICIENT} × the full-information estimator (FIE).")
    if study.channels:
        units = ", ".join(f"{name} in {scale:.3g}" for name, scale in study.channels.items())
        notes.append(f"Each channel's error counts in units of the FIE's error there: {units}.")
    if LAW in study.updaters:
        notes.append(f"{LAW}: the estimator that is told the noises' laws.")
    if study.limit is not None:
        kind = (
            "the best possible estimate" if study.limit.name == LIMIT else "near the best possible estimate"
        )
        notes.append(f"{study.limit.name}: {kind}, from the true laws.")
    if any(cell.divergence_rate for cell in study.cells):
        notes.append("In brackets: the share of trials that diverged.")
    if horizon := study.settings.get("reference_horizon"):
        notes.append(f"A smoother with N = {horizon} stands in for the FIE.")
    failures = {cell.name: cell.failure for cell in study.cells if cell.failure}
    notes += [f"{name} failed with {why}" for name, why in failures.items()]
    for name, chosen in study.settings["tuned"].items():
        notes += [f"{name} at N = {horizon} was tuned to {updater}" for horizon, updater in chosen.items()]
    return notes


def as_plain_text(study: Findings) -> str:
    sink = io.StringIO()
    Console(file=sink, width=130, force_jupyter=False, color_system=None).print(report(study))
    return "\n".join(line.rstrip() for line in sink.getvalue().splitlines())


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for header in others:
        table.add_column(header, justify="right", overflow="fold")
    return table


def _number(value: float) -> str:
    return f"{value:#.3g}".removesuffix(".")


def _by_horizon(study: Findings) -> Table:
    table = _table("updater", *(f"N = {N}" for N in study.horizons), "stable", "sufficient")
    best = study.best
    for name in _ranked(study):
        errors = [
            _error(cell, is_best=cell == best, is_tied=study.ranks_a_log and study.suffices(cell))
            for cell in study.row(name)
        ]
        shortest = study.shortest_stable(name), study.shortest_sufficient(name)
        table.add_row(Text(name), *errors, *("none" if N is None else str(N) for N in shortest))
    return table


def _ranked(study: Findings) -> list[str]:
    """On a log, the updaters by their shortest sufficient window and then by their least error."""

    def rank(name: str) -> tuple[float, float]:
        shortest = study.shortest_sufficient(name)
        return math.inf if shortest is None else shortest, min(cell.rmse for cell in study.row(name))

    return sorted(study.updaters, key=rank) if study.ranks_a_log else study.updaters


def _coverage(study: Findings) -> list[Text | Table]:
    if not _has_coverage(study):
        return []
    table = _table("updater", *(f"N = {N}" for N in study.horizons))
    for name in study.updaters:
        table.add_row(Text(name), *(f"{cell.coverage:.0%}" for cell in study.row(name)))
    return [Text("Coverage: how often the truth lies within ±2σ. About 95% is honest", style="bold"), table]


def _has_coverage(study: Findings) -> bool:
    return all(cell.coverage is not None for cell in study.cells)


def _error(cell: Cell, is_best: bool, is_tied: bool) -> Text:
    if cell.divergence_rate:
        return Text(f"{_number(cell.rmse)} ({cell.divergence_rate:.0%})", style="red")
    return Text(("= " if is_tied else "") + _number(cell.rmse), style="bold green" if is_best else "")


def _in_full(cells: list[Cell], study: Findings) -> Table:
    covered = _has_coverage(study)
    table = _table("estimator", study.metric, "95% interval", "from the FIE", "diverged", "µs a step")
    if covered:
        table.add_column("coverage", justify="right")
    for cell in cells:
        table.add_row(
            Text(cell.name if cell.horizon is None else f"{cell.name}, N = {cell.horizon}"),
            _number(cell.rmse),
            f"{_number(cell.low)} to {_number(cell.high)}",
            _number(cell.fie_distance),
            f"{cell.divergence_rate:.0%}",
            f"{1e6 * cell.seconds_per_step:.0f}",
            *([f"{cell.coverage:.0%}"] if covered else []),
        )
    return table
