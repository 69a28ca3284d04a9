"""Labels, masks, times and assignments are honoured or refused, by one rule in every call."""

import collections
import copy
import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import RAO, rao_trial, scalar

import arrival_mhe as am
from arrival_mhe import filters
from arrival_mhe.arrival import ArrivalCost

NAN = np.nan
AFTER_A_GAP = 16 / 7  # from y = 1, nothing, 3
NAMES = {"state_names": ["heat", "depth"], "input_names": ["gas", "pump"], "output_names": ["temp", "level"]}
Row = collections.namedtuple("Row", ["level", "temp"])

pytestmark = pytest.mark.filterwarnings("ignore:.*skipped samples")


def walks(**changes):
    return am.LinearModel(
        **{"A": np.eye(2), "C": np.eye(2), "Q": 1, "R": 1, "output_names": ["temp", "level"]} | changes
    )


def driven(kind):
    if kind == "linear":
        return walks(B=np.eye(2), **NAMES)
    return am.NonlinearModel(lambda x, u, p: x + u, lambda x, u, p: x, 2, nu=2, Q=1, R=1, **NAMES)


def mhe(model, **options):
    return am.MHE(model, 2, **options)


def states(result):
    return getattr(result, "x", result)


each_estimator = pytest.mark.parametrize("make", [mhe, filters.KalmanFilter, filters.UnscentedKalmanFilter])
each_kind = pytest.mark.parametrize("kind", ["linear", "nonlinear"])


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


DAYS = pd.to_datetime(["2024-01-01", "2024-01-03"])
DAY_INDEXES = [
    DAYS,
    DAYS.tz_localize("Asia/Tokyo"),
    DAYS.as_unit("s"),
    DAYS - DAYS[0],
    DAYS.to_period("D"),
    pd.Index(DAYS.date),
    pd.Index(DAYS.to_pydatetime(), dtype=object),
    pd.Index(["2024-01-01", "2024-01-03"]),
    pd.Index(["29/01/2024", "31/01/2024"]),
    pd.Index(["1 Jan 2024", "3 Jan 2024"]),
    pd.Index(["0 days", "2 days"]),
    pd.CategoricalIndex(DAYS),
    pd.IntervalIndex.from_arrays(DAYS, DAYS + pd.Timedelta("1D")),
    pd.MultiIndex.from_arrays([["tank", "tank"], DAYS]),
    pd.MultiIndex.from_arrays([DAYS, [7, 8]]),
    pd.MultiIndex.from_arrays([DAYS.date, [datetime.time(6)] * 2]),
]


@each_estimator
@pytest.mark.parametrize("index", DAY_INDEXES, ids=lambda index: repr(index)[:40])
def test_every_kind_of_index_shows_its_gap(make, index):
    Y = pd.Series([1, 3], index)
    assert_allclose(states(make(scalar(dt=1)).run(Y, time_unit="d"))[-1], AFTER_A_GAP)
    assert_allclose(states(make(scalar(dt=86400)).run(Y))[-1], AFTER_A_GAP)
    split = make(scalar(dt=1))
    split.run(Y.iloc[:1], time_unit="d")
    assert_allclose(states(split.run(Y.iloc[1:], time_unit="d"))[-1], AFTER_A_GAP)


@pytest.mark.parametrize("index", [DAYS, pd.Index(DAYS.date), DAYS.astype(str)])
def test_dates_whose_unit_is_in_doubt_are_refused(index):
    with pytest.raises(ValueError, match="time_unit"):
        mhe(scalar(dt=1)).run(pd.Series([1, 3], index))


@pytest.mark.parametrize("dt", [None, 1])
@pytest.mark.parametrize("frequency", ["h", "D", "W", "MS", "YS"])
def test_dates_in_text_show_their_own_unit(dt, frequency):
    index = pd.date_range("2024", periods=5, freq=frequency).astype(str)
    Y = pd.Series([1, 2, NAN, 4, 5], index)
    assert_allclose(mhe(scalar(dt=dt)).run(Y.dropna()).x[-1], mhe(scalar()).run(Y.values).x[-1])


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.Index(["01/02/2024", "01/03/2024", "01/05/2024"]), "day or the month"),
        (pd.Index(["2024-01-01", "2024-01-02", "2024-13-45"]), "cannot be read"),
        (pd.Index([datetime.date(2024, 1, 1), datetime.date(2024, 1, 2), "total"]), "mixed"),
        (pd.MultiIndex.from_tuples([(2023, 11), (2023, 12), (2024, 2)]), "no single level"),
        (pd.to_datetime(["2024-01-01", None, "2024-01-03"]), "is nan"),
    ],
)
def test_an_index_that_cannot_be_honoured_is_refused(index, message):
    Y = pd.Series([1, 2, 3], index)
    with pytest.raises(ValueError, match=message):
        mhe(scalar()).run(Y)
    assert_allclose(mhe(scalar()).run(Y, t=False).x[-1], 31 / 13)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(["north", "east", "south", "west"]),
        pd.Index([True, True, False, True]),
        pd.MultiIndex.from_product([["a", "b"], [0, 1]]),
        pd.Index([10, 20, 30, 40]),
    ],
)
def test_an_index_of_mere_labels_gives_consecutive_samples(index):
    assert_allclose(mhe(scalar(dt=1)).run(pd.Series([1, 2, 3, 4], index)).x[-1], 115 / 34)


@pytest.mark.parametrize("time_unit", ["min", None])
def test_periods_with_a_multiple_count_once(time_unit):
    index = pd.PeriodIndex(["2024-01-01 00:00", "2024-01-01 00:15", "2024-01-01 00:45"], freq="15min")
    estimator = mhe(scalar(dt=15))
    estimator.run(pd.Series([1, 2, 3], index), time_unit=time_unit)
    assert estimator.samples == 4


@each_estimator
@pytest.mark.parametrize("dt", [None, 2])
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(9),
        pd.Index(np.arange(1990, 2008, 2), name="year"),
        pd.period_range("2024-01", periods=9, freq="M"),
        pd.date_range("2024", periods=9, freq="2s"),
    ],
)
def test_a_gap_between_two_runs_is_as_one_within_a_run(make, dt, index):
    Y = pd.Series([1, 2, 3, 7, NAN, NAN, 4, 5, 6], index)
    estimator = make(scalar(dt=dt))
    estimator.run(Y.iloc[:3])
    estimator.step(7)
    assert_allclose(states(estimator.run(Y.iloc[6:])), states(make(scalar()).run(Y.values))[6:])


def test_row_numbers_may_start_again():
    estimator = mhe(scalar(dt=0.1))
    for chunk in pd.Series([1, 2]), pd.Series([3, NAN, 5, 6]).dropna(), pd.Series([7, NAN, 8, 9]).dropna():
        run = estimator.run(chunk)
    assert_allclose(run.x[-1], mhe(scalar()).run([1, 2, 3, NAN, 5, 6, 7, NAN, 8, 9]).x[-1])


@pytest.mark.parametrize(
    ("index", "unit"), [(pd.RangeIndex(4), None), (pd.date_range("2024", periods=4), "d")]
)
def test_a_checkpoint_keeps_the_clock(tmp_path, index, unit):
    Y, estimator = pd.Series([1, 2, NAN, 3], index), mhe(scalar(dt=1))
    estimator.run(Y.iloc[:2], time_unit=unit)
    estimator.save(tmp_path / "state")
    restored = mhe(scalar(dt=1)).restore(tmp_path / "state")
    assert_allclose(restored.run(Y.iloc[3:]).x[-1], mhe(scalar()).run(Y.values).x[-1])


@each_estimator
@pytest.mark.parametrize(
    "spell", [pd.Timestamp, np.datetime64, str, datetime.date.fromisoformat, lambda day: pd.Period(day, "D")]
)
def test_a_step_takes_a_timestamp(make, spell):
    estimator = make(scalar(dt=1))
    estimator.step(1, t=spell("2024-01-01"), time_unit="d")
    assert_allclose(states(estimator.step(3, t=spell("2024-01-03"))), AFTER_A_GAP)


def test_timestamps_count_in_seconds_unless_that_is_in_doubt():
    start, estimator = pd.Timestamp("2024-06-01"), mhe(scalar(dt=1))
    estimator.step(1, t=start)
    with pytest.raises(ValueError, match="time_unit"):
        estimator.step(3, t=start + pd.Timedelta("2h"))
    assert_allclose(estimator.step(3, t=start + pd.Timedelta("2s")).x, AFTER_A_GAP)
    assert_allclose(estimator.amend(2, t=start + pd.Timedelta("1s")).x, 31 / 13)
    with pytest.raises(ValueError, match="earlier times"):
        estimator.step(3, t=start + pd.Timedelta("1h"), time_unit="h")


@each_estimator
@pytest.mark.parametrize("stamps", [DAYS, DAYS.tz_localize("UTC"), DAYS.astype(str), DAYS - DAYS[0]])
@pytest.mark.parametrize("name", ["y1", "gauge"])
def test_a_column_of_timestamps_tells_the_time(make, stamps, name):
    Y = pd.DataFrame({"when": stamps, name: [1, 3]})
    assert_allclose(states(make(scalar(dt=1)).run(Y, time_unit="d"))[-1], AFTER_A_GAP)
    assert_allclose(states(make(scalar(dt=1)).run(Y, t=False))[-1], 2)


def test_a_timestamp_is_never_a_measurement():
    Y = pd.DataFrame({"when": DAYS, "gauge": [1, 3]})
    for record in Y, Y.to_numpy(), Y.set_axis(["temp", "level"], axis=1):
        with pytest.raises(ValueError, match=r"shape|real numbers"):
            mhe(walks()).run(record)
    with pytest.raises(ValueError, match="pass that as t"):
        mhe(scalar(output_names=["gauge"])).step(Y.iloc[0])


def test_the_inputs_index_tells_the_time_too():
    U = pd.Series([0, 0], DAYS)
    assert_allclose(mhe(scalar(B=1, dt=1)).run([1, 3], U, time_unit="d").x[-1], AFTER_A_GAP)


def test_a_filters_interval_counts_on_a_discrete_model():
    kalman = filters.KalmanFilter(scalar(dt=0.5))
    kalman.step(1)
    with pytest.raises(ValueError, match="whole steps"):
        kalman.step(3, dt=0.75)
    assert_allclose(kalman.step(3, dt=1.0), AFTER_A_GAP)


def test_a_filter_merges_rows_of_one_time():
    x = filters.KalmanFilter(walks(dt=1)).run([[6, NAN], [NAN, 2], [1, 1]], t=[0, 0, 1])
    assert_allclose(x[1:], filters.KalmanFilter(walks()).run([[6, 2], [1, 1]]))


SUBJECTS = {
    "mhe": (
        lambda: mhe(scalar()),
        "x_bounds x x0 P0 P Q R loss solver horizon model arrival xbounds tolerence",
    ),
    "explicit": (lambda: am.ExplicitMHE(scalar()), "alpha x_bounds"),
    "linear": (scalar, "A Q R dt nx x_op y_op output_names continuous F"),
    "nonlinear": (lambda: driven("nonlinear"), "f h Q R G parameters dt Q_root"),
    "ode": (lambda: am.ODEModel(lambda x, u, p: -x, lambda x, u, p: x, 1, dt=1, Q=1, R=1), "steps stages dt"),
    "disturbed": (lambda: driven("nonlinear").with_input_disturbance(1), "Q disturbed"),
    "filter": (lambda: filters.TruncatedKalmanFilter(scalar()), "x P Q R x_bounds model"),
    "mpc": (lambda: am.MPC(scalar(B=1)), "horizon u_bounds move_weight model"),
    "cost": (lambda: ArrivalCost(scalar(), 2), "horizon x_bounds x0 model"),
}


@pytest.mark.parametrize("name", SUBJECTS)
def test_an_assignment_that_would_be_ignored_is_refused(name):
    make, attributes = SUBJECTS[name]
    for subject in make(), copy.deepcopy(make()), pickle.loads(pickle.dumps(make())):
        for attribute in attributes.split():
            with pytest.raises(AttributeError, match="new"):
                setattr(subject, attribute, 2)
        subject.remark = "a user's own"


def test_no_public_array_of_a_model_can_be_edited():
    ode = am.ODEModel(lambda x, u, p: u - x**2, lambda x, u, p: x, 1, nu=1, dt=1, Q=1, R=1)
    dae = am.DAEModel(
        lambda x, z, u, p: z, lambda x, z, u, p: z + x, lambda x, z, u, p: x, 1, 1, dt=1, Q=1, R=1
    )
    for model in scalar(B=1, y_op=2), driven("nonlinear"), ode, dae, am.CarlemanModel(ode):
        for twin in model, pickle.loads(pickle.dumps(model)):
            public = {name: getattr(twin, name) for name in dir(twin) if not name.startswith("_")}
            arrays = {name: value for name, value in public.items() if isinstance(value, np.ndarray)}
            assert {"G", "Q", "R"} <= arrays.keys()
            assert [name for name, array in arrays.items() if array.flags.writeable] == []


def test_a_model_owns_its_arrays():
    A = np.eye(1)
    estimator = mhe(scalar(A=A))
    A[0, 0] = 5.0
    assert_allclose(estimator.run([1, 2]).x[-1], 7 / 5)


def test_a_subclass_may_have_attributes_of_its_own():
    class Recording(am.MHE):
        def step(self, y, u=None, **options):
            self.x = super().step(y, u, **options).x

    estimator = Recording(scalar())
    estimator.step(2)
    assert_allclose(estimator.x, 1)


def test_an_assigned_set_point_takes_effect_after_prepare():
    assigned, passed = (am.MPC(scalar(A=0.5, B=1), 3) for _ in range(2))
    assigned.prepare(0)
    assigned.setpoint = 2
    assert_allclose(assigned.step(0).u, passed.step(0, setpoint=2).u)


@pytest.mark.parametrize("options", [{}, {"advanced_step": True}, {"horizon": None}, {"horizon": 0}])
def test_a_run_that_raises_leaves_the_estimator_as_it_was(options):
    def started():
        bounds = {"x_bounds": (-50, 50), "v_bounds": (-1, 1), "w_bounds": (0, None)}
        estimator = am.MHE(am.LinearModel(**RAO, dt=1), **{"horizon": 3} | bounds | options)
        estimator.run(Y[:6], t=np.arange(6))
        if estimator.advanced_step:
            estimator.prepare()
        return estimator

    Y = rao_trial(0, 20)[1]
    failed, spared = started(), started()
    with pytest.raises(am.InfeasibleError) as caught:
        failed.run([*Y[6:14] - 0.05, [1e4]], t=np.arange(7, 16))
    assert len(caught.value.run) == 8 and failed.samples == 6
    for k in range(6, 20):
        assert_array_equal(failed.step(Y[k], t=k).x, spared.step(Y[k], t=k).x)


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_any_error_carries_the_rows_done(error):
    class Failing:
        def update(self, prior, window):
            raise error

    estimator = mhe(scalar(), arrival=Failing())
    with pytest.raises(error) as caught:
        estimator.run([1, 2, 3, 4])
    assert estimator.samples == 0
    assert_allclose(caught.value.run.x[:, 0], [1 / 2, 7 / 5, 31 / 13])


def test_a_filters_run_that_raises_leaves_it_as_it_was():
    failed, spared = (filters.EnsembleKalmanFilter(scalar(dt=1)) for _ in range(2))
    with pytest.raises(ValueError, match="whole steps") as caught:
        failed.run([5, 6, 7], t=[0, 1, 2.5])
    assert len(caught.value.run) == 2
    assert_array_equal(failed.run([1, 2], t=[0, 1]), spared.run([1, 2], t=[0, 1]))
