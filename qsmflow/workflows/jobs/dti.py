"""Check a diffusion scan of a BIDS dataset, and build the workflow that writes its maps."""

import logging
import math
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError, Problems
from qsmflow.findings import collecting, report
from qsmflow.findings.table.general import SCAN_SKIPPED
from qsmflow.io.bids.discovery import FileGroup
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.dwi.gradient_convention import convention_files
from qsmflow.io.dwi.series import open_dwi, table_of, why_no_tensor_fit
from qsmflow.io.files.limits import require_memory
from qsmflow.io.files.nifti import open_image
from qsmflow.workflows.jobs.anatomy import Anatomy
from qsmflow.workflows.jobs.job import Job, Run, scan_workflow
from qsmflow.workflows.jobs.supplied import supplied_brain_mask, supplied_label_sets

logger = logging.getLogger("qsmflow")


def _series_of(group: FileGroup) -> Path | None:
    """The magnitude, or else the real part."""
    for part in ("mag", "real"):
        paths = [file.path for file in group.files if file.entities.get("part", "mag") == part]
        if len(paths) > 1:
            raise InputError(
                f"{paths[0]} is one of {len(paths)} images of one scan, with {paths[1].name}, and "
                "nothing says which to fit. Keep one, or choose with --bids-filter-file."
            )
        if paths:
            return paths[0]
    return None


def prepare_dti(group: FileGroup, run: Run) -> Job | None:
    """Read every file of the scan, and list all that is wrong with them. None skips the scan."""
    if not (path := _series_of(group)):
        report(
            SCAN_SKIPPED,
            path=group.files[0].path,
            reason="it has no magnitude or real part beside it",
        )
        return None
    options, problems = run.options, Problems()
    anatomy = Anatomy(group, run)
    inputs: dict[str, Any] = {"dwi": path}
    scan, reason = None, ""
    with problems.noted():
        if not (reason := why_no_tensor_fit(path, run.bids_dir)):
            inputs["bval"] = table_of(path, ".bval", run.bids_dir)
    with problems.noted():
        inputs["bvec"] = table_of(path, ".bvec", run.bids_dir)
        if "bval" in inputs:
            scan = open_dwi(path, inputs["bval"], inputs["bvec"], options.diffusion.bvec_convention)
            reason = scan.why_skipped
            used = scan.used_volumes(options.diffusion.max_b)
    if reason:
        report(SCAN_SKIPPED, path=path, reason=reason)
        return None
    with problems.noted():
        image = open_image(path, allow_complex=True)
        if mask := supplied_brain_mask(group, run, image, anatomy):
            inputs["brain_mask"] = mask
    with problems.noted():
        inputs["label_sets"] = supplied_label_sets(
            group, run, open_image(path, allow_complex=True), anatomy
        )
    with problems.noted():
        scanner = read_metadata(path, run.bids_dir).scanner
    problems.raise_any()
    assert scan is not None

    imaginary = [scan.imaginary.path] if scan.imaginary else []
    # As text, those that only say how to read the table stay out of the sidecar's Sources.
    neighbours = [*map(str, convention_files(path)), *imaginary]
    size = (image.grid.shape, image.volumes)
    workflow = scan_workflow(
        group, run, size, anatomy.added_to({**inputs, "neighbours": neighbours}), scanner
    )

    gradients = scan.gradients
    facts = {
        "grid": str(image.grid),
        "volumes used": f"{used.sum()} of {len(used)}, up to b = {gradients.bvals[used].max():g} s/mm²",
        "directions": f"{scan.convention.name} axes ({scan.convention.basis})",
        "b = 0 volumes": str(gradients.is_b0.sum()),
        "brain mask": str(inputs.get("brain_mask", "extracted")),
    }
    job = Job(group, workflow, facts, math.prod(scan.image.grid.shape))
    require_memory(job.memory, f"{path}", options.memory_bytes)
    with collecting():  # the fit will report it
        scan.read(options.diffusion)
    if traces := gradients.is_trace.sum():
        logger.info("%s: %d trace image(s) are left out.", group.name, traces)
    if higher := (~used & ~gradients.is_trace).sum():
        logger.info("%s: %d volume(s) above --dti-max-b are left out.", group.name, higher)
    return job
