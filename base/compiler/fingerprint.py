"""A checksum of all that goes into a kernel's machine code.

numba builds into a kernel the constants that it reads, the layout of its named tuples and the bodies of the kernels
that it calls, but watches only the kernel's own file. So we follow every name that the kernel uses.
"""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from enum import Enum
from numbers import Number
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from arrival_mhe.base.compiler.references import RecordAddress

_PLAIN_VALUES = (Number, str, bytes, type(None), np.generic, np.dtype)
_SOURCES: dict[ModuleType, str] = {}


def fingerprint(value: object, package: str) -> str:
    """Of a kernel or of its arguments' types. Code from outside `package` counts by its name alone."""
    facts = _Survey(package).facts(value)
    text = "\n".join([numba.__version__, np.__version__, *facts])
    return hashlib.sha256(text.encode()).hexdigest()


def remember_source(module: str) -> str | None:
    """The checksum of a module's source, if it has any. Call this on import, since the file may change later."""
    try:
        imported = sys.modules[module]
        if imported not in _SOURCES:
            _SOURCES[imported] = hashlib.sha256(inspect.getsource(imported).encode()).hexdigest()
    except (KeyError, OSError, TypeError):
        return None
    return _SOURCES[imported]


class _Survey:
    """Lists facts about a value and all that it refers to, in the same words and order in every process."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._functions_seen: set[FunctionType] = set()

    def facts(self, value: Any) -> Iterator[str]:
        if isinstance(value, Enum):
            yield from self.facts((value.name, value.value))
        elif isinstance(value, _PLAIN_VALUES):
            yield repr(value)
        elif isinstance(value, np.ndarray):
            yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        elif isinstance(value, tuple | list):
            yield f"{len(value)} items {getattr(value, '_fields', ())}"
            for item in value:
                yield from self.facts(item)
        elif isinstance(value, set | frozenset):
            yield repr(sorted(map(repr, value)))
        elif isinstance(value, dict):
            yield from self.facts(list(value.items()))
        elif isinstance(value, numba.types.Type):
            yield from self._of_numba_type(value)
        elif isinstance(value, type):
            yield from self._of_class(value)
        elif is_jitted(value):
            yield from self.facts(value.targetoptions)
            yield from self._of_function(value.py_func)
        elif isinstance(value, FunctionType):
            yield from self._of_function(value)
        elif self._is_ours(getattr(value, "__module__", None) or "") and hasattr(value, "__wrapped__"):
            yield from self.facts(value.__wrapped__)  # an intrinsic
        else:
            yield from self._of_definition(value)

    def _of_numba_type(self, kind: Any) -> Iterator[str]:
        """The name of a named tuple's type leaves out its fields' names, and so their order."""
        yield str(kind)
        yield from self._of_definition(type(kind))
        if isinstance(kind, numba.types.BaseNamedTuple):
            yield from self._of_class(kind.instance_class)
        if isinstance(kind, numba.types.BaseTuple):
            yield from self.facts(tuple(kind.types))
        if isinstance(kind, RecordAddress):
            yield from self.facts(kind.record)
        if isinstance(kind, numba.types.StructRef):
            yield from self.facts(dict(kind.field_dict))

    def _of_class(self, kind: Any) -> Iterator[str]:
        if hasattr(kind, "_fields"):
            yield from self.facts((kind.__qualname__, kind._fields, kind._field_defaults))
        elif issubclass(kind, Enum):
            yield from self.facts(list(kind))
        else:
            yield from self._of_definition(kind)

    def _of_function(self, function: FunctionType) -> Iterator[str]:
        yield from self._of_definition(function)
        if function in self._functions_seen or not self._is_ours(function.__module__):
            return
        self._functions_seen.add(function)
        yield from self.facts(function.__defaults__)
        yield from self.facts([cell.cell_contents for cell in function.__closure__ or ()])
        names = sorted(set(_names(function.__code__)))
        yield from self._of_names(names, function.__globals__, ())

    def _of_names(
        self, names: list[str], scope: dict[str, Any], path: tuple[ModuleType, ...]
    ) -> Iterator[str]:
        """What the names mean in a scope, and in each of our modules that they lead to, as in `module.kernel`."""
        for name in names:
            if name not in scope:
                continue
            value = scope[name]
            yield name
            yield from self.facts(value)
            if isinstance(value, ModuleType) and self._is_ours(value.__name__) and value not in path:
                yield from self._of_names(names, vars(value), (*path, value))

    def _of_definition(self, value: object) -> Iterator[str]:
        """Its name and, if it is ours, the text of the file that defines it."""
        module = getattr(value, "__module__", None) or ""
        yield f"{module} {getattr(value, '__name__', type(value).__name__)}"
        if self._is_ours(module):
            yield str(remember_source(module))

    def _is_ours(self, module: str) -> bool:
        return module.partition(".")[0] == self._package


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that the code names, in its comprehensions and inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
