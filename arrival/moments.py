"""Our own update. It follows the posterior's mean and covariance, where the others follow its mode."""

from dataclasses import dataclass

import numpy as np

from arrival_mhe.arrival.active_set import applies
from arrival_mhe.arrival.laws import CALM, NOMINAL, PARTS, bank_laws
from arrival_mhe.arrival.matching import LATE, NOISE, STATE, assimilate, is_near_a_bound
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.checks import positive
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import observe
from arrival_mhe.filters.kalman import advance, joint, measure, stage
from arrival_mhe.filters.mixtures import merge, unmeasure

_NO_SITES = np.zeros((0, 2))
_CALM_NOISE = 0.1  # of the model's standard deviation
_LOST = 20.0  # the log-likelihood by which a member may trail before it starts again from the best


@dataclass(frozen=True)
class Moments:
    """A bank of filters that replace each bounded quantity by its moments under a law that they learn.

    The members differ in how often they expect a noise or state to rest on its bound. They are weighted
    by how well they predicted about the last `memory` samples, and merged into the prior. Without bounds
    this is the Kalman filter.
    """

    memory: float = 200.0

    def __post_init__(self) -> None:
        if positive(self.memory, "memory") < 1.0:
            raise ValueError(f"memory is a number of samples, 1 or more; got {self.memory}")

    def update(self, prior: Prior, window: Window) -> Prior:
        memory = prior.memory or _new_bank(prior, window)
        kinds, laws = memory["kinds"], memory["laws"]
        beliefs, counts = memory["beliefs"].copy(), memory["counts"].copy()
        guided = window.sites is not None and len(window.y) > 1 and (kinds % LATE == NOISE).all()
        sites = window.sites[0] if guided and window.sites is not None else _NO_SITES
        mean, root = _update(kinds, laws, beliefs, counts, 1.0 - 1.0 / self.memory, sites, *window[:10])
        return Prior.from_root(
            mean, root, {"kinds": kinds, "laws": laws, "beliefs": beliefs, "counts": counts}
        )


def _new_bank(prior: Prior, window: Window) -> dict[str, Array]:
    """A member's belief is on x and the late rows: its root, then its mean, then its score.

    After the members' comes the Kalman filter's, which ignores the bounds and so is never too sure.
    The last belief is the guide's. It follows the model's own law by the window's sites, where there are
    any. They have seen more data than a member has, so it cannot be scored, and shares the first's score.
    """
    nx, nw = window.G.shape[1:]
    on_x, on_w, on_v = (part.any(axis=(0, 2)) for part in np.split(window.E, [nx, nx + nw], axis=2))
    kinds = np.where((on_w | on_v) & ~on_x, NOISE, STATE) + LATE * on_w
    laws = bank_laws(bool((kinds & NOISE).any()), bool((kinds & STATE).any()))
    n = nx + on_w.sum()
    beliefs = np.zeros((len(laws) + 2, n + 2, n))
    beliefs[:, :nx, :nx], beliefs[:, n, :nx] = prior.root, prior.mean
    return {
        "kinds": kinds.astype(float),
        "laws": laws,
        "beliefs": beliefs,
        "counts": np.zeros((len(laws), len(kinds), PARTS)),
    }


@kernel
def _update(
    kinds: Array, laws: Array, beliefs: Array, counts: Array, keep: float, sites: Array, A: Array, G: Array,
    Q_root: Array, b: Array, C: Array, R_root: Array, y: Array, E: Array, lower: Array, upper: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Take each member past the departing stage, in place, and return the prior.

    The prior rests on the next measurement too, which is then taken out again: the window will use it.
    """
    members, n, nx = len(laws), beliefs.shape[2], A.shape[1]
    A_late, G_late, b_late = _with_late_rows(kinds, n, A[0], G[0], b[0], E[0])
    rows = _rows(kinds, n, nx, G.shape[2], E[0], lower[0], upper[0], y[0])
    scores, calm = beliefs[:members, n + 1, 0].copy(), Q_root[0].copy()
    for m in range(members):
        z, U = joint(beliefs[m, n], beliefs[m, :n], calm if laws[m, -1] == CALM else Q_root[0], R_root[0])
        if m == 0 and is_near_a_bound(z, U, rows, kinds):
            for entry in np.ndindex(calm.shape):
                calm[entry] *= _CALM_NOISE
        scores[m] = keep * scores[m] + assimilate(z, U, C[0], y[0], rows, kinds, laws[m], counts[m], keep)
        _store(beliefs[m], *advance(z, U, A_late, G_late, b_late))
    best = np.argmax(scores)
    z, U = joint(beliefs[best, n], beliefs[members, :n], Q_root[0], R_root[0])
    measure(z, U, C[0], y[0])
    _store(beliefs[members], *advance(z, U, A_late, G_late, b_late))
    if len(sites):
        z, U = joint(beliefs[-1, n], beliefs[-1, :n], Q_root[0], R_root[0])
        measure(z, U, C[0], y[0])
        _observe_sites(z, U, n, E[0], sites)
        _store(beliefs[-1], *advance(z, U, A_late, G_late, b_late))
    for m in range(members):
        beliefs[m, n + 1, 0] = scores[m] - scores[best]
        if not beliefs[m, n + 1, 0] > -_LOST:
            # The best may be sure and wrong. With its root too, no member would be left to find the state again.
            _store(beliefs[m], beliefs[best, n], beliefs[members, :n])
            beliefs[m, n + 1, 0] = -0.5 * _LOST
            counts[m] = 0.0
            if m == 0:
                _store(beliefs[-1], beliefs[m, n], beliefs[m, :n])

    following = y[1] if len(y) > 1 and len(kinds) else y[0] * np.nan
    rows = _rows(kinds, n, nx, 0 * n, stage(E, 1), stage(lower, 1), stage(upper, 1), following)
    means, roots = np.zeros((members, nx)), np.zeros((members, n + len(following), nx))
    for m in range(members):
        scores[m] = -np.inf
        if beliefs[m, n + 1, 0] > -0.45 * _LOST:
            z, U = joint(beliefs[m, n], beliefs[m, :n], Q_root[0, :0], stage(R_root, 1))
            scores[m] = beliefs[m, n + 1, 0]
            scores[m] += assimilate(z, U, stage(C, 1), following, rows, kinds, laws[m], counts[m], np.nan)
            if len(sites) and laws[m, NOMINAL - 1] > 0.5:
                z, U = joint(beliefs[-1, n], beliefs[-1, :n], Q_root[0, :0], stage(R_root, 1))
                measure(z, U, stage(C, 1), following)
            for i in range(nx):
                means[m, i] = z[i]
                for j in range(len(U)):
                    roots[m, j, i] = U[j, i]
    mean, root = merge(scores, means, roots)
    unmeasure(mean, root, stage(C, 1), stage(R_root, 1), following, beliefs[best, :n])
    return mean, root


@kernel
def _observe_sites(z: Array, U: Array, n: int, E: Array, sites: Array) -> None:
    """For rows on the noises alone."""
    h = np.zeros(len(z))
    for r in range(len(sites)):
        for j in range(1, len(z) - n + 1):
            h[-j] = E[r, -j]
        if sites[r, 1] < np.inf:
            observe(z, U, h, sites[r, 0], sites[r, 1])


@kernel
def _store(belief: Array, mean: Array, root: Array) -> None:
    for i in range(len(mean)):
        belief[len(mean), i] = mean[i]
        for j in range(len(mean)):
            belief[j, i] = root[j, i]


@kernel
def _with_late_rows(
    kinds: Array, n: int, A: Array, G: Array, b: Array, E: Array
) -> tuple[Array, Array, Array]:
    """The transition to the next state, followed by the values of this stage's late rows."""
    nx, nw = G.shape
    A_late, G_late, b_late = np.zeros((n, n)), np.zeros((n, E.shape[1] - nx)), np.zeros(n)
    for i in range(nx):
        b_late[i] = b[i]
        for j in range(nx):
            A_late[i, j] = A[i, j]
        for j in range(nw):
            G_late[i, j] = G[i, j]
    i = nx
    for r in range(len(kinds)):
        if kinds[r] >= LATE:
            for j in range(nx):
                A_late[i, j] = E[r, j]
            for j in range(G_late.shape[1]):
                G_late[i, j] = E[r, nx + j]
            i += 1
    return A_late, G_late, b_late


@kernel
def _rows(kinds: Array, n: int, nx: int, nw: int, E: Array, lower: Array, upper: Array, y: Array) -> Array:
    """Each row of E on a member's (x, late rows, w, v), followed by its two bounds."""
    rows, late = np.zeros((len(kinds), n + nw + len(y) + 2)), nx
    for r in range(len(kinds)):
        rows[r, -2], rows[r, -1] = lower[r], upper[r]
        if kinds[r] >= LATE:
            rows[r, late] = 1.0
            late += 1
        elif applies(E[r], y):
            for j in range(nx):
                rows[r, j] = E[r, j]
            for j in range(len(y)):
                rows[r, n + nw + j] = E[r, j - len(y)]
    return rows
