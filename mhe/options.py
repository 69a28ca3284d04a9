"""Errors for mistyped keyword arguments."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from arrival_mhe.filters.checks import suggestion

Function = TypeVar("Function", bound=Callable[..., Any])


class OptionError(TypeError, ValueError):
    """An option that does not exist."""


def names_mistyped_options(function: Function) -> Function:
    """Refuse an unknown keyword with the nearest known one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        for name in options.keys() - known:
            owner = function.__qualname__.removesuffix(".__init__")
            raise OptionError(f"{owner} has no option {name!r}; {suggestion(name, known)}")
        return function(*arguments, **options)

    return cast(Function, checked)
