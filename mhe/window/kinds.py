"""Which staging serves which kind of model."""

from arrival_mhe.models.base import Model
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.terms.constraints import Rows
from arrival_mhe.terms.losses import Loss
from arrival_mhe.window.linear import LinearStaging
from arrival_mhe.window.staging import Staging


def staging_for(model: Model, rows: Rows, loss: Loss | None, uses_ipopt: bool = False) -> Staging:
    if isinstance(model, LinearModel) and rows.curved is None:
        if uses_ipopt:
            raise ValueError(
                "solver='ipopt' is for nonlinear models; the reference for a linear one is 'cvxpy'"
            )
        return LinearStaging(model, rows, loss)

    # These need CasADi, which linear models otherwise do without.
    from arrival_mhe.models.functions import FunctionModel
    from arrival_mhe.window.curved.stagings import CurvedLinearStaging
    from arrival_mhe.window.ipopt.stagings import IpoptStaging, LinearIpoptStaging
    from arrival_mhe.window.nonlinear import NonlinearStaging

    if isinstance(model, LinearModel):
        return (LinearIpoptStaging if uses_ipopt else CurvedLinearStaging)(model, rows, loss)
    if not isinstance(model, FunctionModel):
        raise TypeError(f"model must be a LinearModel or be made from functions; got {type(model).__name__}")
    return IpoptStaging(model, rows, loss) if uses_ipopt else NonlinearStaging(model, rows, loss)
