"""Robot 3 of set 6 in the UTIAS data set (Leung, Halpern, Barfoot and Liu 2011), located as a user would."""

import numpy as np
import pandas as pd
import pytest

import arrival_mhe as am
from arrival_mhe.filters import KalmanFilter


def test_hubers_loss_halves_the_extended_filters_error(data):
    log = pd.read_csv(data / "robot/run.csv", index_col="t")
    landmarks = pd.read_csv(data / "robot/landmarks.csv")[["x", "y"]].to_numpy()
    Y, U, truth = (
        log.filter(regex="range|bearing"),
        log[["speed", "turn"]],
        log.filter(like="true").to_numpy(),
    )

    def move(x, u, p):
        return x + 0.2 * np.array([u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]])

    def see(x, u, p):
        east, north = (landmarks - x[:2]).T
        return np.column_stack([np.hypot(east, north), np.arctan2(north, east) - x[2]]).ravel()

    noise = {"Q": [1e-5, 1e-5, 1e-4], "R": [0.15**2, 0.02**2] * 15}
    model = am.NonlinearModel(move, see, 3, nu=2, dt=0.2, angles=range(1, 30, 2), **noise)
    run = am.MHE(model, 10, x0=truth[0], P0=0.01, loss="huber").run(Y, U)

    def position_error(x):
        return np.sqrt(np.mean(np.sum((x - truth)[:, :2] ** 2, axis=1)))

    assert position_error(run.x) <= 0.21
    assert set(run.status) == {"optimal"}
    assert position_error(KalmanFilter(model, truth[0], 0.01).run(Y, U)) == pytest.approx(0.463, abs=1e-3)
