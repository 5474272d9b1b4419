"""The table of findings is sound, the manual lists it, and each code has its test."""

import ast
import re
import runpy
from collections import Counter
from functools import cache

import pytest

from qsmflow.findings import Finding, Kind, declared, report
from qsmflow.findings.table.gradient_echo import NO_MAGNITUDE
from tests.findings import marks
from tests.scans import REPOSITORY

FINDINGS = {code: found for subject in declared().values() for code, found in subject.items()}


def calls_in(pattern, word):
    """The calls in those files that hold the word."""
    sources = (path.read_text("utf-8") for path in REPOSITORY.glob(pattern))
    trees = (ast.parse(source) for source in sources if word in source)
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Call)]


@cache
def marked(name):
    calls = calls_in("tests/**/test_*.py", f"mark.{name}(")
    own = (call for call in calls if ast.unparse(call.func) == f"pytest.mark.{name}")
    return {ast.literal_eval(code) for call in own for code in call.args}


def test_each_code_is_declared_once_and_in_the_table():
    def codes(pattern):
        calls = calls_in(pattern, "Finding(")
        return Counter(c.args[0].value for c in calls if ast.unparse(c.func) == "Finding")

    assert (
        codes("qsmflow/**/*.py") == codes("qsmflow/findings/table/*.py") == Counter(list(FINDINGS))
    )
    assert all(re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", code) for code in FINDINGS)


def test_the_package_gives_no_warning_without_a_code():
    assert not [
        c.lineno for c in calls_in("qsmflow/**/*.py", "warn(") if ast.unparse(c.func) == "warn"
    ]


def test_the_manual_lists_the_table():
    script = runpy.run_path(str(REPOSITORY / "docs/list_codes.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "Run docs/list_codes.py."


def test_the_manual_names_only_codes_that_exist():
    named = re.findall(r"\*\*`([^`]+)`\*\*", (REPOSITORY / "docs/checks.md").read_text("utf-8"))
    assert named and not set(named) - FINDINGS.keys()


def test_each_code_has_a_test_that_raises_it():
    assert marked("finding") | marked("obeys") == FINDINGS.keys()


def test_each_warning_that_names_a_setting_has_a_test_that_obeys_it():
    advising = {
        code
        for code, found in FINDINGS.items()
        if found.kind is Kind.WARNING
        and code not in declared()["cohort"]  # these ask only for the same run again
        and re.search(r"`\w+`|--[a-z]", " ".join([found.text, *found.remedies.values()]))
    }
    assert advising and not advising - marked("obeys")


def test_a_mark_fails_a_test_that_does_not_raise_its_finding(request):
    def run(body):
        hook = marks.pytest_runtest_call(request.node)
        next(hook)
        body()
        with pytest.raises(StopIteration):
            hook.send(None)

    request.node.add_marker(getattr(pytest.mark, "finding")(NO_MAGNITUDE.code))  # noqa: B009
    fill_in = Finding.message
    run(lambda: report(NO_MAGNITUDE, path="phase.nii"))
    for idle in (lambda: None, lambda: NO_MAGNITUDE.message(path="phase.nii")):
        with pytest.raises(AssertionError, match="did not raise"):
            run(idle)
    assert Finding.message is fill_in
