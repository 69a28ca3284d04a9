"""Messages about a model file and its log name the likeliest remedy first."""

import numpy as np
import pandas as pd
import pytest

import arrival_mhe as am
from arrival_mhe.arrival import EKF, make_updater
from arrival_mhe.base.sampling import spacing_fault

DAY_COUNTS = 45_323 + np.arange(4) / 1440  # a minute apart


def walk(dt):
    return am.LinearModel(A=1, C=1, Q=1, R=1, dt=dt)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A =\u00a01", r"line 2.*non-breaking space.*plain space"),
        ("\u00a0\u00a0A = 1", "non-breaking space"),
        ("A = −1", "minus sign"),
        ("state_names = [“a”]", "quotation mark"),
        ("A = # one\u00a0metre", "prints a model file"),
    ],
)
def test_a_character_that_only_looks_plain_is_named(tmp_path, line, message):
    (tmp_path / "model.toml").write_text(f"[model]\n{line}\nC = 1\n", encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        am.read_model(tmp_path / "model.toml")


def test_day_counts_are_recognised():
    with pytest.raises(ValueError, match="day counts, 60 s apart"):
        am.MHE(walk(60)).run(np.ones(4), t=DAY_COUNTS)
    assert "day counts" in spacing_fault(walk(60), DAY_COUNTS)
    assert "day counts" not in spacing_fault(walk(60), DAY_COUNTS - 45_000)


@pytest.mark.parametrize(("seconds", "unit"), [(10, r"time_unit \(ms"), (60, "time_unit to 'min'")])
def test_another_spacing_suggests_dt_before_the_unit(seconds, unit):
    log = pd.DataFrame({"y1": 1.0}, pd.date_range("2024-01-31", periods=4, freq=f"{seconds}s"))
    with pytest.raises(ValueError, match=f"dt = {seconds}, or.*{unit}"):
        am.MHE(walk(1)).run(log)


def test_an_updater_s_name_may_be_in_any_case():
    assert type(make_updater("EKF")) is type(make_updater("Ekf")) is EKF
    with pytest.raises(ValueError, match="'EKG'; did you mean 'ekf'"):
        make_updater("EKG")
