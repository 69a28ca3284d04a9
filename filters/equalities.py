"""An equality that already holds leaves only rounding to see. To observe that exactly would wipe out a direction at
random, so its variance has a floor, which is a share of `variance_of_terms`.
"""

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import lean_kernel


@lean_kernel
def variance_of_terms(U: Array, h: Array) -> float:
    """What the variance of hᵀz would be if its terms were independent."""
    total = 0.0
    for i in range(len(U)):
        for j in range(len(h)):
            total += (U[i, j] * h[j]) ** 2
    return total
