"""The panels that a run's plot has with `details`: its inputs, and its prediction errors."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from arrival_mhe.results import style
from arrival_mhe.results.columns import Columns

_USUAL = 1.5  # times the median band, beyond which a vague start does not set the scale


def panel_count(run: Columns) -> int:
    return min(len(run.input_names), style.MAX_PANELS) + min(len(run.output_names), style.MAX_PANELS)


def draw_details(axes: Sequence[Axes], t: NDArray[np.generic], run: Columns) -> None:
    inputs = min(len(run.input_names), style.MAX_PANELS)
    if run.u is not None:
        for i, axis in enumerate(axes[:inputs]):
            axis.step(t, run.u[:, i], where="post", color=style.INPUT, linewidth=1.2, label="input")
            axis.set_ylabel(style.plain(run.input_names[i]))

    errors, std = run.y - run.predicted, None
    if run.predictions is not None:
        errors, std = run.predictions.errors(run.y)
    for i, axis in enumerate(axes[inputs:]):
        seen = ~np.isnan(errors[:, i])
        axis.plot(t[seen], errors[seen, i], ".", color=style.DATA, markersize=3)
        axis.axhline(0.0, color=style.EXPECTED, linewidth=0.8)
        axis.set_ylabel(f"{style.plain(run.output_names[i])}\nprediction error")
        if std is not None and seen.any() and np.isfinite(std[seen, i]).all():
            band = 2.0 * std[seen, i]
            is_usual = band <= _USUAL * np.median(band)
            reach = 1.1 * max(band[is_usual].max(), np.abs(errors[seen, i][is_usual]).max())
            label = "expected error, ±2σ"
            axis.fill_between(
                t[seen], -band, band, color=style.EXPECTED, alpha=0.18, linewidth=0, label=label
            )
            axis.set_ylim(-reach, reach)
