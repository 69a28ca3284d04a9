"""Updaters by name: ours, and those that other packages register."""

import inspect
from collections.abc import Callable
from importlib.metadata import entry_points
from typing import Any

from arrival_mhe.arrival.active_set import ActiveSet
from arrival_mhe.arrival.adaptive import ConstantTrace, Forgetting
from arrival_mhe.arrival.ekf import EKF
from arrival_mhe.arrival.filterpy_updater import FilterpyUpdater
from arrival_mhe.arrival.fixed import Fixed
from arrival_mhe.arrival.gradient import Gradient
from arrival_mhe.arrival.moments import Moments
from arrival_mhe.arrival.sampled import UKF, EnKF
from arrival_mhe.arrival.smoother import Smoother
from arrival_mhe.arrival.window import Updater
from arrival_mhe.base.checks import one_of

_GROUP = "arrival_mhe.updaters"
_BUILT_IN: dict[str, Callable[..., Updater]] = {
    "fixed": Fixed,
    "ekf": EKF,
    "smoother": Smoother,
    "active-set": ActiveSet,
    "forgetting": Forgetting,
    "constant-trace": ConstantTrace,
    "gradient": Gradient,
    "ukf": UKF,
    "enkf": EnKF,
    "moments": Moments,
}


def updater_names() -> list[str]:
    """The built-in names, then those in the entry-point group `arrival_mhe.updaters`."""
    return [*_BUILT_IN, *sorted(entry_points(group=_GROUP).names - set(_BUILT_IN))]


def updater_name(name: str) -> str:
    """The name as it is listed, given in any case. An exact match comes first."""
    if name in _BUILT_IN:
        return name
    names = updater_names()
    alike = (listed for listed in names if listed.casefold() == name.casefold())
    return name if name in names else one_of(next(alike, name), names, "arrival")


def make_updater(arrival: str | Updater, **tuning: Any) -> Updater:
    """The updater of this name, with this tuning. An object is returned as it is, or wrapped if it is filterpy's."""
    if isinstance(arrival, str):
        arrival = _by_name(arrival, tuning)
    if _is_filterpys(arrival):
        return FilterpyUpdater(arrival)
    if isinstance(arrival, type):
        raise TypeError(f"arrival is the class {arrival.__name__}; pass an instance, {arrival.__name__}()")
    if not callable(getattr(arrival, "update", None)):
        raise TypeError(f"arrival must be a name or have a method update(prior, window); got {arrival!r}")
    return arrival


def _by_name(name: str, tuning: dict[str, Any]) -> Updater:
    name = updater_name(name)
    factory = _BUILT_IN.get(name) or _registered(name)
    accepted = inspect.signature(factory).parameters if tuning else {}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    if not takes_any:
        for key in tuning:
            one_of(key, accepted, f"option of {name}")
    return factory(**tuning)


def _is_filterpys(arrival: object) -> bool:
    """A user's subclass lives in another module, but has filterpy's attributes."""
    return type(arrival).__module__.startswith("filterpy.") or hasattr(arrival, "x_prior")


def _registered(name: str) -> Callable[..., Updater]:
    entry = entry_points(group=_GROUP)[name]
    try:
        factory: Callable[..., Updater] = entry.load()
    except Exception as error:
        raise ValueError(
            f"updater {name!r} ({entry.value}) does not load: {error}; repair its package"
        ) from error
    return factory
