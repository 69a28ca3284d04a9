"""Whether noise passes through an ODE as through a linear one, so that its density has an exact covariance."""

import numpy as np
from numpy.typing import NDArray

from arrival_mhe.base.arrays import Array
from arrival_mhe.models.definition import Equations
from arrival_mhe.symbolic.backend import ca
from arrival_mhe.symbolic.graph import Op, nodes_of

_LINEAR = (Op.ADD, Op.SUB, Op.NEG, Op.TWICE, Op.ASSIGN, Op.OUTPUT)


def linear_drift(equations: Equations, is_noisy: NDArray[np.bool_]) -> Array:
    """∂f/∂x in the columns of the states that the noise reaches, and zero in the others."""
    nx = len(is_noisy)
    slopes = ca.jacobian(equations.f, equations.x[:nx])
    drives = ca.DM.ones(slopes.sparsity()).full() > 0.0
    reached = is_noisy
    while ((further := reached | drives[:, reached].any(axis=1)) != reached).any():
        reached = further
    columns = np.flatnonzero(reached).tolist()
    if equations.z.numel() or not (_is_linear_in(equations, columns) and slopes[:, columns].is_constant()):
        raise ValueError(
            "Q_density needs an ODE that is linear, with constant coefficients, in the states that the noise reaches. "
            "In this model the covariance would depend on the state. Give Q = Q_density·dt instead, which is "
            "accurate while dt is short against the model's time constants"
        )
    A = np.zeros((nx, nx))
    A[:, columns] = ca.DM(slopes[:, columns]).full()
    return A


def _is_linear_in(equations: Equations, states: list[int]) -> bool:
    """Constant slopes do not show it: sign(x) has them too."""
    moves: list[bool] = []
    for node in nodes_of(equations.f, equations.variables):
        if node.operation == Op.INPUT:
            moves.append(node.operands[0] in states)
            continue
        moving = [moves[i] for i in node.operands]
        is_scaling = (node.operation == Op.MUL and not all(moving)) or (
            node.operation == Op.DIV and not moving[1]
        )
        if any(moving) and not (node.operation in _LINEAR or is_scaling):
            return False
        moves.append(any(moving))
    return True
