"""Reading in bulk gives what reading cell by cell gives: the same bits, warnings and refusals."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import arrival_mhe as am
from arrival_mhe.files import table, text

ODD_CELLS = [
    *["", " ", "NaN", "nan", "-", "n/a", "None", "inf", "-Infinity", "1e999", "TRUE", "false", "oops"],
    *["1_0", "0x10", "1e", "1d3", "1.2.3", "--1", "+ 2", "−1", "1,5", "1.5", "1,120", "1.120", "1 000"],
    *['"2"', '"1,5"', '"a\nb"', 'a"b', '"', "\t3", "3 ", "-999", "-0", "1e-320", "٣", "\0", "Mean", "# x"],
    *["#DIV/0!", "12:00", "9007199254740993", "2024-02-30 00:00:00", "2024-01-31 10:00+01:00"],
]  # fmt: skip
ODD_LINES = ["", "  ", "# a remark", "Paused", ",,,", "7", "t,a,b,c", "Max,1,2,3", "1,2,3,4,5"]


def random_log(rng):
    count, delimiter = 150, rng.choice([",", ",", ";", "\t"])
    spelling = rng.choice(["{!r}", "{:.3f}", "{:.6e}", "{:.0f}"])
    numbers = rng.normal(size=(count, 3)) * 10.0 ** rng.integers(-3, 5, 3) + rng.choice([0, 20])
    cells = [[spelling.format(value) for value in row] for row in numbers.tolist()]
    if delimiter != "," and rng.random() < 0.5:
        cells = [[cell.replace(".", ",") for cell in row] for row in cells]
    stamps = pd.date_range("2024-01-31 23:59", periods=count, freq="s")
    forms = ["%Y-%m-%dT%H:%M:%S", '"%Y-%m-%d %H:%M:%S"', "%d.%m.%Y %H:%M:%S", "%H:%M:%S", "%Y%m%d%H%M%S"]
    times = stamps.strftime(str(rng.choice(forms))) if rng.random() < 0.6 else map(str, range(count))
    rows = [[time, *row] for time, row in zip(times, cells, strict=True)]
    for _ in range(rng.integers(3)):
        rows[rng.integers(count)][rng.integers(4)] = ODD_CELLS[rng.integers(len(ODD_CELLS))]
    lines = [delimiter.join(row) for row in [["t", "a", "b", "c"], *rows]]
    for _ in range(rng.choice([0, 0, 1, 2])):
        lines.insert(
            rng.choice([rng.integers(2, count), len(lines)]), rng.choice(ODD_LINES).replace(",", delimiter)
        )
    return (rng.choice(["\n", "\r\n"]).join(lines) + "\n" * rng.integers(3)).encode()


def outcome(content, arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frame = am.read_log(io.BytesIO(content), *arguments, missing=[-999])
        except ValueError as error:
            return str(error)
    bits = np.nan_to_num(frame.to_numpy(), nan=np.inf).tobytes()
    return bits, list(frame), frame.index.tolist(), frame.index.dtype, [str(w.message) for w in caught]


@pytest.fixture
def bulk_blocks(monkeypatch):
    """For each block that was offered to be read in bulk, whether it was."""
    taken, in_bulk = [], table.Table._in_bulk

    def noting(self, lines):
        taken.append((chunk := in_bulk(self, lines)) is not None)
        return chunk

    monkeypatch.setattr(table.Table, "_in_bulk", noting)
    return taken


@pytest.mark.parametrize("seed", range(3))
def test_both_ways_agree_on_damaged_logs(seed, monkeypatch, bulk_blocks):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(text, "BLOCK", 1500)
    refused = 0
    for _ in range(40):
        content = random_log(rng)
        arguments = [(), (["c", "a"], "t"), (["b"],), ([1, 2, 3], 0)][rng.integers(4)]
        monkeypatch.setattr(table, "_FEWEST_IN_BULK", 1)
        in_bulk = outcome(content, arguments)
        monkeypatch.setattr(table, "_FEWEST_IN_BULK", np.inf)
        assert in_bulk == outcome(content, arguments), content
        refused += isinstance(in_bulk, str)
    assert 0 < refused < 40
    assert 0.5 < np.mean(bulk_blocks) < 1


@pytest.mark.parametrize("stamped", [False, True])
def test_a_clean_log_is_read_in_bulk_to_the_last_bit(stamped, bulk_blocks):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3000, 3)) * 10.0 ** rng.integers(-300, 300, (3000, 3))
    values[rng.random(values.shape) < 0.05] = np.nan
    times = pd.date_range("2024", periods=3000, freq="250ms") if stamped else pd.Index(np.arange(3000) / 7)
    written = pd.DataFrame(values, times.rename("t"), list("abc")).to_csv()
    frame = am.read_log(io.BytesIO(written.encode()), time="t")
    assert_array_equal(frame, values)
    assert frame.index.tolist() == times.tolist()
    assert bulk_blocks == [True]


@pytest.mark.parametrize("line", ["2000,oops", "2000", "2000,1,5", "2000,inf", ",1", "2000,1.5.1"])
def test_a_fault_in_the_middle_is_named_by_its_row(line):
    lines = ["t,y", *(f"{k},1.25" for k in range(4000))]
    lines[2001] = line
    with pytest.raises(ValueError, match=r"row 2002\b"):
        am.read_log(io.BytesIO("\n".join(lines).encode()), "y", "t")
