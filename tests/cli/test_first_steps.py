"""What a new user types and sees."""

import itertools
import re
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from arrival_mhe.base import progress
from arrival_mhe.cli import app
from arrival_mhe.files.model_file import EXAMPLES

README = Path(__file__).parents[2] / "README.md"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_every_command_in_the_readme_runs_as_typed(command, tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", README.read_text("utf-8"), re.S)
    printed = {}
    for line in "".join(blocks).splitlines():
        program, *arguments = shlex.split(line, comments=True)
        assert program == "arrival-mhe"
        if arguments[0] == "bench":  # a benchmark takes minutes, so only its flags are tried
            assert run(*arguments, "--help").exit_code == 0, line
            continue
        done = command(*arguments)
        assert done.returncode == 0, (line, done.stderr)
        printed.setdefault(arguments[0], done.stdout + done.stderr)
    assert list(printed) == ["example", "tune", "study", "estimate"]
    assert "The tuning is consistent" in printed["estimate"]
    assert (tmp_path / "demo/estimates.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_comes_with_a_log_that_says_it_is_simulated(name):
    run("example", name, "--out", "new/folder")
    assert Path("new/folder/model.toml").read_text("utf-8") == run("example", name).stdout
    assert Path("new/folder/log.csv").read_text().startswith("# Simulated")
    summary = run("estimate", "new/folder/model.toml", "new/folder/log.csv").stderr
    has_only_guesses = name == "tank"
    assert ("Lower R" if has_only_guesses else "The tuning is consistent") in summary


def test_an_example_overwrites_nothing():
    Path("log.csv").write_text("mine")
    with pytest.raises(ValueError, match="would be lost"):
        run("example", "nile", "--out", ".")
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


@pytest.mark.parametrize(("pace", "lines"), [(0.001, range(1)), (1.0, range(3, 10))])
def test_long_work_writes_a_few_lines_where_there_is_no_terminal(pace, lines, monkeypatch, capsys):
    clock = itertools.count(0.0, pace)
    monkeypatch.setattr("time.monotonic", lambda: next(clock))
    assert list(progress.track(range(100), "Working")) == list(range(100))
    out, err = capsys.readouterr()
    assert not out and len(err.splitlines()) in lines
    assert all(re.fullmatch(r"Working: \d+% after \d+ s", line) for line in err.splitlines())
