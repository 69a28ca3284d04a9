"""What lets the window loop run a built-in updater without leaving compiled code."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from arrival_mhe.arrival.window import Inequalities, Updater, WindowArrays
from arrival_mhe.base.arrays import Array
from arrival_mhe.base.compiled import kernel
from arrival_mhe.filters.stages import Stages

# (tuning, memory, mean, root, window) → the next prior's mean and root. It changes the memory's arrays in place.
UpdateKernel = Callable[[Array, Any, Array, Array, WindowArrays], tuple[Array, Array]]
Method = TypeVar("Method", bound=Callable[..., Any])

NO_TUNING = np.zeros(0)
NO_MEMORY = ()


class KernelWindow(NamedTuple):
    """A `Window`, as a kernel reads it."""

    stages: Stages
    inequalities: Inequalities
    z: Array
    multipliers: Array
    filtered: Array


@kernel
def named(arrays: WindowArrays) -> KernelWindow:
    stages, inequalities, z, multipliers, filtered = arrays
    return KernelWindow(Stages(*stages), Inequalities(*inequalities), z, multipliers, filtered)


class CompiledUpdate(NamedTuple):
    kernel: UpdateKernel
    memory: tuple[str, ...]  # the arrays of `Prior.memory`, in the order in which the kernel takes them


_COMPILED: dict[object, CompiledUpdate] = {}


def same_as(update: UpdateKernel, memory: tuple[str, ...] = ()) -> Callable[[Method], Method]:
    """Declare that on a linear window without sites, an `update` method does nothing but call this kernel."""

    def declare(method: Method) -> Method:
        _COMPILED[method] = CompiledUpdate(update, memory)
        return method

    return declare


def compiled_update(updater: Updater) -> CompiledUpdate | None:
    """None for a user's updater, and for a subclass of ours that has an `update` of its own."""
    return _COMPILED.get(getattr(updater.update, "__func__", None))


def tuning_of(updater: Updater) -> Array:
    tuning: Array = getattr(updater, "tuning", NO_TUNING)
    return tuning
