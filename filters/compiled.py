"""How the filters' and updaters' kernels are compiled. Unlike the solver's, they may allocate."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import NDArray

Array = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    # The disk cache watches the kernel's own file only, so the name must reflect the kernels it may call.
    scope = vars(sys.modules[function.__module__])
    callable_kernels = "".join(value.py_func.__qualname__ for value in scope.values() if is_jitted(value))
    fingerprint = zlib.crc32(scope["__loader__"].get_data(scope["__file__"]) + callable_kernels.encode())
    function.__qualname__ += f"_{fingerprint:x}"
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    compiled = numba.njit(no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError):
        compiled.enable_caching()
    return cast(Function, compiled)
