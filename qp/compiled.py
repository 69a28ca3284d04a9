"""How the solver's kernels are compiled.

`arrival_mhe.filters` has its own decorator, because neither package may import the other.
"""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, compiler_machinery, lowering, typed_passes
from numba.extending import is_jitted

Function = TypeVar("Function", bound=Callable[..., Any])

# Without numba's runtime there is no reference counting, which would dominate on small plants.
# The price is that a kernel cannot allocate: its caller passes every output array.
_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}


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
    """For a kernel that only kernels call. They take in its body, since passing arrays is not cheap."""
    return cast(
        Function, _compile(function, forceinline=True, no_cpython_wrapper=True, pipeline_class=_SmallCompiler)
    )


def vector_kernel(function: Function) -> Function:
    """As `kernel`, for a long loop over rows that are not padded to lanes."""
    return cast(Function, _compile(function, forceinline=True, no_cpython_wrapper=True))


def outer_kernel(function: Function) -> Function:
    """For a kernel that Python calls. It is kept on disk, if any cache folder is writable."""
    compiled = _compile(function, pipeline_class=_SmallCompiler)
    with suppress(RuntimeError):
        compiled.enable_caching()
    return cast(Function, compiled)


def _compile(function: Function, **options: Any) -> Any:
    # numba's disk cache notices a change to the kernel's own file only. Naming the kernel after the
    # kernels in its scope as well keeps an upgrade from running stale code inlined from another file.
    module = sys.modules[function.__module__]
    in_scope = [value.py_func.__qualname__ for value in vars(module).values() if is_jitted(value)]
    source = cast(Any, module.__loader__).get_data(module.__file__)
    function.__qualname__ += f"_{zlib.crc32(source + ''.join(in_scope).encode()):x}"
    return numba.njit(**_OPTIONS, **options)(function)


def inlined(function: Function) -> Function:
    """For a helper of kernels that returns a view, which a kernel itself may not do."""
    return cast(Function, numba.njit(inline="always")(function))
