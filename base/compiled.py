"""The decorators that make a function a kernel, which numba compiles on first use.

| Decorator | Called by | May allocate | Loops are vectorised |
| --- | --- | --- | --- |
| `kernel` | Python and kernels | yes | no |
| `vector_kernel` | Python and kernels | yes | yes |
| `lean_kernel` | Python and kernels | no | no |
| `lean_helper` | kernels only | no | no |
| `lean_vector_helper` | kernels only | no | yes |
| `inlined` | kernels only | as its caller | as its caller |

In all of them arithmetic gives inf or NaN where Python would raise. Those that Python calls are kept on disk.
With NUMBA_DISABLE_JIT=1 they run as Python, by the same rules of arithmetic.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import compiler, compiler_machinery, lowering, typed_passes
from numba.extending import intrinsic

from arrival_mhe.base.fingerprint import remember_source
from arrival_mhe.base.interpreted import interpreted
from arrival_mhe.base.kernel_cache import keep_on_disk

Function = TypeVar("Function", bound=Callable[..., Any])

_ORDINARY = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}, "no_cfunc_wrapper": True}

# Without numba's runtime there is no reference counting, which would dominate on small plants.
# The price is that a lean kernel cannot allocate: its caller passes every output array.
_LEAN = _ORDINARY | {"_nrt": False, "fastmath": {"contract", "reassoc", "nsz"}}

# Callers take in a helper's body, since passing arrays is not cheap.
_LEAN_HELPER = _LEAN | {"forceinline": True, "no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """The usual kind."""
    return _cached(function, **_ORDINARY, pipeline_class=_SmallCompiler)


def vector_kernel(function: Function) -> Function:
    """For a kernel whose inner loop grows long, and is worth vectorising."""
    return _cached(function, **_ORDINARY)


def lean_kernel(function: Function) -> Function:
    """For a kernel that Python calls and that allocates nothing."""
    return _cached(function, **_LEAN, pipeline_class=_SmallCompiler)


def lean_helper(function: Function) -> Function:
    """For a part of a lean kernel."""
    return _compiled(function, **_LEAN_HELPER, pipeline_class=_SmallCompiler)


def lean_vector_helper(function: Function) -> Function:
    """As `lean_helper`, for a long loop over rows that are not padded to lanes."""
    return _compiled(function, **_LEAN_HELPER)


def inlined(function: Function) -> Function:
    """For a helper that returns a view, which a lean kernel or helper may not do."""
    return _compiled(function, inline="always")


def emitted_by(definition: Callable[..., Any]) -> Callable[[Function], Function]:
    """For an operation that is written in LLVM's instructions, by the numba intrinsic `definition`.

    The decorated function says the same in Python, and is what runs when nothing is compiled.
    """

    def choose(function: Function) -> Function:
        if numba.config.DISABLE_JIT:
            return function
        remember_source(definition.__module__)
        return cast(Function, intrinsic(definition))

    return choose


def _compiled(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, interpreted(function))
    remember_source(function.__module__)
    return cast(Function, numba.njit(**options)(function))


def _cached(function: Function, **options: Any) -> Function:
    compiled = _compiled(function, **options)
    if not numba.config.DISABLE_JIT:
        keep_on_disk(compiled)
    return compiled


class _SmallLower(lowering.Lower):  # type: ignore[misc]
    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        self.function.attributes.add("optsize")


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _SmallLowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = __name__
    lowering_class = _SmallLower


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
