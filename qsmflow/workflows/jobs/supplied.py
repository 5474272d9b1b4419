"""The brain mask and the labels that the user supplies for a scan, found and checked."""

from pathlib import Path

import numpy as np

from qsmflow.findings import report
from qsmflow.findings.table.masks import MASK_NOT_SUPPLIED
from qsmflow.findings.table.regions import (
    SEGMENTATION_FREESURFER_FORMAT,
    SEGMENTATION_NAME_MISMATCH,
)
from qsmflow.io.bids.discovery import DATATYPES, FileGroup
from qsmflow.io.bids.supplied_masks import find_mask_or_dseg, read_brain_mask, read_labels
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import Image, open_image, open_on_grid
from qsmflow.io.files.tsv import label_table_of, read_label_names
from qsmflow.workflows.jobs.job import Run


def _has_stale_header(mask: Grid, scan: Grid) -> bool:
    """Whether a mask seems made from the scan, then moved or cropped with no change of header."""
    axes, origins = (
        np.allclose(mask.array_affine[part], scan.array_affine[part], atol=1e-3)
        for part in (np.s_[:3, :3], np.s_[:3, 3])
    )
    return axes and origins != (mask.array_shape == scan.array_shape)


def find_supplied(group: FileGroup, run: Run, suffix: str) -> Path | None:
    description = run.options.selection.segmentation_desc
    wanted = (group.entities, DATATYPES[group.modality], suffix, description)
    # QSIPrep keeps its masks beside the series that it has corrected.
    own = [run.bids_dir] if group.files[0].entities.get("desc") == "preproc" else []
    return find_mask_or_dseg(run.derivatives, *wanted) or find_mask_or_dseg(
        own, *wanted, same_dataset=True
    )


def supplied_labels(group: FileGroup, run: Run, grid: Grid) -> dict[str, Path]:
    """A scan's segmentation and the table of its names, as far as they exist, once checked."""
    if "atlas" in run.options.given:
        return {}  # its regions take the place of any others
    found = find_supplied(group, run, "dseg")
    if not found:
        subject = f"sub-{group.entities['sub']}"
        others = (
            path for root in run.derivatives for path in root.glob(f"{subject}/**/*_dseg.nii*")
        )
        volumes = [root / subject / "mri/aseg.mgz" for root in run.derivatives]
        if other := min(others, default=None):
            report(SEGMENTATION_NAME_MISMATCH, scan=group.name, path=other)
        elif other := next(filter(Path.exists, volumes), None):
            report(SEGMENTATION_FREESURFER_FORMAT, scan=group.name, path=other, subject=subject)
        return {}
    read_labels(found, grid)
    if table := label_table_of(found):
        read_label_names(table)
    return {"segmentation": found} | ({"label_names": table} if table else {})


def supplied_brain_mask(group: FileGroup, run: Run, scan: Image) -> Path | None:
    """The user's mask for a scan, if there is one, once checked."""
    given = run.options.selection.brain_mask
    found = Path(given).absolute() if given else find_supplied(group, run, "mask")
    if run.options.selection.derivatives and not found:
        report(MASK_NOT_SUPPLIED, scan=group.name)
    if found:
        if given and _has_stale_header(open_image(found).grid, scan.grid):
            open_on_grid(found, scan)
        read_brain_mask(found, scan)
    return found
