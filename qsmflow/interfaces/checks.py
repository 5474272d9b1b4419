"""What the summaries measure and check in a scan's finished maps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qsmflow.anatomy.label_agreement import label_fit
from qsmflow.compute.masked import voxels_of
from qsmflow.dti.tensors import eigensystem
from qsmflow.findings import report
from qsmflow.findings.table.masks import MASK_MISALIGNED
from qsmflow.findings.table.regions import REFERENCE_OUTSIDE_BRAIN
from qsmflow.interfaces.label_sets import check_segmentation, users_segmentations
from qsmflow.io.bids.supplied_masks import read_region
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import open_image
from qsmflow.io.labels.label_set import Labels
from qsmflow.qsm.checks.broken_map import broad_spread, streak_ratio, wrap_area
from qsmflow.qsm.checks.veins import vein_figures
from qsmflow.qsm.field import radians_per_ppm
from qsmflow.qsm.multi_echo import unwrapping_time
from qsmflow.qsm.weights import with_signal
from qsmflow.reports import quality
from qsmflow.stages.inputs import StageInputs

_LEAST_OUTLINE_AGREEMENT = 0.2  # a brain's own outline has 0.5 or more
_MOST_OUTSIDE_BRAIN = 1 / 3  # share of a reference region; by judgement


def check_brain_mask(brain: np.ndarray, image: np.ndarray, spacing: Sequence[float]) -> None:
    """Warn if a user's mask would fit far better elsewhere. It may be tight or wide on purpose."""
    fit = label_fit(brain.view(np.uint8), [image], brain, spacing, is_outline=True)
    if fit and fit.displacement and fit.best > _LEAST_OUTLINE_AGREEMENT:
        report(MASK_MISALIGNED, displacement=fit.displacement)


def _check_reference(records: Mapping[str, Any], grid: Grid, brain: np.ndarray) -> None:
    record = records["Reference"]
    region = read_region(record["Region"], record["Labels"], grid)
    outside = 1 - brain[region].mean()
    # A region that holds the whole brain does no harm by holding more.
    if outside > _MOST_OUTSIDE_BRAIN and region[brain].mean() < 0.95:
        # A region that was carried from a T1w has another name in the work folder.
        placed = records.get("Placement", {}).get("Images", {}).get("reference_region", {})
        report(REFERENCE_OUTSIDE_BRAIN, outside=outside, path=placed.get("File", record["Region"]))


def _map_figures(maps: StageInputs) -> dict[str, float]:
    chi, mask, geometry = maps["chi"], maps["qsm_mask"], maps.geometry
    figures = quality.sign_figures(chi, mask, maps["r2star"], geometry.voxel_size)
    figures |= vein_figures(chi, mask, maps["echo_magnitudes"], geometry.voxel_size)
    figures |= quality.field_figures(mask, maps["local_field"], maps["residual"], maps["noise"])
    figures["chi_broad_sd"] = broad_spread(chi, mask, geometry)
    if (ratio := streak_ratio(chi, mask, geometry)) is not None:
        figures["streak_ratio"] = ratio
    total, times, tesla = maps["total_field"], maps["echo_times"], maps["field_strength"]
    if total is not None and times and tesla:
        period = 2 * np.pi / radians_per_ppm(tesla, unwrapping_time(sorted(times)))
        # Jumps within a void are those of noise, which the inversion gives no weight.
        measured = with_signal(mask, maps["magnitude"])
        figures["wrap_area"] = wrap_area(total, measured, period, geometry)
    return figures


def qsm_figures(
    maps: StageInputs, records: Mapping[str, Any], sets: Sequence[Labels]
) -> dict[str, float]:
    """`maps` has each product by its name. A graph that starts from a field lacks some."""
    mask, brain, magnitude = maps["qsm_mask"], maps["brain_mask"], maps["echo_magnitudes"]
    figures, grid, masking = _map_figures(maps), maps.grid, records.get("Mask", {})
    if brain is not None:
        # Without a measure of the brain outside the mask, the whole brain's size is unknown.
        figures["mask_coverage"] = float(mask.sum() / brain.sum())
        if (lost := masking.get("Figures", {}).get("lost_fraction")) is not None:
            figures["coverage"] = (1 - lost) * figures["mask_coverage"]
        if magnitude is not None:
            figures |= quality.mask_figures(magnitude, brain, grid.spacing)
            if masking.get("Method") == "given":
                check_brain_mask(brain, magnitude, grid.spacing)
    if (misfit := records.get("Unwrapping", {}).get("EchoMisfit")) is not None:
        figures["echo_misfit"] = misfit
    for labels in users_segmentations(sets, records):
        check_segmentation(labels, [magnitude, maps["chi"], maps["r2star"]], mask)
    if "Region" in records.get("Reference", {}):
        _check_reference(records, grid, mask if brain is None else brain)
    return figures


def dti_figures(
    maps: StageInputs, records: Mapping[str, Any], sets: Sequence[Labels]
) -> dict[str, float]:
    """`maps` has each product by its name."""
    brain, flat, grid = maps["brain_mask"], maps["flat_image"], maps.grid
    fitted = brain & maps["mask"]
    plain = voxels_of(open_image(maps.path("raw_tensor")).read(), fitted)
    smallest = eigensystem(plain[:, ::7])[0][-1]
    for labels in users_segmentations(sets, records):
        check_segmentation(labels, [flat, maps["fa"], maps["md"]], fitted)
    if records["Fit"]["Mask"] == "given":
        check_brain_mask(brain, flat, grid.spacing)
    return quality.mask_figures(flat, brain, grid.spacing) | {
        "snr": float(np.median(maps["s0"][fitted]) / maps["noise"]),
        "negative_fraction": float(np.mean(smallest < 0)),
        "signal_misfit": float(np.median(maps["residual"][fitted])),
        "median_fa": float(np.median(maps["fa"][fitted])),
        "median_md": float(np.median(maps["md"][fitted])),
    }
