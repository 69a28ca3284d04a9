"""Labels and masks are honoured or refused, by one rule in every call."""

import collections

import numpy as np
import pandas as pd
import pytest
from labelled import AFTER_A_GAP, NAMES, NAN, driven, each_estimator, each_kind, mhe, states, walks
from numpy.testing import assert_allclose, assert_array_equal
from systems import scalar

import arrival_mhe as am
from arrival_mhe.arrival import ArrivalCost

Row = collections.namedtuple("Row", ["level", "temp"])

pytestmark = pytest.mark.filterwarnings("ignore:.*skipped samples")


@each_estimator
@pytest.mark.parametrize(
    "y",
    [
        pd.Series({"level": 2, "temp": 6}),
        pd.Series({" Level": 2, "other": 9, "TEMP (°C)": 6}),
        pd.Series({"a": 6, "b": 2}),
        pd.DataFrame({"level": [2], "temp": [6]}),
        pd.Series({"level": 2, "temp": 6}).to_frame(),
        {"level": 2, "temp": 6},
        Row(level=2, temp=6),
        np.rec.array([(2, 6)], names="level,temp")[0],
    ],
)
def test_a_sample_is_matched_by_its_labels(make, y):
    assert_allclose(states(make(walks()).step(y)), [3, 1])


@each_estimator
@pytest.mark.parametrize(
    "Y",
    [
        pd.DataFrame({"Level": [2], "Temp": [6]}),
        pd.DataFrame({("tank", "level"): [2], ("tank", "temp"): [6]}),
        pd.DataFrame({"level": [2], "remark": ["fine"], "temp": [6]}),
        {"level": [2], "temp": [6]},
        [pd.Series({"level": 2, "temp": 6})],
        [{"level": 2, "temp": 6}],
        [Row(level=2, temp=6)],
        np.rec.array([(2, 6)], names="level,temp"),
    ],
)
def test_a_record_is_matched_by_its_labels(make, Y):
    assert_allclose(states(make(walks()).run(Y)), [[3, 1]])


@each_estimator
@pytest.mark.parametrize("labels", [["temp", "levle"], ["levle", "temp"], ["Temp", "TEMP"], ["temp", "temp"]])
def test_a_misspelt_or_repeated_label_is_refused(make, labels):
    with pytest.raises(ValueError, match="rename"):
        make(walks()).step(pd.Series([6, 2], labels))
    with pytest.raises(ValueError, match="rename"):
        make(walks()).run(pd.DataFrame([[6, 2]], columns=labels))


def test_names_that_differ_in_case_alone_are_told_apart():
    model = walks(output_names=["T", "t"])
    assert_allclose(mhe(model).step({"t": 2, "T": 6}).x, [3, 1])


def test_an_output_without_a_label_is_not_measured_and_an_input_is_needed():
    assert_allclose(mhe(walks()).step({"level": 2}).x, [0, 1])
    with pytest.warns(UserWarning, match="no column 'temp'"):
        assert_allclose(mhe(walks()).run(pd.DataFrame({"level": [2]})).x, [[0, 1]])
    with pytest.raises(ValueError, match=r"u lacks \['gas'\]"):
        mhe(driven("linear")).step([1, 1], {"pump": 1})
    with pytest.raises(ValueError, match="use the model's names"):
        mhe(walks()).step({"a": 1, "b": 2})


@each_kind
def test_every_argument_of_an_estimator_follows_its_labels(kind):
    def outcome(by_name):
        def given(names, values):
            return pd.Series(values, NAMES[names])[::-1].rename(str.upper) if by_name else values

        P0 = [[2, 0.5], [0.5, 1]]
        P0 = pd.DataFrame(P0, NAMES["state_names"], NAMES["state_names"]).iloc[::-1, ::-1] if by_name else P0
        estimator = am.MHE(
            driven(kind),
            3,
            given("state_names", [1, 5]),
            P0,
            x_bounds=(None, given("state_names", [2.5, 30])),
            w_bounds=(given("state_names", [0, -9]), None),
            v_bounds=(given("output_names", [-9, -0.2]), None),
            inequalities=am.Inequality(x=given("state_names", [1, 0.1]), upper=3),
        )
        estimator.step(given("output_names", [6, 2]), given("input_names", [0, 1]))
        estimator.step(given("output_names", [NAN, 3]))
        estimator.apply(given("input_names", [-1, 4]))
        estimator.step(given("output_names", [1, 9]))
        return estimator.amend(given("output_names", [4, NAN]), 1).window.x

    assert_array_equal(outcome(by_name=True), outcome(by_name=False))


def test_smooth_and_fit_follow_labels():
    model = driven("nonlinear")
    Y = pd.DataFrame({"temp": [6, 5, 7], "level": [2, 1, 0]})
    U = pd.DataFrame({"gas": [1, 0, 0], "pump": [0, -2, 0]})
    flipped = Y.iloc[:, ::-1].rename(columns=str.title), U.iloc[:, ::-1]
    assert_array_equal(mhe(model).smooth(*flipped).x, mhe(model).smooth(Y.values, U.values).x)
    by_name = am.fit(model, *flipped, x0={"depth": 1, "heat": 4}, x_end={"depth": 3})
    assert_array_equal(by_name.run.x, am.fit(model, Y.values, U.values, x0=[4, 1], x_end=[None, 3]).run.x)


def test_a_labelled_start_may_leave_out_parameters_and_disturbances():
    parameters = {"k": am.Parameter(0.5, 2.0)}
    model = am.NonlinearModel(
        lambda x, u, p: p.k * x, lambda x, u, p: x, 2, Q=1, R=1, parameters=parameters, state_names=["a", "b"]
    )
    mean, root = model.initial_belief({"b": 2, "a": 1}, {"b": 9, "a": 1})
    assert_allclose([mean, np.diag(root)], [[1, 2, 0.5], [1, 3, 2]])
    assert_allclose(model.initial_belief({"k": 7, "b": 2, "a": 1}, 1)[0], [1, 2, 7])
    assert_allclose(model.state_bounds(({"k": 0}, {"b": 4})), [[-np.inf, -np.inf, 0], [np.inf, 4, np.inf]])
    disturbed = driven("linear").with_input_disturbance(1, ["pump"])
    assert_allclose(disturbed.initial_belief({"depth": 2, "heat": 1}, 1)[0], [1, 2, 0])


def test_a_models_matrices_follow_their_labels():
    rng = np.random.default_rng(0)
    x, u, y = NAMES.values()
    sides = {"A": (x, x), "B": (x, u), "C": (y, x), "D": (y, u), "Q": (x, x), "R": (y, y)}
    plain = {name: rng.normal(size=(2, 2)) for name in "ABCD"} | {"Q": np.diag([1, 2]), "R": np.diag([3, 4])}
    frames = {name: pd.DataFrame(plain[name], *sides[name]).iloc[::-1, ::-1] for name in plain}
    model = am.LinearModel(**frames, **NAMES, x_op={"depth": 2, "heat": 1})
    for name, matrix in plain.items():
        assert_allclose(getattr(model, name), matrix)
    assert_array_equal(model.x_op, [1, 2])


def test_the_controller_and_the_arrival_cost_follow_labels():
    model = driven("linear")
    by_name = am.MPC(model, 3, setpoint={"level": 1, "temp": 5}, u_bounds=(None, {"pump": 0.1}))
    by_order = am.MPC(model, 3, setpoint=[5, 1], u_bounds=(None, [None, 0.1]))
    assert_array_equal(by_name.step({"depth": 0, "heat": 2}).u, by_order.step([2, 0]).u)
    X, Y, U = (
        pd.DataFrame([[1.0, 2.0]], columns=names)
        for names in (NAMES[f"{k}_names"] for k in ("state", "output", "input"))
    )
    priors = [
        ArrivalCost(model, 0).update(*tables).mean
        for tables in ([table.iloc[:, ::-1] for table in (X, Y, U)], [table.values for table in (X, Y, U)])
    ]
    assert_array_equal(*priors)


@each_estimator
@pytest.mark.parametrize(
    "Y",
    [
        list(np.ma.masked_equal([[1], [-9], [3]], -9)),
        [1, np.ma.masked, 3],
        [[1], [np.ma.masked], [3]],
        [1, pd.NA, 3],
        np.ma.array(np.array([1, "bad", 3], object), mask=[0, 1, 0]),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"y": [1, pd.NA, 3]}),
    ],
)
def test_a_mask_means_not_measured(make, Y):
    assert_allclose(states(make(scalar()).run(Y))[-1], AFTER_A_GAP)


@pytest.mark.parametrize("y", [pd.NA, np.ma.masked, [pd.NA, None], pd.Series([pd.NA] * 2, dtype="Float64")])
def test_a_masked_sample_is_not_measured(y):
    assert_array_equal(mhe(walks(), x0=[1, 2]).step(y).x, [1, 2])


@pytest.mark.filterwarnings("ignore:.*masked element")
def test_a_mask_where_a_value_is_needed_is_refused():
    with pytest.raises(ValueError, match=r"U\[1, 0\] is nan"):
        mhe(scalar(B=1)).run([1, 2], list(np.ma.masked_equal([[1], [-9]], -9)))
    with pytest.raises(ValueError, match=r"t\[1\] is nan"):
        mhe(scalar(dt=1)).run([1, 2], t=list(np.ma.masked_equal([0, 1], 1)))
