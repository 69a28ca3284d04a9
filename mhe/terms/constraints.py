"""Bounds and constraints, gathered into the staged QP's rows."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from arrival_mhe.arrival.sites.choosing import chosen_laws
from arrival_mhe.arrival.sites.stated import Laws
from arrival_mhe.arrival.sites.updater import Sites
from arrival_mhe.base import checks, labels
from arrival_mhe.base.arrays import Array, Bounds, Values
from arrival_mhe.base.checks import bounds
from arrival_mhe.models.base import Model
from arrival_mhe.terms.stated import Constraints, Inequality, by_kind

if TYPE_CHECKING:
    from arrival_mhe.terms.curved import CurvedConstraints

__all__ = ["ConvexConstraints", "Inequality", "Rows", "gather_rows"]

ConvexConstraints = Callable[[Any, Any, Any], Any]  # from CVXPY's expressions (x, w, v) to its constraints


class Rows(NamedTuple):
    """lower ≤ E (x, w, v) ≤ upper, and the bounds on algebraic states, whose rows vary."""

    E: Array
    lower: Array
    upper: Array
    algebraic: tuple[Array, Array]
    x_bounds: tuple[Array, Array]  # these are among the rows too
    laws: Sites | None = None  # a noise with a law has a row, with or without bounds
    curved: "CurvedConstraints | None" = None  # their rows vary too

    @property
    def uses_input(self) -> bool:
        return self.curved is not None and self.curved.uses_input

    @property
    def learns(self) -> bool:
        return self.laws is not None and self.laws.learner is not None

    def stage_arrays(self) -> dict[str, Array]:
        """As the fields of a `StagedQP`, for all its stages."""
        hard = np.zeros(len(self.E))
        return {"E": self.E[None], "lower": self.lower[None], "upper": self.upper[None], "softness": hard}


def gather_rows(
    model: Model,
    x_bounds: Bounds = None,
    w_bounds: Bounds = None,
    v_bounds: Bounds = None,
    z_bounds: Bounds = None,
    inequalities: Inequality | Sequence[Inequality] = (),
    w_law: Laws = None,
    v_law: Laws = None,
    constraints: Constraints = (),
    has_input_errors: bool = False,
) -> Rows:
    """A row for each entry of (x, w, v) that has a bound or a law, then those of the inequalities."""
    on_states = model.state_bounds(x_bounds)
    sides = [on_states, model.noise_bounds(w_bounds), model.sensor_bounds(v_bounds)]
    laws, has_row = chosen_laws(model, w_law, v_law, *np.hstack(sides))
    blocks = [np.eye(model.nx + model.nw + model.ny)]
    stated = by_kind(inequalities, constraints)
    for name, inequality in stated.linear.items():
        blocks.append(_coefficients(model, inequality, name))
        sides.append(bounds((inequality.lower, inequality.upper), len(blocks[-1]), f"the bounds of {name}"))
    if z_bounds is not None and not model.algebraic_names:
        raise ValueError("z_bounds are for the algebraic states of a DAEModel; use x_bounds for this model")
    lower, upper = np.hstack(sides)
    bounded = np.isfinite(lower) | np.isfinite(upper)
    bounded[: len(has_row)] = has_row
    z_bounds = labels.ordered_bounds(z_bounds, model.algebraic_names, "z_bounds")
    algebraic = bounds(z_bounds, len(model.algebraic_names), "z_bounds")
    rows = Rows(np.vstack(blocks)[bounded], lower[bounded], upper[bounded], algebraic, on_states, laws)
    if not stated.curved:
        return rows
    from arrival_mhe.terms.curved import CurvedConstraints  # it needs CasADi

    return rows._replace(curved=CurvedConstraints(model, stated.curved, has_input_errors))


def _coefficients(model: Model, inequality: Inequality, name: str) -> Array:
    """Its rows of E, with zeros for the parts that it leaves out."""
    sizes = {"x": model.nx, "w": model.nw, "v": model.ny}
    names = {"x": model.state_names, "w": model.noise_names, "v": model.output_names}
    parts = {"x": inequality.x, "w": inequality.w, "v": inequality.v}
    given = {
        part: _block(value, names[part], f"{name}.{part}")
        for part, value in parts.items()
        if value is not None
    }
    if not given or (inequality.lower is None and inequality.upper is None):
        raise ValueError(f"{name} needs coefficients (x, w or v) and a bound (lower or upper)")
    count = len(next(iter(given.values())))
    for part, block in given.items():
        if block.shape != (count, sizes[part]):
            raise ValueError(f"{name}.{part} must have shape {(count, sizes[part])}; got {block.shape}")
    return np.hstack([given.get(part, np.zeros((count, size))) for part, size in sizes.items()])


def _block(coefficients: Values, names: labels.Names, argument: str) -> Array:
    """A labelled row may leave out the variables that it does not involve."""
    if labels.is_pandas(coefficients) and coefficients.ndim == 2:
        coefficients = labels.ordered_matrix(coefficients, (), names, argument)
    else:
        coefficients = labels.ordered(coefficients, names, argument, filler=0.0)
    return np.atleast_2d(checks.finite(coefficients, argument))
