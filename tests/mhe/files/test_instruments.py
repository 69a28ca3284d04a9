"""Logs with the headers, settings and legends that instruments write. All are made up."""

import io
import itertools
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import arrival_mhe as am

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = [[2.25, 40.5], [2.5, 41.0], [2.75, 39.5], [3.0, 38.25]]
STAMPS = pd.date_range("2023-07-14 09:58", periods=4, freq="min").tolist()
NAMES = "time,depth,speed\n"
COUNTED = "".join(f"{k},{a},{b}\n" for k, (a, b) in enumerate(VALUES))
STAMPED = "".join(f"{t},{a},{b}\n" for t, (a, b) in zip(STAMPS, VALUES, strict=True))
HEADER_ROWS = [NAMES, "s,m,m/s\n", ",Mean,Mean\n"]
ABOVE = {
    "nothing": "",
    "a title with a serial number": "Flume,North,4711,v3\n",
    "a title as wide": "Flume,4711,hourly\n",
    "keys and values": "".join(f"Setting {k},{k}.5\n" for k in range(12)),
    "a row for each setting": "Gain,1,1\nZero,0.5,0.25\nTime,09:58:00,09:58:00\nSpan,10,10\n***End***,,\n",
    "a row for each channel": "Channel,Low,High\ndepth,0,5\nspeed,0,100\nData\n",
    "a table of numbers": "probe,gain\n1,0.5\n2,0.25\n\n",
    "another separator": "Firmware\t2.1\nRange\t0;10\nSite: the weir, upstream\n",
    "a rule": "Owner,Ann,Lab\n--------,--------,--------\n",
}
BELOW = {
    "nothing": "",
    "a legend": "\ndepth: from the bed, in m\nspeed: mean of 3 s\n",
    "a legend without a gap": "depth: from the bed\nEnd of data\n",
    "a legend with another separator": "\n" + "flag 1;good;kept\n" * 8,
    "a padded legend": ",,\nExported by the gauge,,\n",
    "a rule": "__________\n",
}


def read(content, *arguments, **options):
    content = content.encode() if isinstance(content, str) else content
    return am.read_log(io.BytesIO(content), *arguments, **options)


def as_workbook(text):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for line in text.splitlines():
        cells = [cell or None for cell in line.split(",")]
        book.active.append(
            [float(cell) if cell and cell.replace(".", "").isdigit() else cell for cell in cells]
        )
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize(("above", "below"), list(zip(ABOVE, itertools.cycle(BELOW))))
def test_what_stands_around_the_table_is_passed_over(above, below):
    for body, times in (COUNTED, [0, 1, 2, 3]), (STAMPED, STAMPS):
        text = ABOVE[above] + NAMES + body + BELOW[below]
        for content in text, text.replace(",", "\t").replace(".", ","), as_workbook(text):
            for arguments in (["depth", "speed"], "time"), ([1, 2], 0), ():
                frame = read(content, *arguments)
                assert_array_equal(frame[["depth", "speed"]], VALUES)
                assert frame.reset_index().time.tolist() == times


@pytest.mark.parametrize("rows", list(itertools.permutations(HEADER_ROWS)))
@pytest.mark.parametrize("above", ["", "Flume,4711,hourly\n"])
def test_header_rows_in_any_order(rows, above):
    for arguments in (["depth", "speed"], "time"), ():
        frame = read(above + "".join(rows) + STAMPED, *arguments)
        assert [frame.index.name, *frame] == ["time", "depth", "speed"]
        assert_array_equal(frame, VALUES)
    with (
        pytest.warns(UserWarning, match="taken for units") if rows[-1] != NAMES else warnings.catch_warnings()
    ):
        assert_array_equal(read(above + "".join(rows) + COUNTED, ["depth", "speed"]), VALUES)


def test_names_may_come_from_several_header_rows():
    assert_array_equal(read("stamp,A1,A2\n,depth,speed\n" + STAMPED, ["A1", "speed"], "stamp"), VALUES)


@pytest.mark.parametrize(
    "header", ["~time[s],depth/m,speed/m.s-1", 'time,"depth, m (S/N: 12)",speed <pitot> (m/s)']
)
def test_a_name_is_found_without_its_trimmings(header):
    assert_array_equal(read(f"{header}\n{COUNTED}", ["depth", "speed"], "time"), VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NAMES + COUNTED + "Mean,2.6,39.8\nMax,3,41\n", "end above row 6"),
        (NAMES + COUNTED + "\nSpanne,0.75,2.75\n", "end above row 7"),
        (NAMES + COUNTED + "\nlow,high\n2.25,3\n38,41\n", "end above row 7"),
        (NAMES + COUNTED + "\n1,good\n2,doubtful\n", "end above row 7"),
        (NAMES + COUNTED + "\ntime,code,count\n1,7,1\n", "another table starts at row 7"),
        ("at,low,high\n0,1,2\n1,2,3\n\n" + NAMES + COUNTED, "rows 2 to 3 were taken for another table"),
        (NAMES + "s,m,m/s\nRange,5,100\n" + COUNTED, "row 3 was taken for a remark"),
        (NAMES + COUNTED.replace("\n1,", f"\n\nGain,1,1\n{NAMES}1,"), "rows 4 to 5 repeat the header"),
        ("Weir\n48.5 9.25\n" + COUNTED.replace(",", " "), "row 2 was taken for a title"),
    ],
)
def test_numbers_are_not_skipped_in_silence(text, message):
    with pytest.warns(UserWarning, match=message):
        assert_array_equal(read(text, [1, 2], 0), VALUES)


def test_a_later_table_is_found_by_its_names():
    first = (
        "Channels,depth,speed\n" + "Remark\n" * 15 + "time,level\n" + "".join(f"{k},1\n" for k in range(1500))
    )
    assert_array_equal(read(f"{first}\n{NAMES}{COUNTED}", ["depth", "speed"], "time"), VALUES)


def test_an_outline_gives_its_innermost_level():
    rows = [f",,{line}\n" for line in COUNTED.splitlines()]
    text = (
        "cycle,charge\n,step,kind,length\n,,time,depth,speed\n1,0.5\n,1,rest,2\n{}{},2,load,2\n{}{}".format(
            *rows
        )
    )
    with pytest.warns(UserWarning, match="row 4 is indented less"):
        assert_array_equal(read(text, ["depth", "speed"], "time"), VALUES)


@pytest.mark.parametrize("header", [NAMES, "time,depth,speed,Comment\n"])
@pytest.mark.parametrize("remark", ["", ",gate open", ",gate open, by 2 turns"])
def test_an_optional_last_column(header, remark):
    frame = read(header + COUNTED.replace("41.0", "41.0" + remark), time="time")
    assert list(frame) == ["depth", "speed"]
    assert_array_equal(frame, VALUES)


def test_an_optional_column_of_numbers():
    assert_array_equal(read("t,y,lab\n0,1\n1,2,7.5\n2,3\n3,4\n").lab, [np.nan, 7.5, np.nan, np.nan])


def test_a_guess_at_which_cells_are_absent_is_reported():
    with pytest.warns(UserWarning, match="row 3 ends early"):
        assert_array_equal(read("t,y\n0,1\n1\n2\n3,4\n4,5\n").y, [1, np.nan, np.nan, 4, 5])
    with pytest.warns(UserWarning, match="rows end before 'lab'"):
        assert read("t,y,lab\n0,1\n1,2\n").y.tolist() == [1, 2]


def test_files_joined_end_to_end_gain_no_sample():
    part = f"Flume,4711,hourly\n{NAMES}{COUNTED},,\n"
    with pytest.warns(UserWarning, match="rows 8 to 9 repeat the header"):
        assert_array_equal(read(2 * part, ["depth", "speed"]), 2 * VALUES)


def test_a_workbook_s_last_sample_may_lack_its_last_reading():
    assert_array_equal(read(as_workbook("tag,y,z\na,1,2\nb,3,4\nc,5\n")).z, [2, 4, np.nan])


def test_a_day_may_end_at_24_o_clock():
    assert read("t,y\n2023-07-14 23:00,1\n2023-07-14 24:00,2\n").index[1] == pd.Timestamp("2023-07-15")


def test_a_column_of_events_may_be_empty_for_long():
    rows = "".join(f"{k},2.5,\n" for k in range(1500))
    assert list(read(f"t,y,stopped\n{rows}1500,,Logged\n")) == ["t", "y"]


def test_a_hash_may_name_the_row_numbers():
    rows = "".join(f"{k},{line}\n" for k, line in enumerate(STAMPED.splitlines(), 1))
    assert_array_equal(read(f'"#",{NAMES}{rows}', ["depth", "speed"], "time"), VALUES)


def test_an_empty_column_that_the_header_leaves_out():
    text = NAMES + "".join(f"{k},{a},,{b}\n" for k, (a, b) in enumerate(VALUES))
    assert_array_equal(read(text, ["depth"], "time"), np.array(VALUES)[:, :1])
    with pytest.warns(UserWarning, match="'speed' was taken to be column 3"):
        assert_array_equal(read(text, ["depth", "speed"], "time"), VALUES)


def test_padding_within_cells():
    assert_array_equal(
        read("n,when,y\n1,\t2023-07-14 09:58,+  2.5\n2,\t2023-07-14 09:59,- 1.5\n").y, [2.5, -1.5]
    )


@pytest.mark.parametrize(
    ("header", "spelling", "time"),
    [
        ("day,clock", "%m/%d/%Y,%H:%M", None),
        ("clock,day", "%H:%M:%S,%d.%m.%Y", None),
        ("clock,day", "%H:%M:%S,%d.%m.%Y", ["clock", "day"]),
        ("day,clock,half", "%Y-%m-%d,%I:%M,%p", None),
        ("day,clock", "%Y%m%d,%H%M", ["day", "clock"]),
        ("day,clock", "%Y%m%d,%H%M", None),
        ("day,clock", "%Y-%m-%d,%H%M", None),
        ("day,clock", "%Y%m%d,%H:%M", None),
        ("day,clock", "%Y%m%d,%H%M%S", [0, 1]),
        ("stamp,ms", "%Y/%m/%d %H:%M:%S,0", ["stamp", "ms"]),
        *(
            ("stamp", spelling, time)
            for spelling in [
                "%Y%m%d%H%M",
                "%Y%m%d%H%M%S",
                "%Y%m%d_%H%M%S",
                "%Y%m%d %H%M",
                "%Y-%m-%d_%H-%M-%S",
            ]
            for time in [None, "stamp"]
        ),
        ("stamp", "%m/%d/%Y %H:%M:%S:000", None),
    ],
)
def test_times_in_pieces_and_without_punctuation(header, spelling, time):
    times = pd.date_range("2023-07-14 11:59", periods=3, freq="min").append(
        pd.DatetimeIndex(["2023-07-14 13:00"])
    )
    frame = read(f"{header},y\n" + "".join(f"{t:{spelling}},1.5\n" for t in times), time=time)
    assert frame.index.tolist() == times.tolist()
    assert list(frame) == ["y"]


def test_a_space_between_cells_and_within_the_time():
    for time in None, "time":
        frame = read((NAMES + STAMPED).replace(",", " "), time=time)
        assert frame.index.tolist() == STAMPS
        assert_array_equal(frame[["depth", "speed"]], VALUES)


def test_a_clock_without_its_leading_zeros():
    times = read("20230714 2355 1\n20230715 0 2\n20230715 5 3\n", [2], [0, 1]).index
    assert times.tolist() == pd.date_range("2023-07-14 23:55", periods=3, freq="5min").tolist()


def test_compact_dates_that_pass_a_month_s_end():
    assert read("d,y\n20230731,1\n20230801,2\n", "y", "d").index[1] == pd.Timestamp("2023-08-01")


def test_milliseconds_in_a_column_of_their_own():
    times = read("at,ms,y\n2023/07/14 09:58:00,50,1\n2023/07/14 09:58:00,550,2\n", "y", ["at", "ms"]).index
    assert times.microsecond.tolist() == [50_000, 550_000]


def test_the_time_of_sunrise_is_not_the_clock():
    assert read("day,sunrise,y\n2023-07-14,05:31,1\n2023-07-15,05:32,2\n").index.hour.tolist() == [0, 0]


def test_durations_with_days():
    times = read("t\ty\n  0d 23:59:58.5\t1\n  1d 00:00:1.25\t2\n", "y", "t").index
    assert times.total_seconds().tolist() == [86_398.5, 86_401.25]


@pytest.mark.parametrize("spelling", ["%m/%d/%Y", "%d/%m/%Y", "%y/%m/%d", "%d/%m/%y"])
def test_midnight_shows_which_part_of_a_date_is_the_day(spelling):
    times = pd.date_range("2011-03-04 23:40", periods=4, freq="10min")
    with pytest.warns(UserWarning, match="04 March 2011"):
        frame = read("t,y\n" + "".join(f"{t:{spelling} %H:%M},1\n" for t in times))
    assert frame.index.tolist() == times.tolist()


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        (NAMES + COUNTED.replace("\n1,", "\nPaused\n1,"), (), "row 3.*within the table"),
        (NAMES + COUNTED.replace("\n2,", "\nfault,probe,off\n2,"), (), "row 4.*'fault' is not a number"),
        (NAMES + COUNTED + "4,3.2", (), "row 6.*cut off"),
        (NAMES + COUNTED + "4,3.25,37.55,3.5,36\n", (), r"row 6.*\. Look for two lines"),
        (NAMES + COUNTED + "oops,3.25,37\n", (), "row 6.*'oops'"),
        (NAMES + COUNTED.replace("\n", ",1.5\n"), (), "3 names for 4 columns, so it is not clear"),
        ("t,y,note\n0,1,ok\n1,1,5,ok\n2,3,ok\n", (["y"],), "row 3.*decimal commas"),
        ("run time y\n0 1.5\n1 2.5\n", (["time"],), "3 words for 2 columns"),
        (NAMES + COUNTED.replace("41.0", "4\0\0"), (), "row 3 has a NUL"),
        ("day,clock,y\n45121,09:58,1\n", (["y"], ["day", "clock"]), "day count"),
        ('"t,y,state"\n"0,1.5,on"\n"1,2.5,on"\n', (), "whole lines are in quotation marks"),
        ("day,clock,y\n230714,0958,1\n", (["y"], ["day", "clock"]), "year first or last"),
        ("x,y\n,1\n,2\n", (["y"], "x"), "'x' is empty; leave out time"),
        ("day,hour,y\n2023-07-14,9,1\n", (["y"], ["day", "hour"]), "could be hours"),
        ("t,y\n202307140958,1\n202307140999,2\n", (["y"], "t"), "row 3.*not a date"),
    ],
)
def test_refusals_name_the_real_cause(text, arguments, message):
    with pytest.raises(ValueError, match=message):
        read(text, *arguments)
