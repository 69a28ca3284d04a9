"""Tell the user's code from a library's, and find what a function can reach."""

import functools
import site
import sys
import sysconfig
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from arrival_mhe.symbolic.tracing.symbols import Rule

_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_LIBRARIES = {"arrival_mhe", "casadi", "numba", "numpy", "pandas", "scipy"}  # wherever they are installed
_MOST_MEMBERS = 200  # a longer container is data, and is not searched for functions


def reachable(function: Rule) -> list[object]:
    """The user's functions, and the values, that this function can get at by name."""
    packages = packages_of(function)
    found: dict[int, object] = {}
    waiting: list[object] = [function]
    while waiting:
        value = waiting.pop()
        if id(value) not in found:
            found[id(value)] = value
            waiting += _members(value, packages)
    return [
        value
        for value in found.values()
        if not isinstance(value, FunctionType) or is_users(value.__globals__, packages)
    ]


def _members(value: object, packages: frozenset[str]) -> list[object]:
    if isinstance(value, FunctionType):
        members: list[object] = [*(value.__closure__ or ()), value.__defaults__]
        if is_users(value.__globals__, packages):
            members += [value.__code__, *map(value.__globals__.get, names_in(value.__code__))]
        return members
    if isinstance(value, CodeType):
        return list(value.co_consts)
    if isinstance(value, CellType):
        return [] if value == CellType() else [value.cell_contents]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return list(items) if len(value) <= _MOST_MEMBERS else []
    if isinstance(value, ModuleType):
        return _functions_of(value) if is_users(vars(value), packages) else []
    owner = value if isinstance(value, type) else type(value)
    return (
        [*owner.__mro__, *getattr(value, "__dict__", {}).values()] if is_users_class(owner, packages) else []
    )


def is_users_class(kind: type, packages: frozenset[str]) -> bool:
    module = sys.modules.get(kind.__module__)
    return module is None or kind is SimpleNamespace or is_users(vars(module), packages)


def _functions_of(module: ModuleType) -> list[object]:
    return [
        member for member in vars(module).values() if isinstance(member, FunctionType | type | ModuleType)
    ]


def names_in(code: CodeType) -> set[str]:
    inner = (names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def packages_of(function: Rule) -> frozenset[str]:
    """A model is the user's code even where it is installed as a package."""
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    return frozenset({package} - _LIBRARIES - sys.stdlib_module_names)


def is_users(namespace: dict[str, Any], packages: frozenset[str]) -> bool:
    package = str(namespace.get("__name__")).partition(".")[0]
    if package in packages:
        return True
    if file := namespace.get("__file__"):
        return package not in _LIBRARIES and not str(file).startswith(_LIBRARY_FOLDERS)
    return package not in sys.stdlib_module_names
