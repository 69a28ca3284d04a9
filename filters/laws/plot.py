"""The plot of a law."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from arrival_mhe.base.arrays import Array

_DENSITY, _MASS, _SAMPLES = "#0072b2", "#d55e00", "#bbbbbb"
_VISIBLE = 1e-3  # a smaller mass is not drawn


def plot_law(density: tuple[Array, Array], points: tuple[Array, Array], samples: Array | None) -> Figure:
    """Each pair is the noise's values, then the density or the mass there."""
    grid, heights = density
    values, masses = points
    figure, axis = plt.subplots(figsize=(7.0, 3.2), layout="constrained")
    if samples is not None:
        # Samples on a constant would dwarf the others.
        bins = np.linspace(grid[0], grid[-1], 60)
        counts, _ = np.histogram(samples[~np.isin(samples, values)], bins)
        axis.stairs(counts / len(samples) / np.diff(bins), bins, fill=True, color=_SAMPLES, label="samples")
    axis.plot(grid, heights, color=_DENSITY, label="density")
    axis.set(xlabel="noise", ylabel="density", ylim=(0.0, None))
    axis.spines["top"].set_visible(False)
    visible = masses >= _VISIBLE
    if visible.any():
        right = axis.twinx()
        right.vlines(values[visible], 0.0, masses[visible], color=_MASS)
        right.plot(values[visible], masses[visible], "o", color=_MASS, label="exactly this value")
        right.set(ylabel="probability", ylim=(0.0, 1.05))
        right.spines["top"].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
