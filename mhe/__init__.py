"""Moving horizon estimation with interchangeable arrival costs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from arrival_mhe.base.errors import InfeasibleError, ModelError, SolverError
from arrival_mhe.base.sampling import GapWarning
from arrival_mhe.estimators.explicit import ExplicitMHE
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.models.observability import observability
from arrival_mhe.models.parameters import Parameter
from arrival_mhe.models.table import Table
from arrival_mhe.moved import forward_earlier_paths
from arrival_mhe.results.estimate import Estimate
from arrival_mhe.results.run import Run
from arrival_mhe.terms.losses import Fair, Hampel, Huber
from arrival_mhe.terms.stated import Constraint, Inequality

if TYPE_CHECKING:
    from arrival_mhe.control.feedback import OutputFeedback
    from arrival_mhe.control.mpc import MPC
    from arrival_mhe.estimators.conformance import check_updater
    from arrival_mhe.estimators.fit import fit
    from arrival_mhe.estimators.tuning.tune import tune
    from arrival_mhe.files.logs import read_log
    from arrival_mhe.files.model_file import read_model
    from arrival_mhe.models.carleman import CarlemanModel
    from arrival_mhe.models.nonlinear import DAEModel, NonlinearModel, ODEModel

__version__ = "0.1.0"
__all__ = [
    "MHE",
    "MPC",
    "CarlemanModel",
    "Constraint",
    "DAEModel",
    "Estimate",
    "ExplicitMHE",
    "Fair",
    "GapWarning",
    "Hampel",
    "Huber",
    "Inequality",
    "InfeasibleError",
    "Law",
    "LinearModel",
    "ModelError",
    "NonlinearModel",
    "ODEModel",
    "OutputFeedback",
    "Parameter",
    "Run",
    "SolverError",
    "Table",
    "check_updater",
    "fit",
    "observability",
    "read_log",
    "read_model",
    "tune",
]

# These bring in further packages, so they load when first used.
_LAZY = {
    "MPC": "control.mpc",
    "OutputFeedback": "control.feedback",
    "CarlemanModel": "models.carleman",
    "fit": "estimators.fit",
    "tune": "estimators.tuning.tune",
    "NonlinearModel": "models.nonlinear",
    "ODEModel": "models.nonlinear",
    "DAEModel": "models.nonlinear",
    "check_updater": "estimators.conformance",
    "read_log": "files.logs",
    "read_model": "files.model_file",
}

forward_earlier_paths()


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LAZY[name]}"), name)
