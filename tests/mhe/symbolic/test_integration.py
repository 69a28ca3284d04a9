"""ODEs and DAEs over one sample, against scipy, closed forms and differences."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import arrival_mhe as am
from arrival_mhe.benchmarks.plants import nonlinear
from arrival_mhe.qp import SolverError
from arrival_mhe.symbolic.program import compiled, evaluate

where = ca.if_else


def model_of(rates, nx, dt, **options):
    return am.ODEModel(lambda x, u, p: rates(x), lambda x, u, p: [x[0]], nx, dt=dt, Q=0, R=1, **options)


def flow_of(rates, nx, dt, **options):
    return model_of(rates, nx, dt, **options).transition(0, [])


def next_state(rates, x, dt, **options):
    """As the estimator gives it."""
    mhe = am.MHE(model_of(rates, len(x), dt, **options), 2, x, 0.0)
    return mhe.run([np.nan, np.nan]).x[-1]


def lsoda(rates, x, dt, atol=1e-30):
    return solve_ivp(lambda t, x: rates(x), (0, dt), x, "LSODA", rtol=1e-10, atol=atol).y[:, -1]


def differences(flow, x, step=1e-5):
    sizes = step * np.where(x == 0, 1.0, np.abs(x))
    return np.array([flow(x + shift) - flow(x - shift) for shift in np.diag(sizes)]).T / (2 * sizes)


def robertson(x):
    slow = 0.04 * x[0] - 1e4 * x[1] * x[2]
    fast = 3e7 * x[1] ** 2
    return [-slow, slow - fast, fast]


def van_der_pol(mu):
    return lambda x: [x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]]


def oregonator(x):
    return [
        77.27 * (x[1] + x[0] * (1 - 8.375e-6 * x[0] - x[1])),
        (x[2] - (1 + x[0]) * x[1]) / 77.27,
        0.161 * (x[0] - x[2]),
    ]


def hires(x):
    binding = 280 * x[5] * x[7] - 1.81 * x[6]
    return [
        -1.71 * x[0] + 0.43 * x[1] + 8.32 * x[2] + 0.0007,
        1.71 * x[0] - 8.75 * x[1],
        -10.03 * x[2] + 0.43 * x[3] + 0.035 * x[4],
        8.32 * x[1] + 1.71 * x[2] - 1.12 * x[3],
        -1.745 * x[4] + 0.43 * x[5] + 0.43 * x[6],
        -280 * x[5] * x[7] + 0.69 * x[3] + 1.71 * x[4] - 0.43 * x[5] + 0.69 * x[6],
        binding,
        -binding,
    ]


def e5(x):
    a, b, c, d = 7.89e-10 * x[0], 1.1e7 * x[0] * x[2], 1.13e9 * x[1] * x[2], 1.13e3 * x[3]
    return [-a - b, a - c, a - b + d - c, b - d]


def chain(x):
    return [1 - x[0]] + [x[i] - x[i + 1] for i in range(11)]


@pytest.mark.parametrize(
    ("rates", "x", "dt", "atol"),
    [
        (robertson, [1, 0, 0], 1e-3, 1e-30),
        (robertson, [1, 0, 0], 40, 1e-30),
        (robertson, [1, 0, 0], 1e11, 1e-30),
        (van_der_pol(1000), [2, 0], 1000, 1e-14),
        (oregonator, [1, 2, 3], 360, 1e-14),
        (hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122, 1e-20),
        (e5, [1.76e-3, 0, 0, 0], 1e5, 1e-30),
        (chain, [0] * 12, 1, 1e-30),
    ],
)
def test_stiff_problems_equal_lsoda_in_every_component(rates, x, dt, atol):
    assert_allclose(next_state(rates, x, dt), lsoda(rates, x, dt, atol), rtol=1e-6)


def test_a_stiff_oscillator():
    assert_allclose(next_state(van_der_pol(100), [2, 0], 100), [-1.868924, 0.007497], atol=5e-7, rtol=0)


def test_a_small_state_beside_a_large_one():
    found = next_state(lambda x: [-0.01 * x[0], -5e10 * x[1] ** 2], [1e7, 1e-9], 1)
    assert_allclose(found, [1e7 * np.exp(-0.01), 1e-9 / 51], rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(seed):
    units = 10.0 ** np.random.default_rng(seed).uniform(-12, 12, 3)

    def rescaled(x):
        rates = robertson([x[i] / units[i] for i in range(3)])
        return [rate * unit for rate, unit in zip(rates, units, strict=True)]

    found = flow_of(rescaled, 3, 40)(units * [1, 0, 0])
    assert_allclose(found / units, lsoda(robertson, [1, 0, 0], 40), rtol=1e-6)


@pytest.mark.parametrize("stages", range(1, 10))
def test_every_number_of_stages_reaches_the_tolerance(stages):
    found = flow_of(robertson, 3, 40, stages=stages)(np.array([1.0, 0, 0]))
    assert_allclose(found, lsoda(robertson, [1, 0, 0], 40), rtol=1e-6)


def test_a_state_whose_rate_is_mostly_rounding_is_integrated():
    assert_allclose(next_state(lambda x: [1 - np.exp(x[0])], [1e-11], 1), 1e-11 / np.e, rtol=1e-3)


@pytest.mark.parametrize("rest", [0.0, 3.0])
def test_the_derivative_at_rest_is_the_matrix_exponential(rest):
    A = np.array([[-1.0, 20.0], [-20.0, -2.0]])
    flow = flow_of(lambda x: A @ (x - rest), 2, 1)
    assert_allclose(flow.linearised(np.full(2, rest)).matrix, expm(A), atol=1e-5, rtol=0)


def test_the_derivative_through_a_relaxation_jump_equals_differences():
    flow = flow_of(van_der_pol(100), 2, 100)
    x = np.array([2.0, -0.1])
    assert_allclose(flow.linearised(x).matrix, differences(flow, x, 1e-3), rtol=2e-4)


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t: ca.logic_and(t > 0.3, t < 0.4), 0.1),
        (lambda t: ca.fabs(t - 0.35) < 0.05, 0.1),
        (lambda t: (t - 0.35) ** 2 < 1e-4, 0.02),
        (lambda t: ca.exp(-(((t - 0.35) / 1e-4) ** 2)) > np.exp(-1), 2e-4),
        (lambda t: ca.sin(40 * np.pi * t) > 0.99, np.arccos(0.99) / np.pi),
        (lambda t: np.where(t % 0.25 < 0.02, 1, 0), 0.08),
        (lambda t: np.interp(t, [0, 0.369, 0.37, 0.371, 1], [0, 0, 1, 0, 0]), 1e-3),
        (lambda t: ca.fmod(t, 0.25) < 0.01, 0.04),
        (lambda t: ca.ceil(t - 0.37) - ca.floor(t + 0.62), 0.01),
        (lambda t: ca.copysign(1, t - 0.37) - ca.sign(t - 0.38), 0.02),
        (lambda t: ca.fmax(0, 1 - 1e3 * ca.fabs(t - 0.37)), 1e-3),
        (lambda t: where(2 * t < 1, 1 + ca.acos(2 * t), 0), 1.0),
    ],
)
def test_a_pulse_within_a_sample_gives_its_area(pulse, area):
    assert_allclose(next_state(lambda x: [pulse(x[1]), 1], [0, 0], 1), [area, 1], rtol=1e-6)


def root(level):
    return ca.sqrt(level)


def pipe(x):
    return ca.sign(x[0] - x[1]) * ca.sqrt(ca.fabs(x[0] - x[1]))


@pytest.mark.parametrize(
    ("rates", "x", "dt", "end"),
    [
        (lambda x: [where(x[0] < 1, 1, 3)], [0.5], 1, [2.5]),
        (lambda x: [x[1], 0.3 - ca.sign(x[1])], [0, 0.35], 1, [0.0875, 0]),
        (lambda x: [x[1] - ca.sign(x[0]), 1], [0, 0], 2, [0.5, 2]),
        (lambda x: [0.2 - ca.sign(x[0]), -ca.sign(x[1])], [0.4, -0.5], 1, [0, 0]),
        (lambda x: [x[1], -x[0] - 0.1 * ca.sign(x[1])], [1.05, 0], 30, [-0.05, 0]),
        (lambda x: [where(x[0] < 20, 5, 0) - 0.1 * x[0]], [18], 5, [20]),
        (lambda x: [where(x[0] > 0, -1, 0)], [0.3], 1, [0]),
        (lambda x: [where(x[0] < 1, 1, 0) - 0.2], [0.7], 1, [1]),
        (lambda x: [-pipe(x), pipe(x)], [2, 1], 3, [1.5, 1.5]),
        (lambda x: [0.01 - pipe(x), pipe(x)], [1, 2], 3, [1.5150125, 1.5149875]),
    ],
)
def test_crossing_and_sliding_equal_their_closed_forms_and_differences(rates, x, dt, end):
    flow = flow_of(rates, len(x), dt)
    x = np.array(x, float)
    assert_allclose(flow(x), end, atol=1e-6, rtol=0)
    assert_allclose(flow.linearised(x).matrix, differences(flow, x), atol=1e-4, rtol=0)


def test_a_stuck_mass_breaks_away_when_the_force_exceeds_static_friction():
    def slipping(x, direction=1.0):
        return [x[1], np.sin(x[2]) - direction * (0.5 + 0.2 * np.exp(-np.abs(x[1]))), 1]

    breakaway = np.arcsin(0.7)
    wanted = lsoda(slipping, [0, 0, breakaway], 2 - breakaway, atol=1e-14)
    assert_allclose(next_state(lambda x: slipping(x, np.sign(x[1])), [0, 0, 0], 2), wanted, rtol=1e-6)


def test_endless_switching_is_an_error():
    with pytest.raises(SolverError, match="chatters"):
        next_state(lambda x: [x[1], -np.sign(x[0]) - 0.5 * np.sign(x[1])], [1, 0], 20)


def test_a_switch_moves_with_the_input_the_noise_and_a_parameter():
    model = am.ODEModel(
        lambda x, u, p, w: [where(x[0] < p.level, u[0] + w[0], 3)],
        lambda x, u, p: [x[0]],
        1,
        nu=1,
        nw=1,
        dt=1,
        Q=1,
        R=1,
        parameters={"level": am.Parameter(1.0, std=1.0)},
    )
    # x⁺ = level + 3 (1 - (level - x) / (u + w))
    flow = model.flow(
        np.array([[0.5, 1.0]]), np.zeros((1, 1)), np.array([[2.0]]), np.zeros((1, 0)), np.ones(1), 4
    )
    assert_allclose(flow.F[0], [3.25, 1])
    assert_allclose(flow.A[0, 0], [1.5, -0.5])
    assert_allclose([flow.G[0, 0, 0], flow.B[0, 0, 0]], 0.375)


def dae_flow(f, g, nx, dt):
    model = am.DAEModel(f, g, lambda x, z, u, p: [x[0]], nx, 1, dt=dt, Q=0, R=1, z0=1.0)
    return model.transition(0, [])


def test_a_switch_on_an_algebraic_state():
    flow = dae_flow(lambda x, z, u, p: [where(z[0] < 1, 1, 3)], lambda x, z, u, p: [z[0] ** 3 - x[0]], 1, 1)
    assert_allclose(flow(np.array([0.5])), 2.5, rtol=1e-7)
    assert_allclose(flow.linearised(np.array([0.5])).matrix, 3, rtol=1e-5)


def test_a_switch_in_an_index_2_model():
    flow = dae_flow(
        lambda x, z, u, p: [where(x[0] < 1, 2, 6) - z[0], z[0]], lambda x, z, u, p: [x[0] - x[1]], 2, 1
    )
    assert_allclose(flow(np.array([0.5, 0.5])), 2.5, rtol=1e-7)


def test_adaptive_steps_solve_the_index_2_problem():
    model = nonlinear.index_2(0.5, steps=None)
    run = am.MHE(model, 0, [1, 1, 0], 0.0).run(np.full(3, np.nan))
    assert_allclose(run.x[-1], [np.e, np.e, 1], rtol=1e-6)


ROOTS = [root, lambda a: a**0.5, lambda a: ca.sqrt(ca.fmax(a, 0)), lambda a: where(a > 0, ca.sqrt(a), 0)]


@pytest.mark.parametrize("outflow", ROOTS)
def test_a_tank_drains_as_a_parabola_and_stays_empty(outflow):
    flow = flow_of(lambda x: [-outflow(x[0])], 1, 0.5)
    for level in 1.0, 0.07, 0.0625, 0.04, 1e-20:
        remaining = max(np.sqrt(level) - 0.25, 0.0)
        assert_allclose(flow(np.array([level])), remaining**2, atol=1e-12, rtol=1e-6)
        assert_allclose(flow.linearised(np.array([level])).matrix, remaining / np.sqrt(level), atol=1e-5)
    assert flow(np.zeros(1)) == 0


@pytest.mark.parametrize("outflow", ROOTS)
def test_cascaded_tanks_fill_from_exactly_zero(outflow):
    def rates(outflow):
        return lambda x: [1 - outflow(x[0]), outflow(x[0]) - outflow(x[1])]

    wanted = lsoda(rates(lambda level: np.sqrt(max(level, 0))), [0, 0], 1, atol=1e-14)
    assert_allclose(next_state(rates(outflow), [0, 0], 1), wanted, rtol=1e-6)


@pytest.mark.parametrize("arrival", ["moments", "smoother"])
def test_an_infinite_slope_on_a_bound(arrival):
    model = am.ODEModel(lambda x, u, p: [-np.sqrt(x[0])], lambda x, u, p: [x[0]], 1, dt=0.5, Q=1e-4, R=1e-4)
    Y = [1, 0.5625, 0.25, 0.0625, 0, 0, -0.01, 0]
    run = am.MHE(model, 2, 1, 1, x_bounds=(0, None), arrival=arrival).run(Y)
    assert_allclose(run.x[:, 0], Y, atol=0.02, rtol=0)
    assert set(run.status) == {"optimal"}


@pytest.mark.parametrize(
    ("rates", "x"),
    [(lambda x: [-root(x[0])], -1.0), (lambda x: [-1 - root(x[0])], 0.1), (lambda x: [x[0] ** 2], 2.0)],
)
def test_an_equation_without_a_solution_is_an_error(rates, x):
    with pytest.raises(SolverError, match="NaN or infinity"):
        next_state(rates, [x], 1)


def test_the_steps_needed_reach_the_adaptive_result_or_are_refused():
    X, U, Z, lengths = (
        np.array([[0.05, 380.0, 360.0]]),
        np.array([[255.0]]),
        np.zeros((1, 0)),
        np.array([0.1]),
    )
    adaptive = nonlinear.cstr(None).model
    equal = nonlinear.cstr(adaptive.steps_needed(X, U, Z, lengths)).model
    assert_allclose(equal.transition(0, U[0])(X[0]), adaptive.transition(0, U[0])(X[0]), rtol=1e-6)
    pulsed = model_of(lambda x: [ca.fabs(x[1] - 0.35) < 0.01, 1], 2, 1)
    with pytest.raises(SolverError, match="equal steps"):
        pulsed.steps_needed(np.zeros((1, 2)), Z, Z, np.ones(1))


TRIGONOMETRIC = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
UNARY = [*TRIGONOMETRIC, "sqrt", "exp", "log", "log1p", "expm1", "fabs", "sign", "floor", "ceil"]
BINARY = ["fmin", "fmax", "fmod", "copysign", "hypot", "power"]
FUNCTIONS = (
    [(getattr(ca, name), getattr(np, name), 1) for name in UNARY]
    + [(getattr(ca, f"a{name}"), getattr(np, f"arc{name}"), 1) for name in TRIGONOMETRIC]
    + [(getattr(ca, name), getattr(np, name), 2) for name in BINARY]
    + [(ca.atan2, np.arctan2, 2), (ca.rdivide, np.divide, 2), (ca.times, np.multiply, 2)]
    + [(ca.lt, np.less, 2), (ca.le, np.less_equal, 2), (ca.eq, np.equal, 2), (ca.ne, np.not_equal, 2)]
    + [(ca.logic_and, np.logical_and, 2), (ca.logic_or, np.logical_or, 2), (ca.logic_not, np.logical_not, 1)]
)


@pytest.mark.parametrize(("symbolic", "numeric", "count"), FUNCTIONS)
def test_each_instruction_equals_numpy_on_special_values(symbolic, numeric, count):
    special = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -2.5]
    points = np.array([[a, b] for a in special for b in special])
    x = ca.SX.sym("x", 2)
    values = evaluate(compiled(symbolic(*ca.vertsplit(x)[:count]), x), points, 0)[0][:, 0]
    with np.errstate(all="ignore"):
        wanted = numeric(*points.T[:count]).astype(float)
    assert_allclose(values, wanted, rtol=1e-14)
    if numeric not in (np.fmin, np.fmax):  # between two zeros, NumPy's choice depends on the processor
        assert_array_equal(np.signbit(values[wanted == 0]), np.signbit(wanted[wanted == 0]))


@pytest.mark.parametrize(
    ("function", "at", "value", "slope"),
    [
        (lambda x: ca.fmax(ca.sqrt(x), 0), -1, 0, 0),
        (lambda x: ca.fmin(3 * x, ca.log(x)), -1, -3, 3),
        (lambda x: ca.sqrt(ca.fmax(x, 0)), -1, 0, 0),
        (lambda x: where(x > 0, ca.sqrt(x), 2 * x), -1, -2, 2),
        (lambda x: where(x > 0, ca.sqrt(x), 2 * x), 0, 0, 2),
        (lambda x: ca.copysign(x, x - 1), -2, -2, 1),
    ],
)
def test_a_branch_that_is_not_taken_leaves_the_slope_alone(function, at, value, slope):
    x = ca.SX.sym("x")
    values, slopes = evaluate(compiled(function(x), x), np.array([[at]], float), 1)
    assert (values.item(), slopes.item()) == (value, slope)


def test_the_root_of_a_clipped_state_is_flat_below_zero():
    model = am.NonlinearModel(
        lambda x, u, p: [np.sqrt(np.fmax(x[0], 0))], lambda x, u, p: [x[0]], 1, Q=1, R=1
    )
    step = model.transition(0, np.zeros(0))
    assert step.linearised(np.array([-1.0])).matrix == 0.0
    assert step.linearised(np.array([4.0])).matrix == 0.25


@pytest.mark.parametrize("start", [[1.0, 0.5], [-1.5, 1.0], [0.2, -0.1]])
def test_an_ode_with_a_mass_matrix_a_limit_and_a_table_integrates_like_scipy(start):
    def rates(x):
        mass = np.array([[2 + x[1] ** 2, 0.3], [x[0], 1.5]])
        forces = np.array([np.clip(3 * x[1], -1, 1), -np.interp(x[0], [-1, 0, 0.5, 2], [-2, 0, 1.5, 2])])
        return np.linalg.solve(mass, forces)

    step = model_of(rates, 2, dt=3.0).transition(0, np.zeros(0))
    expected = solve_ivp(lambda t, x: rates(x), (0, 3), start, rtol=1e-12, atol=1e-13).y[:, -1]
    assert_allclose(step(np.array(start)), expected, atol=2e-8)
