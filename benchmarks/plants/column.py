"""A methanol and n-propanol column with 84 differential states, modelled on the Biegler group's.

Stage 1 is the reboiler and 42 the condenser. The states are the mole fractions x and the holdups M. The
algebraic states are the temperatures T, and below the condenser the vapours' compositions y and flows V.
The sampling time and the input's steps are ours.
"""

from typing import NamedTuple

import numpy as np

from arrival_mhe.base.arrays import Array
from arrival_mhe.benchmarks.plant import Plant
from arrival_mhe.models.nonlinear import DAEModel
from arrival_mhe.symbolic.backend import Expression, Function, ca

STAGES = 42
FEED_STAGE = 20  # counted from 0
_CONDENSER = STAGES - 1
INPUTS = [0.772701, 1.786047e6]  # the distillate's share of the reflux, and the reboiler's duty
# From the reboiler upwards: pressures in Pa, Murphree efficiencies, and the volumes that the weirs hold back.
_PRESSURES = 93900.0 + np.append(190.0 * 21 + 250.0 * np.arange(20, 0, -1), 190.0 * np.arange(21, -1, -1))
_EFFICIENCIES = [1.0] + [0.62] * 20 + [0.35] * 20
_WEIRS = [8.5] + [0.155] * 40 + [0.17]
_HEAT_UNIT = 1e6  # near the reboiler's duty, so that the energy balances are near 1


class _Stream(NamedTuple):
    flow: Expression  # into the stage
    share: Expression  # of methanol
    enthalpy: Expression


_FEED = _Stream(flow=57.5294, share=0.32, enthalpy=9081.3)


def _vapour_pressures(T: Expression) -> tuple[Expression, Expression]:
    """Of methanol and of propanol, by Antoine's equation."""
    return ca.exp(23.48 - 3626.6 / (T - 34.29)), ca.exp(22.437 - 3166.64 / (T - 80.15))


def _enthalpy(
    x: Expression, T: Expression, methanol: Expression = 0.0, propanol: Expression = 0.0
) -> Expression:
    """Of the liquid. With the two latent heats, it is that of the vapour."""
    methanol += 2.6786e-4 * T**3 - 0.14779 * T**2 + 97.4289 * T - 21045
    propanol += 4.0449e-4 * T**3 - 0.1435 * T**2 + 121.7981 * T - 30718
    return x * methanol + (1 - x) * propanol


def _latent_heat(T: Expression, p: float, Tc: float, Pc: float, omega: float) -> Expression:
    t = T / Tc
    shape = 6.09648 - 1.28862 * t + 1.016 * t**7 + omega * (15.6875 - 13.4721 * t + 2.615 * t**7)
    return 8.3147 * Tc * ca.sqrt(1 - p / Pc / t**3) * shape


def _vapour_enthalpy(y: Expression, T: Expression, p: float) -> Expression:
    methanol = _latent_heat(T, p, Tc=512.6, Pc=8.096e6, omega=0.557)
    propanol = _latent_heat(T, p, Tc=536.7, Pc=5.166e6, omega=0.612)
    return _enthalpy(y, T, methanol, propanol)


def _molar_volume(x: Expression, T: Expression) -> Expression:
    methanol = ca.exp(np.log(0.2685) * (1 + (1 - T / 512.4) ** 0.2453)) / 2288
    return x * methanol + (1 - x) * ca.exp(np.log(0.27136) * (1 + (1 - T / 536.4) ** 0.24)) / 1235


def _enthalpy_slope() -> Function:
    """dhL/dx along the bubble curve, as a function of (x, T)."""
    x, T = ca.SX.sym("x"), ca.SX.sym("T")
    pm, pn = _vapour_pressures(T)
    bubble = x * pm + (1 - x) * pn
    h = _enthalpy(x, T)
    return ca.Function(
        "slope",
        [x, T],
        [ca.gradient(h, x) - ca.gradient(h, T) * ca.gradient(bubble, x) / ca.gradient(bubble, T)],
    )


def liquid_flows(state: Expression, z: Expression) -> list[Expression]:
    """Over the weirs."""
    volumes = [_molar_volume(state[i], z[i]) for i in range(STAGES)]
    return [
        0.166 * ca.fmax(state[STAGES + i] * v - _WEIRS[i], 1e-9) ** 1.5 / v for i, v in enumerate(volumes)
    ]


def _balances(state: Expression, z: Expression, u: Expression) -> tuple[list[Expression], list[Expression]]:
    """The derivatives of x and M, and the algebraic equations."""
    x, M = state[:STAGES], state[STAGES:]
    T = z[:STAGES]
    y = z[STAGES : 2 * STAGES - 1]
    V = z[2 * STAGES - 1 :]
    distillate_share, duty = u[0], u[1]
    L = liquid_flows(state, z)
    hL = [_enthalpy(x[i], T[i]) for i in range(STAGES)]
    hV = [_vapour_enthalpy(y[i], T[i], p) for i, p in enumerate(_PRESSURES[:-1].tolist())]
    slope = _enthalpy_slope()

    def streams_at(i: int) -> list[_Stream]:
        """Without the liquid that leaves, which changes neither the stage's composition nor its enthalpy."""
        streams = []
        if i > 0:
            streams.append(_Stream(V[i - 1], y[i - 1], hV[i - 1]))
        if i == FEED_STAGE:
            streams.append(_FEED)
        if i < _CONDENSER:
            streams.append(_Stream(L[i + 1], x[i + 1], hL[i + 1]))
            streams.append(_Stream(-V[i], y[i], hV[i]))
        return streams

    dx, dM, g = [], [], []
    for i, p in enumerate(_PRESSURES.tolist()):
        streams = streams_at(i)
        mixing = sum(stream.flow * (stream.share - x[i]) for stream in streams)
        outflow = L[i] * (1 + distillate_share) if i == _CONDENSER else L[i]
        dx.append(mixing / M[i])
        dM.append(sum(stream.flow for stream in streams) - outflow)
        pm, pn = _vapour_pressures(T[i])
        g.append((x[i] * pm + (1 - x[i]) * pn) / p - 1)  # the liquid boils
        if i < _CONDENSER:  # the condenser's duty is whatever its energy balance needs
            heat = sum(stream.flow * (stream.enthalpy - hL[i]) for stream in streams)
            if i == 0:
                heat += duty
            g.append(_EFFICIENCIES[i] * x[i] * pm / p + (1 - _EFFICIENCIES[i]) * y[i - 1] - y[i])
            g.append((heat - slope(x[i], T[i]) * mixing) / _HEAT_UNIT)
    return dx + dM, g


def column_model(z0: Array, steps: int | None = 1, stages: int = 3) -> DAEModel:
    numbers = range(1, STAGES + 1)
    return DAEModel(
        lambda x, z, u, p: _balances(x, z, u)[0],
        lambda x, z, u, p: _balances(x, z, u)[1],
        lambda x, z, u, p: [*z[:STAGES], *(x[STAGES + i] * _molar_volume(x[i], z[i]) for i in range(STAGES))],
        nx=2 * STAGES,
        nz=3 * STAGES - 2,
        nu=2,
        dt=60.0,
        z0=z0,
        Q=np.repeat([1e-5, 1.0], STAGES),
        R=np.repeat([0.0625, 1e-7], STAGES),
        state_names=[f"{letter}{i}" for letter in "xM" for i in numbers],
        algebraic_names=[f"T{i}" for i in numbers]
        + [f"{letter}{i}" for letter in "yV" for i in numbers[:-1]],
        output_names=[f"{name}{i}" for name in ("T", "volume") for i in numbers],
        input_names=["Rec", "Qr"],
        stages=stages,
        steps=steps,
    )


def steady_state() -> tuple[Array, Array]:
    """By implicit Euler steps of growing length from a straight profile."""
    x = np.linspace(0.05, 0.95, STAGES)
    T = 368.0 - 32.0 * x**0.6
    volumes = np.array(_WEIRS) + 6e-4 ** (2 / 3) * 10  # a little over each weir
    molar_volumes = [float(_molar_volume(*stage)) for stage in zip(x.tolist(), T.tolist(), strict=True)]
    state = np.append(x, volumes / molar_volumes)
    z = np.concatenate([T, x[:-1] ** 0.5, np.full(STAGES - 1, 45.0)])
    model = column_model(z, stages=1)
    u = np.array(INPUTS)
    for dt in np.geomspace(1.0, 1e9, 50):
        state = model.transition(0, u, dt, z)(state)
        z = model.outputs(state[None], u[None], z[None], 0)[0][0, model.ny :]
    return state, z


def column(steps: int | None = 1) -> Plant:
    """It starts at the steady state. The estimator's guess has every mole fraction off by up to 0.05."""
    state, z = steady_state()
    guess = state + np.append(0.05 * np.cos(np.linspace(0.0, np.pi, STAGES)), np.zeros(STAGES))
    options = {
        "x0": guess,
        "P0": np.append(np.full(STAGES, 2.5e-3), (0.02 * state[STAGES:]) ** 2),
        "x_bounds": (np.repeat([0.0, -np.inf], STAGES), np.repeat([1.0, np.inf], STAGES)),
    }
    inputs = np.array(INPUTS) * (1.0 + np.outer(np.resize(np.repeat([0, 1, -1], 15), 5000), [0.1, 0.0]))
    return Plant(
        column_model(z, steps),
        options=options,
        start=state,
        inputs=inputs,
        samples=40,
        settling=10,
        particles=0,
        reference_horizon=10,
    )
