"""The workflow for one diffusion scan."""

from typing import Any

from nipype import Workflow

from qsmflow.interfaces import SummariseDti
from qsmflow.stages import DTI
from qsmflow.workflows.graph import build_for_user, documenting_settings


@documenting_settings(DTI)
def init_dti_wf(
    *,
    name: str = "dti_wf",
    shape: tuple[int, ...] = (128, 128, 70),
    volumes: int = 70,
    label: str = "",
    report: bool = True,
    **settings: Any,
) -> Workflow:
    """Build the tensor workflow for one scan, from its corrections to its maps.

    Parameters
    ----------
    shape, volumes
        The scan's size, from which each node declares its memory.
    label
        The name shown in progress and warnings.
    report
        Whether to make `summary` and `panels`.

    Inputs
    ------
    dwi, bval, bvec
        The series and its table, whose axes `dti_bvec_convention` sets.
    brain_mask, segmentation, label_names, label_sets
        Optional.
    phase_encoding
        Optional, as in "j-". By default it comes from the series' sidecar, or else from the data.
    opposite, field_map, gradient_echoes
        Optional lists of files, from which the distortion is found, as by `FindDistortion`.
    other_dwi, other_bval, other_bvec
        With `dti_merge_runs`, lists of further runs and their tables, as for `MergeRuns`.

    Outputs
    -------
    tensor, s0, fa, md, ad, rd, v1, colorfa
        Of the denoised fit, in world axes and mm²/s.
    raw_tensor, raw_s0
        Of the plain fit.
    confounds
        The table of each volume's motion and outliers.
    corrected_dwi, corrected_bval, corrected_bvec
        What was fitted, unless the correction is off.
    unwarping, shift, b0_field
        The distortion as an ITK displacement field, in mm, and in Hz, as far as it was found.
    maps, raw_maps
        Each fit's files, by name.
    mask, brain_mask
        Where there are tensors, and the brain within that.
    records
        Each stage's method, settings and convergence.
    summary, panels
        Quality figures, warnings and region statistics; and the report's pictures.
    """
    return build_for_user(name, DTI, settings, label, shape, volumes, report and SummariseDti)
