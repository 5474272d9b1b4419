"""Marks that link a finding's code to its tests. A marked test fails unless qsmflow finds it.

`finding("code")` marks a test that raises it. `obeys("code")` marks one that also follows its advice
and shows a better result. Of a parametrised test, `case="id"` marks only that case.
"""

import sys
import tempfile
from pathlib import Path

import pytest

from qsmflow.findings import Finding

MARKS = {"finding": "raises these findings", "obeys": "raises these findings, and obeys them"}


def pytest_configure(config):
    for name, meaning in MARKS.items():
        config.addinivalue_line("markers", f"{name}(*codes, case=None): {meaning}")


def _marks(item):
    return [mark for mark in item.iter_markers() if mark.name in MARKS]


def _case(item):
    return getattr(getattr(item, "callspec", None), "id", None)


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """A mark on a case that does not exist would never be checked."""
    made = yield
    items = made if isinstance(made, list) else []
    for mark in (mark for item in items[:1] for mark in _marks(item)):
        if mark.kwargs.get("case") not in {None, *map(_case, items)}:
            raise pytest.UsageError(f"{items[0].nodeid} has no case {mark.kwargs['case']!r}.")
    return made


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    own = (mark for mark in _marks(item) if mark.kwargs.get("case") in (None, _case(item)))
    if not (expected := {code for mark in own for code in mark.args}):
        return (yield)
    fill_in = Finding.message
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        # A file, so that what forked processes find is seen too.
        (seen := Path(folder, "codes")).touch()

        def message(self, **values):
            # A message that the test itself makes up proves nothing.
            if sys._getframe(1).f_globals["__name__"].startswith("qsmflow."):
                with seen.open("a") as file:
                    file.write(f"{self.code}\n")
            return fill_in(self, **values)

        patch.setattr(Finding, "message", message)
        result = yield
        missing = expected - set(seen.read_text().split())
    assert not missing, f"This test is marked for {sorted(missing)}, which it did not raise."
    return result
