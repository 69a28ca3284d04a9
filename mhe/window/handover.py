"""How an updater learns of nonlinear equalities: as further sensors, which every updater knows how to read.

An exact reading of one tangent would flatten the arrival cost, and the next window's tangent would then cut it in a
single point. So a reading leaves the belief a thickness across the constraint, well above the constraint's bend over
the belief's width. A belief that is already so thin gets no reading, so nothing is counted twice. A linear equality
has no bend, and is read exactly.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from arrival_mhe.arrival import Prior, Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.filters.gaussian import observe
from arrival_mhe.filters.maps import AffineMap, NoisyMap
from arrival_mhe.filters.stages import Stages, measured, stage_at
from arrival_mhe.qp import StagedQP
from arrival_mhe.window.curved import CurvedRows, lifted
from arrival_mhe.window.tape import Span

_THICKNESS = 10.0  # over the bend. The false information along the constraint is about its inverse square
_EXACT = 1e-7  # the least thickness, as a share of the spreads of a row's terms
_ROUNDING = 1e-13  # and of their values
_THINNEST = 1e-100
_WORTH_READING = 1.1  # the spread, over the thickness, below which there is no reading


class _Readings(NamedTuple):
    """Of slopes·x, for each stage. A value of NaN is not read."""

    slopes: Array
    values: Array
    spreads: Array


def handed_over(curved: CurvedRows, span: Span, prior: Prior, window: Window) -> Window:
    """The window with the departing stage's equalities as sensors, in place of their rows."""
    rows = curved.equalities(span)
    if not len(rows):
        return window
    nx = len(prior.mean)
    slopes, values = window.E[0, rows, :nx], window.lower[0, rows]
    hessians = curved.constraints.hessians(window.x[:1], span.tape.u[span.rows][:1])[0]
    stages = Stages(*window.stage_arrays)
    _, root = measured(prior.mean, prior.root, stage_at(stages, 0))
    bends = _Bends(hessians[curved.constraints.is_equality], curved.constraints.bent)
    spreads = _reading_spreads(root[:, :nx].copy(), slopes, window.x[0], bends)

    unread = np.full((len(window.y), len(rows)), np.nan)
    unread[0] = np.where(np.isfinite(spreads), values, np.nan)
    readings = _Readings(slopes[None], unread, np.where(np.isfinite(spreads), spreads, 1.0)[None])
    kept = np.setdiff1d(np.arange(window.E.shape[1]), rows)
    C, R_root, y, E = _with_sensors(window.C, window.R_root, window.y, window.E.take(kept, axis=1), readings)
    departing = window.nonlinear
    return window._replace(
        C=C,
        R_root=R_root,
        y=y,
        E=E,
        lower=window.lower.take(kept, axis=1),
        upper=window.upper.take(kept, axis=1),
        z=_widened(window.z, len(rows)),
        multipliers=window.multipliers.take(kept, axis=1),
        sites=None if window.sites is None else window.sites.take(kept, axis=1),
        nonlinear=None if departing is None else lambda: _with_readings(*departing(), readings),
    )


def as_sensors(curved: CurvedRows, span: Span, qp: StagedQP) -> StagedQP:
    """The QP with every stage's equalities read all but exactly, for fitting the sites of noise laws."""
    rows = curved.equalities(span)
    if not len(rows):
        return qp
    slopes, values = qp.E[:, rows, : len(qp.mean)], qp.lower[:, rows]
    noise = np.linalg.norm(qp.G @ qp.Q_root.mT, axis=2).max(axis=0)
    is_read = np.isfinite(values) & slopes.any(axis=2)
    spreads = _EXACT * (np.abs(slopes) @ noise) + _ROUNDING * np.abs(values) + _THINNEST
    readings = _Readings(slopes, np.where(is_read, values, np.nan), np.where(is_read, spreads, 1.0))
    C, R_root, y, E = _with_sensors(qp.C, qp.R_root, qp.y, qp.E, readings)
    return lifted(qp, rows)._replace(C=C, R_root=R_root, y=y, E=E)


class _Bends(NamedTuple):
    hessians: Array
    states: NDArray[np.intp]


def _reading_spreads(root: Array, slopes: Array, x: Array, bends: _Bends) -> Array:
    """The standard deviation of each reading that leaves the belief its thickness, or infinity for none."""
    before = np.linalg.norm(root @ slopes.T, axis=0)
    least = _ROUNDING * (np.abs(slopes) @ np.abs(x)) + _THINNEST
    for h, spread, floor in zip(slopes, before, least, strict=True):
        observe(np.zeros(len(x)), root, h.copy(), 0.0, (_EXACT * spread + floor) ** 2)
    along = root[:, bends.states]
    bend = np.linalg.norm(along @ bends.hessians @ along.T, axis=(1, 2)) / np.sqrt(2.0)  # the std of ½ dᵀH d
    thickness = _THICKNESS * bend + _EXACT * (np.abs(slopes) @ np.linalg.norm(root, axis=0)) + least
    is_read = before > _WORTH_READING * thickness
    spreads = np.full(len(slopes), np.inf)
    spreads[is_read] = thickness[is_read] / np.sqrt(1.0 - (thickness[is_read] / before[is_read]) ** 2)
    return spreads


def _with_sensors(C: Array, R_root: Array, y: Array, E: Array, readings: _Readings) -> list[Array]:
    """The same four, with further channels."""
    (T, ny), added = y.shape, readings.values.shape[1]
    sensors = np.empty((T, ny + added, C.shape[2]))
    sensors[:, :ny], sensors[:, ny:] = C, readings.slopes
    roots = np.zeros((T, ny + added, ny + added))
    roots[:, :ny, :ny] = R_root
    roots[:, ny:, ny:] = readings.spreads[:, None] * np.eye(added)
    return [sensors, roots, np.hstack([y, readings.values]), _widened(E, added)]


def _widened(array: Array, added: int) -> Array:
    return np.concatenate([array, np.zeros((*array.shape[:-1], added))], axis=-1)


class _Sensor(NamedTuple):
    """A model's sensor, followed by the departing stage's readings."""

    usual: NoisyMap
    readings: _Readings

    def __call__(self, x: Array) -> Array:
        return np.concatenate([self.usual(x), x @ self.readings.slopes[0].T], axis=-1)

    def linearised(self, x: Array) -> AffineMap:
        usual, slopes = self.usual.linearised(x), self.readings.slopes[0]
        return AffineMap(
            np.vstack([usual.matrix, slopes]),
            _widened(usual.offset, len(slopes)),
            block_diag(usual.gain, np.eye(len(slopes))),
            block_diag(usual.root, np.diag(self.readings.spreads[0])),
        )


def _with_readings(transition: NoisyMap, sensor: NoisyMap, readings: _Readings) -> tuple[NoisyMap, NoisyMap]:
    return transition, _Sensor(sensor, readings)
