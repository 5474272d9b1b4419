"""A subject's report: one HTML file that needs nothing else."""

import math
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from qsmflow import __version__
from qsmflow.findings import messages_in, messages_of_stages
from qsmflow.io.bids.scan_outputs import ScanFiles, find_scans, warnings_of
from qsmflow.io.files.atomic import write_bytes
from qsmflow.reports.failures import warning_on_failure
from qsmflow.reports.methods import describe
from qsmflow.reports.quality import FIGURES

TITLES = {"qsm": "susceptibility", "dti": "diffusion tensors"}


def _number(value: Any) -> str:
    if value is None:
        return "n/a"
    if isinstance(value, int | float) and abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("qsmflow.reports"), autoescape=True, undefined=jinja2.StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    environment.filters["number"] = _number
    return environment


def write_page(path: Path, template: str, **values: Any) -> Path:
    page = (
        _environment()
        .get_template(template)
        .render(version=__version__, figures=FIGURES, titles=TITLES, **values)
    )
    write_bytes(path, page.encode(errors="replace"))
    return path


def _curve(stage: str, record: Mapping[str, Any]) -> dict[str, Any]:
    """A convergence history on a logarithmic scale, in a square from 0 to 100."""
    history = [(n, math.log10(value)) for n, value in record["History"] if value > 0]
    goal = math.log10(record["Tolerance"]) if record["Tolerance"] > 0 else None
    levels = [level for _, level in history] + ([] if goal is None else [goal]) or [0]
    low, high = math.floor(min(levels)), math.ceil(max(levels) + 1e-9)

    def height(level: float) -> float:
        return round(100 * (high - level) / (high - low), 1)

    points = [
        (round(100 * n / max(record["Iterations"], 1), 1), height(level)) for n, level in history
    ]
    return {
        **record,
        "stage": stage,
        "points": points,
        "goal": goal and height(goal),
        "top": f"{10.0**high:g}",
        "bottom": f"{10.0**low:g}",
    }


def _section(scan: ScanFiles) -> dict[str, Any]:
    summary = scan.summary()
    section: dict[str, Any] = {
        "name": scan.name,
        "modality": scan.modality,
        "error": scan.error(),
        "summary": summary,
        "warnings": [],
        "notes": [],
    }
    if summary:
        records = summary["Processing"]
        section["warnings"] = warnings = warnings_of(summary)
        found = dict.fromkeys([*messages_in(summary), *messages_of_stages(records)])
        section["notes"] = [note for note in found if note not in warnings]
        section["methods"], section["references"] = describe(summary, scan.modality)
        section["curves"] = [
            _curve(stage, record) for stage, record in records.items() if "History" in record
        ]
        section["panels"] = scan.panels()
    return section


def write_subject_report(output: Path, subject: str) -> Path:
    """Build sub-X.html from what the derivatives hold."""
    scans = [_section(scan) for scan in find_scans(output, subject)]
    return write_page(
        output / f"sub-{subject}.html", "subject.html", title=f"sub-{subject}", scans=scans
    )


def refresh_subject_report(output: Path, subject: str) -> None:
    """As `write_subject_report`, but a failure only warns, and leaves no page of earlier maps."""
    page = output / f"sub-{subject}.html"
    remedy = "The maps are not affected, and --reports-only tries again"
    with warning_on_failure(f"The report {page}", remedy):
        try:
            write_subject_report(output, subject)
        except Exception:
            page.unlink(missing_ok=True)
            raise
