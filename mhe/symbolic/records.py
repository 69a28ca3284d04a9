"""Records that kernels share by reference, with fields read by name.

A named tuple is copied at each call between kernels, and each of its arrays is counted. These cost one pointer.
"""

from types import SimpleNamespace
from typing import Annotated, Any, get_type_hints

import numba
import numpy as np
from numba.experimental import structref
from numba.extending import overload
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array

Vector = Annotated[Array, numba.float64[::1]]
Matrix = Annotated[Array, numba.float64[:, ::1]]
Indices = Annotated[NDArray[np.int64], numba.int64[::1]]
Flags = Annotated[NDArray[np.bool_], numba.boolean[::1]]
_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}


def new(record_type: Any) -> Any:
    """new(numba_type(Class)) is a record whose fields are yet to be set. This body runs when numba is off."""
    return SimpleNamespace()


@overload(new, inline="always")  # type: ignore[untyped-decorator]
def _new(record_type: Any) -> Any:
    def allocate(record_type: Any) -> Any:
        return structref.new(record_type)

    return allocate


@structref.register
class _Record(numba.types.StructRef):  # type: ignore[misc]
    """numba tells these types apart by their fields."""


def numba_type(annotation: Any) -> Any:
    """The type that kernels see for an annotated class, a named tuple or one of their fields."""
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    hints = get_type_hints(annotation, include_extras=True)
    fields = {name: numba_type(hint) for name, hint in hints.items()}
    if issubclass(annotation, tuple):
        return numba.types.BaseTuple.from_types(list(fields.values()), annotation)
    return _Record(list(fields.items()))
