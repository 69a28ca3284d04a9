"""`arrival-mhe estimate`, from the files that go in to those that come out."""

import io
import subprocess
import sys
import threading
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from systems import filterpy_run

import arrival_mhe as am
from arrival_mhe.cli import main
from arrival_mhe.cli.estimate import estimate
from arrival_mhe.files import filtering, text

KALMAN = [1 / 2, 7 / 5, 31 / 13, 115 / 34]
TIMED = 'time = "t"\noutputs = ["y"]'


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def write(log="t,y\n0,1\n1,2\n", model="dt = 1", columns=TIMED, estimator=""):
    description = (
        f"[model]\nA = 1\nC = 1\nQ = 1\nR = 1\n{model}\n[estimator]\n{estimator}\n[columns]\n{columns}\n"
    )
    Path("model.toml").write_text(description, encoding="utf-8")
    Path("log.csv").write_text(log, encoding="utf-8")


def estimated(model="model.toml", log="log.csv", **options):
    estimate(str(model), str(log), out=Path("out.csv"), **options)
    return pd.read_csv("out.csv")


def test_nile_equals_a_kalman_filter(data):
    log, out = pd.read_csv(data / "nile/nile.csv"), estimated("nile", data / "nile/nile.csv")
    model = am.LinearModel(A=1, C=1, Q=1469.2, R=15098.5)
    means, _ = filterpy_run(model, [1100], [[1e6]], log[["volume"]].to_numpy(float), np.zeros((100, 0)))
    assert list(out) == ["year", "level"]
    assert out.year.equals(log.year)
    assert_allclose(out.level, means[:, 0], rtol=1e-10)


def test_tclab_predicts_within_a_quarter_kelvin_with_its_bound_sometimes_active(data):
    log = data / "tclab/hybrid_mimo_data.txt"
    out = estimated("tclab", log, details=True)
    errors = out.filter(like="_predicted").to_numpy() - pd.read_csv(log).to_numpy()[:, 3:]
    assert np.sqrt(np.mean(errors[filtering.SETTLING :] ** 2)) <= 0.25
    flows = out[["d1", "d2"]].abs().max(axis=1)
    assert flows.max() <= 0.03 + 1e-9
    assert 0 < np.mean(flows > 0.03 - 1e-9) < 1


def test_the_other_measured_logs(data):
    assert estimated("tclab", data / "tclab/mhe_matlab_data.txt").notna().all(axis=None)
    write(model="B = 0.01", columns='outputs = "yEst"\ninputs = "uEst"', estimator="x_bounds = [0, 10]")
    out = estimated(log=data / "cascaded_tanks/dataBenchmark.csv")
    assert out.shape == (1024, 1)
    assert out.x1.between(0, 10 + 1e-9).all()


def test_a_workbook_with_timestamps_in_hours():
    write(columns=TIMED + '\ntime_unit = "h"')
    times = pd.date_range("2024-01-31 22:00", periods=4, freq="h")
    pd.DataFrame({"t": times, "y": [1, 2, 3, 4]}).to_excel("log.xlsx", index=False)
    out = estimated(log="log.xlsx")
    assert out.t.tolist() == list(map(str, times))
    assert_allclose(out.x1, KALMAN)


@pytest.mark.parametrize("block", [4, text.BLOCK])
def test_gaps_and_repeats_wherever_blocks_end(block, monkeypatch, capsys):
    monkeypatch.setattr(text, "BLOCK", block)
    write("t,y\n0,1\n2,\n2,3\n")
    assert_allclose(estimated(), [[0, 1 / 2], [2, 16 / 7]])
    assert "1 skipped samples treated as not measured; 1 rows merged" in capsys.readouterr().err


@pytest.mark.parametrize("block", [4, text.BLOCK])
def test_a_slow_clock_is_warned_of_once(block, monkeypatch):
    monkeypatch.setattr(text, "BLOCK", block)
    write("t,y\n" + "".join(f"{1.1 * k:.1f},1\n" for k in range(120)))
    with pytest.warns(UserWarning, match=r"\+10%") as caught:
        estimated()
    assert len(caught) == 1


def test_a_channel_that_is_never_measured_is_warned_of():
    write("t,y\n0,\n1,\n")
    with pytest.warns(UserWarning, match="no measurement of 'y'"):
        estimated()


def test_a_missing_input_is_held_only_on_request():
    columns = TIMED + '\ninputs = ["u"]'
    write("t,y,u\n0,1,2\n1,2,\n2,3,0\n", "B = 1", columns)
    with pytest.raises(ValueError, match=r"row 3, column 'u'.*hold_inputs"):
        estimated()
    write("t,y,u\n0,1,2\n1,2,\n2,3,0\n", "B = 1", columns + "\nhold_inputs = true")
    assert_allclose(estimated().x1, am.read_model("model.toml").estimator().run([1, 2, 3], [2, 2, 0]).x[:, 0])


def test_names_stay_text():
    name = r"$\nocommand$"
    write(f"@t,{name}\n0,1\n1,2\n", "state_names = ['=1+1']", f"time = '@t'\noutputs = ['{name}']")
    out = estimated(details=True, plot=Path("run.png"))  # as mathtext, the name could not be drawn
    assert list(out) == ["'@t", "'=1+1", "'=1+1_std", f"{name}_predicted", "status"]
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_a_long_run_is_thinned_evenly_for_its_plot(monkeypatch):
    monkeypatch.setattr(filtering, "MAX_PLOTTED", 20)
    write("t,y\n" + "".join(f"{k},1\n" for k in range(150)))
    work = filtering.LogFilter(am.read_model("model.toml"), keep=True)
    list(work.filter("log.csv", io.StringIO()))
    assert work.kept().index.tolist() == list(range(0, 150, 8))


@pytest.mark.parametrize(
    ("last", "arguments", "message"),
    [
        ("40,oops", [], "row 42, column 'y'"),
        ("5,1", [], "row 42: time goes back"),
        ("39,2", [], "two readings.*row 42"),
        ("1e9,1", [], "over 1,000,000 samples.*row 42"),
        ("40,99", [], "row 42"),
        ("", ["--plot", "run.txt"], "--plot"),
        ("", ["--plot", "nowhere/run.png"], "does not exist"),
        ("", ["-o", "log.csv"], "would overwrite"),
        ("", ["-o", "out.xlsx"], "output is CSV"),
    ],
)
def test_a_failed_run_gives_one_message_and_harms_no_file(last, arguments, message, monkeypatch):
    log = "t,y\n" + "".join(f"{k},1\n" for k in range(40)) + last
    write(log, estimator="x_bounds = [0, 2]\nv_bounds = [-2, 2]")
    Path("out.csv").write_text("precious")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(
        sys, "argv", ["arrival-mhe", "estimate", "model.toml", "log.csv", "-o", "out.csv", *arguments]
    )
    monkeypatch.setattr("warnings.formatwarning", None)  # so that main's own is undone afterwards
    with pytest.raises(SystemExit, match=rf"^error: .*{message}.*\Z"):
        main()
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_an_error_has_no_traceback_and_a_non_zero_exit(command):
    done = command("estimate", "nile", "absent.csv")
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == "error: absent.csv: No such file or directory\n"


class Trickle(io.BufferedIOBase):
    """Gives one line a read, and notes how many lines had been written by then."""

    def __init__(self, content, sink):
        self.lines, self.sink, self.written = content.encode().splitlines(keepends=True), sink, []

    def peek(self, size):
        return self.lines[0]

    def read1(self, size):
        self.written.append(self.sink.getvalue().count("\n"))
        return self.lines.pop(0) if self.lines else b""


@pytest.mark.parametrize(
    ("above", "rows", "columns"),
    [
        ("", "1\n2\n3\n", "outputs = [0]"),
        ("", "0,1\n1,2\n2,3\n", "time = 0\noutputs = [1]"),
        ("Rate,10\nt,y\ns,m\n", "0,1\n1,2\n2,3\n", TIMED),
        ("rig,mode,y\n", "a,on,1\na,on,2\na,on,3\n", 'outputs = ["y"]'),
        ("t;y\n", "2024-01-31 12:00:00;1,0\n2024-01-31 12:00:01;2,0\n2024-01-31 12:00:02;3,0\n", TIMED),
    ],
)
def test_no_row_of_a_stream_waits_for_the_next(above, rows, columns):
    write(columns=columns)
    source = Trickle(above + rows, sink := io.StringIO())
    list(filtering.LogFilter(am.read_model("model.toml")).filter(source, sink, live=True))
    assert source.written[-3:] == [2, 3, 4]
    assert_allclose(pd.read_csv(io.StringIO(sink.getvalue())).x1, KALMAN[:3])


def test_standard_input_is_answered_row_by_row():
    write()
    line = [sys.executable, "-m", "arrival_mhe.cli", "estimate", "model.toml", "-"]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(300, process.kill)  # turns a hang into a failure
        watchdog.start()
        try:
            print("t,y", file=process.stdin, flush=True)
            for k, expected in enumerate(KALMAN):
                print(f"{k},{k + 1}", file=process.stdin, flush=True)
                assert k or process.stdout.readline() == "t,x1\n"
                assert_allclose(np.array(process.stdout.readline().split(","), float), [k, expected])
        finally:
            watchdog.cancel()
    assert process.returncode == 0
