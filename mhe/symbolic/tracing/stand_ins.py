"""While a function is traced, its calls of NumPy give arrays that can hold symbols.

np.zeros(2) or np.max([a, b]) has no argument through which NumPy would dispatch to a symbol. So the function gets a
stand-in for them. A stand-in acts only for the user's code in the tracing thread, and is withdrawn on every exit.
"""

import functools
import inspect
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special

from arrival_mhe.symbolic.backend import ca
from arrival_mhe.symbolic.tracing.symbols import (
    FUNCTIONS,
    NOT_A_NUMBER,
    ONE_AT_A_TIME,
    Rule,
    SymbolArray,
    UntraceableError,
    Value,
    adopted,
    call_function,
    call_ufunc,
    fillable,
    has_symbols,
    numbers,
    objects,
)
from arrival_mhe.symbolic.tracing.user_code import is_users, is_users_class, names_in, packages_of, reachable

_MODULES = (np, np.linalg, scipy.linalg, scipy.special)
_CONVERSIONS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_DISPATCHER = type(np.concatenate)


class _Tracing(threading.local):
    strict = False  # CasADi's symbols refuse to be floats
    packages: frozenset[str] | None = None  # the traced function's, while stand-ins act


_tracing = _Tracing()


@contextmanager
def strict_symbols() -> Iterator[None]:
    """float() of CasADi's own symbol is NaN, which `math` would pass on or drop. Make it raise."""
    original = ca.SX.__float__

    def checked(symbol: Any) -> Any:
        if _tracing.strict and not symbol.is_constant():
            raise UntraceableError(NOT_A_NUMBER)
        return original(symbol)

    with ONE_AT_A_TIME, ExitStack() as undo:
        _set(undo, ca.SX, "__float__", checked)
        _set(undo, _tracing, "strict", True)
        yield


@contextmanager
def standing_in(function: Rule, templates: bool) -> Iterator[None]:
    """With `templates`, copies of the arrays that the function reads from outside can hold symbols too."""
    packages = packages_of(function)
    with ONE_AT_A_TIME, ExitStack() as undo:
        for holder in reachable(function):
            if isinstance(holder, FunctionType):
                _replace_variables(undo, holder, templates)
            elif isinstance(holder, type):
                continue  # a class's namespace cannot be written as a dict
            elif is_users_class(type(holder), packages) and hasattr(holder, "__dict__"):
                _replace_in(undo, vars(holder), set(vars(holder)), templates)
        for module in _MODULES:
            _set(undo, module, "__class__", _ModuleWithStandIns)
        _divert_sparse_products(undo)
        _set(undo, _tracing, "packages", packages)
        yield


def _caller_is_traced() -> bool:
    """Whether our caller was called by the user's code in the tracing thread."""
    return _tracing.packages is not None and is_users(sys._getframe(2).f_globals, _tracing.packages)


def _set(undo: ExitStack, owner: object, name: str, value: object) -> None:
    undo.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


@functools.cache
def _replaceable() -> dict[int, Rule]:
    """NumPy's functions by their ids. They are kept, so that the ids stay theirs."""
    members = [member for module in _MODULES for name, member in vars(module).items() if name[0] != "_"]
    functions: list[Any] = [np.r_, np.c_]
    functions += [member for member in members if inspect.isroutine(member) or isinstance(member, np.ufunc)]
    return {id(function): function for function in functions}


class _ModuleWithStandIns(ModuleType):
    def __getattribute__(self, name: str) -> Any:
        member = super().__getattribute__(name)
        return _StandIn(member) if _caller_is_traced() and id(member) in _replaceable() else member


def _stand_in_for(value: object, templates: bool) -> object | None:
    if id(value) in _replaceable():
        return _StandIn(_replaceable()[id(value)])
    if templates and type(value) is np.ndarray and value.dtype == float:
        return value.view(_Template)
    return None


def _replace_in(undo: ExitStack, namespace: dict[str, Any], names: set[str], templates: bool) -> None:
    def restore(name: str, stand_in: object, original: object) -> None:
        if namespace.get(name) is stand_in:  # or else it has been set since
            namespace[name] = original

    for name in names:
        if (stand_in := _stand_in_for(namespace.get(name), templates)) is not None:
            undo.callback(restore, name, stand_in, namespace[name])
            namespace[name] = stand_in


def _replace_variables(undo: ExitStack, function: FunctionType, templates: bool) -> None:
    """Those that it reads from its module or an enclosing function, as after `from numpy import zeros`."""
    _replace_in(undo, function.__globals__, names_in(function.__code__), templates)
    for cell in function.__closure__ or ():
        if cell != CellType() and (stand_in := _stand_in_for(cell.cell_contents, templates)) is not None:
            _set(undo, cell, "cell_contents", stand_in)


class _Template(np.ndarray[Any, Any]):
    """A view of an array from outside the function. What the function makes from it can hold symbols."""

    def copy(self, order: Value = "C") -> Value:
        result = np.array(self, order=order)
        return fillable(result) if _caller_is_traced() else result

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Value, **options: Value) -> Value:
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
        return fillable(result) if _caller_is_traced() and "out" not in options else result


def _plain(value: Value) -> Value:
    return np.asarray(value) if isinstance(value, _Template) else value


def _divert_sparse_products(undo: ExitStack) -> None:
    """SciPy's sparse matrices multiply numbers only."""

    def divert(kind: type, name: str) -> None:
        owner = next(base for base in kind.__mro__ if name in vars(base))
        original = getattr(owner, name)

        def product(matrix: Any, other: Value) -> Value:
            return matrix.toarray() @ other if isinstance(other, SymbolArray) else original(matrix, other)

        _set(undo, owner, name, product)

    divert(scipy.sparse.csr_array, "__matmul__")
    divert(scipy.sparse.csr_matrix, "__mul__")


class _StandIn:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._function, name)
        return _StandIn(member) if name in ("reduce", "accumulate", "outer") else member

    def __getitem__(self, pieces: Value) -> Value:
        """For np.r_ and np.c_."""
        result = self._function[pieces]
        return fillable(result) if _caller_is_traced() else result

    def __call__(self, *args: Value, **options: Value) -> Value:
        function = self._function
        if not _caller_is_traced():
            return function(*args, **options)
        if has_symbols([args, *options.values()]):
            return _with_symbols(function, args, options)
        if any(isinstance(argument, SymbolArray) for argument in args):
            return _with_constants(function, args, options)
        result = function(*args, **options)
        # np.asarray and views give the caller's own array, whose edits must still reach it.
        shared = isinstance(result, np.ndarray) and any(
            isinstance(argument, np.ndarray) and np.may_share_memory(result, argument) for argument in args
        )
        return result if shared else fillable(result)


def _with_constants(function: Rule, args: Value, options: dict[str, Value]) -> Value:
    """For arrays that could hold symbols and hold none."""
    if isinstance(function, np.ufunc | _DISPATCHER):
        return function(*args, **options)
    if function in _CONVERSIONS and isinstance(args[0], SymbolArray):
        return _converted(function, *args, **options)
    return fillable(function(*numbers(args), **options))


def _with_symbols(function: Rule, args: Value, options: dict[str, Value]) -> Value:
    if function in _CONVERSIONS:
        return _converted(function, *args, **options)
    if function is np.full:
        return FUNCTIONS[np.full_like](np.empty(args[0]), *args[1:], **options)
    if isinstance(function, np.ufunc) and len(args) == function.nin:
        out = options.get("out")
        return call_ufunc(
            function, "__call__", args, options | {"out": out if isinstance(out, tuple) else (out,)}
        )
    if function in FUNCTIONS or isinstance(function, _DISPATCHER):
        return call_function(function, args, options)
    return adopted(function(*(adopted(objects(arg)) if has_symbols(arg) else arg for arg in args), **options))


def _converted(function: Rule, value: Value, dtype: Value = None, **options: Value) -> Value:
    array = function(objects(value), object, **options).view(SymbolArray)
    return adopted(array if dtype is None else array.astype(dtype, copy=False))
