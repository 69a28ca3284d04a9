"""One sliding window of a constant model, which compiles this folder's kernels. See `base/compiler/ahead.py`."""

import numpy as np

from arrival_mhe.base.compiler.ahead import perform
from arrival_mhe.qp.problem import StagedQP
from arrival_mhe.qp.riccati.dual.constant import ConstantWindows

_STAGES = 20


def rehearse() -> None:
    """A random walk with w ≥ 0."""
    one = np.ones((1, 1, 1))
    qp = StagedQP(
        mean=np.zeros(1),
        root=np.eye(1),
        A=one,
        G=one,
        Q_root=one,
        b=np.zeros((1, 1)),
        C=one,
        R_root=one,
        y=np.zeros((_STAGES, 1)),
        E=np.array([[[0.0, 1.0, 0.0]]]),
        lower=np.zeros((1, 1)),
        upper=np.full((1, 1), np.inf),
        softness=np.zeros(1),
    )
    ConstantWindows().solve(qp, guess=np.zeros((_STAGES, 1)), shift=1)


if __name__ == "__main__":
    perform(rehearse)
