"""A kernel that another calls gets no machine code of its own, and behaves as if it had."""

import gc
import pickle

import numba
import numpy as np
import pytest

from arrival_mhe.base.compiled import kernel, lean_kernel, lean_vector_helper

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


def fresh(source):
    """Kernels without a file, which are never on disk."""
    names = {"__name__": "fresh", "np": np, "kernel": kernel}
    names |= {"lean_kernel": lean_kernel, "lean_vector_helper": lean_vector_helper}
    exec(source, names)
    return names


NESTED = """
@kernel
def inner(x):
    if len(x) == 0:
        raise ValueError("empty")
    return x[1:]

@kernel
def outer(x):
    return inner(inner(x))
"""


def test_a_part_has_no_machine_code_and_python_can_still_call_its_kernel():
    names = fresh(NESTED)
    inner, outer = names["inner"], names["outer"]
    x = np.arange(4.0)
    assert outer(x).tolist() == [2, 3]
    (part,) = inner.part.overloads.values()
    assert not inner.overloads
    assert part.library._compiled_object is None
    assert inner(x).tolist() == [1, 2, 3]
    assert pickle.loads(pickle.dumps(inner)) is inner
    with pytest.raises(ValueError, match="empty"):
        outer(x[:1])


def test_a_vector_helper_is_vectorised_inside_a_small_caller():
    add = fresh("""
@lean_vector_helper
def helper(out, x):
    for i in range(len(x)):
        out[i] += x[i]

@lean_kernel
def add(out, x):
    helper(out, x)
""")["add"]
    out = np.ones(37)
    add(out, np.arange(37.0))
    assert out.tolist() == list(range(1, 38))
    assert " x double>" in add.inspect_llvm(add.signatures[0])


@pytest.mark.parametrize("collecting", [True, False])
def test_a_failed_compilation_leaves_the_garbage_collector_as_it_was(collecting):
    wrong = fresh("@kernel\ndef wrong(x):\n    return x.missing")["wrong"]
    (gc.enable if collecting else gc.disable)()
    try:
        with pytest.raises(numba.TypingError, match="missing"):
            wrong(1.0)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
