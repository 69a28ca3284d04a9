import pickle
from itertools import pairwise

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import PchipInterpolator, make_interp_spline

import arrival_mhe as am
from arrival_mhe.symbolic.program import compiled

KINDS = ["linear", "pchip"]
CHARGE = np.array([0, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1])
VOLTS = np.array([3.0, 3.3, 3.45, 3.6, 3.7, 3.85, 4.05, 4.2])
NO_INPUT = np.zeros(0)


def scipys(knots, values, kind):
    return PchipInterpolator(knots, values) if kind == "pchip" else make_interp_spline(knots, values, 1)


def sensing(h, nx=1, **options):
    return am.NonlinearModel(lambda x, u, p: x, h, nx, **{"Q": 1e-6, "R": 1e-4} | options)


def flow(rate, dt=1.0):
    return am.ODEModel(lambda x, u, p: [rate(x[0])], lambda x, u, p: x, 1, dt=dt, Q=1e-6, R=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("count", "scale", "offset"), [(2, 1, 0), (3, 1e-9, 0), (12, 1e6, -3e6), (700, 1, 300)]
)
def test_values_and_slopes_are_scipys(kind, count, scale, offset):
    rng = np.random.default_rng(count)
    knots, values = offset + scale * np.cumsum(rng.uniform(0.01, 1, count)), rng.normal(size=count)
    table, theirs = am.Table(knots, values, kind), scipys(knots, values, kind)
    between = rng.uniform(knots[0], knots[-1], 50)
    x = np.concatenate([knots, np.nextafter(knots[1:], -np.inf), between])
    assert_allclose(table(x), theirs(x), atol=1e-12)
    assert isinstance(table(x[0]), float) and table(between.reshape(5, 10)).shape == (5, 10)

    sensor = pickle.loads(pickle.dumps(sensing(lambda x, u, p: [table(x[0])]))).sensor(0, NO_INPUT)
    assert_allclose(sensor(x[:, None])[:, 0], theirs(x), atol=1e-12)
    slopes = [sensor.linearised(np.array([at])).matrix.item() for at in between]
    assert_allclose(slopes, theirs(between, 1), rtol=1e-9, atol=1e-12 / scale)


@pytest.mark.parametrize("kind", KINDS)
def test_beyond_the_knots_it_follows_its_tangent(kind):
    table, theirs = am.Table(CHARGE, VOLTS, kind), scipys(CHARGE, VOLTS, kind)
    x = np.array([-1e6, -1, -0.1, 1.1, 2, 1e6, np.nan])
    end = x.clip(0, 1)
    wanted = theirs(end) + theirs(end, 1) * (x - end)
    assert_allclose(table(x), wanted)
    assert_allclose(sensing(lambda x, u, p: table(x)).sensor(0, NO_INPUT)(x[:, None])[:, 0], wanted)


def test_a_cubic_that_ends_flat_does_not_trap_the_solver():
    knots, values = [0, 1, 2, 3], [0, 0.1, 5, 5.2]
    assert_allclose(PchipInterpolator(knots, values)([0, 3], 1), 0, atol=1e-14)
    table = am.Table(knots, values)
    assert_allclose(table([-1, 4]), [-0.1, 5.4])
    for x0 in -2, 6:
        assert am.MHE(sensing(lambda x, u, p: table(x)), 2, x0, 1e4).step(table(1.5)).x == pytest.approx(1.5)


def test_arrays_nesting_parameters_and_casadis_types():
    volts, charge = am.Table(CHARGE, VOLTS), am.Table(VOLTS[::-1], pd.Series(CHARGE[::-1]), "linear")
    flat = am.Table([0, 1], [2, 2])
    x = np.array([0.2, 0.8, 1.5])
    wanted = PchipInterpolator(CHARGE, VOLTS)(x[:2])

    def h(x, u, p):
        return [*volts(x), charge(volts(x[0])), volts([x[1] / p.size, 0.5]).sum(), flat(x[0]), volts(p.fixed)]

    model = sensing(h, 2, parameters={"size": am.Parameter(1.5, 1), "fixed": 0.3})
    further = [np.interp(wanted[0], VOLTS, CHARGE), volts(0.8 / 1.5) + 3.7, 2, 3.6]
    assert_allclose(model.sensor(0, NO_INPUT)(x), [*wanted, *further])
    native = sensing(lambda x, u, p: volts(x) + 0 * ca.jacobian(x[0], x[0]), 2)
    assert_allclose(native.sensor(0, NO_INPUT)(x[:2]), wanted)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("direction", [1, -1])
def test_an_ode_crosses_hundreds_of_knots(kind, direction):
    """dx/dt = r(x) takes the time ∫ dx/r from a to b, and ∂b/∂a = r(b)/r(a)."""
    knots = np.linspace(0, 1, 400)
    rates = direction * np.random.default_rng(0).uniform(0.5, 2, 400)
    theirs = scipys(knots, rates, kind)
    start, end = [0.101, 0.902][::direction]
    ends = np.concatenate([[0.101], knots[(knots > 0.101) & (knots < 0.902)], [0.902]])
    time = abs(sum(quad(lambda x: 1 / theirs(x), a, b)[0] for a, b in pairwise(ends)))
    step = flow(am.Table(knots, rates, kind), time).transition(0, NO_INPUT)
    assert step(np.array([start])) == pytest.approx(end, abs=2e-6)
    assert step.linearised(np.array([start])).matrix == pytest.approx(theirs(end) / theirs(start), rel=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_an_ode_comes_to_rest_on_a_knot_and_runs_far_beyond_the_table(kind):
    decay = am.Table([299.9, 300, 300.1, 300.2], [0.1, 0, -0.1, -0.2], kind)
    x = np.array([[299.0], [300.0], [300.15], [1e4]])
    for dt in 1.0, 100.0:
        assert_allclose(flow(decay, dt).transition(0, NO_INPUT)(x), 300 + (x - 300) * np.exp(-dt), rtol=1e-6)
    growth = am.Table([-1e-3, 1e-3], [-1e-3, 1e-3], kind)
    assert flow(growth, 20).transition(0, NO_INPUT)(np.array([1e-4])) == pytest.approx(
        1e-4 * np.exp(20), 1e-5
    )


def test_a_narrow_pulse_in_time_is_not_missed():
    pulse = am.Table([0, 0.4, 0.4001, 0.4002, 1], [0, 0, 1e4, 0, 0], "linear")
    model = am.ODEModel(lambda x, u, p: [1, pulse(x[0])], lambda x, u, p: x, 2, dt=2, Q=1, R=1)
    assert_allclose(model.transition(0, NO_INPUT)(np.array([-0.5, 0])), [1.5, 1], rtol=1e-7)


def test_a_program_does_not_grow_with_the_table():
    x = ca.SX.sym("x")
    tables = [am.Table(np.arange(count), np.sqrt(np.arange(count))) for count in (5, 5000)]
    short, long = (len(compiled(table(x), x).instructions) for table in tables)
    assert short == long


@pytest.mark.parametrize("kind", KINDS)
def test_a_battery_in_every_kind_of_model(kind):
    volts, loss = am.Table(CHARGE, VOLTS, kind), am.Table([0, 1], [0.05, 0.03], kind)
    truth = 2.5 - 1.65 * np.exp(0.02 * np.arange(8))
    Y = scipys(CHARGE, VOLTS, kind)(truth)
    options = {"dt": 1, "Q": 1e-8, "R": 1e-6}
    ode = am.ODEModel(lambda x, u, p: -loss(x), lambda x, u, p: volts(x), 1, **options)
    dae = am.DAEModel(
        lambda x, z, u, p: -loss(x), lambda x, z, u, p: z - volts(x), lambda x, z, u, p: z, 1, 1, **options
    )
    for model in ode, dae, am.CarlemanModel(ode, 1, 0.5):
        for solver in "auto", "ipopt":
            assert_allclose(am.MHE(model, 2, 1.3, 1, solver=solver).run(Y).x[:, 0], truth, atol=1e-5)
        assert_allclose(am.fit(model, Y, x0=-0.2).run.x[:, 0], truth, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0], [1]), "two or more"),
        (([0, 1], [1, 2, 3]), "one value for each"),
        (([0, 1, 1, 2], [1, 2, 3, 4]), "knots 1 and 2"),
        (([0, 2, 1, 3], [1, 2, 3, 4]), "rise or fall"),
        (([0, 1], [1, np.nan]), "finite"),
        (([0, 1], [1, 2], "cubic"), "pchip"),
    ],
)
def test_mistakes(arguments, message):
    with pytest.raises(ValueError, match=message):
        am.Table(*arguments)
