"""How a bounded quantity may be distributed, and what the data then say about it.

The model gives the quantity a Gaussian. A law replaces that by a mixture of six parts: a point mass on
each bound, and the Gaussian cut off at the bounds at four widths. Its shares are learned as it runs.
"""

import math

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.truncation import tail, truncated

PARTS = 6
_VARIANCES = np.array([0.015, 0.15, 1.0, 5.0])  # of the Gaussians, relative to the model's
NOMINAL = 4  # the part with the model's own variance
FAR = 6.0  # standard deviations beyond which a bound says nothing

# Starting shares for a noise: on a bound, then the Gaussians from narrow to wide.
NOISE_LAWS = np.array(
    [
        [0.0, 0.0, 0.0, 1.0, 0.0],
        [0.0, 0.0, 0.3, 0.6, 0.1],
        [0.0, 0.0, 0.0, 0.2, 0.8],
        [0.0, 0.9, 0.09, 0.01, 0.0],
        [0.5, 0.0, 0.0, 0.4, 0.1],
        [0.8, 0.0, 0.0, 0.1, 0.1],
        [0.99, 0.0, 0.0, 0.007, 0.003],
    ]
)
# For a state: the factor on the Gaussian's mass beyond a bound, which is put on the bound. So 0 turns the
# state back, and a large one makes it stick. With CLIP it saturates, which leaves the other states alone.
# With IGNORE the model is trusted to respect the bound by itself.
# With CALM it is too, and the process noise is far smaller than the model's while a bound is near.
CLIP, IGNORE, CALM = -1.0, -2.0, -3.0
STATE_LAWS = np.array([CLIP, IGNORE, CALM, 0.0, 10.0, 1000.0])


def bank_laws(noises: bool, states: bool) -> Array:
    """A row for each member of a bank: its noise law, then its state law."""
    # Where a bounded noise already explains why a state rests, a sticky state would explain it twice.
    state_laws = STATE_LAWS[: 1 if not states else 2 if noises else None]
    return np.array(
        [[*noise, state] for noise in NOISE_LAWS[: None if noises else 1] for state in state_laws]
    )


@kernel
def noise_shares(law: Array, a: float, b: float, shares: Array) -> None:
    """Spread a law's share for the bounds over those, a and b in standard deviations, that are near."""
    for side, distance in enumerate((-a, b)):
        shares[side] = law[0] * math.exp(-0.5 * max(distance, 0.0) ** 2) if distance < FAR else 0.0
    for i in range(PARTS - 2):
        shares[2 + i] = law[1 + i]


@kernel
def state_shares(stickiness: float, a: float, b: float, shares: Array) -> None:
    shares[:] = 0.0
    for side, distance in enumerate((-a, b)):
        shares[side] = stickiness * math.exp(tail(distance)[0]) if distance < FAR else 0.0
    shares[NOMINAL] = max(math.exp(truncated(a, b)[0]), 1e-300)


@kernel
def clipped(a: float, b: float) -> tuple[float, float]:
    """The mean and variance of a standard normal clipped to [a, b]."""
    log_inside, centre, variance = truncated(a, b)
    inside, shift, square = math.exp(log_inside), 0.0, 0.0
    for bound, distance in (a, -a), (b, b):
        if distance < FAR:
            mass = math.exp(tail(distance)[0])
            shift, square = shift + mass * (bound - centre), square + mass * (bound - centre) ** 2
    return centre + shift, max(inside * variance + square - shift * shift, 0.0)


@kernel
def weigh(
    shares: Array, a: float, b: float, mean: float, variance: float, parts: Array
) -> tuple[float, float, float]:
    """The mean and variance under the law, and its log-likelihood relative to the Gaussian's.

    All is in units where the model's Gaussian is (0, 1). Under it the data gave (mean, variance), so they
    carry the precision 1/variance - 1. Row 0 of `parts` (3, PARTS) gets each part's posterior probability.
    """
    precision, total, best = max(1.0 / variance - 1.0, 0.0), 0.0, -np.inf
    posterior = precision + 1.0
    for i in range(PARTS):
        total += shares[i]
        evidence, parts[1, i], parts[2, i] = -np.inf, 0.0, 0.0
        if shares[i] > 0.0 and i < 2:
            bound = parts[1, i] = b if i else a
            evidence = 0.5 * (math.log(posterior) + bound * bound - posterior * (bound - mean) ** 2)
        elif shares[i] > 0.0:
            width = _VARIANCES[i - 2]
            spread = 1.0 / math.sqrt(precision + 1.0 / width)
            centre = posterior * mean * spread * spread
            inside, shift, shrink = truncated((a - centre) / spread, (b - centre) / spread)
            parts[1, i], parts[2, i] = centre + spread * shift, spread * spread * shrink
            evidence = 0.5 * (
                math.log(posterior * spread * spread / width) + mean * centre * (1.0 - 1.0 / width)
            )
            evidence += inside - truncated(a / math.sqrt(width), b / math.sqrt(width))[0]
        parts[0, i] = evidence
        best = max(best, evidence)
    mass = mean = variance = 0.0
    for i in range(PARTS):
        parts[0, i] = shares[i] * math.exp(parts[0, i] - best)
        mass += parts[0, i]
    for i in range(PARTS):
        parts[0, i] /= mass
        mean += parts[0, i] * parts[1, i]
    for i in range(PARTS):
        variance += parts[0, i] * (parts[2, i] + (parts[1, i] - mean) ** 2)
    return mean, variance, best + math.log(mass / total)
