"""A whole window, collocation points included, as one nonlinear programme in CasADi's symbols.

As in the staged QP, the noises are roots times standard normal variables: x[0] = mean + rootᵀe, w = Q_rootᵀd and
v = R_rootᵀn. Matrices have a column for each stage.
"""

from dataclasses import dataclass, fields
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.angles import Angles
from arrival_mhe.models.carleman import CarlemanModel
from arrival_mhe.models.functions import FunctionModel
from arrival_mhe.models.nonlinear import ODEModel, index_reduced
from arrival_mhe.symbolic.backend import Expression, Function, ca

Matrix = TypeVar("Matrix")  # of symbols, or of their values


@dataclass
class Unknowns(Generic[Matrix]):
    e: Matrix
    x: Matrix
    d: Matrix
    n: Matrix
    z: Matrix  # a DAE's
    points: Matrix  # the collocation's (x, z), for each interval


@dataclass
class Data(Generic[Matrix]):
    mean: Matrix
    root: Matrix  # transposed
    y: Matrix  # 0 where it was not measured
    seen: Matrix  # 1 where it was
    u: Matrix
    drive: Matrix
    length: Matrix
    Q_root: Matrix  # each stage's, transposed and in one column
    # These have no rows unless the samples have overrides.
    R_root: Matrix  # as Q_root
    jump_matrix: Matrix  # each stage's, column after column
    jump_offset: Matrix


def stacked(record: Unknowns[Matrix] | Data[Matrix]) -> Expression:
    """All of a record in one column."""
    return ca.veccat(*(getattr(record, field.name) for field in fields(record)))


class Programme(NamedTuple):
    """Its constraints are the equalities, and then each stage's rows."""

    unknowns: Expression
    data: Expression
    cost: Expression
    equalities: Expression
    rows: Expression
    solution: Expression  # (x, w, v) for each stage


def window_programme(
    model: FunctionModel,
    E: Array,
    curved: NDArray[np.intp],
    stated: Function | None,
    T: int,
    steps: int,
    has_overrides: bool,
) -> Programme:
    """For T stages, with `steps` collocation steps in each interval. `stated` gives the user's constraints."""
    interval = interval_function(model, steps)
    sensor = _sensor_function(model, curved)
    nx, nu, nw, ny = model.nx, model.nu, model.nw, model.ny
    symbol = ca.SX.sym
    unknown = Unknowns(
        e=symbol("e", nx),
        x=symbol("x", nx, T),
        d=symbol("d", nw, T),
        n=symbol("n", ny, T),
        z=symbol("z", model.nz, T),
        points=symbol("points", interval.numel_in("points"), T - 1),
    )
    data = Data(
        mean=symbol("mean", nx),
        root=symbol("root", nx, nx),
        y=symbol("y", ny, T),
        seen=symbol("seen", ny, T),
        u=symbol("u", nu, T),
        drive=symbol("drive", nu, T),
        length=symbol("length", 1, T),
        Q_root=symbol("Q_root", nw * nw, T),
        R_root=symbol("R_root", has_overrides * ny * ny, T),
        jump_matrix=symbol("jump_matrix", has_overrides * nx * nx, T),
        jump_offset=symbol("jump_offset", has_overrides * nx, T),
    )
    noise_pattern = _constant(1.0 * ((model.Q_root.T != 0.0) | (model.Q_density is not None) | has_overrides))

    equalities = [unknown.x[:, 0] - data.mean - data.root @ unknown.e]
    rows = []
    solution = []
    for k in range(T):
        x, n, seen = unknown.x[:, k], unknown.n[:, k], data.seen[:, k]
        w = (ca.reshape(data.Q_root[:, k], nw, nw) * noise_pattern) @ unknown.d[:, k]
        R_root = ca.reshape(data.R_root[:, k], ny, ny).T if has_overrides else _constant(model.R_root)
        v = R_root.T @ n
        h, g, bounded = sensor(x, unknown.z[:, k], data.u[:, k])
        pull = ca.solve(R_root, n)  # R⁻¹v, which is zero on a channel that was not measured
        equalities += [seen * _wrapped(data.y[:, k] - h - v, model.angles) + (1 - seen) * pull, g]
        solution.append(ca.vertcat(x, w, v))
        rows += [
            _constant(E) @ solution[-1],
            ca.SX(0, 1) if stated is None else stated(x, data.u[:, k]),
            bounded,
        ]
        if has_overrides:
            x = ca.reshape(data.jump_matrix[:, k], nx, nx) @ x + data.jump_offset[:, k]
        if k < T - 1:
            following, residuals = interval(x, w, data.drive[:, k], data.length[k], unknown.points[:, k])
            equalities += [unknown.x[:, k + 1] - following, residuals]
    cost = (ca.sumsqr(unknown.e) + ca.sumsqr(unknown.d) + ca.sumsqr(unknown.n)) / 2
    return Programme(
        stacked(unknown),
        stacked(data),
        cost,
        ca.vertcat(*equalities),
        ca.vertcat(*rows),
        ca.horzcat(*solution),
    )


def interval_function(model: FunctionModel, steps: int) -> Function:
    """(x, w, u, length, the collocation points) → (x⁺, the collocation's residuals)."""
    equations = model.equations()
    x, u = equations.x, equations.u
    w = ca.SX.sym("w", model.nw)
    length = ca.SX.sym("length")
    inner = w[: model.inner_noises, 0]
    points = residuals = ca.SX(0, 1)
    if isinstance(model, ODEModel):
        end, points, residuals = _collocated(model, x, inner, u, length / steps, steps)
    elif isinstance(model, CarlemanModel):
        end = model.symbolic_step(x, ca.vertcat(inner, u), length)
    else:
        end, _ = _rates_function(model)(x, inner, u, equations.z)
    further = x[model.own_states :, 0] * ca.DM(model.memory)
    following = ca.vertcat(end, further) + _constant(model.G) @ w
    names = ["x", "w", "u", "length", "points"]
    return ca.Function(
        "interval", [x, w, u, length, points], [following, residuals], names, ["next", "residuals"]
    )


def _collocated(
    model: ODEModel, x: Expression, w: Expression, u: Expression, h: Expression, steps: int
) -> tuple[Expression, Expression, Expression]:
    """Radau's steps of length h from x: their end, their points and the residuals Σ D[i, j] (X_j - x) - h f, and g."""
    rates = _rates_function(model)
    own, stages = model.own_states, len(model.D)
    end = x[:own]
    points = []
    residuals = []
    for _ in range(steps):
        V = ca.SX.sym("V", own + model.nz, stages)
        slopes = ca.mtimes(V[:own, :] - ca.repmat(end, 1, stages), model.D.T.copy())
        for i in range(stages):
            f, g = rates(ca.vertcat(V[:own, i], x[own:, 0]), w, u, V[own:, i])
            residuals += [slopes[:, i] - h * f, g]
        points.append(ca.vec(V))
        end = V[:own, -1]
    return end, ca.vertcat(*points), ca.vertcat(*residuals)


def _rates_function(model: FunctionModel) -> Function:
    equations = model.equations()
    return ca.Function(
        "rates", [equations.x, equations.w, equations.u, equations.z], [equations.f, equations.g]
    )


def _sensor_function(model: FunctionModel, curved: NDArray[np.intp]) -> Function:
    """(x, z, u) → (h, the equations that determine z, the further outputs that have bounds)."""
    equations = model.equations()
    determining, invariants = index_reduced(equations)
    bounded = ca.vertcat(equations.z, invariants)[curved.tolist(), 0]
    return ca.Function("sensor", [equations.x, equations.z, equations.u], [equations.h, determining, bounded])


def _wrapped(errors: Expression, angles: Angles) -> Expression:
    """It is smooth around zero, where the programme holds it."""
    for place, period in angles.items():
        errors[place] -= period * ca.floor(errors[place] / period + 0.5)
    return errors


def _constant(matrix: Array) -> Expression:
    """Without its zeros, which keeps the programme sparse."""
    return ca.sparsify(ca.DM(matrix))
