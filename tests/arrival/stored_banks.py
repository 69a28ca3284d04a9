"""Estimators whose checkpoints of format 1 are in tests/stored. To write those, run this file under that release."""

from pathlib import Path

import numpy as np

import arrival_mhe as am

FOLDER = Path(__file__).parents[1] / "stored"
TAKEN = 12
OPTIONS = {
    "states": {"x_bounds": (0, None)},
    "mixed": {
        "x_bounds": (0, None),
        "v_bounds": (-1, 1),
        "inequalities": am.Inequality(x=[0, 0.1], w=[1], lower=0),
    },
    "mean": {"w_bounds": (0, None), "estimate": "mean"},
    "unbounded": {},
}


def estimator(name):
    model = am.LinearModel([[0.9, 0.2], [0, 0.5]], C=[1, 1], G=[0, 1], Q=0.25, R=0.1)
    return am.MHE(model, 2, **OPTIONS[name])


def measurements():
    return 1.2 - np.cos(0.3 * np.arange(24)) + 0.2 * np.sin(2.0 * np.arange(24))


if __name__ == "__main__":
    continued = {}
    for name in OPTIONS:
        mhe = estimator(name)
        mhe.run(measurements()[:TAKEN])
        mhe.save(FOLDER / f"moments-1-{name}.npz")
        continued[name] = mhe.run(measurements()[TAKEN:]).x
    np.savez(FOLDER / "moments-1-continued.npz", **continued)
