"""The small nonlinear benchmark plants. `steps` is the integrator's."""

import numpy as np
from scipy import stats

from arrival_mhe.base.arrays import Values
from arrival_mhe.benchmarks.noises import KnownSampler
from arrival_mhe.benchmarks.plant import Plant
from arrival_mhe.filters.laws.law import Law
from arrival_mhe.models.nonlinear import DAEModel, ODEModel
from arrival_mhe.models.parameters import Parameter
from arrival_mhe.symbolic.backend import Expression

CSTR_STEADY = [0.0191938, 384.00724, 371.27352]
CARLEMAN_POINT = {"x_op": [0.093266127, 385.029355], "u_op": [311.1]}
_INPUT_ROWS = 5000  # so that a plant can be run for longer than its default
# (A, B, C) of log10(p / mmHg) = A - B / (T / °C + C), from pentane to nonane
_ANTOINE = [
    (6.87632, 1075.78, 233.205),
    (6.91058, 1189.64, 226.28),
    (6.89386, 1264.37, 216.64),
    (6.9094, 1349.82, 209.385),
    (6.9344, 1429.46, 201.82),
]


def gas(steps: int | None = 1) -> Plant:
    """2A → B under a pressure gauge, from a bad first guess (Haseltine and Rawlings 2005)."""
    model = ODEModel(
        lambda x, u, p: [-0.32 * x[0] ** 2, 0.16 * x[0] ** 2],
        lambda x, u, p: [x[0] + x[1]],
        nx=2,
        dt=0.1,
        Q=1e-6,
        R=0.01,
        state_names=["PA", "PB"],
        output_names=["pressure"],
        steps=steps,
    )
    options = {"x0": [0.1, 4.5], "P0": 36.0, "x_bounds": (0, None)}
    return Plant(model, options=options, start=[3, 1], samples=100, particles=0)


def batch(steps: int | None = 1) -> Plant:
    """A ⇌ B + C and 2B ⇌ C under a pressure gauge, from a bad first guess (Haseltine and Rawlings 2005)."""

    def f(c: Expression, u: Expression, p: Expression) -> list[Expression]:
        r1 = 0.5 * c[0] - 0.05 * c[1] * c[2]
        r2 = 0.2 * c[1] ** 2 - 0.01 * c[2]
        return [-r1, r1 - 2 * r2, r1 + r2]

    model = ODEModel(
        f,
        lambda c, u, p: [32.84 * sum(c)],
        nx=3,
        dt=0.25,
        Q=1e-6,
        R=0.0625,
        state_names=["cA", "cB", "cC"],
        output_names=["pressure"],
        steps=steps,
    )
    options = {"x0": [1, 0, 4], "P0": 0.25, "x_bounds": (0, None)}
    return Plant(model, options=options, start=[0.5, 0.05, 0], samples=80, particles=0)


def cstr(steps: int | None = 1) -> Plant:
    """A stiff jacketed reactor, modelled on López-Negrete's. The sampling, noises and inputs are ours."""

    def f(x: Expression, u: Expression, p: Expression) -> list[Expression]:
        Ca, T, Tj = x
        rate = 2 * 4.11e13 * np.exp(-76534.704 / (8.314472 * T)) * Ca**2
        cooling = 1.2e6 * (T - Tj) / 4200
        return [
            1.2 * (1 - Ca) - rate,
            1.2 * (275 - T) + 596619 * rate / 4200 - cooling / 100,
            3 * (u[0] - Tj) + cooling / 10,
        ]

    model = ODEModel(
        f,
        lambda x, u, p: [x[1]],
        nx=3,
        nu=1,
        dt=0.1,
        Q=[1e-8, 0.01, 0.01],
        R=0.25,
        state_names=["Ca", "T", "Tj"],
        input_names=["Tjin"],
        output_names=["T"],
        steps=steps,
    )
    options = {"x0": [0.03, 378, 365], "P0": [1e-4, 50, 50], "x_bounds": ([0, 200, 200], None)}
    inputs = 250.0 + 10.0 * np.resize(np.repeat([0, 1, -1], 30), _INPUT_ROWS)
    return Plant(model, options=options, start=CSTR_STEADY, inputs=inputs, particles=0)


def flash(steps: int | None = 1) -> Plant:
    """A feed tank of C5 to C9 alkanes ahead of a flash drum, of which only the vapour fraction is measured.

    The inputs are the drum's temperature in °C, which sweeps, and the tank's inflow composition.
    """

    def g(x: Expression, z: Expression, u: Expression, p: Expression) -> list[Expression]:
        """The Rachford-Rice equation, in each alkane's K - 1."""
        excesses = [10 ** (A - B / (u[0] + C)) / 760 - 1 for A, B, C in _ANTOINE]
        return [sum(share * e / (1 + z[0] * e) for share, e in zip([*x, 1 - sum(x)], excesses, strict=True))]

    model = DAEModel(
        lambda x, z, u, p: (u[1:] - x) / 100.0,
        g,
        lambda x, z, u, p: [z[0]],
        nx=4,
        nz=1,
        nu=5,
        dt=1.0,
        Q=1e-8,
        R=1e-6,
        z0=0.5,
        state_names=["C5", "C6", "C7", "C8"],
        algebraic_names=["beta"],
        steps=steps,
    )
    inputs = np.column_stack(
        [95.5 + 17.5 * np.sin(np.arange(_INPUT_ROWS) / 3.0), np.full((_INPUT_ROWS, 4), 0.2)]
    )
    options = {"x0": [0.25, 0.15, 0.25, 0.15], "P0": 0.01, "x_bounds": (0, 1)}
    return Plant(model, options=options, start=[0.2] * 4, inputs=inputs, samples=100, particles=0)


def carleman_cstr(steps: int | None = 1) -> Plant:
    """An exothermic reactor whose flow is disturbed, modelled on Fang and Armaou (2018). Time is in minutes."""

    def f(x: Expression, u: Expression, p: Expression, w: Expression) -> list[Expression]:
        CA, T = x
        rate = 7.2e10 * np.exp(-8750 / T) * CA
        dilution = (100 + w[0]) / 100
        return [
            dilution * (1 - CA) - rate,
            dilution * (350 - T) + 5e4 * rate / 239 + 5e4 * (u[0] - T) / 23900,
        ]

    # Their cost Σv² + 1e-5 Σw² + 1e-6 |x0 - prior|², divided so that w has its own variance.
    model = ODEModel(
        f,
        lambda x, u, p: [x[1]],
        nx=2,
        nu=1,
        nw=1,
        dt=0.05,
        Q=25.0,
        R=2.5e-4,
        state_names=["CA", "T"],
        input_names=["Tc"],
        output_names=["T"],
        steps=steps,
    )
    options = {
        "x0": CARLEMAN_POINT["x_op"],
        "P0": 250.0,
        "w_bounds": (-10, 10),
        "x_bounds": ([0, None], [1, None]),
    }
    return Plant(
        model,
        sensor_noise=KnownSampler(
            lambda rng, count: rng.uniform(-0.02, 0.02, count), (Law(stats.uniform(-0.02, 0.04)),)
        ),
        options=options,
        start=[0.11, 382.0],
        inputs=CARLEMAN_POINT["u_op"],
        samples=50,
        settling=10,
        particles=0,
    )


def bock(dt: float = 0.05, steps: int | None = 8) -> ODEModel:
    """Bock's problem, whose modes e^(±60t) defeat forward integration. The third state is time."""
    return ODEModel(
        lambda x, u, p: [x[1], 3600 * x[0] - (3600 + p.p**2) * np.sin(p.p * x[2]), 1.0],
        lambda x, u, p: x[:2],
        nx=3,
        dt=dt,
        Q=0.0,
        R=1e-4,
        parameters={"p": Parameter(2.5, std=10.0)},
        state_names=["x1", "x2", "t"],
        steps=steps,
    )


def index_2(dt: float = 0.1, Q: Values = 0.0, stages: int = 3, steps: int | None = 1) -> DAEModel:
    """Ascher and Petzold's problem with λ = 50: x1 = x2 = eᵗ and z = -eᵗ/(2 - t). The third state is time."""

    def f(x: Expression, z: Expression, u: Expression, p: Expression) -> list[Expression]:
        x1, x2, t = x
        return [
            (50 - 1 / (2 - t)) * x1 + (2 - t) * 50 * z[0] + (3 - t) / (2 - t) * np.exp(t),
            -49 / (t - 2) * x1 - x2 + 49 * z[0] + 2 * np.exp(t),
            1.0,
        ]

    def g(x: Expression, z: Expression, u: Expression, p: Expression) -> list[Expression]:
        x1, x2, t = x
        return [(t + 2) * x1 + (t**2 - 4) * x2 - (t**2 + t - 2) * np.exp(t)]

    return DAEModel(
        f,
        g,
        lambda x, z, u, p: [x[0]],
        nx=3,
        nz=1,
        dt=dt,
        Q=Q,
        R=1e-4,
        state_names=["x1", "x2", "t"],
        stages=stages,
        steps=steps,
    )


def tclab(Q: Values = 0.0, steps: int | None = 1) -> ODEModel:
    """The Temperature Control Lab in °C, with radiation, and its four parameters to estimate."""

    def f(x: Expression, u: Expression, p: Expression) -> list[Expression]:
        def heat(source: Expression, sink: Expression) -> Expression:
            return p.U * (source - sink) + 0.9 * 5.67e-8 * ((source + 273.15) ** 4 - (sink + 273.15) ** 4)

        H1, H2, T1, T2 = x
        between = 2e-4 * heat(H2, H1)
        heaters = (
            (1e-3 * heat(19.0, H1) + between + p.a1 * u[0]) / 2,
            (1e-3 * heat(19.0, H2) - between + p.a2 * u[1]) / 2,
        )
        return [*heaters, (H1 - T1) / p.tau, (H2 - T2) / p.tau]

    guesses = {"U": 10.0, "tau": 20.0, "a1": 0.01, "a2": 0.005}
    parameters = {
        name: Parameter(value, std=value, bounds=(value / 100, None)) for name, value in guesses.items()
    }
    return ODEModel(
        f,
        lambda x, u, p: x[2:],
        nx=4,
        nu=2,
        dt=3.0,
        Q=Q,
        R=0.25,
        parameters=parameters,
        state_names=["H1", "H2", "T1", "T2"],
        output_names=["T1", "T2"],
        steps=steps,
    )


def cascaded_tanks(steps: int | None = 1) -> ODEModel:
    """The rig of Schoukens et al. (2016), in volts. Bound both levels to [0, 10]: the tanks overflow."""

    def f(x: Expression, u: Expression, p: Expression) -> list[Expression]:
        upper, lower = (np.sqrt(np.fmax(level, 1e-9)) for level in x)
        return [-0.03906 * upper + 0.03004 * u[0], 0.07349 * upper - 0.06715 * lower]

    return ODEModel(f, lambda x, u, p: [x[1]], nx=2, nu=1, dt=4.0, Q=[1e-2, 2e-3], R=4e-4, steps=steps)
