"""Our own update. It follows the posterior's mean and covariance, where the others follow its mode.

From the top down: `updater` is what the window loop calls, `bank` runs a filter for each law and merges them,
`matching` takes one of them through one sample, `laws` is the scalar algebra, and `rows` says what is bounded.
`guide` adds one more filter where the window reports its mean.
"""

from arrival_mhe.arrival.moments.updater import Moments

__all__ = ["Moments"]
