"""A model's noises over a record, with the bounds and laws that an estimator would give them."""

from typing import TYPE_CHECKING, cast

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.sampling import Samples
from arrival_mhe.filters.likelihood.noises import Cut, Family, Noise, Shape, Stated, Stretched, Summed
from arrival_mhe.filters.likelihood.record import stacked
from arrival_mhe.models.base import Model
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.terms.constraints import Rows

if TYPE_CHECKING:
    from arrival_mhe.models.functions import FunctionModel

_UNCORRELATED = 1e-12


def described_noises(model: Model, samples: Samples, rows: Rows, prior: Prior) -> tuple[Noise, Noise]:
    """w and v."""
    shapes = _shapes(model, rows, prior)
    R_roots = model.R_root[: len(samples.y)] if model.R_root.ndim == 3 else model.R_root[None]
    w = Noise(_process_family(model, samples), {j: s for j, s in shapes.items() if j < model.nw})
    v = Noise(Stretched(R_roots), {j - model.nw: s for j, s in shapes.items() if j >= model.nw})
    _refuse_correlated(w, "w_bounds", "Q")
    _refuse_correlated(v, "v_bounds", "R")
    return w, v


def _shapes(model: Model, rows: Rows, prior: Prior) -> dict[int, Shape]:
    """By their places in (w, v). A law that is still to be learned counts as the model's Gaussian."""
    shapes: dict[int, Shape] = {}
    for row, lower, upper in zip(rows.E, rows.lower, rows.upper, strict=True):
        noise = int(row.argmax()) - model.nx
        if noise >= 0 and (np.isfinite(lower) or np.isfinite(upper)):
            shapes[noise] = Cut(lower, upper)
    if rows.laws is not None:
        means, variances = rows.laws.noise_moments(prior, model.nw + model.ny)
        for entry in rows.laws.laws.stated:
            if entry.law is not None:
                shapes[entry.noise] = Stated(means[entry.noise], variances[entry.noise])
    return shapes


def _process_family(model: Model, samples: Samples) -> Family:
    if model.Q_density is None:
        return Stretched(_process_roots(model, samples))
    if model.has_correlated_density:
        raise ValueError(
            "Q_density is not diagonal, and its correlations cannot be kept while it is tuned; "
            "write it as a G with a diagonal Q_density"
        )
    alone = [model.with_variances(Q) for Q in np.diag(model.variances.Q)]
    return Summed([_process_roots(source, samples) for source in alone])


def _process_roots(model: Model, samples: Samples) -> Array:
    """Of the transition out of each sample. None leaves the last, which repeats the one before."""
    intervals = samples.dt[1:].tolist()

    def root(k: int, dt: float) -> Array:
        if isinstance(model, LinearModel):
            return model.transition(k, samples.u[k], dt).root
        return cast("FunctionModel", model).noise_root(dt)

    if model.Q_root.ndim == 3:
        roots = [root(k, dt) for k, dt in enumerate(intervals)]
    else:
        by_length = {dt: root(0, dt) for dt in set(intervals)}
        roots = [by_length[dt] for dt in intervals]
    return stacked([*roots, roots[-1]])


def _refuse_correlated(noise: Noise, bounds: str, matrix: str) -> None:
    if not noise.shapes:
        return
    roots = noise.family.roots(np.ones(noise.family.count))
    spreads = np.linalg.norm(roots, axis=1)
    is_correlated = np.abs(roots.mT @ roots) > _UNCORRELATED * spreads[:, :, None] * spreads[:, None, :]
    if (is_correlated[:, list(noise.shapes)].sum(axis=2) > 1).any():
        raise ValueError(
            f"{bounds} cuts off a noise that is correlated with another, and tune cannot tell its moments; "
            f"give a {matrix} that is diagonal there"
        )
