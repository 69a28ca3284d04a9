"""The smoother's stages as matrices, for a window whose covariances are known and whose rows only exert forces.

A stage's inputs are its predicted state x̄, its readings y, the forces λ on its rows and the next costate p⁺.
With Σ the covariance of z before the readings and η the sensors' duals, as in `Solution`:

    z = (x̄, 0, 0) + Σ g      g = [A G 0]ᵀp⁺ + [C 0 I]ᵀη - Eᵀλ      y = [C 0 I] z      p = g[:nx]

This form is quicker than the sweep's reflections, and less accurate. So it only proposes, and a check decides.
"""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.qp.problem import StagedQP
from arrival_mhe.qp.riccati.dual.memory import Response


class StageMaps(NamedTuple):
    """Each has a row for each input, (x̄, y, λ, p⁺), and one entry for all stages or one for each."""

    z: Array  # (T, inputs, n)
    p: Array  # (T, inputs, nx)
    eta: Array  # (T, inputs, ny)


def stage_maps(qp: StagedQP, roots: Array) -> StageMaps:
    """`roots` are those of x̄'s covariance: one for each stage, or one for all if no reading is missing.

    Raises `LinAlgError` if some readings are certain to agree.
    """
    _, nx, nw, ny, nc = qp.sizes
    stages, n = len(roots), nx + nw + ny
    forces = slice(nx + ny, nx + ny + nc)
    covariance = np.zeros((stages, n, n))
    for root, part in (roots, slice(nx)), (qp.Q_root, slice(nx, nx + nw)), (qp.R_root, slice(nx + nw, n)):
        covariance[:, part, part] = _transposed(root) @ root
    is_read = ~np.isnan(qp.y[:stages])
    sensors = np.zeros((stages, ny, n))
    sensors[:, :, :nx] = qp.C
    sensors[:, :, nx + nw :] = np.eye(ny)
    sensors[~is_read] = 0.0

    g = np.zeros((stages, forces.stop + nx, n))
    g[:, forces] = -qp.E
    g[:, forces.stop :, :nx] = qp.A
    g[:, forces.stop :, nx : nx + nw] = qp.G
    with_sensors = covariance @ _transposed(sensors)
    innovation = -g @ with_sensors
    innovation[:, :nx] = -_transposed(sensors[:, :, :nx])
    innovation[:, nx : nx + ny] = np.eye(ny) * is_read[:, None]
    unread = np.eye(ny) * ~is_read[:, None]  # keeps the matrix regular
    eta = innovation @ np.linalg.inv(sensors @ with_sensors + unread)
    g += eta @ sensors
    z = g @ covariance
    z[:, :nx, :nx] += np.eye(nx)
    return StageMaps(z, g[:, :, :nx], eta)


def write_row_maps(qp: StagedQP, maps: StageMaps, response: Response) -> None:
    """The part of the maps that it takes to find the rows' values."""
    _, nx, _, ny, nc = qp.sizes
    x, w, _ = qp.split(maps.z[:, :-nx])
    response.ahead[:, :, :nx] = x @ _transposed(qp.A) + w @ _transposed(qp.G)
    rows = maps.z @ _transposed(qp.E)
    response.back[:, :, :nx] = maps.p
    response.back[:, :, nx : nx + nc] = rows
    response.variance[:] = np.abs(rows[:, nx + ny : nx + ny + nc].diagonal(axis1=1, axis2=2))


def _transposed(matrices: Array) -> Array:
    """A copy, which numpy multiplies sooner than a view."""
    return np.ascontiguousarray(matrices.swapaxes(1, 2))
