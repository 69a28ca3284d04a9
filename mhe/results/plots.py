"""Plots of estimates, and the style that all our plots share."""

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.records import ordered_columns
from arrival_mhe.terms.losses import REJECTED

if TYPE_CHECKING:
    from arrival_mhe.control.feedback import ClosedLoop
    from arrival_mhe.results.run import Run

MAX_PANELS = 12  # of states, and of outputs
ESTIMATE, DATA, BOUND = "#0072b2", "#555555", "#d55e00"


def panels(
    count: int, columns: int = 1, size: tuple[float, float] = (9.0, 1.7), **options: Any
) -> tuple[Figure, Any]:
    rows = -(-count // columns)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows + 0.9),
        squeeze=False,
        layout="constrained",
        **options,
    )
    axes = list(grid.flat)
    for unused in axes[count:]:
        unused.remove()
    for axis in axes[:count]:
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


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


def draw_bounds(axis: Any, lower: float, upper: float) -> None:
    """Draw the bounds that are near the data. A distant one would flatten the curve."""
    low, high = axis.get_ylim()
    for bound in lower, upper:
        if low - (high - low) <= bound <= high + (high - low):
            axis.axhline(bound, color=BOUND, linestyle="--", linewidth=1, label="bound")


def plot_run(run: "Run", truth: Any = None, states: Any = None) -> Figure:
    names = [*run.state_names, *run.algebraic_names]
    chosen = [
        names.index(checks.one_of(state, names, "state"))
        if isinstance(state, str)
        else range(len(names))[state]
        for state in (
            range(min(len(names), MAX_PANELS)) if states is None else np.atleast_1d(np.array(states, object))
        )
    ]
    outputs = min(len(run.output_names), MAX_PANELS)
    count = outputs + len(chosen)
    figure, axes = panels(count, *((1, (9.0, 1.7)) if count <= 5 else (2, (6.5, 1.9))), sharex=True)
    t: Any = np.arange(len(run)) if run.index is None else np.asarray(_local(run.index))
    if t.dtype.kind not in "fiuM":
        t = t / np.timedelta64(1, "s") if t.dtype.kind == "m" else np.arange(len(run))
    for i, axis in enumerate(axes[:outputs]):
        axis.plot(t, run.y[:, i], ".", color=DATA, markersize=3, label="measured")
        axis.plot(t[1:], run.predicted[1:, i], color="#009e73", linewidth=1, label="predicted")
        if run.weights is not None and (rejected := run.weights[:, i] < REJECTED).any():
            axis.plot(t[rejected], run.y[rejected, i], "x", color=BOUND, markersize=6, label="rejected")
        axis.set_ylabel(plain(run.output_names[i]))
    values = np.hstack([run.x, run.z])
    for i, axis in zip(chosen, axes[outputs:], strict=True):
        axis.plot(t, values[:, i], color=ESTIMATE, linewidth=1.3, label="estimate")
        axis.set_ylabel(plain(names[i]))
        if i < len(run.state_names):
            if truth is not None:
                axis.plot(
                    t,
                    checks.record(ordered_columns(truth, run.state_names, "truth"), run.x.shape[1], "truth")[
                        :, i
                    ],
                    "k:",
                    linewidth=1.2,
                    label="true",
                )
            lower, upper = run.x_bounds[0][i], run.x_bounds[1][i]
            if run.P is not None and len(run):
                _draw_band(axis, t, run.x[:, i], 2.0 * run.std[:, i], lower, upper)
            draw_bounds(axis, lower, upper)
    for axis in axes[-1 if count <= 5 else -2 :]:
        axis.set_xlabel(
            plain(getattr(run.index, "name", None) or ("sample" if run.index is None else "time"))
        )
        axis.tick_params("x", labelbottom=True, labelrotation=20 if t.dtype.kind == "M" else 0)
    if states is None and max(len(names), len(run.output_names)) > MAX_PANELS:
        figure.supxlabel(f"The first {MAX_PANELS} states and outputs. Choose others with plot(states=...).")
    shared_legend(figure)
    return figure


def plot_closed_loop(loop: "ClosedLoop") -> Figure:
    model = loop.controller.model
    shown = [names[:MAX_PANELS] for names in (model.output_names, model.input_names, model.state_names)]
    count, t = sum(map(len, shown)), np.arange(len(loop.u)) * (model.dt or 1.0)
    figure, axes = panels(count, *((1, (9.0, 1.7)) if count <= 5 else (2, (6.5, 1.9))), sharex=True)
    for axis, (kind, i, name) in zip(
        axes, [(k, *named) for k in range(3) for named in enumerate(shown[k])], strict=True
    ):
        if kind == 0:
            axis.plot(t, loop.y[:, i], ".", color=DATA, markersize=4, label="measured")
            axis.step(t, loop.setpoints[:, i], where="post", color="#009e73", linewidth=1, label="set-point")
        elif kind == 1:
            axis.step(t, loop.u[:, i], where="post", color="#7570b3", label="input")
            draw_bounds(axis, loop.controller.u_bounds[0][i], loop.controller.u_bounds[1][i])
        else:
            axis.plot(t, loop.estimates[:, i], color=ESTIMATE, linewidth=1.3, label="estimate")
            if name in loop.plant.state_names:
                axis.plot(t, loop.x[:, loop.plant.state_names.index(name)], "k:", linewidth=1.2, label="true")
        axis.set_ylabel(plain(name))
    for axis in axes[-1 if count <= 5 else -2 :]:
        axis.set_xlabel("time" if model.dt else "sample")
        axis.tick_params(labelbottom=True)
    shared_legend(figure)
    return figure


def _local(index: Any) -> Any:
    """Zoned timestamps as their own clock shows them."""
    return index if getattr(index, "tz", None) is None else index.tz_localize(None)


def _draw_band(axis: Any, t: Any, x: Array, width: Array, lower: float, upper: float) -> None:
    """The band is cut at the bounds, and a vague start does not set the scale."""
    usual = np.minimum(width, 1.5 * np.median(width))
    axis.update_datalim(
        [(axis.dataLim.x0, y) for y in np.clip([min(x - usual), max(x + usual)], lower, upper)]
    )
    axis.autoscale_view()
    axis.set_ylim(axis.get_ylim())
    band = np.clip([x - width, x + width], lower, upper)
    axis.fill_between(t, *band, color=ESTIMATE, alpha=0.18, linewidth=0, label="±2σ")
