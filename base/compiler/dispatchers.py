"""What the decorators make of a function.

Left alone, numba gives each kernel a wrapper for Python, optimises it and makes its machine code. It then repeats the
last two in every caller, and in theirs. Here a kernel that another calls is only translated to LLVM's instructions, as
a `Part`. The `Entry` that Python calls takes in all its parts, and LLVM goes over the whole once.

A part has no address of its own, so kernels may not be recursive.
"""

from functools import cached_property, partial
from typing import Any

from numba.core import (
    caching,
    extending,
    registry,
)

from arrival_mhe.base.compiler.fingerprint import remember_source
from arrival_mhe.base.compiler.kernel_cache import keep_on_disk
from arrival_mhe.base.compiler.linking import PartStorage
from arrival_mhe.base.compiler.pipeline import EntryCompiler, PartCompiler
from arrival_mhe.base.compiler.references import as_passed

# What another version of these files compiled is not loaded.
_MAKERS = (
    "constants",
    "counting",
    "dispatchers",
    "inference",
    "linking",
    "lowering",
    "pipeline",
    "references",
)
_RECIPE = str([remember_source(f"{__package__}.{name}") for name in _MAKERS])


class Part(registry.CPUDispatcher):  # type: ignore[misc]
    """A kernel as other kernels call it."""

    def __init__(self, function: Any, locals: Any, options: dict[str, Any], vectorised: bool = False) -> None:
        pipeline = partial(PartCompiler, vectorised)
        super().__init__(function, locals, options | {"no_cpython_wrapper": True}, pipeline)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        passed = {name: as_passed(kind) for name, kind in dict(keywords).items()}
        return super().get_call_template(tuple(map(as_passed, arguments)), passed)

    def add_overload(self, compiled: Any) -> None:
        """numba would also offer it to Python."""
        self.overloads[tuple(compiled.signature.args)] = compiled


class Entry(registry.CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python calls it. Another kernel that names it gets its `part`. Both are kept on disk."""

    def __init__(self, function: Any, locals: Any, options: dict[str, Any], vectorised: bool = False) -> None:
        super().__init__(function, locals, options, partial(EntryCompiler, vectorised))
        self._vectorised = vectorised
        keep_on_disk(self, caching.CompileResultCacheImpl, _RECIPE)

    @cached_property
    def part(self) -> Part:
        part = Part(self.py_func, self.locals, self.targetoptions, self._vectorised)
        keep_on_disk(part, PartStorage, _RECIPE)
        return part

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_


class Shared(Entry):
    """Python gets the function as it was written."""

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)


class Emitted(extending._Intrinsic):  # type: ignore[misc]
    """An operation that kernels get as LLVM's instructions, and Python as a function."""

    def __init__(self, function: Any, definition: Any) -> None:
        super().__init__(definition.__name__, definition)
        self._function = function
        self._register()

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)
