"""Objects that refuse an assignment which would have no effect."""

import contextlib
import copy
import difflib
import inspect
from collections.abc import Iterator
from typing import Any, ClassVar, Self, overload

from arrival_mhe.base.arrays import Array, read_only

# What people assign to in other libraries' filters and models.
_FAMILIAR = (
    "x",
    "P",
    "Q",
    "R",
    "A",
    "B",
    "C",
    "D",
    "F",
    "G",
    "H",
    "dt",
    "x0",
    "P0",
    "u0",
    "x_prior",
    "P_prior",
)
_NEAR_MISS = 0.75  # the likeness to a setting's name from which a name counts as its misspelling


class Sealed:
    """Settings are worked into an object when it is built, so they cannot be assigned afterwards.

    Properties with a setter, names with a leading underscore and a user's own further attributes stay free.
    """

    _remedy: ClassVar[str]  # what to do instead
    _assignable: ClassVar[tuple[str, ...]] = ()  # attributes that are read anew at each call
    _is_sealed = False

    def _seal(self) -> None:
        """Call it when the object is complete."""
        self._is_sealed = True
        self._settings = frozenset(vars(self))

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_" and self._is_sealed and self._is_setting(name):
            raise AttributeError(
                f"assigning {name} would not change this {type(self).__name__}; {self._remedy}"
            )
        object.__setattr__(self, name, value)

    def _is_setting(self, name: str) -> bool:
        if name in self._assignable:
            return False
        kind = type(self)
        member = inspect.getattr_static(kind, name, None)
        if isinstance(member, property):
            return member.fset is None
        if name in self._settings or isinstance(member, FixedArray):
            return True
        if not kind.__module__.startswith("arrival_mhe."):
            return False  # a user's subclass may give any further name a meaning
        arguments = [argument for owner in kind.__mro__ for argument in _arguments_of(owner)]
        known = [setting.lower() for setting in (*arguments, *self._settings, *dir(kind), *_FAMILIAR)]
        return "bound" in name or bool(difflib.get_close_matches(name.lower(), known, 1, _NEAR_MISS))

    @contextlib.contextmanager
    def _edited_copy(self) -> Iterator[Self]:
        """A shallow copy that takes assignments within the block."""
        twin = copy.copy(self)
        twin._is_sealed = False
        yield twin
        twin._seal()


def _arguments_of(kind: type) -> list[str]:
    return list(inspect.signature(vars(kind)["__init__"]).parameters) if "__init__" in vars(kind) else []


class FixedArray:
    """An array attribute that users cannot edit in place.

    The owner finds the array itself under the name with a leading underscore. Kernels should get that one, since
    numba compiles them once more for an array that is read-only.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = f"_{name}"

    @overload
    def __get__(self, instance: None, owner: type) -> Self: ...

    @overload
    def __get__(self, instance: object, owner: type) -> Array: ...

    def __get__(self, instance: object, owner: type) -> Self | Array:
        return self if instance is None else read_only(getattr(instance, self._name))

    def __set__(self, instance: object, array: Array) -> None:
        setattr(instance, self._name, array)
