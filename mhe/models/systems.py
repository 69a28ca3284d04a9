"""A linear model's arguments from a system of scipy.signal or python-control."""

import math
from typing import Any

import numpy as np

from arrival_mhe.base import checks


def model_arguments(system: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The system's matrices, time base and names, joined with the user's options."""
    realised = system.to_ss() if hasattr(system, "to_ss") else system
    if not all(hasattr(realised, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(f"system must be a linear scipy.signal or python-control system; got {system!r}")
    matrices = {name: getattr(realised, name) for name in "ABCD"}
    if repeated := sorted(matrices.keys() & options.keys()):
        raise TypeError(f"the system gives {', '.join(repeated)} already; leave that out")
    names = {
        f"{kind}_names": getattr(realised, f"{kind}_labels", None) for kind in ("state", "input", "output")
    }
    # Not from `realised`: scipy's conversion turns a discrete system without dt into a continuous one.
    timing = {
        "continuous": _is_continuous(system, options.get("continuous")),
        "dt": _period(system, options.get("dt")),
    }
    return matrices | names | options | timing


def _is_continuous(system: Any, claimed: Any) -> bool:
    """The user's word counts, since matrices are often put into a system of either kind just to hold them."""
    if claimed is not None:
        return checks.flag(claimed, "continuous")
    stated = _stated_continuous(system)
    if stated is None:
        raise ValueError("the system has no time base; pass continuous=True or continuous=False")
    return stated


def _stated_continuous(system: Any) -> bool | None:
    """scipy tells by the class. python-control tells by dt, which is None where it may be either."""
    from scipy import signal

    if isinstance(system, signal.lti | signal.dlti):
        return isinstance(system, signal.lti)
    if system.dt is None and hasattr(system, "input_labels"):
        return None
    return not system.dt


def _period(system: Any, claimed: Any) -> Any:
    """In both libraries, dt=True means discrete with a period that is not known."""
    if not system.dt or isinstance(system.dt, bool | np.bool_):
        return claimed
    if claimed is not None and not math.isclose(checks.positive(claimed, "dt"), system.dt):
        raise ValueError(f"dt is {claimed}, but the system is sampled at {system.dt}; leave dt out")
    return system.dt
