"""A report that fails costs no map."""

from collections.abc import Iterator
from contextlib import contextmanager

from qsmflow.findings import report
from qsmflow.findings.table.general import REPORT_FAILED


@contextmanager
def warning_on_failure(part: str, consequence: str = "The maps are not affected") -> Iterator[None]:
    """Turn any error in making that `part` of a report into a warning."""
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}".rstrip(". :")
        report(REPORT_FAILED, part=part, cause=cause, consequence=consequence)
