"""Radau IIA collocation for dx/dt = f, 0 = g. Each interval's stage variables are eliminated by Newton's method.

With stage values (X_i, Z_i) and D the inverse of Butcher's matrix, a step of length h solves

    Σ_j D[i, j] (X_j - x) = h f(X_i, Z_i)        0 = g(X_i, Z_i)

and ends at the last stage. The same factors give its derivatives. With h = 0 it solves g for z alone.
"""

import math
from typing import Any

import numpy as np

from arrival_mhe.filters.compiled import Array, kernel, vector_kernel
from arrival_mhe.nonlinear.banded import factorise, narrow_order, solve
from arrival_mhe.nonlinear.program import Program, execute
from arrival_mhe.nonlinear.tracing import ca

# Each equation's position, each variable's (or -1 if it is given), the half-bandwidth, and the number of x.
Layout = tuple[Any, Any, int, int]
MAX_STEPS = 1024
_AGREEMENT = 1e-7  # between n and 2n steps; the error of the latter is some thirty times less
_NEWTON_TOLERANCE, _NEWTON_LIMIT = 1e-8, 40


def differentiation_matrix(stages: int) -> Array:
    nodes, powers = np.array(ca.collocation_points(stages, "radau"))[:, None], np.arange(1, stages + 1)
    return np.ascontiguousarray((powers * nodes ** (powers - 1)) @ np.linalg.inv(nodes**powers))


def layout_of(program: Program, states: int, variables: int) -> Layout:
    """For a program that gives (f, g) from variables that begin with x and end with z."""
    pattern, size = program[2], program[3]
    unknown = np.full(variables, -1)
    unknown[np.r_[:states, variables - size + states : variables]] = np.arange(size)
    rows, columns = pattern[unknown[pattern[:, 1]] >= 0].T
    own = np.arange(states)
    equations, positions, width = narrow_order(np.append(rows, own), np.append(unknown[columns], own), size)
    return (
        equations.astype(np.int64),
        np.where(unknown >= 0, positions[unknown], -1).astype(np.int64),
        width,
        states,
    )


@kernel
def integrate(
    program: Program, layout: Layout, D: Array, points: Array, lengths: Array, steps: int, columns: int
) -> tuple[Array, Array, int]:
    """All the variables after each interval, their derivatives by the first `columns`, and the most steps taken.

    The derivatives have a row for each x and z. With `steps` 0 their number is doubled until the result
    settles. Where Newton's method fails it is doubled too, and at last the result is NaN.
    """
    size, stages, states = program[3], len(D), layout[3]
    ends, slopes, most = np.empty_like(points), np.zeros((len(points), size, columns)), 1
    work = (
        np.empty((stages, points.shape[1])), np.empty((stages, size + len(program[2]))), np.empty(program[4]),
        np.empty((size * stages, 3 * ((layout[2] + 1) * stages - 1) + 1)), np.empty(size * stages, np.int64),
        np.empty((size * stages, 1)), np.empty(size * stages), np.empty((size * stages, columns)),
    )  # fmt: skip
    coarse = np.empty(states)
    for k in range(len(points)):
        count, end, S = max(steps, 1), ends[k], slopes[k]
        coarse[:] = np.nan
        while True:
            for i in range(len(end)):
                end[i] = points[k, i]
            for i in range(states):
                for j in range(columns):
                    S[i, j] = i == j
            done = True
            for _ in range(count):
                done = done and _newton(program, layout, D, end, lengths[k] / count, work)
                if done and columns and (steps or count > 1):
                    _carry(program, layout, D, lengths[k] / count, work, S)
            if done and (steps or _agree(coarse, end, points[k])):
                break
            if count >= MAX_STEPS * max(steps, 1) or lengths[k] == 0.0:
                end[:] = np.nan
                break
            for i in range(states):
                coarse[i] = end[i] if done else np.nan
            count *= 2
        most = max(most, count)
    return ends, slopes, most


@kernel
def _agree(coarse: Array, fine: Array, start: Array) -> bool:
    floor, agree = 0.0, True
    for i in range(len(coarse)):
        floor = max(floor, 1e-6 * (abs(fine[i]) + abs(start[i])))
    for i in range(len(coarse)):
        agree &= abs(coarse[i] - fine[i]) <= _AGREEMENT * (abs(fine[i]) + abs(start[i]) + floor)
    return agree


@kernel
def _newton(program: Program, layout: Layout, D: Array, v: Array, h: float, work: Any) -> bool:
    """Take one step in place, halving a Newton update that makes the residual grow."""
    V, _, _, M, pivots, residual, update, _ = work
    unknowns, stages = layout[1], len(D)
    for i in range(stages):
        for j in range(len(v)):
            V[i, j] = v[j]
    last, change, cuts = np.inf, np.inf, 0
    for _ in range(_NEWTON_LIMIT):
        norm = _linearise(program, layout, D, v, h, work)
        backs = last < np.inf and (not norm < np.inf or (norm > last and change > 1e-3 and cuts < 4))
        if backs:
            cuts += 1
        elif not norm < np.inf:
            return False
        else:
            factorise(M, pivots)
            solve(M, pivots, residual)
            last, cuts = norm, 0
        floor, change = 1e-300, 0.0
        for j in range(len(v)):
            floor = max(floor, 1e-6 * abs(V[-1, j]) if unknowns[j] >= 0 else 0.0)
        for j in range(len(v)):
            for i in range(stages if unknowns[j] >= 0 else 0):
                row = unknowns[j] * stages + i
                update[row] = 0.5 * update[row] if backs else residual[row, 0]
                V[i, j] += update[row] if backs else -update[row]
                share = abs(update[row]) / (abs(V[i, j]) + abs(v[j]) + floor)
                if not math.isfinite(share):
                    return False
                change = max(change, share)
        if change < _NEWTON_TOLERANCE and not backs:
            for j in range(len(v)):
                v[j] = V[-1, j]
            return True
    return False


@kernel
def _linearise(program: Program, layout: Layout, D: Array, v: Array, h: float, work: Any) -> float:
    """Fill the residual and its banded Jacobian. Return the residual's squared norm."""
    code, constants, pattern, size, _ = program
    equations, unknowns, _, states = layout
    V, outputs, registers, M, _, residual, _, _ = work
    stages, b, norm = len(D), M.shape[1] // 3, 0.0
    M.fill(0.0)
    for i in range(stages):
        execute(code, constants, registers, V[i], outputs[i])
        for e in range(size):
            row, total = equations[e] * stages + i, -outputs[i, e] * (h if e < states else 1.0)
            for j in range(stages if e < states else 0):
                total += D[i, j] * (V[j, e] - v[e])
                M[row, unknowns[e] * stages + j - row + b] += D[i, j]
            residual[row, 0] = total
            norm += total * total
        for entry in range(len(pattern)):
            e, j = pattern[entry, 0], pattern[entry, 1]
            if unknowns[j] >= 0:
                slope = outputs[i, size + entry] * (h if e < states else 1.0)
                M[equations[e] * stages + i, (unknowns[j] - equations[e]) * stages + b] -= slope
                norm += 0.0 * slope  # NaN if the slope is not finite
    return norm


@vector_kernel
def _carry(program: Program, layout: Layout, D: Array, h: float, work: Any, S: Array) -> None:
    """Carry the derivatives S through the step just solved."""
    pattern, size = program[2], program[3]
    equations, unknowns, _, states = layout
    _, outputs, _, M, pivots, _, _, right = work
    stages, columns = len(D), S.shape[1]
    right.fill(0.0)
    for i in range(stages):
        weight = D[i].sum()
        for e in range(states):
            for c in range(columns):
                right[equations[e] * stages + i, c] = weight * S[e, c]
        for entry in range(len(pattern)):
            e, j = pattern[entry, 0], pattern[entry, 1]
            if unknowns[j] < 0 and j < columns:
                right[equations[e] * stages + i, j] += outputs[i, size + entry] * (h if e < states else 1.0)
    solve(M, pivots, right)
    for e in range(size):
        row = (unknowns[e if e < states else e - size] + 1) * stages - 1
        for c in range(columns):
            S[e, c] = right[row, c]
