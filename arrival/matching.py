"""One member of the `Moments` bank takes in one sample.

Each of `rows` is a vector h followed by the lower and upper bound on hᵀz.
"""

import math

import numpy as np

from arrival_mhe.arrival.laws import CLIP, FAR, PARTS, clipped, noise_shares, state_shares, weigh
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.gaussian import concentrate, dot, move, spread
from arrival_mhe.filters.kalman import measure

# What a row bounds. A row that involves w is judged one sample late, when y has shown its effect.
NOISE, STATE, LATE = 1, 2, 4
_CONFIDENCE = 30.0  # the number of samples that a starting law is worth
_NARROWEST = 1e-3  # by which one match may shrink a spread, so that later data can still move it


@kernel
def assimilate(
    z: Array, U: Array, C: Array, y: Array, rows: Array, kinds: Array, law: Array, counts: Array, keep: float
) -> float:
    """Take in y and the bounds, in place, and return the log-likelihood of y under the law.

    `counts` decays by `keep` and gains what this sample teaches. With `keep` NaN it is left alone.
    """
    expected, evidence = np.empty((len(rows), 2)), 0.0
    for r in range(len(rows)):
        expected[r, 0], expected[r, 1] = dot(z, rows[r]), spread(U, rows[r, :-2])
        if law[-1] == CLIP and kinds[r] == STATE:
            _clip(z, U, rows[r], expected[r, 0], expected[r, 1])
    if len(rows) > 1 and law[-1] >= 0.0:
        # Each row's law sums to one, but the product of those of correlated rows does not.
        evidence -= _match(z.copy(), U.copy(), rows, expected, kinds, law, counts, np.nan)
    evidence += measure(z, U, C, y)
    return evidence + _match(z, U, rows, expected, kinds, law, counts, keep)


@kernel
def _match(
    z: Array, U: Array, rows: Array, expected: Array, kinds: Array, law: Array, counts: Array, keep: float
) -> float:
    """Give each row in turn the mean and variance that it has under the law, by a rank-one change."""
    parts, evidence = np.empty((4, PARTS)), 0.0
    shares = parts[3]
    for r in range(len(rows) - 1, -1, -1):  # noises first, since they are what moves a state to its bound
        h, centre, unit, is_noise = rows[r, :-2], expected[r, 0], expected[r, 1], int(kinds[r]) & NOISE
        a, b = (rows[r, -2] - centre) / unit, (rows[r, -1] - centre) / unit
        value = (dot(h, z) - centre) / unit
        far = min(-a, b) > FAR and a + 1.0 < value < b - 1.0
        if not unit > 1e-12 * abs(centre) or far or not (is_noise or law[-1] >= 0.0):
            continue
        row, sigma = concentrate(U, h)
        if not abs(sigma) > 1e-12 * unit:
            continue
        if is_noise:
            noise_shares(law, a, b, shares)
            for i in range(PARTS):
                shares[i] = _CONFIDENCE * shares[i] + counts[r, i] if shares[i] else 0.0
        else:
            state_shares(law[-1], a, b, shares)
        mean, variance, fit = weigh(shares, a, b, value, (sigma / unit) ** 2, parts)
        evidence += fit
        move(
            z, U, row, (mean - value) * unit / sigma, max(math.sqrt(variance) * unit / abs(sigma), _NARROWEST)
        )
        for i in range(PARTS if is_noise and keep >= 0.0 else 0):
            counts[r, i] = keep * counts[r, i] + parts[0, i]
    return evidence


@kernel
def _clip(z: Array, U: Array, row: Array, centre: float, unit: float) -> None:
    """Saturate hᵀz by moving z along h."""
    h = row[:-2]
    if unit > 0.0:
        shift, variance = clipped((row[-2] - centre) / unit, (row[-1] - centre) / unit)
        change, length = max(math.sqrt(variance), _NARROWEST) - 1.0, dot(h, h)
        for j in range(len(U) if change else 0):
            loading = dot(h, U[j])
            for i in range(len(h)):
                U[j, i] += change * loading * h[i] / length
        for i in range(len(h)):
            z[i] += shift * unit * h[i] / length


@kernel
def is_near_a_bound(z: Array, U: Array, rows: Array, kinds: Array) -> bool:
    """Whether some state is."""
    near = False
    for r in range(len(rows)):
        value = dot(z, rows[r])
        near |= kinds[r] == STATE and min(value - rows[r, -2], rows[r, -1] - value) < FAR * spread(
            U, rows[r, :-2]
        )
    return near
