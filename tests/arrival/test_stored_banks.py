"""A checkpoint of format 1 holds the bank of `moments` in another layout."""

import pytest
from numpy.testing import assert_allclose
from stored_banks import FOLDER, OPTIONS, TAKEN, estimator, measurements


@pytest.mark.parametrize("name", OPTIONS)
def test_a_bank_of_format_1_goes_on_as_if_never_saved(name):
    Y = measurements()
    restored = estimator(name).restore(FOLDER / f"moments-1-{name}.npz")
    assert_allclose(restored.run(Y[TAKEN:]).x, estimator(name).run(Y).x[TAKEN:], atol=1e-7)
