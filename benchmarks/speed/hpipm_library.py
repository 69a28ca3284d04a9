"""The part of HPIPM's C interface (Frison and Diehl 2020) that the benchmark needs, through ctypes."""

import ctypes
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array

VARIABLE = "ACADOS_SOURCE_DIR"  # acados installs HPIPM and BLASFEO in its folder lib

_STRUCT_BYTES = 8192  # more than any of its structs takes; not all of them tell their size
SOLUTION_PARTS = ("ux", "pi", "lam", "t")  # the variables, the costates, the multipliers and the slacks


class _Vector(ctypes.Structure):
    """blasfeo_dvec"""

    _fields_ = (
        ("memory", ctypes.c_void_p),
        ("values", ctypes.c_void_p),
        ("length", ctypes.c_int),
        ("sizes", ctypes.c_int * 2),
    )


class _SolutionHead(ctypes.Structure):
    """The start of d_ocp_qp_sol. Its functions give no access to the slacks, which a hot start needs."""

    _fields_ = (("sizes", ctypes.c_void_p), *((part, ctypes.POINTER(_Vector)) for part in SOLUTION_PARTS))


@cache
def library() -> ctypes.PyDLL | None:
    """None if the environment names no folder. As a `PyDLL`, its calls take no time to release the GIL."""
    if not os.environ.get(VARIABLE):
        return None
    folder = Path(os.environ[VARIABLE]) / "lib"
    loaded = None
    for name in "blasfeo", "hpipm":  # the second needs the first
        paths = [path for suffix in ("so", "dylib") for path in folder.glob(f"lib{name}.{suffix}")]
        if not paths:
            raise ValueError(
                f"{folder} has no shared library of {name}; build acados there, or unset {VARIABLE}"
            )
        loaded = ctypes.PyDLL(str(paths[0]), ctypes.RTLD_GLOBAL)
    return loaded


class Struct:
    """One of HPIPM's objects, such as `ocp_qp_dim`, with the memory that it points into."""

    def __init__(self, kind: str, *arguments: object) -> None:
        self._kind = kind
        self.head = np.zeros(_STRUCT_BYTES, np.uint8)
        measure = _function(f"{kind}_memsize")
        measure.restype = ctypes.c_size_t
        size = measure(*map(_for_c, arguments))
        self.memory = np.zeros(size // np.dtype(float).itemsize + 1)
        call(f"{kind}_create", *arguments, self, self.memory)

    def set(self, field: str, *arguments: object) -> None:
        call(f"{self._kind}_set_{field}", *arguments, self)


def places_in_solution(solution: Struct, part: str, stage: int) -> NDArray[np.intp]:
    """The indices in `solution.memory` of one stage's "ux", "pi", "lam" or "t"."""
    vector = getattr(_SolutionHead.from_buffer(solution.head.data), part)[stage]
    first = (vector.values - solution.memory.ctypes.data) // solution.memory.itemsize
    if not 0 <= first <= first + vector.length <= len(solution.memory):
        raise ValueError(f"this version of HPIPM lays out its solutions in an unknown way; unset {VARIABLE}")
    return np.arange(first, first + vector.length)


def bound(name: str, *arguments: object) -> Callable[[], object]:
    """A call whose arguments are converted beforehand."""
    return partial(_function(name), *map(_for_c, arguments))


def call(name: str, *arguments: object) -> None:
    bound(name, *arguments)()


def by_columns(matrix: Array) -> Array:
    return np.ascontiguousarray(matrix.T)


def integers(*values: int) -> NDArray[np.intc]:
    return np.array(values, np.intc)


def _function(name: str) -> Any:
    return getattr(library(), f"d_{name}")


def _for_c(argument: object) -> object:
    """Structs and arrays go by address, and whole numbers as they are."""
    if isinstance(argument, Struct):
        argument = argument.head
    return argument.ctypes.data_as(ctypes.c_void_p) if isinstance(argument, np.ndarray) else argument
