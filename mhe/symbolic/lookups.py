"""A search in a vector of numbers, and an entry of one, each a single operation whatever the vector's length.

To CasADi they are calls of small functions, which it can evaluate and pickle. In forward mode it gives NaN for the
derivative of such a call, where it should give zero. So each result is a whole number and goes through `floor`, whose
derivative it does know to be zero.
"""

import hashlib
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.symbolic.backend import Expression, Function, ca

Lookup: TypeAlias = Callable[[Expression], Expression]

SEARCH = "arrival_mhe_search"
ENTRY = "arrival_mhe_entry"
_WHOLE_BITS = 200  # the largest entry is scaled to this power of two. Then all down to 1e-44 of it are whole
_CALL = {"never_inline": True, "is_diff_in": [False], "is_diff_out": [False]}


def search(edges: Array) -> Lookup:
    """x ↦ the i with edges[i] ≤ x < edges[i + 1]. The edges begin and end with infinities."""
    x = ca.MX.sym("x")
    call = _named(SEARCH, edges, x, ca.low(ca.MX(ca.DM(edges)), x, {"lookup_mode": "binary"}))
    return lambda at: ca.floor(call(at))


def entry(numbers: Array) -> Lookup:
    """i ↦ numbers[i]."""
    if not np.ptp(numbers):
        return lambda position: ca.SX(numbers[0])
    _, exponent = math.frexp(np.abs(numbers).max())
    unit = max(math.ldexp(1.0, exponent - _WHOLE_BITS), np.finfo(float).smallest_normal)
    whole = numbers / unit
    i = ca.MX.sym("i")
    call = _named(ENTRY, whole, i, ca.MX(ca.DM(whole))[i])
    return lambda position: ca.floor(call(position)) * unit


def _named(kind: str, numbers: Array, argument: Expression, result: Expression) -> Function:
    """Calls count as equal if their functions have the same name."""
    digest = hashlib.sha256(numbers.tobytes()).hexdigest()[:24]
    return ca.Function(f"{kind}_{digest}", [argument], [result], _CALL)


def kind_of(function: Function) -> str:
    """SEARCH or ENTRY, if it is one of ours."""
    return str(function.name()).rpartition("_")[0]


def numbers_of(function: Function) -> Array:
    """Read from the function itself, which is all that a pickled model has."""
    (k,) = (k for k in range(function.n_instructions()) if function.instruction_id(k) == ca.OP_CONST)
    return np.ravel(function.instruction_MX(k).to_DM().full())
