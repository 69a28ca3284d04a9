"""Seeded records of awkward plants, cut into the windows that an estimator would solve."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import StagedQP

WINDOWS_PER_RECORD = 20


class Case(NamedTuple):
    """A window in units in which the plant's numbers are near 1."""

    qp: StagedQP
    shift: int  # the stages that have left since the window before
    is_planted: bool  # whether the simulated trajectory is known to obey it
    units: Array  # the solver sees z * units


def record(seed: int, number: int) -> Iterator[Case]:
    """The windows of one plant: they grow to the horizon, and then slide."""
    rng = np.random.default_rng([seed, number])
    plant = _plant(rng)
    truth, y = _simulate(rng, plant)
    plant = _with_bounds(rng, plant, truth)
    values = truth @ plant.E[0].T
    obeys = ((plant.lower[0] <= values) & (values <= plant.upper[0])).all(axis=1)
    outliers = rng.random(y.shape) < rng.choice([0.0, 0.0, 0.03, 0.1])
    y += outliers * rng.normal(size=y.shape) * 10 ** rng.uniform(-0.5, 2.0)
    y[rng.random(y.shape) < rng.choice([0.0, 0.1, 0.4])] = np.nan
    obeys &= ~outliers.any(axis=1)

    nx = len(plant.mean)
    horizon = int(rng.choice([1, 2, 3, 5, 10, 10, 15]))
    means = truth[:, :nx] + rng.normal(size=(len(y), nx)) @ plant.root
    root = plant.root * rng.choice([1.0, 1e3, 1e6], p=[0.8, 0.1, 0.1])
    units = np.power(10.0, rng.uniform(-6.0, 6.0, truth.shape[1]) * (rng.random() < 0.3))
    for last in range(WINDOWS_PER_RECORD):
        first = max(last - horizon, 0)
        qp = plant._replace(mean=means[first], root=root, y=y[first : last + 1])
        yield Case(qp, shift=int(first > 0), is_planted=bool(obeys[first : last + 1].all()), units=units)


def rescaled(qp: StagedQP, units: Array) -> StagedQP:
    """The same problem with z measured in other units: its solution is z * units."""
    sx, sw, sv = qp.split(units)
    return qp._replace(
        mean=qp.mean * sx,
        root=qp.root * sx,
        A=qp.A * sx[:, None] / sx,
        G=qp.G * sx[:, None] / sw,
        Q_root=qp.Q_root * sw,
        b=qp.b * sx,
        C=qp.C * sv[:, None] / sx,
        R_root=qp.R_root * sv,
        y=qp.y * sv,
        E=qp.E / units,
    )


def _matrix(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """More often than not it lacks rank, by a column of zeros or by a product of thin factors."""
    matrix = rng.normal(size=(rows, columns))
    kind = rng.random()
    if kind < 0.4 and columns > 1:
        matrix[:, rng.integers(columns)] = 0.0
    elif kind < 0.6 and min(rows, columns) > 1:
        rank = rng.integers(1, min(rows, columns))
        matrix = matrix[:, :rank] @ rng.normal(size=(rank, columns))
    elif kind < 0.7:
        matrix *= rng.random(matrix.shape) < 0.6
    return matrix


def _plant(rng: np.random.Generator) -> StagedQP:
    """Without data and rows."""
    nx = int(rng.choice([1, 2, 2, 2, 3, 3, 4, 6]))
    nw = int(rng.choice([1, int(rng.integers(1, nx + 1))]))
    ny = int(rng.choice([1, 1, 2, 3]))
    A = _matrix(rng, nx, nx)
    A *= rng.uniform(0.3, 1.15) / max(np.abs(np.linalg.eigvals(A)).max(), 0.5)
    return StagedQP(
        mean=np.zeros(nx),
        root=np.eye(nx) if rng.random() < 0.6 else _matrix(rng, nx, nx) * (rng.random() < 0.9),
        A=A[None],
        G=_matrix(rng, nx, nw)[None],
        Q_root=(np.eye(nw) if rng.random() < 0.7 else _matrix(rng, nw, nw))[None] * rng.choice([1, 1, 0.01]),
        b=rng.normal(size=(1, nx)) * rng.choice([0.0, 0.3]),
        C=_matrix(rng, ny, nx)[None],
        R_root=np.diag(10 ** rng.uniform(-2.0, 0.0, ny))[None],
        y=np.zeros((0, ny)),
        E=np.zeros((1, 0, nx + nw + ny)),
        lower=np.zeros((1, 0)),
        upper=np.zeros((1, 0)),
        softness=np.zeros(0),
    )


def _simulate(rng: np.random.Generator, plant: StagedQP) -> tuple[Array, Array]:
    """z and y. The noises are clipped, so that they often lie on their bounds."""
    _, nx, nw, ny, _ = plant.sizes
    w = rng.normal(size=(WINDOWS_PER_RECORD, nw)).clip(rng.choice([0.0, -2.0]), 2.0) @ plant.Q_root[0]
    v = rng.normal(size=(WINDOWS_PER_RECORD, ny)).clip(-1.5, 1.5) @ plant.R_root[0]
    x = np.empty((WINDOWS_PER_RECORD, nx))
    x[0] = rng.normal(size=nx)
    for k in range(WINDOWS_PER_RECORD - 1):
        x[k + 1] = plant.A[0] @ x[k] + plant.G[0] @ w[k] + plant.b[0]
    return np.hstack([x, w, v]), x @ plant.C[0].T + v


def _with_bounds(rng: np.random.Generator, plant: StagedQP, truth: Array) -> StagedQP:
    """Rows that touch the true trajectory, clear it by a little, or cut into it."""
    _, nx, nw, ny, _ = plant.sizes
    bounded = np.repeat(rng.random(3) < [0.8, 0.4, 0.7], [nx, nw, ny]) & (rng.random(nx + nw + ny) < 0.9)
    general = rng.normal(size=(rng.choice([0, 0, 0, 1, 2]), nx + nw + ny))
    E = np.vstack([np.eye(nx + nw + ny)[bounded], general])
    values = truth @ E.T
    room = np.ptp(values, axis=0) * rng.choice([0.0, 1e-3, 0.05, 0.2, -0.1], p=[0.1, 0.2, 0.3, 0.2, 0.2])
    open_below, open_above = rng.random((2, len(E))) < 0.1
    lower = np.where(open_below, -np.inf, values.min(axis=0) - room)
    upper = np.where(open_above, np.inf, values.max(axis=0) + room)
    return plant._replace(E=E[None], lower=lower[None], upper=upper[None], softness=np.zeros(len(E)))
