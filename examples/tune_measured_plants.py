"""Tune two measured plants from Q = R = 1 on the first half of their records, and score them on the second.

    python examples/tune_measured_plants.py FOLDER

The folder has tclab/hybrid_mimo_data.txt (J. D. Hedengren), and robot/run.csv with robot/landmarks.csv: robot 3 of
set 6 in the UTIAS data set (Leung, Halpern, Barfoot and Liu 2011), on a grid of 0.2 s.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import arrival_mhe as am


def tclab(folder):
    described = am.read_model("tclab")
    t, U, Y = np.split(pd.read_csv(folder / "hybrid_mimo_data.txt").to_numpy()[:, :5], [1, 3], axis=1)
    t, half = t[:, 0], len(t) // 2
    rough = described.model.with_variances(Q=1, R=1)
    tuned = am.tune(rough, Y[:half], U[:half], P0=described.options["P0"], t=t[:half]).model
    for name, model in {"rough": rough, "tuned": tuned, "reference": described.model}.items():
        unseen = am.MHE(model, **described.options).run(Y, U, t=t).rows(slice(half, None))
        print(f"TCLab, {name}: {unseen.prediction_error():.3f} K, log-likelihood {unseen.loglik:.0f}")


def robot(folder):
    log = pd.read_csv(folder / "run.csv", index_col="t")
    landmarks = pd.read_csv(folder / "landmarks.csv")[["x", "y"]].to_numpy()
    Y, U = log.filter(regex="range|bearing"), log[["speed", "turn"]]
    truth, half = log.filter(like="true").to_numpy(), len(log) // 2

    def move(x, u, p):
        return x + 0.2 * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])

    def see(x, u, p):
        east, north = (landmarks - x[:2]).T
        return np.column_stack([np.hypot(east, north), np.arctan2(north, east) - x[2]]).ravel()

    def tuned(model, **choices):
        return am.tune(model, Y[:half], U[:half], truth[0], 0.01, loss="huber", **choices).model

    rough = am.NonlinearModel(move, see, 3, nu=2, dt=0.2, angles=range(1, 30, 2), Q=1, R=1)
    models = {
        "rough": rough,
        "tuned": tuned(rough, tied=["R[range*]", "R[bearing*]"]),
        "tuned with the ranges' R held": tuned(
            rough.with_variances(R=[0.15**2, 1] * 15), fixed="R[range*]", tied="R[bearing*]"
        ),
        "reference": rough.with_variances([1e-5, 1e-5, 1e-4], [0.15**2, 0.02**2] * 15),
    }
    for name, model in models.items():
        run = am.MHE(model, 10, truth[half], 0.01, loss="huber").run(Y[half:], U[half:], covariance=False)
        error = np.sqrt(np.mean(np.sum((run.x - truth[half:])[:, :2] ** 2, axis=1)))
        print(f"Robot, {name}: {error:.3f} m, log-likelihood {run.loglik:.0f}", flush=True)


if __name__ == "__main__":
    tclab(Path(sys.argv[1]) / "tclab")
    robot(Path(sys.argv[1]) / "robot")
