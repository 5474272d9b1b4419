"""The group level, and rebuilding reports. Both take their numbers from the derivatives alone."""

import logging
from pathlib import Path

from qsmflow.errors import InputError
from qsmflow.findings import collecting
from qsmflow.io.bids.participants import read_participants
from qsmflow.io.bids.scan_outputs import ScanFiles, find_scans
from qsmflow.io.bids.warning_text import as_shown
from qsmflow.options import Options, Selection
from qsmflow.reports.cohort.colours import colouring_by
from qsmflow.reports.cohort.comparability import mixture_warnings
from qsmflow.reports.cohort.mean_maps import write_mean_maps
from qsmflow.reports.cohort.page import write_group_page
from qsmflow.reports.cohort.staleness import current_scans
from qsmflow.reports.cohort.tables import gather, write_tables
from qsmflow.reports.failures import warning_on_failure
from qsmflow.reports.pages import refresh_subject_report, write_subject_report

logger = logging.getLogger("qsmflow")


def _selected_scans(output: Path, selection: Selection) -> list[ScanFiles]:
    subjects = [label.removeprefix("sub-") for label in selection.participant_label or ()]
    sessions = [label.removeprefix("ses-") for label in selection.session_label or ()]
    scans = [
        scan
        for subject in dict.fromkeys(subjects or ["*"])
        for scan in find_scans(output, subject)
        if (not sessions or scan.entities.get("ses") in sessions)
        and scan.modality in (selection.modality or [scan.modality])
    ]
    missing = set(subjects) - {scan.entities["sub"] for scan in scans}
    if missing or not scans:
        whose = f" of subject {min(missing)}" if missing else ""
        raise InputError(f"{output} holds no results{whose}. Run the participant level first.")
    return scans


def rebuild_reports(output: Path, selection: Selection) -> int:
    for subject in sorted({scan.entities["sub"] for scan in _selected_scans(output, selection)}):
        logger.info("Report: %s", write_subject_report(output, subject))
    return 0


def run_group(bids_dir: Path, output: Path, options: Options) -> int:
    scans, warnings = current_scans(_selected_scans(output, options.selection), bids_dir)
    warnings += mixture_warnings(scans)
    with collecting() as found:
        cohort = gather(scans, read_participants(bids_dir, [scan.entities for scan in scans]))
    warnings = as_shown(bids_dir, warnings + found.warnings)
    for warning in warnings:
        logger.warning("%s", warning)
    colouring = colouring_by(options.outputs.color_by, cohort)
    page = output / "group.html"
    page.unlink(missing_ok=True)  # it would show the numbers of an earlier run
    tables = write_tables(output, cohort)
    logger.info("Gathered %d scans: %s", len(scans), ", ".join(map(str, tables)))
    for subject in {scan.entities["sub"] for scan in scans}:
        if not (output / f"sub-{subject}.html").exists():
            refresh_subject_report(output, subject)
    panels = write_mean_maps(output, scans)
    with warning_on_failure(f"The page {page}", "The tables are not affected"):
        logger.info("Report: %s", write_group_page(page, cohort, colouring, panels, warnings))
    return 0
