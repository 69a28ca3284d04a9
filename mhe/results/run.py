"""The result of a whole record."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from arrival_mhe.base.arrays import Array

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_PER_SAMPLE = ("x", "P", "z", "y", "predicted", "weights", "status", "index")


@dataclass(repr=False)
class Run:
    """One row for each sample."""

    x: Array
    P: Array | None  # (T, nx, nx), if it was asked for
    z: Array  # algebraic states
    y: Array  # as measured
    predicted: Array  # y from the estimate one sample earlier; after `smooth`, the fitted y
    weights: Array | None  # those of a robust loss
    status: list[str]
    index: Any  # the DataFrame's index, or the times, or None
    state_names: tuple[str, ...]
    algebraic_names: tuple[str, ...]
    output_names: tuple[str, ...]
    x_bounds: tuple[Array, Array]

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"Run({len(self)} samples of {', '.join(self.state_names)})"

    def rows(self, chosen: slice) -> "Run":
        """A part of the run."""
        present = [name for name in _PER_SAMPLE if getattr(self, name) is not None]
        return replace(self, **{name: getattr(self, name)[chosen] for name in present})

    @property
    def std(self) -> Array:
        """The states' standard deviations, (T, nx)."""
        if self.P is None:
            raise ValueError("this run has no covariances; use run(..., covariance=True)")
        return np.sqrt(np.diagonal(self.P, axis1=1, axis2=2))

    def prediction_error(self, skip: int = 0) -> float:
        """The RMS error of the one-step predictions, over all measured values after `skip` samples."""
        errors = (self.y - self.predicted)[skip:]
        measured = ~np.isnan(self.y[skip:])
        return float(np.sqrt(np.mean(errors[measured] ** 2))) if measured.any() else np.nan

    def to_frame(self, details: bool = False) -> "pd.DataFrame":
        """A column for each state. `details` adds standard deviations, predictions, weights and the status."""
        import pandas as pd

        blocks, names = [self.x, self.z], [*self.state_names, *self.algebraic_names]
        if details:
            for block, columns, suffix in [
                (None if self.P is None else self.std, self.state_names, "std"),
                (self.predicted, self.output_names, "predicted"),
                (self.weights, self.output_names, "weight"),
            ]:
                if block is not None:
                    blocks.append(block)
                    names += [f"{name}_{suffix}" for name in columns]
        frame = pd.DataFrame(np.hstack(blocks), index=self.index, columns=names)
        if details:
            frame.insert(len(names), "status", self.status, allow_duplicates=True)
        return frame

    def plot(self, truth: Any = None, states: Any = None) -> "Figure":
        """Measurements, estimates, bounds and uncertainty. `states` picks some by name or position."""
        from arrival_mhe.results.plots import plot_run

        return plot_run(self, truth, states)


def joined(runs: list[Run]) -> Run:
    """Consecutive runs with pandas indexes, as one."""
    first = runs[0]
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(run, name) for run in runs])
        for name in _PER_SAMPLE
        if isinstance(getattr(first, name), np.ndarray)
    }
    status = [entry for run in runs for entry in run.status]
    return replace(first, **arrays, status=status, index=first.index.append([run.index for run in runs[1:]]))
