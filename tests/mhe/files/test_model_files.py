"""Model files in any encoding, and what is said about a wrong one."""

import pytest
from numpy.testing import assert_allclose

import arrival_mhe as am
from arrival_mhe.files import model_file

MODEL = """format = 1
[model]
A = 1
C = 1
Q = 1
R = 1
state_names = ["Höhe"]
[estimator]
horizon = 2
[columns]
outputs = ["y"]
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return am.read_model(tmp_path / "model.toml")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, end):
    described = read(MODEL.replace("\n", end), encoding)
    assert described.model.state_names == ("Höhe",)
    assert_allclose(described.estimator().run([1, 2]).x[:, 0], [1 / 2, 7 / 5])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizen", "'horizen'.*'horizon'"),
        ("outputs", "output", "'output'.*'outputs'"),
        ("state_names", "statenames", "'statenames'.*'state_names'"),
        ("[estimator]", "[estimater]", "'estimater'.*'estimator'"),
        ("R = 1", "", "needs R"),
        ("Q = 1", "Q = -1", "Q"),
        ("Q = 1", "Q = 1,5", "not valid TOML.*line 5"),
        ("format = 1", "format = 2\nnovelty = 1", "format 2.*upgrade"),
        ("format = 1", 'format = "one"', "format must"),
        ('["y"]', '["y", "z"]', "must list 1 outputs"),
        ('["y"]', '[["y"]]', "names, or positions"),
        ('["y"]', '["y"]\ntime_unit = "minutes"', "'minutes'"),
        ('["y"]', '["y"]\nhold_inputs = "no"', "hold_inputs must"),
        ("horizon = 2", "horizon = 10_000_000", "horizon.*1,?000,?000"),
        ("horizon = 2", "x_bounds = [1, 0]", "x_bounds"),
        ("horizon = 2", 'arrival = "smother"', "'smother'.*'smoother'"),
        ("horizon = 2", 'arrival = {name = "forgetting", sigmaa = 1}', "sigmaa"),
        ("horizon = 2", "inequalities = [{x = [1], uper = 1}]", "'uper'"),
        ("A = 1", f"A = [{[0] * 2001}]", "size of A.*2,?000"),
    ],
    ids=lambda value: value[:20],
)
def test_a_fault_is_named_with_its_file(read, old, new, message):
    with pytest.raises(ValueError, match=rf"model\.toml: .*{message}"):
        read(MODEL.replace(old, new))


def test_what_toml_cannot_say_directly(read):
    options = 'horizon = inf\narrival = {name = "ekf"}\ninequalities = [{x = [1], upper = 0.25}]'
    mhe = read(MODEL.replace("horizon = 2", options)).estimator()
    assert mhe.horizon is None
    assert_allclose(mhe.step(1).x, 0.25)


def test_an_oversized_file_is_refused(read, monkeypatch):
    monkeypatch.setattr(model_file, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="swapped"):
        read(MODEL)


def test_examples_are_found_by_name():
    assert am.read_model("tclab").model.nx == 6
    with pytest.raises(FileNotFoundError, match=r"nile.*tclab"):
        am.read_model("nil")
