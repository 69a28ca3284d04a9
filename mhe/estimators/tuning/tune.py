"""`tune`, as users call it."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.arrival.sites.stated import Laws
from arrival_mhe.base.arrays import Array, Bounds, Values
from arrival_mhe.base.clock import Clock
from arrival_mhe.base.labels import Names
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.base.progress import ticking
from arrival_mhe.base.records import as_record, whole_samples
from arrival_mhe.base.sampling import GapWarning, spacing_fault
from arrival_mhe.estimators.tuning import result
from arrival_mhe.estimators.tuning.choices import Patterns, chosen, entry_names, groups_of
from arrival_mhe.estimators.tuning.problem import Problem
from arrival_mhe.estimators.tuning.result import Tuning
from arrival_mhe.estimators.tuning.search import Found, search
from arrival_mhe.filters.likelihood.climb import relative_deviations
from arrival_mhe.filters.likelihood.noises import Stated
from arrival_mhe.filters.likelihood.screening import GROSS
from arrival_mhe.models.base import Model
from arrival_mhe.models.variances import is_diagonal
from arrival_mhe.terms.constraints import gather_rows
from arrival_mhe.terms.losses import Loss, make_loss

_FEWEST_READINGS = 3


@names_mistyped_options
def tune(
    model: Model,
    Y: Values,
    U: Values = None,
    x0: Values = None,
    P0: Values = 1.0,
    *,
    t: object = None,
    time_unit: str | None = None,
    fixed: Patterns = (),
    tied: str | Iterable[Patterns] = (),
    x_bounds: Bounds = None,
    w_bounds: Bounds = None,
    v_bounds: Bounds = None,
    w_law: Laws = None,
    v_law: Laws = None,
    loss: Loss | str | None = None,
) -> Tuning:
    """Find the variances in Q and R under which the record is likeliest. The other arguments are `MHE`'s.

    The model's own variances may be far off. Those that are zero stay so, and correlations are kept.

    Args:
        fixed: the variances to hold, by names such as "R", "Q[level]", "Q[0]" or "R[range_*]".
        tied: groups of variances that keep their ratios, each a name with * or a list of names.
        x_bounds: keep a nonlinear model's filter where the model holds. They are no part of the likelihood.
        w_bounds, v_bounds: a noise is its Gaussian cut off there, and that Gaussian's variance is found.
        w_law, v_law: a noise with a law has that law's mean and variance, and is not tuned.
        loss: the channels that it treats robustly may have gross errors, which are then left out.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be one of ours; got {type(model).__name__}. See LinearModel.from_system")
    record = as_record(model, Y, U, t, time_unit)
    samples = whole_samples(model, record, time_unit)
    _, times = Clock(model.dt).read(record.times, time_unit, 0)
    if times is not None and (fault := spacing_fault(model, times)):
        warnings.warn(fault, GapWarning, stacklevel=3)
    if np.count_nonzero(~np.isnan(samples.y).all(axis=1)) < _FEWEST_READINGS:
        raise ValueError(
            f"tune needs readings at {_FEWEST_READINGS} samples at the very least; give a longer record"
        )
    prior = Prior.from_root(*model.initial_belief(x0, P0))
    rows = gather_rows(model, x_bounds, w_bounds, v_bounds, w_law=w_law, v_law=v_law)
    if loss is not None and not is_diagonal(model.R_root):
        raise ValueError(
            "a robust loss weighs each channel alone, so R must be diagonal; decorrelate the sensors"
        )
    problem = Problem(model, samples, prior, rows, None if loss is None else make_loss(loss, model.ny))

    names = entry_names(model.variance_names, record.output_names)
    held = _held(problem, names, fixed)
    groups = groups_of(names, np.isin(names, list(held)), tied)
    if not len(groups):
        raise ValueError(
            "every variance is held, zero or set by a law, so there is nothing to tune; hold fewer"
        )
    with ticking("Tuning") as tick:
        found = search(problem, groups, tick)
    if not found.is_reached:
        warnings.warn(
            "the search for the likeliest variances has not settled; see the printout", stacklevel=3
        )
    for doubt in _doubts(problem, found, record.output_names):
        warnings.warn(doubt, stacklevel=3)
    return _tuning(problem, names, held, groups, found)


def _doubts(problem: Problem, found: Found, outputs: Names) -> Iterator[str]:
    """Faults in the data or the start that the variances would take up in silence."""
    errors, variances, _ = found.point.innovations
    for channel, name in enumerate(outputs):
        readings = problem.y[~np.isnan(problem.y[:, channel]), channel]
        if len(readings) >= _FEWEST_READINGS and not np.ptp(readings):
            yield f"the readings of {name} never change, so they look free of noise; is that sensor stuck?"
        first = (errors[:, channel] / np.sqrt(variances[:, channel]))[~np.isnan(errors[:, channel])][:1]
        if (np.abs(first) > GROSS).any():
            yield (
                f"the first reading of {name} is {abs(first[0]):.0f}σ from what x0 predicts, "
                "which inflates the variances; correct x0, or raise P0"
            )


def _held(problem: Problem, names: list[str], fixed: Patterns) -> dict[str, str]:
    """The variances that are not sought, each with the reason."""
    held = {names[i]: result.HELD for i in np.flatnonzero(chosen(fixed, names, "fixed"))}
    held |= {names[i]: result.ZERO for i in np.flatnonzero(problem.model.variances.Q == 0.0)}
    for first, noise in (0, problem.w), (problem.w.family.count, problem.v):
        held |= {
            names[first + j]: result.BY_LAW for j, shape in noise.shapes.items() if isinstance(shape, Stated)
        }
    return held


def _tuning(problem: Problem, names: list[str], held: dict[str, str], groups: Array, found: Found) -> Tuning:
    guesses = np.concatenate(problem.model.variances)
    variances = guesses * found.point.factors
    std = np.zeros(len(names))
    remarks = dict(held)
    for group, information, deviation in zip(
        groups, found.information.diagonal(), relative_deviations(found.information), strict=True
    ):
        for i in np.flatnonzero(group):
            std[i] = deviation * variances[i]
            if information == 0.0:
                variances[i] = guesses[i]
                remarks[names[i]] = result.UNSEEN
            elif deviation == np.inf:
                remarks[names[i]] = result.CONFOUNDED
            elif deviation > 1.0:
                remarks[names[i]] = result.NEGLIGIBLE.format(variances[i] + 2.0 * std[i])
    return Tuning(
        model=problem.model.with_variances(*problem.split(variances)),
        loglik=found.loglik,
        variances=dict(zip(names, variances.tolist(), strict=True)),
        std=dict(zip(names, std.tolist(), strict=True)),
        undetermined=[name for name in remarks if name not in held],
        converged=found.is_reached,
        guesses=dict(zip(names, guesses.tolist(), strict=True)),
        remarks=remarks,
        notes=_notes(problem, found),
    )


def _notes(problem: Problem, found: Found) -> list[str]:
    model = problem.model
    notes = []
    if model.Q_density is not None:
        notes.append("The entries of Q are those of Q_density.")
    if not is_diagonal(model.R_root) or (model.Q_density is None and not is_diagonal(model.Q_root)):
        notes.append("The model's correlations are kept.")
    if 3 in (model.Q_root.ndim, model.R_root.ndim):
        notes.append("A variance that changes by sample keeps its course, and its mean is shown.")
    if found.gross_errors:
        notes.append(f"{found.gross_errors} readings were left out as gross errors.")
    if not found.is_reached:
        notes.append(
            "The search has not settled, and these are the best values on its way. Check the model and x0."
        )
    return notes
