"""The plot of a run."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Array, Values
from arrival_mhe.base.records import ordered_columns
from arrival_mhe.results import style
from arrival_mhe.results.columns import FORECAST, Columns
from arrival_mhe.results.details_plot import draw_details, panel_count
from arrival_mhe.results.fans import draw_fans, times_ahead
from arrival_mhe.terms.losses import REJECTED

Times = NDArray[np.generic]


def plot_run(
    run: Columns,
    truth: Values,
    states: str | int | Sequence[str | int] | None,
    forecast: Columns | None = None,
    details: bool = False,
) -> Figure:
    names = [*run.state_names, *run.algebraic_names]
    chosen = _positions(states, names)
    outputs = min(len(run.output_names), style.MAX_PANELS)
    true = None
    if truth is not None:
        true = checks.record(ordered_columns(truth, run.state_names, "truth"), len(run.state_names), "truth")
    t = _times(run)
    label = getattr(run.index, "name", None) or _axis_label(run)
    if details and run.status[:1] == [FORECAST]:
        raise ValueError("a forecast has no prediction errors; plot it without details")
    count = outputs + len(chosen)
    further = panel_count(run) if details else 0
    figure, axes = style.time_panels(count + further, label, rotation=20 if t.dtype.kind == "M" else 0)
    if details:
        draw_details(axes[count:], t, run)
        axes = axes[:count]

    if run.status[:1] == [FORECAST]:
        draw_fans(axes, outputs, chosen, t, run)
        for i, axis in zip(chosen, axes[outputs:], strict=True):
            if true is not None and i < len(run.state_names):
                axis.plot(t, true[:, i], "k:", linewidth=1.2, label="true")
        style.shared_legend(figure)
        return figure

    for i, axis in enumerate(axes[:outputs]):
        _draw_output(axis, t, run, i)
    values = np.hstack([run.x, run.z])
    for i, axis in zip(chosen, axes[outputs:], strict=True):
        axis.plot(t, values[:, i], color=style.ESTIMATE, linewidth=1.3, label="estimate")
        axis.set_ylabel(style.plain(names[i]))
        if i < len(run.state_names):
            _draw_around_state(axis, t, run, i, true)

    if forecast is not None:
        if (forecast.state_names, forecast.y.shape[1]) != (
            run.state_names,
            run.y.shape[1],
        ) or forecast.S is None:
            raise ValueError(
                "forecast must be the result of forecast() on an estimator with this run's model"
            )
        draw_fans(axes, outputs, chosen, times_ahead(t, forecast), forecast)

    if states is None and max(len(names), len(run.output_names)) > style.MAX_PANELS:
        figure.supxlabel(
            f"The first {style.MAX_PANELS} states and outputs. Choose others with plot(states=...)."
        )
    style.shared_legend(figure)
    return figure


def _axis_label(run: Columns) -> str:
    if run.status[:1] == [FORECAST] and isinstance(run.index, np.ndarray):
        return {"i": "samples ahead", "m": "seconds ahead"}.get(run.index.dtype.kind, "time ahead")
    return "sample" if run.index is None else "time"


def _positions(states: str | int | Sequence[str | int] | None, names: list[str]) -> list[int]:
    everything = range(len(names))
    if states is None:
        return list(everything[: style.MAX_PANELS])
    return [
        names.index(checks.one_of(state, names, "state")) if isinstance(state, str) else everything[state]
        for state in np.atleast_1d(np.array(states, object))
    ]


def _times(run: Columns) -> Times:
    """Numbers or timestamps, the latter as their own clock shows them. Failing those, the samples' numbers."""
    index = run.index
    t = np.asarray(index if getattr(index, "tz", None) is None else index.tz_localize(None))
    if t.dtype.kind == "m":
        return np.asarray(t / np.timedelta64(1, "s"))
    return t if t.dtype.kind in "fiuM" else np.arange(len(run))


def _draw_output(axis: Axes, t: Times, run: Columns, i: int) -> None:
    axis.plot(t, run.y[:, i], ".", color=style.DATA, markersize=3, label="measured")
    axis.plot(t[1:], run.predicted[1:, i], color=style.EXPECTED, linewidth=1, label="predicted")
    if run.weights is not None and (rejected := run.weights[:, i] < REJECTED).any():
        axis.plot(t[rejected], run.y[rejected, i], "x", color=style.BOUND, markersize=6, label="rejected")
    axis.set_ylabel(style.plain(run.output_names[i]))


def _draw_around_state(axis: Axes, t: Times, run: Columns, i: int, true: Array | None) -> None:
    """The truth, the band of uncertainty and the bounds."""
    if true is not None:
        axis.plot(t, true[:, i], "k:", linewidth=1.2, label="true")
    lower, upper = (side[i] for side in run.x_bounds)
    if run.P is not None and len(run):
        _draw_band(axis, t, run.x[:, i], 2.0 * run.std[:, i], (lower, upper))
    style.draw_bounds(axis, lower, upper)


def _draw_band(axis: Axes, t: Times, x: Array, width: Array, bounds: tuple[float, float]) -> None:
    """The band is cut at the bounds, and a vague start does not set the scale."""
    usual = np.minimum(width, 1.5 * np.median(width))
    extent = np.clip([min(x - usual), max(x + usual)], *bounds)
    axis.update_datalim([(axis.dataLim.x0, y) for y in extent])
    axis.autoscale_view()
    axis.set_ylim(axis.get_ylim())
    bottom, top = np.clip([x - width, x + width], *bounds)
    axis.fill_between(t, bottom, top, color=style.ESTIMATE, alpha=0.18, linewidth=0, label="±2σ")
