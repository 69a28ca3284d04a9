"""Errors for mistyped options and missing extras."""

import functools
import importlib
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from arrival_mhe.base.checks import suggestion

Function = TypeVar("Function", bound=Callable[..., Any])


class OptionError(TypeError, ValueError):
    """An option that does not exist."""


def names_mistyped_options(function: Function) -> Function:
    """Refuse an unknown keyword with the nearest known one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        unknown = [name for name in options if name not in known]
        if unknown:
            name = unknown[0]
            owner = function.__qualname__.removesuffix(".__init__")
            raise OptionError(f"{owner} has no option {name!r}; {suggestion(name, known)}")
        return function(*arguments, **options)

    return cast(Function, checked)


def require(module: str, extra: str) -> Any:
    """Import a package that comes with an extra."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise ImportError(
            f'this needs {module}; in a clone of arrival-mhe, run pip install ".[{extra}]"'
        ) from None
