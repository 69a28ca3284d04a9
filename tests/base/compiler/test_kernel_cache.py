"""The disk cache is used, survives damage and never serves stale code. A tiny package stands in for ours."""

import errno
import importlib
import os
import shutil
import sys

import numba
import numpy as np
import pytest

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

PARTS = """
from typing import NamedTuple
import numpy as np
from numba import float64
from arrival_mhe.base.compiled import emitted_by, inlined, kernel
from tiny.constants import DEEP

GAIN = 2.0
TABLE = np.array([3.0])

class Pair(NamedTuple):
    first: float; second: float

@emitted_by(lambda typing: (float64(), lambda context, *_: context.get_constant(float64, DEEP)))
def emitted():
    return DEEP

@inlined
def shifted(x):
    return x + 5.0

@kernel
def scaled(x):
    return 7.0 * x + later(x)

@kernel
def later(x):
    return DEEP

@kernel
def shown(x):
    print(x)
    return x
"""
MAIN = """
import tiny.parts
from arrival_mhe.base.compiled import kernel
from tiny import parts
from tiny.parts import GAIN, TABLE, Pair, scaled, shifted

@kernel
def f(x):
    return {}
"""


class Package:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        (folder / "__init__.py").write_text("")
        (folder / "constants.py").write_text("DEEP = 11.0\n")
        (folder / "parts.py").write_text(PARTS)
        self.define("GAIN * x")

    def define(self, expression):
        (self.folder / "main.py").write_text(MAIN.format(expression))

    def edit(self, old, new):
        for name in "constants.py", "parts.py":
            path = self.folder / name
            path.write_text(path.read_text().replace(old, new))

    def forget(self):
        """As if the process had ended."""
        for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def start(self):
        self.forget()
        return importlib.import_module("tiny.main")

    def run(self, x=1.0):
        """f(x) after a fresh import, and whether its code came from the disk."""
        f = self.start().f
        return f(x), bool(f.stats.cache_hits)

    def files(self, pattern):
        found = sorted(self.folder.glob(f"__pycache__/main.f-{pattern}"))
        assert found
        return found


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python would miss an edit within the same second
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    package = Package(tmp_path / "tiny")
    yield package
    package.forget()


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "zeros": lambda content: bytes(len(content)),
    "one bit": flip_a_bit,
}


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_a_miss_and_is_repaired(tiny, pattern, damage):
    assert tiny.run() == (2.0, False)
    for path in tiny.files(pattern):
        path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert tiny.run() == (2.0, False)
    assert tiny.run() == (2.0, True)


def test_another_signatures_code_is_not_run(tiny):
    tiny.run(1.0)
    tiny.run(1)
    shutil.copy(*tiny.files("*.nbc"))
    assert tiny.run(3) == (6.0, False)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS, errno.EACCES])
def test_a_failed_write_neither_fails_the_run_nor_revives_old_code(tiny, monkeypatch, code):
    def replace(source, target, replace=os.replace):
        if target.endswith(".nbc"):
            raise OSError(code, os.strerror(code))
        replace(source, target)

    tiny.run()
    tiny.edit("GAIN = 2.0", "GAIN = 4.0")
    monkeypatch.setattr(os, "replace", replace)
    assert tiny.run() == (4.0, False)
    assert tiny.run() == (4.0, False)


def test_a_run_needs_no_writable_folder(tiny, monkeypatch):
    def refuse(path, **options):
        raise PermissionError(path)

    monkeypatch.setattr(os, "makedirs", refuse)
    assert tiny.run() == (2.0, False)
    assert tiny.run() == (2.0, False)


@pytest.mark.parametrize(
    ("expression", "old", "new", "before", "after"),
    [
        ("GAIN * x", "GAIN = 2.0", "GAIN = 4.0", 2, 4),
        ("parts.GAIN * x", "GAIN = 2.0", "GAIN = 4.0", 2, 4),
        ("[GAIN * x for _ in range(1)][0]", "GAIN = 2.0", "GAIN = 4.0", 2, 4),
        ("TABLE[0]", "[3.0]", "[4.0]", 3, 4),
        ("Pair(x, 9.0).first", "first: float; second", "second: float; first", 1, 9),
        ("parts.emitted()", "DEEP = 11.0", "DEEP = 12.0", 11, 12),
        ("shifted(x)", "x + 5.0", "x - 5.0", 6, -4),
        ("scaled(x)", "DEEP = 11.0", "DEEP = 12.0", 18, 19),
        ("parts.scaled(x)", "7.0 * x", "8.0 * x", 18, 19),
        ("tiny.parts.scaled(x)", "DEEP = 11.0", "DEEP = 12.0", 18, 19),
    ],
)
def test_a_change_in_another_file_is_compiled(tiny, expression, old, new, before, after):
    tiny.define(expression)
    assert tiny.run() == (before, False)
    assert tiny.run() == (before, True)
    tiny.edit(old, new)
    assert tiny.run() == (after, False)


def test_a_change_in_an_arguments_fields_is_compiled(tiny):
    def first():
        main = tiny.start()
        return main.f((0, main.Pair(first=1.0, second=2.0)))

    tiny.define("x[1].first")
    assert first() == 1.0
    tiny.edit("first: float; second", "second: float; first")
    assert first() == 1.0


def test_a_file_that_is_replaced_after_the_import_does_not_inherit_the_old_code(tiny):
    tiny.define("shifted(x)")
    running = tiny.start()
    tiny.edit("x + 5.0", "x - 5.0")
    assert running.f(1.0) == 6.0
    assert tiny.run() == (-4.0, False)


def test_a_change_that_the_kernel_does_not_see_costs_nothing(tiny):
    tiny.run()
    tiny.edit("[3.0]", "[4.0]")
    assert tiny.run() == (2.0, True)


def test_a_new_caller_takes_a_part_from_the_disk(tiny):
    tiny.define("scaled(x)")
    tiny.run()
    tiny.define("scaled(x) + 1.0")
    main = tiny.start()
    assert main.f(1.0) == 19.0
    assert main.scaled.part.stats.cache_hits
    assert main.scaled(1.0) == 18.0


def test_a_part_can_print_however_it_was_loaded(tiny, capsys):
    for expression in "parts.shown(x)", "parts.shown(x)", "-parts.shown(x)", "-parts.shown(x)":
        tiny.define(expression)
        tiny.run(2.5)
        assert capsys.readouterr().out == "2.5\n"
