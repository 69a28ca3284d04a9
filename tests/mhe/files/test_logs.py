"""Logs as people save them give the clean file's numbers, or a message that names the cause."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import arrival_mhe as am
from arrival_mhe.files import layout, logs, rows, text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAN = np.nan
CLEAN = "time,level,Temp °C\n0,1.25,20.5\n0.5,1120.5,-3.75\n1,,21\n1.5,0.125,22.25\n"
VALUES = [[1.25, 20.5], [1120.5, -3.75], [NAN, 21.0], [0.125, 22.25]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
FORMS = {
    **{
        name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850"]
    },
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1120", "1.120"),
    "stated separator": "sep=;\n" + GERMAN,
    "title": "Rig 2, level test\nRate,10\n\n" + CLEAN,
    "units": f"{HEADER}\ns,m,°C\n{BODY}",
    "the unit one": f"{HEADER}\nsec,1,K\n{BODY}",
    "case and spaces": f" TIME , Level (m),temp  °c\n{BODY}",
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,,\n\n",
    "empty rows": CLEAN.replace("\n", "\n\n"),
    "comments": f"# {HEADER}\n{BODY}# stopped at 12, by hand\n",
    **{mark: CLEAN.replace(",,", f",{mark},") for mark in ["NaN", "n/a", "#N/A", "-", "NULL"]},
}


def read(content, *arguments, **options):
    content = content.encode() if isinstance(content, str) else content
    return am.read_log(io.BytesIO(content), *arguments, **options)


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, table in sheets.items():
        page = book.create_sheet(title)
        for row in table:
            page.append(row)
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form):
    frame = read(FORMS[form], ["level", "Temp °C"], "time")
    assert_array_equal(frame, VALUES)
    assert frame.index.tolist() == [0, 0.5, 1, 1.5]
    assert [frame.index.name, *frame] == ["time", "level", "Temp °C"]


@pytest.mark.parametrize("form", sorted(set(FORMS) - {"utf-16-be", "cp1252", "cp850"}))
def test_the_result_does_not_depend_on_where_blocks_end(form, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 7)
    assert_array_equal(read(FORMS[form], ["level", "Temp °C"], "time"), VALUES)


@pytest.mark.parametrize("above", ["", "Rig 2\n", "# a, b\n", HEADER + "\n", "t,Tank 1-2,Probe 3/4\n"])
def test_columns_by_position(above):
    assert_array_equal(read(above + BODY, [1, 2], 0), VALUES)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y%m%dT%H%M%S",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M:%S,%f",
        "%d/%m/%Y %H:%M",
        "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%b %d, %Y %H:%M",
        "%d %b %Y %H:%M",
        "%a, %d %b %Y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
    ],
)
@pytest.mark.parametrize("first", ["2024-01-11 22:00", "2024-05-12 00:30"])
@pytest.mark.parametrize("mark", ",;")
def test_timestamp_spellings(spelling, first, mark):
    times = pd.date_range(first, periods=5, freq="12h")
    frame = read(pd.DataFrame({"when": times.strftime(spelling), "y": 1}).to_csv(sep=mark, index=False))
    assert frame.index.tolist() == times.tolist()


def test_offsets_carry_time_across_a_clock_change():
    frame = read("t,y\n2024-10-27T02:30:00+02:00,1\n2024-10-27T02:30:00+01:00,2\n")
    assert frame.index[1] - frame.index[0] == pd.Timedelta(hours=1)


def test_the_date_and_the_time_of_day_in_a_column_each():
    times = pd.date_range("2024-01-31 23:59:59", periods=2, freq="s")
    saved = workbook(log=[["Date", "Time", "y"], *([time.date(), time.time(), 1] for time in times)])
    for content in saved, "Date;Time;y\n31.01.2024;23:59:59;1\n01.02.2024;00:00:00;1\n":
        assert read(content, "y", ["Date", "Time"]).index.tolist() == times.tolist()


def test_durations_as_pandas_writes_them():
    frame = read("t,y\n0 days 23:00:00,1\n1 days 01:00:00,2\n")
    assert (frame.index.total_seconds() / 3600).tolist() == [23, 25]


def test_nanoseconds_keep_every_digit():
    assert read("t,y\n1706695200000000001,1\n", "y", "t").index.tolist() == [1706695200000000001]


def test_the_points_in_a_date_are_no_decimal_marks():
    assert read("t;y\n01.02.2024;1,5\n02.02.2024;2,5\n", pd.Index(["y"]), "t").y.tolist() == [1.5, 2.5]


def test_a_skipped_row_that_may_be_a_sample_is_reported():
    with pytest.warns(UserWarning, match="row 1 was taken for a title"):
        assert read("oops,1\n1,2\n2,3\n", [1], 0)[1].tolist() == [2, 3]


def test_a_formula_that_was_never_calculated_is_reported():
    with pytest.warns(UserWarning, match="formulas without a saved result"):
        read(workbook(log=[["t", "y"], [0, 1], [1, "=B2+1"]]), "y", "t")


def test_times_of_day():
    assert read("t,y\n11:59:59 AM,1\n12:00:00.5 PM,2\n").index.total_seconds().tolist() == [43199, 43200.5]


def test_an_ambiguous_date_takes_an_option():
    content = "t,y\n01/02/2024,1\n02/02/2024,2\n"
    with pytest.raises(ValueError, match=r"row 3.*dayfirst"):
        read(content)
    assert read(content, dayfirst=True).index[0] == pd.Timestamp("2024-02-01")


def test_a_row_far_down_a_file_settles_the_dates(tmp_path):
    times = pd.date_range("2024-02-11", "2024-02-13", freq="min")
    pd.Series(1, times.strftime("%d/%m/%Y %H:%M")).to_csv(tmp_path / "log.csv", header=False)
    assert am.read_log(tmp_path / "log.csv").index.tolist() == times.tolist()


def test_the_caller_s_file_stays_open():
    am.read_log(source := io.BytesIO(CLEAN.encode()))
    assert not source.closed


def test_a_later_block_cannot_change_the_order_of_day_and_month(monkeypatch):
    monkeypatch.setattr(text, "BLOCK", 4)
    with pytest.warns(UserWarning, match="month first"), pytest.raises(ValueError, match=r"row 3.*dayfirst"):
        read("t,y\n02/03/2024,1\n13/03/2024,2\n", ["y"], "t")


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("t,y\n0,1\n1,oops\n", (["y"], "t"), "row 3, column 'y': 'oops' is not a number"),
        ("t,y\n0,about 1.25\n1,2\n", (), "row 2, column 'y'"),
        ("t,y\n0,inf\n", (["y"], "t"), "row 2, column 'y'.*infinite"),
        ("t,y\n,1\n1,2\n", (["y"], "t"), "row 2, column 't'.*no time"),
        ("t,y\nsoon,1\n1,2\n", (["y"], "t"), "row 2, column 't'.*neither"),
        ("t,y\n2024-01-31 10:00+01:00,1\n2024-01-31 11:00,2\n", (["y"], "t"), "row 3.*time zone"),
        ("t\ty\n0\t1.120\n1\t963\n", (["y"], "t"), "set decimal"),
        ("t,y\n24/01/30,1\n24/01/31,2\n", (["y"], "t"), "four digits"),
        ("t,y\n10:00,1\n10:75,2\n", (["y"], "t"), "row 3, column 't'"),
        ("y,z\n1,2\n#NAME?,3\n", (["y"],), "row 3, column 'y'"),
        ("y,z\n1,2\n#####,3\n", (["y"],), "row 3, column 'y'"),
        ("y\n#DIV/0!\n2\n", (["y"],), "row 2, column 'y'"),
        ('t,y\n0,"1,120"\n1,963\n', (["y"], "t"), "set decimal"),
        ("t,y\n0,1,5\n1,2,5\n", (["y"], "t"), "decimal commas"),
        ("t,y\n0,1,5\n1,2,5\n", ([1], 0), "decimal commas"),
        ("y\n1,5\n2,5\n", ([0],), "decimal commas"),
        ("t y z\n0 1 2\n1   3\n2 4 5\n", (["y"], "t"), "row 3 has 2 cells"),
        ("t,y\n0,1\n1,2\n2\n", (["y"], "t"), "row 4 has 1 cells"),
        ('t,y\n0,1\n1,"2\n2,3\n', (["y"], "t"), "row 3 opens a quotation"),
        ("t,level\n0,1\n", (["levle"], "t"), "'levle'.*'level'"),
        ("t,y,y\n0,1,2\n", (["y"], "t"), "all called 'y'"),
        ("0,1\n1,2\n", (["y"],), "no header"),
        ("t,y\n", (["y"], "t"), "no samples"),
        ("", (), "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", (), "not a text file"),
        (b"PK\x03\x04 cut off", (), "no readable xlsx"),
        (b"\xd0\xcf\x11\xe0", (), "old or encrypted"),
    ],
)
def test_refusals_name_the_cause(content, arguments, message):
    with pytest.raises(ValueError, match=message):
        read(content, *arguments)


@pytest.mark.parametrize(
    "option", [{"decimal": ""}, {"dayfirst": "yes"}, {"missing": [None]}, {"encoding": "hex"}, {"sheet": 1.5}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        read(CLEAN, **option)


@pytest.mark.parametrize(
    ("cell", "mark"), [("-999.0", -999), ("-999", "-999"), ("Err", "ERR"), ("inf", "inf")]
)
def test_own_marks_for_a_missing_value(cell, mark):
    assert_array_equal(read(f"y\n{cell}\n2\n", "y", missing=[mark]).y, [NAN, 2])


def test_a_label_that_starts_with_a_hash_is_no_comment():
    assert read("id,y\n#1,5\n# a remark\n#2,6\n", "y").y.tolist() == [5, 6]


def test_a_title_may_be_a_column_name():
    assert read("Level\ntime,level\n0,5\n1,6\n", "level").level.tolist() == [5, 6]


@pytest.mark.parametrize("content", ["y\n1\n\n2\n\n3\n\n4\n\n", "y,z\n1,1\n,\n2,1\n,\n3,1\n,\n4,1\n"])
def test_without_times_an_empty_row_is_a_gap(content):
    with pytest.warns(UserWarning, match="row 3 is empty") as caught:
        assert_array_equal(read(content, "y").y, [1, NAN, 2, NAN, 3, NAN, 4])
    assert len(caught) == 1


def test_a_line_of_spaces_is_no_sample():
    assert read("y,z\n1,2\n  \n3,4\n").y.tolist() == [1, 3]


def test_dashes_below_the_header_are_units():
    with pytest.warns(UserWarning, match="row 2 was taken for units"):
        assert read("y,z\n-,-\n1,2\n").y.tolist() == [1]


def test_a_workbook_with_a_title_units_and_another_sheet():
    times = pd.date_range("2024-01-31 23:59:59", periods=4, freq="500ms")
    body = [
        [time, *(None if np.isnan(v) else v for v in row)] for time, row in zip(times, VALUES, strict=True)
    ]
    content = workbook(
        notes=[["Rate", 10]], log=[["Rig 2"], [], ["Time", "a (m)", "b"], ["", "m", "K"], *body]
    )
    frame = read(content, ["a", "b"], "time")
    assert_array_equal(frame, VALUES)
    assert frame.index.tolist() == times.tolist()


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_workbook_s_numbers_do_not_take_the_decimal_mark_of_its_texts(decimal):
    frame = read(workbook(log=[["t", "y"], [0.125, "1,5"], [1.125, 1.125]]), "y", "t", decimal=decimal)
    assert frame.y.to_dict() == {0.125: 1.5, 1.125: 1.125}


def test_a_workbook_s_durations_pass_one_day():
    content = workbook(log=[["t", "y"], *([datetime.timedelta(hours=hours), 1] for hours in (23, 24, 25))])
    assert (read(content).index.total_seconds() / 3600).tolist() == [23, 24, 25]


def test_two_sheets_of_data_need_a_choice():
    content = workbook(one=[["y"], [1]], two=[["y"], [2]])
    with pytest.raises(ValueError, match=r"one, two.*set sheet"):
        read(content, "y")
    assert read(content, "y", sheet="two").y.tolist() == read(content, "y", sheet=1).y.tolist() == [2]


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="longer than 4 MB"):
        read("1" * (text.MAX_LINE + 1))
    with pytest.raises(ValueError, match="no rows of numbers"):
        read("words\n" * 2 * layout.MAX_PREAMBLE + CLEAN)
    monkeypatch.setattr(rows, "MAX_WORKBOOK_BYTES", 100)
    with pytest.raises(ValueError, match="unpacks to over"):
        read(workbook(log=[["y"], [1]]))
    monkeypatch.setattr(logs, "MAX_BYTES_IN_MEMORY", 10)
    (tmp_path / "log.csv").write_bytes(CLEAN.encode())
    with pytest.raises(ValueError, match="streams any size"):
        am.read_log(tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("nile/nile.csv", 0),
        ("tclab/hybrid_mimo_data.txt", 0),
        ("tclab/mhe_matlab_data.txt", None),
        ("cascaded_tanks/dataBenchmark.csv", 0),
    ],
)
def test_measured_logs(data, name, header):
    expected = pd.read_csv(data / name, header=header).dropna(axis=1, how="all")
    assert_allclose(am.read_log(data / name), expected, rtol=1e-15)
