"""The decorators that make a function a kernel, which numba compiles on first use.

| Decorator | Called by | May allocate | Loops are vectorised |
| --- | --- | --- | --- |
| `kernel` | Python and kernels | yes | no |
| `vector_kernel` | Python and kernels | yes | yes |
| `lean_kernel` | Python and kernels | no | no |
| `lean_helper` | kernels only | no | no |
| `lean_vector_helper` | kernels only | no | yes |
| `shared` | kernels, and Python, which runs it uncompiled | no | no |
| `inlined` | kernels only | as its caller | as its caller |

In all of them arithmetic gives inf or NaN where Python would raise. Those that Python calls are kept on disk.
With NUMBA_DISABLE_JIT=1 they run as Python, by the same rules of arithmetic.

A named tuple of many arrays is marked `by_reference`, which makes it as cheap to pass among kernels as one number.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from arrival_mhe.base.compiler.dispatchers import Emitted, Entry, Part, Shared
from arrival_mhe.base.compiler.fingerprint import remember_source
from arrival_mhe.base.compiler.interpreted import interpreted
from arrival_mhe.base.compiler.references import by_reference as by_reference

Function = TypeVar("Function", bound=Callable[..., Any])

# A kernel inherits from its first caller whatever is not said here. Without `_nrt`, it might never free an array.
_ORDINARY = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc"},
    "no_cfunc_wrapper": True,
    "_nrt": True,
    "forceinline": False,
}

# Without numba's runtime there is no reference counting, which would dominate on small plants.
# The price is that a lean kernel cannot allocate: its caller passes every output array.
_LEAN = _ORDINARY | {"_nrt": False, "fastmath": {"contract", "reassoc", "nsz"}}

# Callers take in a helper's body, since passing arrays is not cheap.
_LEAN_HELPER = _LEAN | {"forceinline": True}


def kernel(function: Function) -> Function:
    """The usual kind."""
    return _compiled(function, Entry, _ORDINARY)


def vector_kernel(function: Function) -> Function:
    """For a kernel whose inner loop grows long, and is worth vectorising."""
    return _compiled(function, Entry, _ORDINARY, vectorised=True)


def lean_kernel(function: Function) -> Function:
    """For a kernel that Python calls and that allocates nothing."""
    return _compiled(function, Entry, _LEAN)


def lean_helper(function: Function) -> Function:
    """For a part of a lean kernel."""
    return _compiled(function, Part, _LEAN_HELPER)


def lean_vector_helper(function: Function) -> Function:
    """As `lean_helper`, for a long loop over rows that are not padded to lanes."""
    return _compiled(function, Part, _LEAN_HELPER, vectorised=True)


def shared(function: Function) -> Function:
    """For a helper that is not worth compiling for Python's sake."""
    return _compiled(function, Shared, _LEAN_HELPER)


def inlined(function: Function) -> Function:
    """For a helper that returns a view, which a lean kernel or helper may not do."""
    return _compiled(function, Entry, {"inline": "always"})


def emitted_by(definition: Callable[..., Any]) -> Callable[[Function], Function]:
    """For an operation that is written in LLVM's instructions, by the numba intrinsic `definition`.

    The decorated function says the same in Python, and is what Python runs.
    """

    def choose(function: Function) -> Function:
        if numba.config.DISABLE_JIT:
            return function
        remember_source(definition.__module__)
        return cast(Function, Emitted(function, definition))

    return choose


def _compiled(
    function: Function, kind: type[Entry | Part], options: dict[str, Any], vectorised: bool = False
) -> Function:
    if numba.config.DISABLE_JIT:
        return cast(Function, interpreted(function))
    remember_source(function.__module__)
    return cast(Function, kind(function, {}, options | {"nopython": True}, vectorised))
