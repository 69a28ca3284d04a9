"""A filter for each law, scored by how well it predicts, and their mixture as the next prior."""

from typing import NamedTuple

import numpy as np

from arrival_mhe.arrival.moments.laws import (
    NOISE_LAWS,
    PARTS,
    STATE_LAWS,
    STATE_LAWS_BESIDE_NOISES,
    AtBound,
    Law,
)
from arrival_mhe.arrival.moments.matching import assimilate, is_near_a_bound, learn, new_scratch
from arrival_mhe.arrival.moments.rows import Flags, Rows, carrying_late_rows, classify, rows_at
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Inequalities, InequalityArrays, Window
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel, lean_kernel
from arrival_mhe.filters.gaussian import Gaussian
from arrival_mhe.filters.kalman import advance, joint
from arrival_mhe.filters.mixtures import merge, unmeasure
from arrival_mhe.filters.stages import Stage, StageArrays, Stages, measured, predicted, stage_at

_CALM_NOISE = 0.1  # of the model's standard deviation
_MOSTLY = 0.5  # the guide speaks for a member with more than this share in the model's own Gaussian
# Scores, which are log-likelihoods less the best member's.
_LOST = -20.0  # below this a member starts again from the best
_RESTARTED = -10.0
_HEARD = -9.0  # below this it has no say in the prior. So one that starts again must first earn it


class Bank(NamedTuple):
    """Every belief is about the n entries of (x, late rows), before the window's first measurement."""

    is_noise: Flags  # (rows,) see `Rows`
    is_late: Flags
    means: Array  # (members, n)
    roots: Array  # (members, n, n)
    scores: Array  # (members,)
    counts: Array  # (members, rows, PARTS) the recent samples that each part of a noise's law has explained
    kalman_root: Array  # of a filter that ignores the bounds, and so is never too sure


BankArrays = tuple[Flags, Flags, Array, Array, Array, Array, Array]  # see `StageArrays`


def new_bank(prior: Prior, window: Window) -> Bank:
    is_noise, is_late = classify(window)
    noise_laws, state_laws = _law_counts(is_noise)
    members = noise_laws * state_laws
    mean = np.pad(prior.mean, (0, is_late.sum()))
    root = np.pad(prior.root, (0, is_late.sum()))
    return Bank(
        is_noise,
        is_late,
        means=np.tile(mean, (members, 1)),
        roots=np.tile(root, (members, 1, 1)),
        scores=np.zeros(members),
        counts=np.zeros((members, len(is_noise), PARTS)),
        kalman_root=root,
    )


@lean_kernel
def _law_counts(is_noise: Flags) -> tuple[int, int]:
    """How many of the noise laws, and of the state laws, these rows call for. Each pair is a member."""
    bounds_noises = bounds_states = False
    for flag in is_noise:
        bounds_noises |= flag
        bounds_states |= not flag
    if bounds_noises and bounds_states:
        return len(NOISE_LAWS), STATE_LAWS_BESIDE_NOISES
    if bounds_states:
        return 1, len(STATE_LAWS)
    if bounds_noises:
        return len(NOISE_LAWS), 1
    return 1, 1


@lean_kernel
def _law_of(member: int, is_noise: Flags) -> Law:
    _, state_laws = _law_counts(is_noise)
    return Law(NOISE_LAWS[member // state_laws], STATE_LAWS[member % state_laws])


@kernel
def next_belief(
    bank_arrays: BankArrays,
    arrays: StageArrays,
    bounds: InequalityArrays,
    keep: float,
    guide: Gaussian | None,
) -> tuple[Array, Array]:
    """Take the bank past the departing stage, in place. Return the mean and root of the next prior.

    Scores and counts decay by `keep`. The prior rests on the next measurement too, since that shows what the
    departing w was. It is then taken out again, for the window will use it.
    """
    bank, stages, inequalities = Bank(*bank_arrays), Stages(*arrays), Inequalities(*bounds)
    departing = stage_at(stages, 0)
    rows = rows_at(inequalities, 0, departing, bank.is_noise, bank.is_late)
    departing = carrying_late_rows(departing, inequalities.E[0], bank.is_late)
    _advance_members(bank, departing, rows, keep)
    _advance_kalman_root(bank.kalman_root, departing)
    best = int(np.argmax(bank.scores))
    if guide is not None and not bank.scores[0] - bank.scores[best] > _LOST:  # it has the first member's law
        _store(guide.mean, guide.root, bank.means[best], bank.kalman_root)
    _restart_the_lost(bank, best)

    following = _following_stage(stages, len(bank.is_noise) > 0)
    rows = rows_at(inequalities, 1, following, bank.is_noise, bank.is_late)
    belief = _mixture(bank, following, rows, guide)
    unmeasure(belief, following, bank.roots[best])
    return belief.mean, belief.root


@kernel
def _advance_members(bank: Bank, now: Stage, rows: Rows, keep: float) -> None:
    scratch = new_scratch(len(rows.h))
    calm_root = now.Q_root
    for m in range(len(bank.scores)):
        law = _law_of(m, bank.is_noise)
        Q_root = calm_root if law.state.at_bound == AtBound.CALMS else now.Q_root
        z, U = joint(bank.means[m], bank.roots[m], Q_root, now.R_root)
        if m == 0 and is_near_a_bound(z, U, rows):  # the first member judges that for all
            calm_root = _scaled(now.Q_root, _CALM_NOISE)
        counts = bank.counts[m]
        evidence = assimilate(Gaussian(z, U), now.C, now.y, rows, law, counts, scratch)
        learn(counts, scratch.explained, rows.is_noise, keep)
        bank.scores[m] = keep * bank.scores[m] + evidence
        mean, root = advance(z, U, now.A, now.G, now.b)
        _store(bank.means[m], bank.roots[m], mean, root)


@kernel
def _advance_kalman_root(kalman_root: Array, now: Stage) -> None:
    unused_mean = np.zeros(len(kalman_root))
    z, U = measured(unused_mean, kalman_root, now)
    mean, root = predicted(z, U, now)
    _store(unused_mean, kalman_root, mean, root)


@lean_kernel
def _restart_the_lost(bank: Bank, best: int) -> None:
    """The best may be sure and wrong. If the others took its root too, none would be left to find the state again."""
    best_score = bank.scores[best]
    for m in range(len(bank.scores)):
        bank.scores[m] -= best_score
        if bank.scores[m] > _LOST:
            continue
        _store(bank.means[m], bank.roots[m], bank.means[best], bank.kalman_root)
        bank.scores[m] = _RESTARTED
        bank.counts[m] = 0.0


@kernel
def _following_stage(stages: Stages, has_rows: bool) -> Stage:
    """The window's second stage, without its w. Its y is left out if there is none, or no bound to learn about."""
    now = stage_at(stages, 1)
    y = now.y.copy()
    if len(stages.y) == 1 or not has_rows:
        y[:] = np.nan
    return Stage(now.A, now.G, np.zeros((0, 0)), now.b, now.C, now.R_root, y)


@kernel
def _mixture(bank: Bank, now: Stage, rows: Rows, guide: Gaussian | None) -> Gaussian:
    """The belief about x after this stage's y. The bank itself stays before it."""
    members, n = bank.means.shape
    nx = len(now.A)
    scratch = new_scratch(len(rows.h))
    log_weights = np.empty(members)
    means = np.zeros((members, nx))
    roots = np.zeros((members, n + len(now.y), nx))
    for m in range(members):
        if not bank.scores[m] > _HEARD:
            log_weights[m] = -np.inf
            continue
        law = _law_of(m, bank.is_noise)
        z, U = joint(bank.means[m], bank.roots[m], now.Q_root, now.R_root)
        evidence = assimilate(Gaussian(z, U), now.C, now.y, rows, law, bank.counts[m], scratch)
        log_weights[m] = bank.scores[m] + evidence
        if guide is not None and law.noise.nominal > _MOSTLY:
            z, U = measured(guide.mean, guide.root, now)
        _store(means[m], roots[m], z, U)
    return merge(log_weights, means, roots)


@lean_kernel
def _store(mean: Array, root: Array, z: Array, U: Array) -> None:
    """Overwrite a mean and root with the belief about as many of z's first entries."""
    for i in range(len(mean)):
        mean[i] = z[i]
    for j in range(len(root)):
        for i in range(len(mean)):
            root[j, i] = U[j, i]


@kernel
def _scaled(root: Array, factor: float) -> Array:
    scaled = root.copy()
    for entry in np.ndindex(root.shape):
        scaled[entry] *= factor
    return scaled
