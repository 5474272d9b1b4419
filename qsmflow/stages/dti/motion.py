"""The correction of motion, eddy currents and slice dropout, which comes before the tensor fit."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qsmflow import dti
from qsmflow.dti.gradients import LARGEST_B0
from qsmflow.dti.motion.confounds import COLUMNS, confounds, count_outlier_slices
from qsmflow.dti.motion.correction import apply_motion
from qsmflow.dti.motion.estimation import estimate_motion
from qsmflow.dti.signed import with_noise_model
from qsmflow.errors import QsmflowError
from qsmflow.findings import collecting, measured, report
from qsmflow.findings.table.diffusion import (
    DROPOUT_B0,
    DROPOUT_FREQUENT,
    DROPOUT_VOLUMES,
    DWI_LARGE_MOTION,
    DWI_MOTION_UNCORRECTED,
)
from qsmflow.parameters import Parameters, setting
from qsmflow.stages.declaration import (
    Figure,
    Presentation,
    Record,
    ScanContext,
    Scheduling,
    Stage,
    StageResult,
)
from qsmflow.stages.dti import products as p
from qsmflow.stages.dti.tensors import (
    READING_SETTINGS,
    SERIES,
    UNWARPED,
    open_series,
    read_jacobian,
    read_unwarping,
)
from qsmflow.stages.sections import ParameterSection
from qsmflow.stages.wording import listed

if TYPE_CHECKING:
    from qsmflow.io.dwi.series import DwiScan
    from qsmflow.io.files.nifti import Image
    from qsmflow.stages.inputs import StageInputs

# Voxels. A head that drifts this far gives the cortex a visible rim of false anisotropy.
_HARMFUL_SHIFT = 0.5
# Set by judgement, for where motion within volumes and lost measurements outweigh the noise.
_MOST_FRAMEWISE, _MOST_OUTLIERS = 2.0, 0.1  # mm, and a share of the slices
_FEW_OUTLIERS = 0.005  # a real scan with no visible dropout has 0.001


@dataclass(frozen=True, kw_only=True)
class MotionSettings(Parameters):
    correct_motion: bool | None = setting(
        None,
        "correct head motion, eddy currents and dimmed slices; if off, they are only measured",
        when_unset="on, unless the series is preprocessed",
    )


def moving_brain(
    inputs: StageInputs, scan: DwiScan, signal: np.ndarray, table: dti.Gradients
) -> np.ndarray:
    """A user's mask may be too small a region to show the motion, so the extracted brain joins it."""
    from qsmflow.io.bids.supplied_masks import read_brain_mask

    path = inputs.path("mask")
    brain = np.zeros(signal.shape[1:], bool) | (
        read_brain_mask(path, scan.image) if path else False
    )
    with suppress(QsmflowError) if path else nullcontext():
        brain |= dti.diffusion_mask(signal, table, scan.image.grid.spacing)
    return brain


def report_motion(
    table: np.ndarray, slices: int, motion: dti.Motion, numbers: np.ndarray, *, applied: bool
) -> None:
    """`numbers` are the volumes' places in the file."""
    column = dict(zip(COLUMNS, table.T, strict=True))
    framewise, farthest = 0.0, motion.displacements.max()
    share = column["outlier_slices"].mean() / slices
    if np.isfinite(steps := column["framewise_displacement"]).any():
        measured("mean_fd", framewise := np.nanmean(steps))
        measured("mean_displacement", np.nanmean(column["displacement"]))
    measured("outlier_fraction", share)
    faults = {
        f"The brain moves by up to {farthest:.1f} mm between volumes": (
            motion.moved and farthest > _HARMFUL_SHIFT * np.median(motion.poses.voxel_size)
        ),
        f"{motion.outliers.sum()} slices are dimmed": (
            motion.outliers.sum(1).mean() / slices > _FEW_OUTLIERS
        ),
    }
    if not applied and any(faults.values()):
        report(DWI_MOTION_UNCORRECTED, faults=", and ".join(filter(faults.get, faults)))
    dimmed = np.flatnonzero(motion.outliers.sum(1) > slices / 2)
    if applied and (b0 := numbers[motion.outliers.any(1) & (column["bval"] <= LARGEST_B0)]).size:
        report(DROPOUT_B0, volumes=listed((b0 + 1).tolist()))
    if applied and dimmed.size:
        report(DROPOUT_VOLUMES, volumes=listed((numbers[dimmed] + 1).tolist()))
    if framewise > _MOST_FRAMEWISE:
        report(DWI_LARGE_MOTION, framewise=framewise)
    if share > _MOST_OUTLIERS:
        report(DROPOUT_FREQUENT, share=share)


def _write_table(table: np.ndarray, used: np.ndarray, bvals: np.ndarray, path: Path) -> None:
    """A row for every volume of the file, even those that the fit leaves out."""
    from qsmflow.io.files.tsv import tsv_bytes

    rows: list[dict[str, Any]] = [{"bval": b} for b in bvals]
    for n, values in zip(np.flatnonzero(used), table + 0.0, strict=True):
        rows[n] = {name: v for name, v in zip(COLUMNS, values, strict=True) if not np.isnan(v)}
    path.write_bytes(tsv_bytes(list(COLUMNS), rows))


def _corrected(
    inputs: StageInputs, series: dti.Series, motion: dti.Motion, image: Image, *, applied: bool
) -> dti.Series:
    """With the distortion, if one was found, removed in the same interpolation."""
    if "unwarping" not in inputs:
        return apply_motion(series, motion, series.mask)
    if not applied:
        still = replace(motion.poses, terms=np.zeros_like(motion.poses.terms))
        motion = replace(motion, poses=still, outliers=np.zeros_like(motion.outliers))
    unwarping, jacobian = read_unwarping(inputs), read_jacobian(inputs, image)
    return apply_motion(series, motion, series.mask, unwarping, image.grid.array_affine, jacobian)


def _correct(inputs: StageInputs) -> StageResult:
    from qsmflow.io.dwi.gradient_table import write_bvals, write_bvecs
    from qsmflow.io.dwi.provenance import is_preprocessed, phase_axis, stated_phase_encoding
    from qsmflow.io.files.atomic import write_json

    scan, settings = open_series(inputs)
    path, grid, wanted = scan.image.path, scan.image.grid, inputs["correct_motion"]
    applied = not is_preprocessed(path) if wanted is None else wanted
    axis = phase_axis(inputs["phase_encoding"] or stated_phase_encoding(path), scan.image)
    unwarped = "unwarping" in inputs
    # The fit reports what it finds in the series that it reads.
    with nullcontext() if applied or unwarped else collecting():
        signal, gradients = scan.read(settings)
    with collecting():
        series = dti.Series(
            signal, gradients, moving_brain(inputs, scan, signal, gradients), grid.spacing
        )
        series = with_noise_model(series) if settings.detect_signed else series
    motion = estimate_motion(series.signal, gradients, series.mask, series.voxel_size, axis)
    result = _corrected(inputs, series, motion, scan.image, applied=applied)
    lost, slices = count_outlier_slices(signal, series.mask, motion)
    fitted = result.gradients if applied else gradients
    table = confounds(motion, gradients, fitted, lost, grid.directions)
    used = scan.used_volumes(settings.max_b)
    report_motion(table, slices, motion, np.flatnonzero(used), applied=applied)
    about = {n: {"Description": d} | ({"Units": u} if u else {}) for n, (d, u) in COLUMNS.items()}
    outputs: dict[str, Any] = {
        "confounds": partial(_write_table, table, used, scan.gradients.bvals),
        "columns": lambda path: write_json(path, about),
    }  # fmt: skip
    noise = {"Noise": result.noise} if result.noise else {}
    outputs |= {"noise": result.noise} if noise else {}
    if applied or unwarped:
        outputs |= {
            "dwi": result.signal,
            "bval": partial(write_bvals, fitted),
            "bvec": partial(write_bvecs, fitted, grid),
        }
    found = motion.poses.phase_axis
    record = noise | {
        "Applied": applied,
        "Resampled": unwarped or (applied and motion.moved),
        "LargestDisplacement": float(motion.displacements[~motion.empty].max()),
        "DimmedSlices": int(motion.outliers.sum()),
        "PhaseEncodingAxis": None if found is None else "ijk"[grid.stored_axes[found]],
        "PhaseEncodingFrom": "data" if axis is None or found not in (None, axis) else "sidecar",
    }
    if motion.unaligned:
        record["UnalignedShells"] = np.unique(gradients.shells[list(motion.unaligned)]).tolist()
    return StageResult(outputs, record=record, grid=grid)


def _find_phase_encoding(scan: ScanContext) -> dict[str, str]:
    """Within a dataset, the sidecar may be inherited."""
    from qsmflow.io.dwi.provenance import stated_phase_encoding

    return {"phase_encoding": stated_phase_encoding(scan.inputs["dwi"], scan.root)}


def _motion_sentence(record: Record, _summary: Record) -> str:
    if not record["Applied"]:
        return "No correction for motion or eddy currents was made in this step."
    unaligned = record.get("UnalignedShells")
    other = "other " if unaligned else ""
    realigned = (
        f"Head motion and linear eddy-current distortion were corrected by aligning each {other}volume "
        "with the rest of its shell; the series was interpolated once, by cubic splines, and the "
        "directions were rotated with the head."
        if record["Resampled"]
        else f"No {other}volume was more than {record['LargestDisplacement']:.1f} mm from the reference, "
        "so nothing was resampled."
    )
    if unaligned:
        realigned = (
            f"The volumes at b = {listed(unaligned)} s/mm² could not be aligned with each other, so "
            f"their motion is unknown and was not corrected. {realigned}"
        )
    dimmed = f" {record['DimmedSlices']} slices with signal dropout were left out."
    return realigned + dimmed * bool(record["DimmedSlices"])


MOTION = Stage(
    key="Motion",
    purpose="correct head motion, eddy currents and dimmed slices in a diffusion series",
    node="motion",
    run=_correct,
    takes=SERIES
    | {"mask": p.BRAIN_MASK, "neighbours": p.NEIGHBOURS, "phase_encoding": p.PHASE_ENCODING}
    | UNWARPED,
    optional=("bval", "bvec", "mask", "neighbours", "phase_encoding", *UNWARPED),
    gives={
        "confounds": p.CONFOUNDS, "columns": p.CONFOUND_COLUMNS, "dwi": p.CORRECTED_DWI,
        "bval": p.CORRECTED_BVAL, "bvec": p.CORRECTED_BVEC, "noise": p.ACQUIRED_NOISE,
    },
    section=ParameterSection("Diffusion motion", "dti", MotionSettings),
    shared_settings=READING_SETTINGS,
    scheduling=Scheduling(
        own_inputs=(p.PHASE_ENCODING,),
        find_inputs=_find_phase_encoding,
        volumes=30,
        per_volume=3,
    ),
    presentation=Presentation(
        sentence=_motion_sentence,
        figures={
            "mean_fd": Figure("Framewise displacement", "Mean motion from one volume to the next", "mm"),
            "mean_displacement": Figure(
                "Displacement", "Mean distance of the brain from its place in the reference volume", "mm"
            ),
            "outlier_fraction": Figure("Outliers", "Share of the slices that are dimmed or missing"),
        },
    ),
)  # fmt: skip
