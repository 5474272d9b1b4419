"""Check a diffusion scan of a BIDS dataset, and build the workflow that writes its maps."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np

from qsmflow.errors import Problems
from qsmflow.findings import collecting, report
from qsmflow.findings.table.general import SCAN_SKIPPED
from qsmflow.io.bids.derivatives import source_uri
from qsmflow.io.bids.discovery import FileGroup
from qsmflow.io.bids.sidecars import inherited_files, read_metadata
from qsmflow.io.dwi.gradient_convention import convention_files
from qsmflow.io.dwi.runs import DwiRun, volumes_to_merge
from qsmflow.io.dwi.series import DwiScan, open_dwi, table_of, why_no_tensor_fit
from qsmflow.io.files.limits import require_memory
from qsmflow.io.files.nifti import open_image
from qsmflow.stages.dti.merging import MERGING
from qsmflow.workflows.jobs.anatomy import Anatomy
from qsmflow.workflows.jobs.dti_runs import open_run, series_of
from qsmflow.workflows.jobs.job import Job, Run, scan_workflow
from qsmflow.workflows.jobs.supplied import supplied_brain_mask, supplied_label_sets

logger = logging.getLogger("qsmflow")


def _further_runs(group: FileGroup, run: Run, reference: DwiScan) -> dict[DwiRun, np.ndarray]:
    """Each with the volumes that it adds, which are read so that a damaged file is refused now."""
    runs = [opened for member in group.runs[1:] if (opened := open_run(member, run))]
    settings = run.options.diffusion
    chosen = volumes_to_merge([DwiRun(reference, run.bids_dir), *runs], settings.max_b)[1:]
    for other, used in zip(runs, chosen, strict=True):
        if used.any():
            with collecting():  # the merging will report it
                other.scan.read_volumes(settings, used)
    return dict(zip(runs, chosen, strict=True))


def _neighbours(scan: DwiScan) -> list[str | Path]:
    """As text, those that only say how to read the table stay out of the sidecar's Sources."""
    imaginary = [scan.imaginary.path] if scan.imaginary else []
    return [*map(str, convention_files(scan.image.path)), *imaginary]


def _merging_inputs(scans: list[DwiScan], root: Path) -> dict[str, Any]:
    """For runs, of which the first is the reference."""
    sidecars = [str(file) for s in scans for file in inherited_files(s.image.path, root, ".json")]
    return {
        "other_dwi": [scan.image.path for scan in scans[1:]],
        "other_bval": [scan.bval for scan in scans[1:]],
        "other_bvec": [scan.bvec for scan in scans[1:]],
        "dataset": str(root),
        "neighbours": [*(file for scan in scans for file in _neighbours(scan)), *sidecars],
    }


def prepare_dti(group: FileGroup, run: Run) -> Job | None:
    """Read every file of the scan, and list all that is wrong with them. None skips the scan."""
    # Merged maps lie on the reference run, so its masks and labels are theirs.
    own = group.runs[0] if group.runs else group
    if not (path := series_of(own)):
        report(
            SCAN_SKIPPED,
            path=group.files[0].path,
            reason="it has no magnitude or real part beside it",
        )
        return None
    options, problems = run.options, Problems()
    anatomy = Anatomy(own, run)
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
        if mask := supplied_brain_mask(own, run, image, anatomy):
            inputs["brain_mask"] = mask
    with problems.noted():
        inputs["label_sets"] = supplied_label_sets(
            own, run, open_image(path, allow_complex=True), anatomy
        )
    with problems.noted():
        scanner = read_metadata(path, run.bids_dir).scanner
    for message in group.findings:
        report(message)
    problems.raise_any()
    assert scan is not None

    inputs["neighbours"] = _neighbours(scan)
    further = _further_runs(group, run, scan) if group.runs else {}
    metadata: dict[str, Any] = dict(scanner)
    if further:
        scans = [scan, *(other.scan for other in further)]
        inputs |= _merging_inputs(scans, run.bids_dir)
        metadata["MergedRuns"] = [source_uri(s.image.path, run.bids_dir) for s in scans]
    size = (image.grid.shape, image.volumes + sum(int(part.sum()) for part in further.values()))
    without = [] if further else [MERGING.main.name]
    workflow = scan_workflow(group, run, size, anatomy.added_to(inputs), metadata, without=without)

    gradients = scan.gradients
    facts = {
        "grid": str(image.grid),
        "volumes used": f"{used.sum()} of {len(used)}, up to b = {gradients.bvals[used].max():g} s/mm²",
        "directions": f"{scan.convention.name} axes ({scan.convention.basis})",
        "b = 0 volumes": str(gradients.is_b0.sum()),
        "brain mask": str(inputs.get("brain_mask", "extracted")),
    }
    if further:
        facts["merged with"] = ", ".join(
            f"{r.path.name} ({u.sum()} volumes)" for r, u in further.items()
        )
    job = Job(group, workflow, facts, math.prod(scan.image.grid.shape))
    require_memory(job.memory, f"{path}", options.memory_bytes)
    with collecting():  # the fit will report it
        scan.read(options.diffusion)
    if traces := gradients.is_trace.sum():
        logger.info("%s: %d trace image(s) are left out.", group.name, traces)
    if higher := (~used & ~gradients.is_trace).sum():
        logger.info("%s: %d volume(s) above --dti-max-b are left out.", group.name, higher)
    return job
