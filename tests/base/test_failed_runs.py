"""A run that raises changes nothing, and its error has the rows done."""

import numpy as np
import pytest
from labelled import mhe
from numpy.testing import assert_allclose, assert_array_equal
from systems import RAO, rao_trial, scalar

import arrival_mhe as am
from arrival_mhe import filters

pytestmark = pytest.mark.filterwarnings("ignore:.*skipped samples")


@pytest.mark.parametrize("options", [{}, {"advanced_step": True}, {"horizon": None}, {"horizon": 0}])
def test_a_run_that_raises_leaves_the_estimator_as_it_was(options):
    def started():
        bounds = {"x_bounds": (-50, 50), "v_bounds": (-1, 1), "w_bounds": (0, None)}
        estimator = am.MHE(am.LinearModel(**RAO, dt=1), **{"horizon": 3} | bounds | options)
        estimator.run(Y[:6], t=np.arange(6))
        if estimator.advanced_step:
            estimator.prepare()
        return estimator

    Y = rao_trial(0, 20)[1]
    failed, spared = started(), started()
    with pytest.raises(am.InfeasibleError) as caught:
        failed.run([*Y[6:14] - 0.05, [1e4]], t=np.arange(7, 16))
    assert len(caught.value.run) == 8 and failed.samples == 6
    for k in range(6, 20):
        assert_array_equal(failed.step(Y[k], t=k).x, spared.step(Y[k], t=k).x)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_any_error_carries_the_rows_done(error):
    class Failing:
        def update(self, prior, window):
            raise error

    estimator = mhe(scalar(), arrival=Failing())
    with pytest.raises(error) as caught:
        estimator.run([1, 2, 3, 4])
    assert estimator.samples == 0
    assert_allclose(caught.value.run.x[:, 0], [1 / 2, 7 / 5, 31 / 13])


def test_a_filters_run_that_raises_leaves_it_as_it_was():
    failed, spared = (filters.EnsembleKalmanFilter(scalar(dt=1)) for _ in range(2))
    with pytest.raises(ValueError, match="whole steps") as caught:
        failed.run([5, 6, 7], t=[0, 1, 2.5])
    assert len(caught.value.run) == 2
    assert_array_equal(failed.run([1, 2], t=[0, 1]), spared.run([1, 2], t=[0, 1]))
