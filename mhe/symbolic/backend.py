"""CasADi, which comes with an extra, and names for its untyped classes."""

from typing import Any, TypeAlias

from arrival_mhe.base.options import require

ca = require("casadi", "nonlinear")

Expression: TypeAlias = Any  # a matrix of symbols, casadi.SX
Function: TypeAlias = Any  # casadi.Function
