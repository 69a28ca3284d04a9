"""Charts, TRUE and FALSE, and fractions of a second in workbooks, through `read_log` and the command."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.chart import LineChart, Reference

import arrival_mhe as am
from arrival_mhe.cli.estimate import estimate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KALMAN = [1 / 2, 7 / 5, 31 / 13, 115 / 34]  # of a random walk with Q = R = P0 = 1 and y = 1, 2, 3, 4
DAY = 86_400_000  # ms
FIRST_OF_FEBRUARY = 45_323  # 2024, as a workbook counts days


@pytest.fixture
def save(tmp_path):
    def saved(rows, time_format="General", chart=None):
        book = openpyxl.Workbook()
        page = book.active
        page.title = "data"
        for row in rows:
            page.append(row)
        for cell in page["A"][1:]:
            cell.number_format = time_format
        if chart:
            tab = book.create_chartsheet("plot", 0)
        if chart == "drawn":
            lines = LineChart()
            lines.add_data(Reference(page, 2, 1, 2, 3))
            tab.add_chart(lines)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return saved


def estimated(log, model, columns):
    description, out = log.with_name("model.toml"), log.with_name("out.csv")
    description.write_text(f'[model]\nA=1\nC=1\nQ=1\nR=1\n{model}\n[columns]\noutputs=["y"]\n{columns}\n')
    estimate(str(description), str(log), out=out)
    return pd.read_csv(out).x1


@pytest.mark.parametrize("chart", ["drawn", "empty"])
def test_a_chart_sheet_is_passed_over_or_named(save, chart):
    log = save([["t", "y"], [0, 1.5], [1, 2.5]], chart=chart)
    for sheet in None, 1, "data":
        assert am.read_log(log, sheet=sheet).y.tolist() == [1.5, 2.5]
    for sheet in 0, "plot":
        with pytest.raises(ValueError, match=r"'plot' is a chart.*one of data"):
            am.read_log(log, sheet=sheet)


def test_true_and_false_are_one_and_zero(save):
    log = save([["y", "on"], [1, True], [3, False], [4, True], [6, False]])
    assert am.read_log(log).on.tolist() == [1, 0, 1, 0]
    assert_allclose(estimated(log, "B=1", 'inputs=["on"]'), np.add(KALMAN, [0, 1, 1, 2]))


@pytest.mark.parametrize(
    "text",
    [
        "y,on\n1.5,TRUE\n2,FALSE\n3,\n",
        "y;on\n1,5;WAHR\n2;FALSCH\n3;\n",
        "1.5\tTrue\n2\tFalse\n3\tNA\n",
        "label,y,on\na,1.5,true\nb,2,false\nc,3,n/a\n",
        "measured,true,note\n1.5,1,ok\n2,0,false\n3,,ok\n",
    ],
)
def test_true_and_false_in_text(text):
    assert_array_equal(am.read_log(io.BytesIO(text.encode())), [[1.5, 1], [2, 0], [3, np.nan]])


def test_a_log_of_nothing_but_true_and_false():
    assert am.read_log(io.BytesIO(b"a,b\nTRUE,FALSE\nFALSE,FALSE\n")).to_dict("list") == {
        "a": [1, 0],
        "b": [0, 0],
    }


@pytest.mark.parametrize("step", [250, 1, 2.5])
@pytest.mark.parametrize("on_the_second", [0, 2])
@pytest.mark.parametrize(
    ("time_format", "day", "origin"),
    [
        ("yyyy-mm-dd hh:mm:ss.000", FIRST_OF_FEBRUARY, pd.Timestamp("2024-02-01")),
        ("hh:mm:ss.000", FIRST_OF_FEBRUARY, pd.Timestamp("2024-02-01")),
        ("hh:mm:ss.000", 1, pd.Timedelta(days=1)),
        ("mm:ss.0", 0.5, pd.Timedelta(hours=12)),
        ("[h]:mm:ss.000", 2, pd.Timedelta(days=2)),
        ("[h]:mm:ss.000", 0, pd.Timedelta(0)),
    ],
)
def test_times_in_milliseconds(save, time_format, day, origin, on_the_second, step):
    offsets = step * (np.arange(4) - on_the_second)
    serials = [float(f"{day + offset / DAY:.15g}") for offset in offsets]  # the digits that Excel keeps
    log = save([["t", "y"], *zip(serials, [1, 2, 3, 4], strict=True)], time_format)
    errors = am.read_log(log, ["y"], "t").index - origin - pd.to_timedelta(offsets, unit="ms")
    assert abs(errors).max() < pd.Timedelta(microseconds=1)
    assert_allclose(estimated(log, f"dt={step}", 'time="t"\ntime_unit="ms"'), KALMAN)


def test_times_of_day_go_on_past_midnight(save):
    serials = [(offset / DAY) % 1 for offset in (-200, -100, 0, 100)]
    log = save([["t", "y"], *zip(serials, [1, 2, 3, 4], strict=True)], "hh:mm:ss.000")
    assert_allclose(estimated(log, "dt=0.1", 'time="t"'), KALMAN)


def test_a_time_of_day_that_rounds_to_midnight_belongs_to_the_next_date(save):
    date = datetime.date(2024, 1, 31)
    log = save([["t", "d", "y"], [1 - 100 / DAY, date, 1], [1 - 0.01 / DAY, date, 2]], "hh:mm:ss.000")
    times = am.read_log(log, ["y"], ["d", "t"]).index
    assert times.tolist() == [pd.Timestamp("2024-01-31 23:59:59.9"), pd.Timestamp("2024-02-01")]


def test_dates_in_1900_stay_dates(save):
    log = save([["t", "y"], [1, 1], [367, 2]], "yyyy-mm-dd")
    assert am.read_log(log).index.tolist() == [pd.Timestamp("1900-01-01"), pd.Timestamp("1901-01-01")]


@pytest.mark.parametrize("start", [0, 1_706_745_600_000])
def test_plain_numbers_in_milliseconds(save, start):
    log = save([["t (ms)", "y"], *([start + 20 * k, k + 1] for k in range(4))])
    assert_allclose(estimated(log, "dt=20", 'time="t"\ntime_unit="ms"'), KALMAN)
