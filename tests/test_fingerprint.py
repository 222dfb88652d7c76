"""Edits that must change a component's fingerprint, and one that must not."""

import importlib
import sys

import pytest

from jrcup_framework.registry import REGISTRY
from jrcup_framework.studies.fingerprint import Fingerprint

HEAD = "import functools, attrs, jrcup_framework as jf\nimport near\n"
NEAR = "NUMBER = 1111\ndef extend(x): return x + 2222\n"
CASES = {
    "attrs default": ("@attrs.frozen\nclass Settings:\n    n: int = 1111\ndef work(): return Settings().n", "1111"),
    "closure": ("def make(n):\n    return lambda: n\nwork = make(1111)", "1111"),
    "cached helper": ("@functools.cache\ndef one(): return 1111\ndef work(): return one()", "1111"),
    "function attribute": ("def work(): return work.n\nwork.n = 1111", "1111"),
    "module attribute": ("def work(): return near.NUMBER", "1111"),
    "module as a value": ("def read(m): return m.NUMBER\ndef work(): return read(near)", "1111"),
    "a helper named like a list's method": ("def work(): return near.extend(1)", "2222"),
    "import in a function": ("def work():\n    from near import NUMBER\n    return NUMBER", "1111"),
    "named in a tuple": (
        "@jf.register('inner')\nclass Inner(jf.Refiner):\n    def refine(self, *_): return 1111\n"
        "def work(): return [jf.create('refiner', name) for name in ('inner', 'multipath')]",
        "1111",
    ),
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def loaded(near, script):
        for name, text in (("near", near), ("script", HEAD + script)):
            (tmp_path / f"{name}.py").write_text(text)
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return importlib.import_module("script").work

    yield loaded
    REGISTRY.entries().pop(("refiner", "inner"), None)
    del sys.modules["near"], sys.modules["script"]


@pytest.mark.parametrize("case", CASES)
def test_an_edit_is_seen(load, case):
    script, number = CASES[case]
    first, again = (str(Fingerprint(load(NEAR, script))) for _ in range(2))
    assert first == again != str(Fingerprint(load(NEAR.replace(number, "7"), script.replace(number, "7"))))


def test_a_log_or_a_counter_is_no_edit(load):
    work = load(NEAR, "LOG, N = [], {'calls': 0}\ndef work():\n    LOG.append(1)\n    N['calls'] += 1")
    before = str(Fingerprint(work))
    work()
    assert str(Fingerprint(work)) == before
