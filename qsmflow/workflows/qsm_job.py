"""Check a gradient-echo scan of a BIDS dataset, and build the workflow that writes its maps."""

import logging
from pathlib import Path
from typing import Any

from nipype import Workflow

from qsmflow.errors import InputError, Problems
from qsmflow.interfaces.outputs import WriteQsm
from qsmflow.io.companions import read_region
from qsmflow.io.derivatives import source_uri
from qsmflow.io.discovery import FileGroup
from qsmflow.io.echoes import read_signal
from qsmflow.io.gre_scan import GreScan, inspect_scan, pair_files
from qsmflow.io.limits import require_memory
from qsmflow.io.nifti import open_image, read_mask
from qsmflow.options import BACKGROUND
from qsmflow.workflows.jobs import Job, Run, scan_workflow
from qsmflow.workflows.memory import GreSize
from qsmflow.workflows.nodes import NodeMaker, wire
from qsmflow.workflows.qsm import init_qsm_wf

logger = logging.getLogger("qsmflow")


def _reference_region(group: FileGroup, run: Run) -> Path | None:
    referencing = run.options.referencing
    if referencing.kind != "region":
        return None
    if referencing.reference_region:
        return Path(referencing.reference_region).absolute()
    segmentation = run.companion(group, "dseg")
    if not segmentation or not referencing.reference_labels:
        raise InputError(
            f"{group.name} has no reference region. Give --reference-region, or "
            "--reference-labels with a segmentation of this subject under --derivatives."
        )
    return segmentation


def _why_no_r2star(scan: GreScan) -> str:
    if len(scan.echo_times) == 1:
        return "it has one echo"
    return "" if scan.partners else "it has no magnitude"


def _build(group: FileGroup, run: Run, scan: GreScan, extras: dict[str, Path]) -> Workflow:
    options, size = run.options, GreSize(scan.image.grid.shape, len(scan.echo_times))
    fit = not _why_no_r2star(scan)
    qsm = init_qsm_wf(
        r2star=fit, shape=size.shape, echoes=size.echoes, label=group.name, **options.given
    )
    names = (
        ("real_files", "imaginary_files") if scan.cartesian else ("phase_files", "magnitude_files")
    )
    inputs: dict[str, Any] = {
        name: list(map(str, files))
        for name, files in zip(names, (scan.files, scan.partners), strict=True)
        if files
    }
    inputs |= {
        "echo_times": scan.echo_times,
        "field_strength": scan.field_strength,
        "phase_units": scan.phase_units,
    }
    qsm.get_node("inputnode").inputs.trait_set(**inputs, **{k: str(v) for k, v in extras.items()})

    sources = [*scan.files, *scan.partners, *extras.values()]
    metadata = {
        "Sources": [source_uri(path, run.bids_dir) for path in sources],
        "MagneticFieldStrength": scan.field_strength,
        "SourceEchoTimes": sorted(scan.echo_times),
        "B0Direction": list(options.acquisition.b0_direction or (0, 0, 1)),
        "Warnings": scan.warnings,
        **scan.scanner,
    }
    sink = NodeMaker(options, group.name)(
        WriteQsm, "write", size.light, output_dir=run.output_dir, entities=group.entities,
        metadata=metadata, field_strength=scan.field_strength,
    )  # fmt: skip
    products = [
        "chi",
        "brain_mask",
        "qsm_mask",
        "records",
        "summary",
        "panels",
        *(["r2star", "t2star"] if fit else []),
    ]
    if options.outputs.save_intermediate:
        products += ["total_field", "noise", "magnitude", "phase_quality"]
        products += ["local_field"] if options.method(BACKGROUND) else []
    workflow = scan_workflow(group, run)
    wire(workflow, qsm, sink, **{name: f"outputnode.{name}" for name in products})
    return workflow


def prepare_qsm(group: FileGroup, run: Run) -> Job:
    """Read every file of the scan, and raise one error that lists all that is wrong with them."""
    given, problems = run.options.acquisition, Problems()
    files, partners, cartesian = pair_files(group.files)
    extras: dict[str, Path] = {}
    with problems.noted():
        if mask := run.brain_mask(group):
            read_mask(mask, open_image(files[0]))
            extras["brain_mask"] = mask
    with problems.noted():
        if region := _reference_region(group, run):
            read_region(region, run.options.referencing.reference_labels, open_image(files[0]).grid)
            extras["reference_region"] = region
    with problems.noted():
        extras |= run.segmentation(group, open_image(files[0]).grid)
    scan = None
    with problems.noted():
        scan = inspect_scan(files, partners, cartesian, given, run.bids_dir)
        job = Job(group, _build(group, run, scan, extras), {})
    if scan:
        require_memory(job.memory, f"{files[0]}", run.options.memory_bytes)
    with problems.noted():
        signal = read_signal(
            files, partners, cartesian=cartesian, phase_range=given.phase_range,
            units=scan.phase_units if scan else "",
        )  # fmt: skip
    problems.raise_any()
    assert scan is not None

    if reason := _why_no_r2star(scan):
        logger.info("%s gets no R2* map, as %s.", group.name, reason)
    direction = scan.image.grid.stored_direction(given.b0_direction or (0, 0, 1))
    job.facts.update({
        "grid": str(scan.image.grid),
        "echo times": ", ".join(f"{1000 * time:g}" for time in sorted(scan.echo_times)) + " ms",
        "field strength": f"{scan.field_strength:.4g} T",
        "phase scale": f"{signal.scale.low:.5g} to {signal.scale.high:.5g} ({signal.scale.reason})",
        "phase sign": f"{given.phase_sign or 1:+d}",
        "B0 in voxel axes": " ".join(f"{x + 0:.3f}" for x in direction),
        "brain mask": str(extras.get("brain_mask", "extracted")),
    })  # fmt: skip
    return job
