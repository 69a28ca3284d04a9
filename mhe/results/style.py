"""The style that all our plots share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

MAX_PANELS = 12  # of each kind of signal
ESTIMATE, DATA, BOUND, EXPECTED, INPUT = "#0072b2", "#555555", "#d55e00", "#009e73", "#7570b3"
FORECAST = "#cc79a7"
_ONE_COLUMN = 5  # panels, beyond which they stand in two columns
_LEGEND_HEIGHT = 0.9  # inches


def panels(
    count: int, columns: int = 1, size: tuple[float, float] = (9.0, 1.7), **options: Any
) -> tuple[Figure, list[Axes]]:
    """`size` is a panel's, in inches. `options` go to `plt.subplots`."""
    rows = -(-count // columns)
    width, height = size
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(width * columns, height * rows + _LEGEND_HEIGHT),
        squeeze=False,
        layout="constrained",
        **options,
    )
    axes: list[Axes] = list(grid.flat)
    for unused in axes[count:]:
        unused.remove()
    for axis in axes[:count]:
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def time_panels(count: int, label: str, rotation: float = 0.0) -> tuple[Figure, list[Axes]]:
    """Panels over one axis of time, which is labelled below each column."""
    columns = 1 if count <= _ONE_COLUMN else 2
    figure, axes = panels(count, columns, (9.0, 1.7) if columns == 1 else (6.5, 1.9), sharex=True)
    for axis in axes[-columns:]:
        axis.set_xlabel(plain(label))
        axis.tick_params("x", labelbottom=True, labelrotation=rotation)
    return figure, axes


def plain(name: object) -> str:
    """A user's name as it is written. Between two dollar signs matplotlib would read it as mathematics."""
    return str(name).replace("$", r"\$")


def shared_legend(figure: Figure) -> None:
    entries = {}
    for axis in figure.axes:
        handles, labels = axis.get_legend_handles_labels()
        entries.update(dict(zip(labels, handles, strict=True)))
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=min(len(entries), 7),
        frameon=False,
    )


def draw_bounds(axis: Axes, lower: float, upper: float) -> None:
    """Draw the bounds that are near the data. A distant one would flatten the curve."""
    low, high = axis.get_ylim()
    for bound in lower, upper:
        if low - (high - low) <= bound <= high + (high - low):
            axis.axhline(bound, color=BOUND, linestyle="--", linewidth=1, label="bound")
