"""To cut one buffer into arrays, in Python and in kernels, which may not allocate."""

import math
from typing import Any

import numpy as np
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed

from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import emitted_by, shared
from arrival_mhe.qp.riccati.lanes import LANES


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
    front = _front(buffer, shape)
    if front.size > len(buffer):
        raise ValueError("the buffer is too short")
    return front, buffer[padded(front.size) :]


def _emit_front(typing_context: Any, buffer_type: Any, shape_type: Any) -> Any:
    kind = buffer_type.copy(ndim=len(shape_type))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        buffer = context.make_array(buffer_type)(context, builder, arguments[0])
        shape = cgutils.unpack_tuple(builder, arguments[1])
        strides = [buffer.itemsize]
        for length in reversed(shape[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        front = context.make_array(kind)(context, builder)
        context.populate_array(
            front,
            data=buffer.data,
            shape=shape,
            strides=strides,
            itemsize=buffer.itemsize,
            meminfo=buffer.meminfo,
        )
        return impl_ret_borrowed(context, builder, kind, front._getvalue())

    return kind(buffer_type, shape_type), emit


@emitted_by(_emit_front)
def _front(buffer: Array, shape: tuple[int, ...]) -> Array:
    """numba's own `reshape` is general, and its cost shows on a small window."""
    return buffer[: math.prod(shape)].reshape(shape)
