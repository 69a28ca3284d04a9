"""One update of a tiny window, which compiles this folder's kernels. See `base/compiler/ahead.py`."""

import numpy as np

from arrival_mhe.arrival.moments.updater import Moments
from arrival_mhe.arrival.prior import Prior
from arrival_mhe.arrival.window import Window
from arrival_mhe.base.compiler.ahead import perform


def rehearse() -> None:
    """A random walk with w ≥ 0, over two stages."""
    one = np.ones((1, 1, 1))
    window = Window(
        A=one,
        G=one,
        Q_root=one,
        b=np.zeros((1, 1)),
        C=one,
        R_root=one,
        y=np.zeros((2, 1)),
        E=np.array([[[0.0, 1.0, 0.0]]]),
        lower=np.zeros((1, 1)),
        upper=np.full((1, 1), np.inf),
        z=np.zeros((2, 3)),
        multipliers=np.zeros((2, 1)),
        filtered=np.zeros((2, 1)),
    )
    Moments().update(Prior.from_root(np.zeros(1), np.eye(1)), window)


if __name__ == "__main__":
    perform(rehearse)
