"""Workflows for one gradient-echo scan: the whole of it, or its two halves."""

from collections.abc import Collection
from typing import Any, Literal

from nipype import Workflow

from qsmflow.errors import InputError
from qsmflow.interfaces import SummariseQsm
from qsmflow.stages import QSM
from qsmflow.stages.pipeline import Pipeline
from qsmflow.stages.qsm import mapping
from qsmflow.stages.qsm import products as p
from qsmflow.stages.qsm.coils import COMBINE
from qsmflow.workflows.graph import build_for_user, documenting_settings

# A whole head at 1 mm.
_SHAPE, _ECHOES = (192, 224, 176), 5
_TO_FIELD = Pipeline(
    (*mapping.SCAN_FILES, p.ECHO_TIMES, p.FIELD_STRENGTH, p.PHASE_UNITS, p.BRAIN_MASK),
    (COMBINE, mapping.READ, mapping.MASKS, mapping.UNWRAP),
    mapping.scan_facts,
)
_FROM_FIELD = Pipeline(
    (
        p.QSM_MASK, p.NOISE, p.MAGNITUDE, p.ECHO_TIMES, p.FIELD_STRENGTH,
        p.BRAIN_MASK, p.REFERENCE_REGION, p.SEGMENTATION, p.LABEL_NAMES, p.LABEL_SETS,
    ),
    (mapping.BACKGROUND, mapping.INVERT, mapping.REFERENCE),
    mapping.scan_facts,
)  # fmt: skip


@documenting_settings(QSM)
def init_qsm_wf(
    *,
    name: str = "qsm_wf",
    r2star: bool = True,
    shape: tuple[int, ...] = _SHAPE,
    echoes: int = _ECHOES,
    label: str = "",
    report: bool = True,
    precomputed: Collection[str] = (),
    coils: bool = False,
    **settings: Any,
) -> Workflow:
    """Build the QSM workflow for one scan.

    Parameters
    ----------
    r2star
        Whether to fit R2*. A scan without the magnitude of two echoes gets a warning in its place.
    shape, echoes
        The scan's size in voxels and its number of echoes, from which each node declares its memory.
    label
        The name shown in progress and warnings.
    report
        Whether to make `summary` and `panels`.
    precomputed
        Outputs that you supply, such as ``["local_field", "qsm_mask"]``. They join the inputs,
        and the stages that would have made them are left out.
    coils
        Whether the scan is of uncombined coils, which are then combined first.

    Inputs
    ------
    phase_files, magnitude_files
        NIfTI files in any scale; or else real_files and imaginary_files.
    coil_phase_files, coil_magnitude_files, coil_real_files, coil_imaginary_files
        In their place, with `coils`: files with a coil- entity, or with an axis of coils.
    echo_times
        In seconds, in the order of the files; with `coils`, those of one coil.
    field_strength
        In tesla.
    phase_units, brain_mask, reference_region, segmentation, label_names, label_sets
        Optional.

    Outputs
    -------
    chi, total_field, local_field, noise, residual
        In ppm. Single-step TGV has no local field.
    brain_mask, qsm_mask, phase_quality
    r2star, t2star
        In 1/s and s.
    phase, echo_magnitudes, echo_times, magnitude
        All echoes by time, with the phase in radians; and the middle echo's magnitude.
    records
        Each stage's method, settings and convergence.
    summary, panels
        Quality figures, warnings and region statistics; and the report's pictures.
    """
    without = [p.R2STAR.name] * (not r2star) + [COMBINE.main.name] * (not coils)
    return build_for_user(
        name, QSM, settings, label, shape, echoes, report and SummariseQsm, precomputed, without
    )


@documenting_settings(_TO_FIELD)
def init_field_wf(
    *,
    name: str = "field_wf",
    shape: tuple[int, ...] = _SHAPE,
    echoes: int = _ECHOES,
    label: str = "",
    precomputed: Collection[str] = (),
    coils: bool = False,
    **settings: Any,
) -> Workflow:
    """Build the first half of `init_qsm_wf`: from the echoes to the total field.

    Parameters
    ----------
    shape, echoes, label, precomputed, coils
        As for `init_qsm_wf`.

    Inputs
    ------
    phase_files, magnitude_files, real_files, imaginary_files, echo_times, field_strength
        As for `init_qsm_wf`, and so are the coils' files.
    phase_units, brain_mask
        Optional.

    Outputs
    -------
    total_field, qsm_mask, noise, magnitude, echo_times, field_strength, brain_mask
        What `init_susceptibility_wf` takes, under the same names.
    phase, echo_magnitudes, phase_quality, records
    """
    without = [COMBINE.main.name] * (not coils)
    return build_for_user(
        name, _TO_FIELD, settings, label, shape, echoes, None, precomputed, without
    )


@documenting_settings(_FROM_FIELD)
def init_susceptibility_wf(
    *,
    name: str = "susceptibility_wf",
    start: Literal["total_field", "local_field"] = "total_field",
    stop: Literal["local_field", "chi"] = "chi",
    shape: tuple[int, ...] = _SHAPE,
    label: str = "",
    report: bool = True,
    **settings: Any,
) -> Workflow:
    """Build the second half of `init_qsm_wf`: from a field to susceptibility.

    Parameters
    ----------
    start, stop
        The product that you supply, and the last one to make.
    shape, label, report
        As for `init_qsm_wf`.

    Inputs
    ------
    total_field or local_field
        Whichever `start` names. In ppm, unless a sidecar beside it gives other Units.
    qsm_mask
        Where that field is valid.
    noise, magnitude, echo_times, field_strength
        Optional; the nonlinear inversions need the last two.
    brain_mask, reference_region, segmentation, label_names, label_sets
        Optional.

    Outputs
    -------
    chi, local_field, residual, qsm_mask, records, summary, panels
        As for `init_qsm_wf`. With ``stop="local_field"``, only the background is removed,
        by the method that suits `inversion` unless `background` names one.
    """
    if (start, stop) not in (
        ("total_field", "local_field"),
        ("total_field", "chi"),
        ("local_field", "chi"),
    ):
        raise InputError(f"There is no way from start={start!r} to stop={stop!r}.")
    whole = stop == "chi"
    if whole and settings.get("reference") == "csf":
        raise InputError(
            "reference='csf' finds the ventricles from R2*, which a field does not give. Use "
            "init_qsm_wf; or give a mask of them, such as FindVentricles makes, as reference_region."
        )
    return build_for_user(
        name,
        _FROM_FIELD,
        settings,
        label,
        shape,
        1,
        report and whole and SummariseQsm,
        [start],
        ["chi"] * (not whole),
        also_used=["inversion"] * (not settings.get("background")),
    )
