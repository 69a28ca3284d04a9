"""To cut one buffer into arrays, in Python and in kernels, which may not allocate."""

from typing import cast

import numpy as np
from numba.extending import register_jitable

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import Function
from arrival_mhe.base.fingerprint import remember_source
from arrival_mhe.qp.riccati.lanes import LANES


def shared(function: Function) -> Function:
    """For a plain Python function that lean kernels may call too."""
    remember_source(function.__module__)
    return cast(Function, register_jitable(_nrt=False, forceinline=True)(function))


def new_buffer(size: int) -> Array:
    """Aligned, so that no group of lanes straddles two cache lines."""
    memory = np.empty(size + LANES)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + size]


@shared
def padded(length: int) -> int:
    """Rounded up to whole groups of lanes."""
    return (length + LANES - 1) & -LANES


@shared
def take(buffer: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """An array of this shape from the front of the buffer, and the rest, which is aligned again."""
    size = 1
    for length in shape:
        size *= length
    return buffer[:size].reshape(shape), buffer[padded(size) :]


@shared
def take_vector(buffer: Array, shape: tuple[int]) -> tuple[Array, Array]:
    """As `take`, but with no `reshape`, whose cost shows on a small window."""
    (length,) = shape
    return buffer[:length], buffer[padded(length) :]
