"""What our variant of numba's pipeline emits does what the same source does in Python."""

import itertools
import sys
import weakref
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from arrival_mhe.base.boxes import boxer, lent
from arrival_mhe.base.calls import unchecked
from arrival_mhe.base.compiled import by_reference, kernel, lean_kernel
from arrival_mhe.qp.riccati.buffers import take

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


@kernel
def indexed(a, i, j, k):
    a[i, j, k] = 7.5
    a[j][i, np.uint64(1)] += 1
    return a[i], a[i, j], a[i, j, k], a[-1][j][k], a[i].size, a[i, j].shape, len(a[i])


@pytest.mark.parametrize(
    "make",
    [np.copy, np.asfortranarray, lambda a: a.astype(np.int32), lambda a: a.repeat(2, axis=2)[:, :, ::2]],
    ids=["plain", "by columns", "integers", "strided"],
)
def test_indexing_is_numpys(make):
    for index in itertools.product([0, 2, -1, -3], repeat=3):
        ours, numpys = (make(np.arange(60.0).reshape(3, 4, 5)) for _ in range(2))
        for found, expected in zip(indexed(ours, *index), indexed.py_func(numpys, *index), strict=True):
            assert_array_equal(found, expected)
            assert getattr(found, "strides", ()) == getattr(expected, "strides", ())
        assert_array_equal(ours, numpys)


@by_reference
class Pair(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    count: int


@by_reference
class Nest(NamedTuple):
    weight: float
    pair: Pair


@kernel
def swapped(pair):
    pair.first[0] += pair.count
    return Pair(pair.second, pair.first, pair.count + 1)


@kernel
def swapped_often(nest, times):
    pair = swapped(nest.pair)
    for _ in range(times - 1):
        pair = swapped(pair)
    return pair.first[1:], nest.weight * pair.count


def test_a_record_by_reference_is_still_a_value():
    first, second = np.zeros(3), np.array([0.0, 5.0, 6.0])
    tail, weighted = swapped_often(Nest(0.5, Pair(first, second, 1)), 5)
    assert (first[0], second[0], weighted) == (1 + 3 + 5, 2 + 4, 3.0)
    assert tail.tolist() == [5, 6]


def test_a_kernel_keeps_alive_what_it_returns_and_nothing_else():
    first, second = np.zeros(3), np.ones(3)
    alive = weakref.ref(first), weakref.ref(second)
    tail, _ = swapped_often(Nest(0.5, Pair(first, second, 1)), 5)
    del first, second
    assert [reference() is not None for reference in alive] == [False, True]
    del tail
    assert alive[1]() is None


def test_a_result_leaves_the_count_of_its_class_as_it_was():
    nest = Nest(0.5, Pair(np.zeros(3), np.ones(3), 1))
    swapped(nest.pair)
    before = sys.getrefcount(Pair)
    for _ in range(50):
        swapped(nest.pair)
    after = sys.getrefcount(Pair)
    assert after == before


@kernel
def leak(pair):
    return pair


@kernel
def leaking(pair):
    return leak(pair).count


def test_a_reference_cannot_outlive_its_call():
    with pytest.raises(numba.TypingError, match="lives only as long as the call"):
        leaking(Pair(np.zeros(1), np.zeros(1), 0))


def test_a_loan_keeps_its_record_alive():
    nest = Nest(2.0, Pair(np.zeros(2), np.array([1.0, 8.0]), 3))
    loan = lent(boxer(nest)(nest))
    del nest
    tail, weighted = unchecked(swapped_often, loan, 0)(loan, 1)
    assert (tail.tolist(), weighted) == ([8.0], 8.0)


@lean_kernel
def corner(buffer, rows):
    front, rest = take(buffer, (rows, 3))
    return front[-1, -1], rest[0]


def test_a_buffer_is_cut_as_in_python_and_never_beyond_its_end():
    buffer = np.arange(20.0)
    assert corner(buffer, 3) == corner.py_func(buffer, 3) == (8, 16)
    with pytest.raises(ValueError, match="too short"):
        corner(buffer, 7)
