"""A study's three plots."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from arrival_mhe.base.arrays import Array
from arrival_mhe.benchmarks.study.findings import Findings
from arrival_mhe.results.style import DATA, panels, plain

_COLOURS = ["#999999", "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#cc79a7", "#8c6d31", "#7570b3", "#66a61e"]
_DASHES = ["-", ":", "-.", "--", (0, (8, 2)), (0, (1, 4))]
_DIVERGED = "some trials diverged"
_RANGE = 12.0  # times the FIE's error; anything above is drawn at the top edge
_RECOMMENDED_COLOUR = "#d55e00"
_DARK_FROM = 0.6  # the divergence rate whose shade needs white text
_LOGARITHMIC_FROM = 3.0  # the ratio of the largest error to the smallest


class _Style(NamedTuple):
    colour: str
    width: float


def horizon(study: Findings) -> Figure:
    figure, axis, top = _error_axes(study, "horizon N")
    shaded: list[Array] = []
    for name, style in _styles(study):
        cells = study.row(name)
        _curve(axis, study, name, np.arange(len(cells), dtype=float), top, style)
        band = np.minimum([[cell.low, cell.high] for cell in cells], top).T
        # Updaters often coincide, and their bands would stack until they hid the curves.
        if not any(np.allclose(band, other, rtol=0.01, atol=0.0) for other in shaded):
            axis.fill_between(range(len(cells)), *band, color=style.colour, alpha=0.12, linewidth=0)
            shaded.append(band)
    for name, dashes in zip(study.baselines, itertools.cycle(_DASHES)):
        rmse = study.cell(name).rmse
        label = name if rmse <= top else f"{name} ({rmse:.3g})"
        axis.axhline(min(rmse, top), color="black", linestyle=dashes, linewidth=1, label=label)
    axis.set_xticks(range(len(study.horizons)), [str(N) for N in study.horizons])
    return _finished(figure, axis)


def time(study: Findings) -> Figure:
    figure, axis, top = _error_axes(study, "µs a step (larger dots are longer windows)")
    for name, style in _styles(study):
        times = 1e6 * np.array([cell.seconds_per_step for cell in study.row(name)])
        errors = _curve(axis, study, name, times, top, style)
        axis.scatter(times, errors, np.linspace(8, 70, len(times)), color=style.colour)
    for name, marker in zip(study.baselines, itertools.cycle("*sD^vP")):
        cell = study.cell(name)
        axis.plot(
            1e6 * cell.seconds_per_step, min(cell.rmse, top), marker, color=DATA, markersize=8, label=name
        )
    axis.set_xscale("log")
    _plain_ticks(axis.xaxis)
    return _finished(figure, axis)


def divergence(study: Findings) -> Figure:
    rates = np.array([[cell.divergence_rate for cell in study.row(name)] for name in study.updaters])
    figure, (axis,) = panels(1, size=(7.0, 0.4 * len(rates) + 0.4))
    axis.imshow(rates, cmap="Oranges", vmin=0.0, vmax=1.0, aspect="auto")
    for (row, column), rate in np.ndenumerate(rates):
        colour = _text_colour(float(rate))
        axis.text(column, row, f"{rate:.0%}", ha="center", va="center", color=colour)
    axis.set_xticks(range(len(study.horizons)), [str(N) for N in study.horizons])
    axis.set_yticks(range(len(rates)), map(plain, study.updaters))
    axis.set(xlabel="horizon N", title=f"{plain(study.name)}: trials that diverged")
    axis.grid(False)
    return figure


def _text_colour(rate: float) -> str:
    if rate > _DARK_FROM:
        return "white"
    return "black" if rate else "#aaaaaa"


def _error_axes(study: Findings, xlabel: str) -> tuple[Figure, Axes, float]:
    """Empty axes, and the largest error that they show."""
    figure, (axis,) = panels(1, size=(9.0, 4.2))
    axis.set(xlabel=xlabel, ylabel=study.metric, title=plain(study.name), yscale="log")
    errors = [cell.rmse for cell in study.cells]
    top = max(min(_RANGE * study.cell("FIE").rmse, max(errors) * 1.2), 1e-300)
    if top > _LOGARITHMIC_FROM * min(errors):
        _plain_ticks(axis.yaxis)
    else:
        axis.set_yscale("linear")
    return figure, axis, top


def _plain_ticks(scale: Axis) -> None:
    scale.set_major_locator(LogLocator(subs=(1, 2, 5)))
    scale.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    scale.set_minor_formatter(NullFormatter())


def _styles(study: Findings) -> Iterator[tuple[str, _Style]]:
    """The recommended updater stands out."""
    best = study.best
    for name, colour in zip(study.updaters, itertools.cycle([*_COLOURS, "#333333"])):
        if best is not None and best.name == name:
            yield name, _Style(_RECOMMENDED_COLOUR, width=2.6)
        else:
            yield name, _Style(colour, width=1.3)


def _curve(axis: Axes, study: Findings, name: str, x: Array, top: float, style: _Style) -> Array:
    errors = np.minimum([cell.rmse for cell in study.row(name)], top)
    diverged = np.array([cell.divergence_rate > 0.0 for cell in study.row(name)])
    axis.plot(x, errors, ".-", label=plain(name), color=style.colour, linewidth=style.width)
    if diverged.any():
        axis.plot(x[diverged], errors[diverged], "x", color="black", markersize=9, label=_DIVERGED)
    return errors


def _finished(figure: Figure, axis: Axes) -> Figure:
    handles, labels = axis.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if _DIVERGED in entries:
        entries[_DIVERGED] = entries.pop(_DIVERGED)  # it goes last
    figure.legend(entries.values(), entries.keys(), loc="outside right center", frameon=False)
    return figure
