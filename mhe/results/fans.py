"""A forecast, drawn as a fan."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.results import style
from arrival_mhe.results.columns import Columns

_FREE = -np.inf, np.inf


def times_ahead(t: NDArray[Any], forecast: Columns) -> NDArray[Any]:
    """The forecast's places on the axis of the run that led up to it."""
    index = forecast.index
    ahead = np.asarray(index if getattr(index, "tz", None) is None else index.tz_localize(None))
    kinds = t.dtype.kind + ahead.dtype.kind
    if not len(t) or kinds == "MM":
        return ahead
    if isinstance(index, np.ndarray) and kinds in ("Mm", "ff", "if", "ii"):
        return np.asarray(t[-1] + ahead)
    spacing = np.median(np.diff(t)) if len(t) > 1 else 1
    return np.asarray(t[-1] + spacing * np.arange(1, len(forecast) + 1))


def draw_fans(
    axes: Sequence[Axes], outputs: int, states: list[int], t: NDArray[Any], forecast: Columns
) -> None:
    """On the panels of the first outputs, then on those of the chosen states."""
    for i, axis in enumerate(axes[:outputs]):
        _draw_fan(axis, t, forecast.predicted[:, i], forecast.predicted_std[:, i], _FREE)
        axis.set_ylabel(axis.get_ylabel() or style.plain(forecast.output_names[i]))
    nx = len(forecast.state_names)
    for i, axis in zip(states, axes[outputs:], strict=True):
        if i < nx:
            lower, upper = (side[i] for side in forecast.x_bounds)
            _draw_fan(axis, t, forecast.x[:, i], forecast.std[:, i], (lower, upper))
        else:
            axis.plot(t, forecast.z[:, i - nx], "--", color=style.FORECAST, linewidth=1.3)
        axis.set_ylabel(style.plain([*forecast.state_names, *forecast.algebraic_names][i]))


def _draw_fan(axis: Axes, t: NDArray[Any], mean: Array, std: Array, bounds: tuple[float, float]) -> None:
    for sigmas, label in (2, "forecast ±1σ, ±2σ"), (1, None):
        bottom, top = np.clip([mean - sigmas * std, mean + sigmas * std], *bounds)
        axis.fill_between(t, bottom, top, color=style.FORECAST, alpha=0.2, linewidth=0, label=label)
        if not axis.get_autoscaley_on():  # the run's band has fixed the limits
            lowest, highest = axis.get_ylim()
            axis.set_ylim(min(lowest, bottom.min()), max(highest, top.max()))
    axis.plot(t, mean, "--", color=style.FORECAST, linewidth=1.3)
