"""The brain mask and the labels that the user supplies for a scan, found and checked."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain, groupby
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table import regions
from qsmflow.findings.table.masks import MASK_NOT_SUPPLIED
from qsmflow.io.bids.discovery import DATATYPES, FileGroup
from qsmflow.io.bids.names import BidsName
from qsmflow.io.bids.supplied_masks import find_brain_mask, is_brain_mask, read_brain_mask
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import Image, open_image, open_on_grid
from qsmflow.io.labels.label_set import Labels, LabelSet
from qsmflow.io.labels.search import Search, any_labels_in, find_label_sets
from qsmflow.options import Options
from qsmflow.workflows.jobs.anatomy import Anatomy
from qsmflow.workflows.jobs.job import Run


def _has_stale_header(mask: Grid, scan: Grid) -> bool:
    """Whether a mask seems made from the scan, then moved or cropped with no change of header."""
    axes, origins = (
        np.allclose(mask.array_affine[part], scan.array_affine[part], atol=1e-3)
        for part in (np.s_[:3, :3], np.s_[:3, 3])
    )
    return axes and origins != (mask.array_shape == scan.array_shape)


def _own_dataset(group: FileGroup, run: Run) -> list[Path]:
    """QSIPrep keeps its masks and labels beside the series that it has corrected."""
    return [run.bids_dir] if group.files[0].entities.get("desc") == "preproc" else []


def _search(group: FileGroup, run: Run) -> Search:
    """Labels under --derivatives go before those of the scan's own dataset."""
    wanted = (group.entities, DATATYPES[group.modality], run.options.selection.segmentation_desc)
    atlas = "atlas" in run.options.given
    search = find_label_sets(run.derivatives, *wanted, beside_atlas=atlas)
    if all(found.kind == "lesions" for found in search.sets):
        folders = _own_dataset(group, run)
        own = find_label_sets(folders, *wanted, same_dataset=True, beside_atlas=atlas)
        taken = {found.name for found in search.sets}
        search.sets[:0] = [found for found in own.sets if found.name not in taken]
    return search


def main_segmentation(group: FileGroup, run: Run) -> Path | None:
    """The file whose labels --reference-labels means, if there is no atlas."""
    sets = [found for found in _search(group, run).sets if found.kind == "segmentation"]
    if len(sets) > 1 and not sets[0].is_main:
        raise InputError(
            f"Both {sets[0].path} and {sets[1].path} fit this scan. Choose the one that "
            "--reference-labels means with --segmentation-desc."
        )
    return sets[0].path if sets else None


def _listed(paths: Sequence[Path]) -> str:
    """Each folder is spelled out once."""
    folders = (list(files) for _, files in groupby(paths, lambda path: path.parent))
    return ", ".join(", ".join([str(first), *(p.name for p in rest)]) for first, *rest in folders)


@lru_cache(16)
def _survey(root: Path, _options: Options) -> tuple[Path | None, bool]:
    """Any subject's labels in a folder, and whether any subject has a brain mask there.

    The options tie the cached answer to one run.
    """
    files = chain(root.glob("sub-*/*/*_mask.nii*"), root.glob("sub-*/ses-*/*/*_mask.nii*"))
    return any_labels_in(root), any(is_brain_mask(BidsName.of(path)) for path in files)


def _report_unused(group: FileGroup, run: Run, search: Search) -> None:
    has_none = not search.sets and "atlas" not in run.options.given
    for cause, paths in search.unused.items():
        if has_none:
            why = f"it passes over {_listed(paths)}, as {cause}"
            report(regions.SEGMENTATION_NOT_FOUND, scan=group.name, cause=why)
        else:
            report(regions.LABELS_NOT_USED, scan=group.name, files=_listed(paths), cause=cause)
    if not search.sets and not search.unused:
        for other in filter(None, (_survey(root, run.options)[0] for root in run.derivatives)):
            cause = f"there are labels such as {other}, but none under the name sub-{group.entities['sub']}"
            report(regions.SEGMENTATION_NOT_FOUND, scan=group.name, cause=cause)


def supplied_label_sets(
    group: FileGroup, run: Run, scan: Image, anatomy: Anatomy
) -> list[LabelSet]:
    """A scan's segmentations and masks of lesions, once checked. The main one comes first."""
    search, sets = _search(group, run), []
    _report_unused(group, run, search)
    for found in search.sets:
        try:
            beside = anatomy.place(f"labels {found.name}", found.path, scan)
            grid = Labels(found, beside.grid).image.grid
        except InputError as error:
            if found.is_main:
                raise
            anatomy.forget(f"labels {found.name}")
            report(regions.LABELS_UNREADABLE, name=found.name, error=error)
        else:
            sets.append(found)
            # A scan that was registered has two forms on purpose, so that alone is no fault.
            if beside is scan and scan.qform_grid and scan.qform_grid.matches(grid):
                report(regions.LABELS_ON_QFORM, path=found.path, scan=scan.path)
    return sets


def _holds_only_labels(root: Path, run: Run) -> bool:
    labels, has_masks = _survey(root, run.options)
    return bool(labels) and not has_masks


def supplied_brain_mask(group: FileGroup, run: Run, scan: Image, anatomy: Anatomy) -> Path | None:
    """The user's mask for a scan, if there is one, once checked."""
    given = run.options.selection.brain_mask
    wanted = (group.entities, DATATYPES[group.modality])
    found = (
        Path(given).absolute()
        if given
        else find_brain_mask(run.derivatives, *wanted)
        or find_brain_mask(_own_dataset(group, run), *wanted)
    )
    if not found and not all(_holds_only_labels(root, run) for root in run.derivatives):
        report(MASK_NOT_SUPPLIED, scan=group.name)
    if found:
        scan = anatomy.place("brain_mask", found, scan)
        if given and _has_stale_header(open_image(found).grid, scan.grid):
            open_on_grid(found, scan)
        read_brain_mask(found, scan)
    return found
