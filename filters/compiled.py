"""How the filters' and updaters' kernels are compiled. Unlike the solver's, they may allocate."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import compiler, compiler_machinery, lowering, typed_passes
from numba.extending import is_jitted
from numpy.typing import NDArray

Array = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])


class _SmallLower(lowering.Lower):  # type: ignore[misc]
    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _SmallLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name, lowering_class = __name__, _SmallLower


class _SmallCompiler(compiler.Compiler):  # type: ignore[misc]
    """Most loops are short. To unroll and vectorise them all would gain nothing, and double LLVM's work."""

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [
            (_SmallLowering if step is typed_passes.NativeLowering else step, text)
            for step, text in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    return _compile(function, pipeline_class=_SmallCompiler)


def vector_kernel(function: Function) -> Function:
    """For a kernel whose inner loop grows long, and is worth vectorising."""
    return _compile(function)


def _compile(function: Function, **options: Any) -> Function:
    # The disk cache watches the kernel's own file only, so the name must reflect the kernels it may call.
    scope = vars(sys.modules[function.__module__])
    callable_kernels = "".join(value.py_func.__qualname__ for value in scope.values() if is_jitted(value))
    fingerprint = zlib.crc32(scope["__loader__"].get_data(scope["__file__"]) + callable_kernels.encode())
    function.__qualname__ += f"_{fingerprint:x}"
    options |= {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
    compiled = numba.njit(no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError):
        compiled.enable_caching()
    return cast(Function, compiled)
