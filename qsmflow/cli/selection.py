"""Find the scans that a command selects, and refuse a selection that cannot be run."""

import logging
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.general import SCAN_SKIPPED
from qsmflow.io.bids.discovery import DATATYPES, Discovery, FileGroup, discover, read_filters
from qsmflow.options import Options

logger = logging.getLogger("qsmflow")


def start_search(bids_dir: Path, options: Options) -> Callable[[], list[FileGroup]]:
    """Have another process index the dataset. The result waits for it, and returns the scans."""
    selection = options.selection
    for folder in selection.derivatives or ():
        if not Path(folder).is_dir():
            raise InputError(f"--derivatives {folder} is not a folder. Check the path.")
    filters = read_filters(Path(selection.bids_filter_file)) if selection.bids_filter_file else None
    search = partial(
        discover,
        bids_dir,
        participants=selection.participant_label or (),
        sessions=selection.session_label or (),
        modalities=[name for name in DATATYPES if name in (selection.modality or DATATYPES)],
        filters=filters,
        validate=not selection.skip_bids_validation,
    )
    if sys.platform != "linux" or "nipype" in sys.modules:  # no imports are left to overlap
        return lambda: _checked(search(), bids_dir, options)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    outcome = pool.submit(search)

    def finish() -> list[FileGroup]:
        pool.shutdown()
        return _checked(outcome.result(), bids_dir, options)

    return finish


def _checked(found: Discovery, bids_dir: Path, options: Options) -> list[FileGroup]:
    selection = options.selection
    for path, reason in found.skipped:
        report(SCAN_SKIPPED, path=path, reason=reason)
    if not found.groups:
        message = (
            f"{bids_dir} has no scan to process in this selection. qsmflow looks for "
            "anat/*_part-phase_MEGRE or *_T2starw, and for dwi/*_dwi."
        )
        if difference := next(bids_dir.glob("sub-*/**/*_phasediff.nii*"), None):
            message += (
                f" {difference} is a phase difference. To map it, copy it and one magnitude to anat "
                "as part-phase and part-mag of a T2starw, with the time between the echoes as EchoTime."
            )
        raise InputError(message)
    subjects = {group.entities["sub"] for group in found.groups}
    for label in selection.participant_label or ():
        if label.removeprefix("sub-") not in subjects:
            logger.warning("Subject %s has no scan to process.", label)
    per_subject = {
        "--brain-mask": selection.brain_mask,
        "--reference-region": options.referencing.region,
        "--t1w": selection.t1w and Path(selection.t1w).is_file(),
        "--r2-map": options.given.get("r2_map"),
    }
    for name, value in per_subject.items():
        if value and len(subjects) > 1:
            raise InputError(
                f"{name} is one file, but {len(subjects)} subjects are selected. Choose one with "
                "--participant-label, or give each its own under --derivatives."
            )
    return found.groups
