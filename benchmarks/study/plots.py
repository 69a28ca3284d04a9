"""A study's three plots. Each answers the question in its title."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from arrival_mhe.benchmarks.plant import LAW, LEARN
from arrival_mhe.benchmarks.study.findings import FIE, LIMIT, SUFFICIENT, Cell, Findings
from arrival_mhe.results.style import panels, plain

_COLOURS = ["#999999", "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#cc79a7", "#8c6d31", "#7570b3", "#66a61e"]
_LAW_COLOURS = {LAW: "#4b0082", LEARN: "#b8005c"}
_RECOMMENDED, _GOOD, _SAFE, _UNSAFE, _GREY = "#d55e00", "#0072b2", "#cfe5f3", "#b2182b", "#cccccc"
_DASHES = ["-", ":", "-.", "--", (0, (8, 2)), (0, (1, 4))]
_THIN, _BOLD = 1.3, 2.6
_BEYOND, _DIVERGED = "above the scale", "some trials diverged"
_RANGE = 12.0  # times the FIE's error; anything above is drawn at the top edge
_LOG_RANGE = 1.5  # the same on a log, where the noise that nobody can predict keeps all errors close
_LOGARITHMIC_FROM = 3.0  # the ratio of the largest error to the smallest
_LEAST_RANGE = 0.03  # of the errors' axis, so that rounding does not look like a difference


class _Style(NamedTuple):
    colour: str
    width: float


def horizon(study: Findings) -> Figure:
    figure, axis, top = _error_axes(study)
    for name, style in _styles(study):
        _curve(axis, study.row(name), top, style)
        # More bands would hide the curves. On a log, one would show how its stretches differ, and no more.
        if style.width == _BOLD and not study.ranks_a_log:
            band = np.minimum([[cell.low, cell.high] for cell in study.row(name)], top).T
            axis.fill_between(range(band.shape[1]), *band, color=style.colour, alpha=0.12, linewidth=0)
    others = [cell for cell in map(study.cell, study.baselines) if cell != study.limit]
    for cell, dashes in zip(others, itertools.cycle(_DASHES)):
        label = cell.name if cell.rmse <= top else f"{cell.name} ({cell.rmse:.3g})"
        axis.axhline(min(cell.rmse, top), color="black", linestyle=dashes, linewidth=0.8, label=label)
    if study.limit is not None and study.limit.rmse <= top:
        _floor(axis, study.limit)
    if study.ranks_a_log and (best := study.best) is not None:
        place = study.row(best.name).index(best)
        axis.plot(place, best.rmse, "o", color=_RECOMMENDED, fillstyle="none", ms=14, label="recommended")
    axis.set_xticks(range(len(study.horizons)), [str(N) for N in study.horizons])
    handles, labels = axis.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    entries |= {mark: entries.pop(mark) for mark in (_BEYOND, _DIVERGED) if mark in entries}  # they go last
    figure.legend(entries.values(), entries.keys(), loc="outside right center", frameon=False)
    return figure


def divergence(study: Findings) -> Figure:
    """A bar over the windows at which each updater is stable, and a mark wherever trials diverged."""
    starts = {name: study.shortest_stable(name) for name in study.updaters}
    names = sorted(starts, key=lambda name: math.inf if (N := starts[name]) is None else N)
    figure, axis = _row_axes(study, names, "from which window on does no trial diverge?")
    last = len(study.horizons) - 1
    for row, name in enumerate(names):
        if (start := starts[name]) is not None:
            first = study.horizons.index(start)
            axis.barh(row, last - first + 0.9, left=first - 0.45, height=0.7, color=_SAFE)
            axis.text(first, row, f"from N = {start}", ha="center", va="center")
        for column, cell in enumerate(study.row(name)):
            if cell.divergence_rate:
                share = f"{round(cell.divergence_rate * len(study.seeds))} of {len(study.seeds)}"
                axis.barh(row, 0.9, left=column - 0.45, height=0.7, color=_UNSAFE)
                axis.text(
                    column,
                    row,
                    share if study.seeds[1:] else "diverged",
                    ha="center",
                    va="center",
                    color="white",
                )
    axis.set_xticks(range(last + 1), [str(N) for N in study.horizons])
    axis.set(xlabel="horizon N", xlim=(-0.5, last + 0.5))
    _colour_key(figure, {_SAFE: "stable", _UNSAFE: "trials that diverged"})
    return figure


def time(study: Findings) -> Figure:
    """A bar for each updater at its shortest sufficient window, or else at its most accurate one."""
    cells = [
        next(filter(study.suffices, row), min(row, key=lambda cell: cell.rmse))
        for row in map(study.row, study.updaters)
    ]
    cells.sort(key=lambda cell: (not study.suffices(cell), cell.seconds_per_step))
    figure, axis = _row_axes(study, [cell.name for cell in cells], "what does a good enough estimate cost?")
    times = np.nan_to_num([1e6 * cell.seconds_per_step for cell in cells])
    bars = axis.barh(
        range(len(cells)), times, 0.7, color=[_GOOD if study.suffices(c) else _GREY for c in cells]
    )
    labels = [
        f"{time:,.0f} µs at N = {cell.horizon}, error {cell.rmse:#.3g}"
        for time, cell in zip(times, cells, strict=True)
    ]
    axis.bar_label(bars, labels, padding=4)
    axis.set(xlabel="µs a step", xlim=(0.0, 1.6 * times.max() or 1.0))  # with room for the labels
    enough = "as good as the best" if study.ranks_a_log else f"within {SUFFICIENT} × the FIE's error"
    _colour_key(figure, {_GOOD: f"the shortest window {enough}", _GREY: "never good enough; at its best"})
    return figure


def _row_axes(study: Findings, names: list[str], question: str) -> tuple[Figure, Axes]:
    """With a row for each name, from the top."""
    figure, (axis,) = panels(1, size=(8.0, 0.36 * len(names) + 0.6))
    axis.set_yticks(range(len(names)), map(plain, names))
    axis.set_ylim(len(names) - 0.5, -0.5)
    axis.tick_params("y", length=0)
    axis.spines["left"].set_visible(False)
    axis.grid(False)
    figure.suptitle(f"{plain(study.name)}: {question}", wrap=True)
    return figure, axis


def _colour_key(figure: Figure, meanings: dict[str, str]) -> None:
    used = {bar.get_facecolor() for bar in figure.axes[0].patches}
    patches = [
        Patch(color=colour, label=meaning) for colour, meaning in meanings.items() if to_rgba(colour) in used
    ]
    figure.legend(handles=patches, loc="outside lower center", ncols=len(patches), frameon=False)


def _error_axes(study: Findings) -> tuple[Figure, Axes, float]:
    """Empty axes, and the largest error that they show."""
    figure, (axis,) = panels(1, size=(9.0, 4.2))
    axis.set(xlabel="horizon N", ylabel=study.metric)
    figure.suptitle(f"{plain(study.name)}: how short can the window get?", wrap=True)
    errors = [cell.rmse for cell in study.cells]
    reach = _LOG_RANGE if study.ranks_a_log else _RANGE
    top = max(min(reach * study.cell(FIE).rmse, max(errors) * 1.2), 1e-300)
    if top > _LOGARITHMIC_FROM * min(errors) > 0.0:
        axis.set_yscale("log")
        axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)))
        axis.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.yaxis.set_minor_formatter(NullFormatter())
    else:
        axis.update_datalim([(0.0, min(errors) * (1.0 + side * _LEAST_RANGE)) for side in (-0.2, 1.0)])
    return figure, axis, top


def _floor(axis: Axes, limit: Cell) -> None:
    """A particle filter only comes near the limit, so nothing is shaded as out of reach below it."""
    label = limit.name if limit.name == LIMIT else f"{limit.name}, near\nthe Bayes limit"
    axis.axhline(limit.rmse, color="black", linewidth=2, zorder=1.5, label=label)  # below the curves
    if limit.name == LIMIT:
        bottom, top = axis.get_ylim()
        bottom = min(bottom, limit.rmse * (limit.rmse / top) ** 0.08)
        axis.axhspan(bottom, limit.rmse, color=_GREY, alpha=0.6, linewidth=0, zorder=0)
        axis.set_ylim(bottom, top)


def _styles(study: Findings) -> Iterator[tuple[str, _Style]]:
    """The recommended updater stands out, and so do the estimators with a law."""
    best = study.best
    for name, colour in zip(study.updaters, itertools.cycle([*_COLOURS, "#333333"])):
        if best is not None and best.name == name:
            yield name, _Style(_RECOMMENDED, _BOLD)
        elif name in _LAW_COLOURS:
            yield name, _Style(_LAW_COLOURS[name], _BOLD)
        else:
            yield name, _Style(colour, _THIN)


def _curve(axis: Axes, row: list[Cell], top: float, style: _Style) -> None:
    errors = np.minimum([cell.rmse for cell in row], top)
    beyond = np.flatnonzero([cell.rmse > top and not cell.divergence_rate for cell in row])
    diverged = np.flatnonzero([cell.divergence_rate for cell in row])
    axis.plot(errors, ".-", label=plain(row[0].name), color=style.colour, linewidth=style.width)
    if len(beyond):
        axis.plot(beyond, errors[beyond], "^", color="black", label=_BEYOND)
    if len(diverged):
        axis.plot(diverged, errors[diverged], "x", color="black", markersize=9, label=_DIVERGED)
