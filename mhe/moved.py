"""Modules that an earlier release had under another path, where programs may still import them."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from collections.abc import Sequence
from types import ModuleType

_PACKAGE = "arrival_mhe"

# For each earlier path, the modules that have its classes and functions today.
_MOVED = {
    "conformance": ["estimators.conformance"],
    "constraints": ["terms.constraints"],
    "estimators.clock": ["base.sampling", "base.clock"],
    "estimators.descent": ["base.errors"],
    "estimators.estimate": ["results.estimate"],
    "estimators.run": ["results.run"],
    "filters.checks": ["base.checks"],
    "losses": ["terms.losses"],
    "nonlinear": [],
    "nonlinear.base": ["models.functions"],
    "nonlinear.batch": ["estimators.fit"],
    "nonlinear.carleman": ["models.carleman"],
    "nonlinear.models": ["models.nonlinear"],
    "options": ["base.options"],
    "parameters": ["models.parameters"],
    "plots": ["results.style", "results.plots"],
    "progress": ["base.progress"],
}


class _Forwarder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        package, _, name = fullname.partition(".")
        if package != _PACKAGE or name not in _MOVED:
            return None
        return importlib.machinery.ModuleSpec(fullname, self, is_package=not _MOVED[name])

    def exec_module(self, module: ModuleType) -> None:
        for home in _MOVED[module.__name__.removeprefix(f"{_PACKAGE}.")]:
            members = vars(importlib.import_module(f"{_PACKAGE}.{home}"))
            vars(module).update(
                {name: member for name, member in members.items() if not name.startswith("_")}
            )


def forward_earlier_paths() -> None:
    sys.meta_path.append(_Forwarder())
    # Importing this one would put a module in the place of the function of the same name.
    sys.modules[f"{_PACKAGE}.observability"] = importlib.import_module(f"{_PACKAGE}.models.observability")
