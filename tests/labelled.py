"""Small models with named signals, for the tests of labels, times and assignments."""

import numpy as np
import pytest

import arrival_mhe as am
from arrival_mhe import filters

NAN = np.nan
AFTER_A_GAP = 16 / 7  # from y = 1, nothing, 3
NAMES = {"state_names": ["heat", "depth"], "input_names": ["gas", "pump"], "output_names": ["temp", "level"]}


def walks(**changes):
    return am.LinearModel(
        **{"A": np.eye(2), "C": np.eye(2), "Q": 1, "R": 1, "output_names": ["temp", "level"]} | changes
    )


def driven(kind):
    if kind == "linear":
        return walks(B=np.eye(2), **NAMES)
    return am.NonlinearModel(lambda x, u, p: x + u, lambda x, u, p: x, 2, nu=2, Q=1, R=1, **NAMES)


def mhe(model, **options):
    return am.MHE(model, 2, **options)


def states(result):
    return getattr(result, "x", result)


each_estimator = pytest.mark.parametrize("make", [mhe, filters.KalmanFilter, filters.UnscentedKalmanFilter])
each_kind = pytest.mark.parametrize("kind", ["linear", "nonlinear"])
