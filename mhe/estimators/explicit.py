"""The explicit estimator of Hedengren and Edgar (2005)."""

from arrival_mhe.base import checks
from arrival_mhe.base.arrays import Bounds, Values
from arrival_mhe.base.options import names_mistyped_options
from arrival_mhe.estimators.mhe import MHE
from arrival_mhe.models.linear import LinearModel
from arrival_mhe.terms.conditions import ConditionReader
from arrival_mhe.window.closed_form import ClosedFormSolver


class ExplicitMHE(MHE):
    """A window with no process noise, so that its first state fixes all the others:

        minimise  Σ |y[k] - C x[k]|²_R⁻¹ + α Σ |x[k] - x_prev[k]|²   subject to the model and `x_bounds`

    x_prev is the previous window's trajectory, carried on by the model; at first it starts from `x0`.
    The model's Q is not used. What the model lacks, give it by `with_input_disturbance`.
    """

    @names_mistyped_options
    def __init__(
        self,
        model: LinearModel,
        horizon: int | None = 50,
        x0: Values = None,
        *,
        alpha: float = 0.5,
        x_bounds: Bounds = None,
        on_infeasible: str = "raise",
    ) -> None:
        if not isinstance(model, LinearModel):
            raise TypeError(
                "ExplicitMHE needs a LinearModel, whose matrices may vary; use MHE for other models"
            )
        super().__init__(model, horizon, x0, arrival="fixed", x_bounds=x_bounds)
        self._loop.solver = ClosedFormSolver(checks.positive(alpha, "alpha", or_zero=True), on_infeasible)
        self._conditions = ConditionReader(model, self._loop.staging.rows, is_robust=False, takes_Q=False)
        self.reset()
