"""Random values of the noises that are not Gaussian, under their bounds and laws."""

import numpy as np

from arrival_mhe.arrival import Prior
from arrival_mhe.base.arrays import Array
from arrival_mhe.terms.constraints import Rows
from arrival_mhe.terms.noises import noise_moments

_COUNT = 200_000  # of a law, whose tails may be long
_QUANTILES = 2_000  # that stand for a Gaussian with bounds
_FEWEST = 100  # that the bounds must leave of a law's draws


def standard_draws(rows: Rows, prior: Prior, Q_root: Array, R_root: Array) -> dict[int, Array]:
    """By their places in (w, v), each less its mean and over its standard deviation. They are the same at each call."""
    nw, ny = len(Q_root), len(R_root)
    on_states, on_noises = np.split(rows.E, [-nw - ny], axis=1)
    is_bound = ~on_states.any(axis=1) & (np.count_nonzero(on_noises, axis=1) == 1)
    if not is_bound.any():
        return {}
    from scipy.stats import truncnorm

    laws, nominal = {}, {}
    if rows.laws is not None:
        laws = {entry.noise: entry.law for entry in rows.laws.laws.stated}
        laws |= dict(enumerate(rows.laws.process_laws(prior, nw)))
        nominal = {entry.noise: entry.nominal for entry in rows.laws.laws.stated}
    spreads = np.append(np.linalg.norm(Q_root, axis=0), np.linalg.norm(R_root, axis=0))
    w, v = noise_moments(rows, prior, np.array(Q_root), np.array(R_root))
    means = np.append(w.mean, v.mean)
    deviations = np.append(np.linalg.norm(w.root, axis=0), np.linalg.norm(v.root, axis=0))

    rng = np.random.default_rng(0)
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    draws = {}
    for row in np.flatnonzero(is_bound):
        j = int(np.flatnonzero(on_noises[row])[0])
        if not deviations[j]:
            continue
        lower, upper = np.sort(np.array([rows.lower[row], rows.upper[row]]) / on_noises[row, j])
        if (law := laws.get(j)) is not None:
            values = law.rvs(_COUNT, rng) * (spreads[j] / nominal[j] if nominal[j] else 1.0)
            values = values[(lower <= values) & (values <= upper)]
        else:
            values = spreads[j] * truncnorm.ppf(shares, lower / spreads[j], upper / spreads[j])
        if len(values) >= _FEWEST:
            draws[j] = (values - means[j]) / deviations[j]
    return draws
