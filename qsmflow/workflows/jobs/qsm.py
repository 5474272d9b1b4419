"""Check a gradient-echo scan of a BIDS dataset, and build the workflow that writes its maps."""

import logging
import math
from contextlib import closing
from pathlib import Path
from typing import Any

from nipype import Workflow

from qsmflow.errors import InputError, Problems
from qsmflow.io.atlas.reading import open_atlas
from qsmflow.io.bids.discovery import FileGroup
from qsmflow.io.bids.supplied_masks import read_region
from qsmflow.io.files.limits import require_memory
from qsmflow.io.files.nifti import Image, open_image
from qsmflow.io.gre.coils.scan import CoilScan, inspect_coils, may_be_coils, pair_scan_files
from qsmflow.io.gre.coils.volumes import CoilVolumes
from qsmflow.io.gre.echoes import read_signal
from qsmflow.io.gre.scan import GreScan, inspect_scan
from qsmflow.qsm.coils.combination import method_for
from qsmflow.qsm.phase import PhaseScale
from qsmflow.stages.qsm.coils import COMBINE
from qsmflow.stages.qsm.mapping import READING_SETTINGS
from qsmflow.stages.qsm.products import R2STAR
from qsmflow.workflows.jobs.anatomy import Anatomy
from qsmflow.workflows.jobs.job import Job, Run, scan_workflow
from qsmflow.workflows.jobs.supplied import (
    main_segmentation,
    supplied_brain_mask,
    supplied_label_sets,
)
from qsmflow.workflows.jobs.supplied_fields import supplied_fields

logger = logging.getLogger("qsmflow")


def _reference_region(group: FileGroup, run: Run) -> Path | None:
    referencing = run.options.referencing
    if referencing.kind != "region":
        return None
    if referencing.region:
        return Path(referencing.region).absolute()
    if referencing.labels and (atlas := run.options.given.get("atlas")):
        for label in set(referencing.labels) - open_atlas(atlas).names.keys():
            raise InputError(f"The atlas {atlas} has no label {label}. Check --reference-labels.")
        return None
    segmentation = main_segmentation(group, run)
    if not segmentation or not referencing.labels:
        raise InputError(
            f"{group.name} has no reference region. Give --reference-region, or "
            "--reference-labels with --atlas, or with a segmentation of this subject under --derivatives."
        )
    return segmentation


def _why_no_r2star(scan: GreScan) -> str:
    if len(scan.echo_times) == 1:
        return "it has one echo"
    return "" if scan.partners else "it has no magnitude"


def _build(
    group: FileGroup,
    run: Run,
    scan: GreScan,
    extras: dict[str, Any],
    fields: dict[str, Path],
    coils: bool,
) -> Workflow:
    names = (
        ("real_files", "imaginary_files") if scan.cartesian else ("phase_files", "magnitude_files")
    )
    inputs: dict[str, Any] = {
        "coil_" * coils + name: files
        for name, files in zip(names, (scan.files, scan.partners), strict=True)
        if files
    }
    inputs |= {
        "echo_times": scan.echo_times,
        "field_strength": scan.field_strength,
        "phase_units": scan.phase_units,
    }
    metadata = {
        "B0Direction": list(run.options.acquisition.b0_direction or (0, 0, 1)),
        **scan.scanner,
        **({"Precomputed": list(fields)[:1]} if fields else {}),
    }
    size = (scan.image.grid.shape, len(scan.echo_times))
    without = [R2STAR.name] * bool(_why_no_r2star(scan)) + [COMBINE.main.name] * (not coils)
    return scan_workflow(group, run, size, inputs | extras | fields, metadata, fields, without)


def _check_coils(coils: CoilScan, run: Run) -> PhaseScale:
    """Read their files, but leave the combining, and the checks of its result, to the stages."""
    acquisition = run.options.acquisition
    with closing(CoilVolumes(coils.layout, acquisition.correct_overflow)) as volumes:
        volumes.check()
        return volumes.phase_scale(coils.scan.phase_units, acquisition.phase_range)


def prepare_qsm(group: FileGroup, run: Run) -> Job:
    """Read every file of the scan, and raise one error that lists all that is wrong with them."""
    acquisition, problems = run.options.acquisition, Problems()
    files, partners, cartesian = pair_scan_files(group.files)

    def image() -> Image:
        return open_image(files[0], allow_coils=True)

    extras: dict[str, Any] = {}
    anatomy = Anatomy(group, run)
    with problems.noted():
        if mask := supplied_brain_mask(group, run, image(), anatomy):
            extras["brain_mask"] = mask
    with problems.noted():
        if region := _reference_region(group, run):
            grid = anatomy.place("reference_region", region, image()).grid
            read_region(region, run.options.referencing.labels, grid)
            extras["reference_region"] = region
    with problems.noted():
        extras["label_sets"] = supplied_label_sets(group, run, image(), anatomy)
    scan, coils, job, fields = None, None, None, {}
    with problems.noted():
        fields = supplied_fields(group, run, image())
    with problems.noted():
        axis = run.options.given.get("coil_axis")
        coils = inspect_coils(files, partners, cartesian, acquisition, run.bids_dir, axis)
        scan = (
            coils.scan
            if coils
            else inspect_scan(files, partners, cartesian, acquisition, run.bids_dir)
        )
        workflow = _build(group, run, scan, anatomy.added_to(extras), fields, bool(coils))
        job = Job(group, workflow, {}, math.prod(scan.image.grid.shape))
    if job:
        require_memory(job.memory, f"{files[0]}", run.options.memory_bytes)
    with problems.noted():
        settings = {n: value for n, value in run.options.given.items() if n in READING_SETTINGS}
        units = scan.phase_units if scan else ""
        if coils:
            scale = _check_coils(coils, run)
        elif scan or not may_be_coils(files, partners, acquisition, run.bids_dir):
            scale = read_signal(files, partners, cartesian=cartesian, units=units, **settings).scale
    problems.raise_any()
    assert scan and job

    if reason := _why_no_r2star(scan):
        logger.info("%s gets no R2* map, as %s.", group.name, reason)
    direction = scan.image.grid.stored_direction(acquisition.b0_direction or (0, 0, 1))
    job.facts.update({
        "grid": str(scan.image.grid),
        "echo times": ", ".join(f"{1000 * time:g}" for time in sorted(scan.echo_times)) + " ms",
        **({"coils": f"{coils.layout}; combined by {method_for(scan.echo_times)}"} if coils else {}),
        "field strength": f"{scan.field_strength:.4g} T",
        "phase scale": f"{scale.low:.5g} to {scale.high:.5g} ({scale.reason})",
        "phase sign": f"{acquisition.phase_sign or 1:+d}",
        "B0 in voxel axes": " ".join(f"{x + 0:.3f}" for x in direction),
        "brain mask": str(extras.get("brain_mask", "extracted")),
        **{name.replace("_", " "): str(path) for name, path in fields.items()},
    })  # fmt: skip
    return job
