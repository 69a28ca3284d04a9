"""A second process compiles ahead, and a run never depends on it."""

import importlib
import multiprocessing
import subprocess
import sys

import loky
import numba
import pytest

import arrival_mhe as am
from arrival_mhe.arrival.moments import updater
from arrival_mhe.arrival.moments.rehearsal import rehearse
from arrival_mhe.base.compiler import ahead, kernel_cache
from arrival_mhe.qp.riccati.dual import constant
from arrival_mhe.qp.riccati.dual import rehearsal as dual_rehearsal

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

KERNEL = "from arrival_mhe.base.compiled import kernel\n@kernel\ndef f(x):\n    return 2 * x\n"
WORKS = "from staged.late.kernels import f; f(1.0)"
HANGS = "import time; time.sleep(600)"


class Staged:
    """A package with a kernel that is called early, and one in another folder that is called late."""

    def __init__(self, folder, monkeypatch):
        self.folder = folder
        self.rehearsals = ahead.Rehearsals()
        self.processes = []
        for name in "early", "late":
            (folder / name).mkdir(parents=True)
            (folder / name / "kernels.py").write_text(KERNEL)
        started = ahead._started
        monkeypatch.setattr(ahead, "_started", lambda module: self._noted(started(module)))
        monkeypatch.setattr(kernel_cache, "rehearsals", self.rehearsals)

    def _noted(self, process):
        self.processes.append(process)
        return process

    def expect(self, program):
        (self.folder / "late" / "rehearsal.py").write_text(program)
        self.rehearsals.expect("staged.late.rehearsal")

    def call(self, name):
        """Whether the kernel came from the disk."""
        sys.modules.pop(f"staged.{name}.kernels", None)
        f = importlib.import_module(f"staged.{name}.kernels").f
        assert f(1.5) == 3.0
        return bool(f.stats.cache_hits)


@pytest.fixture
def staged(tmp_path, monkeypatch):
    monkeypatch.delenv("ARRIVAL_MHE_COMPILE_AHEAD", raising=False)
    monkeypatch.setattr(loky, "cpu_count", lambda: 2)
    package = Staged(tmp_path / "staged", monkeypatch)
    monkeypatch.syspath_prepend(tmp_path)
    yield package
    package.rehearsals.stop()
    for name in [name for name in sys.modules if name.partition(".")[0] == "staged"]:
        del sys.modules[name]


@pytest.mark.parametrize(("program", "is_ready"), [(WORKS, True), ("1 / 0", False)])
def test_a_late_kernel_is_ready_or_else_is_compiled_here(staged, program, is_ready):
    staged.expect(program)
    assert not staged.call("early")
    assert staged.call("late") == is_ready


def test_a_rehearsal_that_hangs_is_ended(staged, monkeypatch):
    monkeypatch.setattr(ahead, "_PATIENCE", 0.01)
    staged.expect(HANGS)
    staged.call("early")
    assert not staged.call("late")
    assert staged.processes[0].returncode


def test_ctrl_c_ends_the_rehearsal_and_the_call_can_be_repeated(staged):
    def interrupted(timeout=None):
        del process.wait
        raise KeyboardInterrupt

    staged.expect(HANGS)
    staged.call("early")
    (process,) = staged.processes
    process.wait = interrupted
    with pytest.raises(KeyboardInterrupt):
        staged.call("late")
    assert process.returncode
    assert not staged.call("late")


def test_nothing_starts_when_nothing_is_compiled_or_it_is_too_late(staged):
    staged.call("early")
    staged.expect(WORKS)
    assert staged.call("early")
    staged.call("late")
    assert not staged.processes


def refuse(*arguments, **options):
    raise PermissionError


HINDRANCES = {
    "one core": lambda patch: patch.setattr(loky, "cpu_count", lambda: 1),
    "switched off": lambda patch: patch.setenv("ARRIVAL_MHE_COMPILE_AHEAD", "0"),
    "a worker": lambda patch: patch.setattr(multiprocessing.current_process(), "name", "LokyProcess-1"),
    "embedded": lambda patch: patch.setattr(sys, "executable", "/opt/host/application"),
    "no writable cache": lambda patch: patch.setattr("os.makedirs", refuse),
    "no new processes": lambda patch: patch.setattr(subprocess, "Popen", refuse),
}


@pytest.mark.parametrize("hindrance", HINDRANCES)
def test_nothing_starts_where_it_cannot_help(staged, monkeypatch, hindrance):
    HINDRANCES[hindrance](monkeypatch)
    staged.expect(WORKS)
    staged.call("early")
    assert not staged.call("late")
    assert not staged.processes


def test_the_rehearsal_of_moments_has_an_estimators_types(monkeypatch):
    kernel, seen = updater._unguided, []

    def noted(*arguments):
        seen.append(numba.typeof(arguments))
        return kernel(*arguments)

    monkeypatch.setattr(updater, "_unguided", noted)
    rehearse()
    mhe = am.MHE(am.LinearModel(A=0.9, C=1, Q=1, R=0.25), horizon=2, w_bounds=(0, None), x_bounds=(0, 10))
    for y in 0.1, -0.3, 2.4, 1.0:
        mhe.step(y)
    rehearsed, real = seen
    assert rehearsed == real


def test_the_rehearsal_of_the_dual_method_has_an_estimators_types(monkeypatch):
    kernel, seen = constant.solve_constant, []

    def noted(*arguments):
        seen.append(numba.typeof(arguments))
        return kernel(*arguments)

    monkeypatch.setattr(constant, "solve_constant", noted)
    dual_rehearsal.rehearse()
    model = am.LinearModel(A=0.9, C=1, Q=1, R=0.25)
    am.MHE(model, horizon=13, arrival="ekf", w_bounds=(0, None)).run([0.1] * 15)
    rehearsed, real = seen
    assert rehearsed == real
