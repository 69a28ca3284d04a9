"""The laws of a window's rows as kernels take them, and the QP in which sites stand in for them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.arrival.sites.stated import StatedLaw
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, lean_helper
from arrival_mhe.filters.gaussian import square_root
from arrival_mhe.filters.laws.pieces import Pieces, posterior
from arrival_mhe.qp import StagedQP
from arrival_mhe.qp.problem import at

# In the window, a noise with a law has a broad Gaussian about zero, on which its site is one more observation.
BROAD = 200.0  # that Gaussian's variance, over the law's squared scale
# A law's moments are taken under a Gaussian of this many of its widths, since tails may have none.
_BODY = 10.0
_WHOLE = 300.0  # the same for forecasts, which should have the law's own moments where those exist
# In an exponential tail a site is a bare slope. Two of those can throw each other far out, so their width is limited.
_WIDEST = 30.0
_WIDEST_IF_CAUTIOUS = 1.0  # which is reweighted least squares
_LEAST_STRETCH = 1e-9

ROW_LAW = np.dtype(
    [
        ("row", np.intp),  # of E
        ("noise", np.intp),  # its place in (w, v)
        ("first", np.intp),  # its pieces are first to stop
        ("stop", np.intp),
        ("middle", float),  # its mean and standard deviation, or what serves for them under heavy tails
        ("scale", float),
        (
            "widest",
            float,
        ),  # a site's variance, over scale² + (noise - middle)²
        ("lowest", float),  # its support
        ("highest", float),
        ("nominal", float),  # the model's standard deviation at the first sample
    ]
)
Table = NDArray[np.void]
QPArrays = tuple[Array, ...]  # a `StagedQP` as a plain tuple, which numba is quicker to take from Python


class RowLaws(NamedTuple):
    """Each law scales with the model's standard deviation of its noise, where that varies from sample to sample."""

    laws: Table
    pieces: Pieces

    def cautious(self) -> "RowLaws":
        """The same laws, for a fit that is sure to settle but understates the covariance."""
        laws = self.laws.copy()
        laws["widest"] = _WIDEST_IF_CAUTIOUS
        return RowLaws(laws, self.pieces)

    def moments(self, noises: int) -> tuple[Array, Array]:
        """The mean and variance of each entry of (w, v) that has a law, and zero for the others."""
        means, variances = np.zeros(noises), np.zeros(noises)
        shares = np.empty(len(self.pieces))
        for law in self.laws:
            precision = 1.0 / (_WHOLE * law["scale"]) ** 2
            pieces = self.pieces[law["first"] : law["stop"]]
            means[law["noise"]], variances[law["noise"]] = posterior(pieces, law["middle"], precision, shares)
        return means, variances


def row_law(stated: StatedLaw, row: int, pieces: Pieces, first: int, middle: float, width: float) -> Table:
    """A table of one law, whose body has about this middle and width."""
    mean, variance = posterior(pieces, middle, 1.0 / (_BODY * width) ** 2, np.empty(len(pieces)))
    entry = np.zeros(1, ROW_LAW)
    entry["row"] = row
    entry["noise"] = stated.noise
    entry["first"] = first
    entry["stop"] = first + len(pieces)
    entry["middle"] = mean
    entry["scale"] = math.sqrt(variance) or width
    entry["widest"] = _WIDEST
    entry["lowest"] = pieces["lower"].min()
    entry["highest"] = pieces["upper"].max()
    entry["nominal"] = stated.nominal
    return entry


@lean_helper
def stretch_at(law: np.void, qp: StagedQP, k: int) -> float:
    """The factor on a law at a stage."""
    nw = qp.G.shape[2]
    if law["noise"] < nw:
        return _stretch(law, at(qp.Q_root, k), law["noise"])
    return _stretch(law, at(qp.R_root, k), law["noise"] - nw)


@lean_helper
def _stretch(law: np.void, root: Array, column: int) -> float:
    if law["nominal"] == 0.0:
        return 1.0
    variance = 0.0
    for i in range(len(root)):
        variance += root[i, column] ** 2
    return float(max(math.sqrt(variance) / law["nominal"], _LEAST_STRETCH))


@kernel
def with_broad_noises(qp: StagedQP, laws: Table) -> StagedQP:
    Q_root = _broadened(qp.Q_root, laws, 0)
    R_root = _broadened(qp.R_root, laws, qp.G.shape[2])
    return StagedQP(
        qp.mean, qp.root, qp.A, qp.G, Q_root, qp.b, qp.C, R_root, qp.y, qp.E, qp.lower, qp.upper, qp.softness
    )


@kernel
def _broadened(roots: Array, laws: Table, offset: int) -> Array:
    """Roots of Q or R, whose noises start at `offset` in (w, v)."""
    size = roots.shape[1]
    result = np.empty(roots.shape)
    for k in range(len(roots)):
        rows = np.zeros((2 * size, size))
        for i in range(size):
            for j in range(size):
                rows[i, j] = roots[k, i, j]
        for law in laws:
            column = law["noise"] - offset
            if 0 <= column < size:  # it is independent of the others, so its column can simply be replaced
                for i in range(size):
                    rows[i, column] = 0.0
                reach = math.sqrt(BROAD) * law["scale"]
                rows[size + column, column] = reach * _stretch(law, roots[k], column)
        root = square_root(rows)
        for i in range(size):
            for j in range(size):
                result[k, i, j] = root[i, j]
    return result


def posed(qp: StagedQP, laws: Table, sites: Array) -> StagedQP:
    """The QP whose optimum is the posterior mean. Its first rows are the given ones."""
    Q_root, R_root, E, lower, upper, softness = posed_arrays(qp[:], laws, sites)
    return StagedQP(qp.mean, qp.root, qp.A, qp.G, Q_root, qp.b, qp.C, R_root, qp.y, E, lower, upper, softness)


@kernel
def posed_arrays(
    arrays: QPArrays, laws: Table, sites: Array
) -> tuple[Array, Array, Array, Array, Array, Array]:
    """A site is a soft equality. Softness serves all stages, so each is scaled to a variance of one.

    The hard rows stay, narrowed to the laws' supports: sites only approximate them.
    """
    qp = StagedQP(*arrays)
    T, nc, _ = sites.shape
    E = np.zeros((T, 2 * nc, qp.E.shape[2]))
    lower = np.full((T, 2 * nc), -np.inf)
    upper = np.full((T, 2 * nc), np.inf)
    softness = np.ones(2 * nc)
    for row in range(nc):
        softness[row] = qp.softness[row]
        for k in range(T):
            h = at(qp.E, k)[row]
            weight = 1.0 / math.sqrt(sites[k, row, 1])
            for j in range(len(h)):
                E[k, row, j] = h[j]
                E[k, nc + row, j] = weight * h[j]
            lower[k, row] = at(qp.lower, k)[row]
            upper[k, row] = at(qp.upper, k)[row]
            if weight > 0.0:
                lower[k, nc + row] = upper[k, nc + row] = weight * sites[k, row, 0]
    for law in laws:
        for k in range(T):
            stretch = stretch_at(law, qp, k)
            lower[k, law["row"]] = max(lower[k, law["row"]], stretch * law["lowest"])
            upper[k, law["row"]] = min(upper[k, law["row"]], stretch * law["highest"])
    broad = with_broad_noises(qp, laws)
    return broad.Q_root, broad.R_root, E, lower, upper, softness
