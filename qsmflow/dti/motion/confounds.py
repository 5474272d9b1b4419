"""Each volume's motion as a row of a table, in QSIPrep's columns, and what it says of the scan."""

import numpy as np
import scipy

from qsmflow.dti.gradients import Gradients
from qsmflow.dti.motion.estimation import Motion
from qsmflow.dti.motion.poses import TRANSLATION

_HEAD_RADIUS = 50.0  # mm, as in Power et al. (2012)
# Shifts are put down to eddy currents in a series of more volumes than this, if the gradients
# explain this share of their squared steps. How these were chosen is not recorded.
_FEWEST_STEPS, _EDDY_SHARE = 10, 0.5
COLUMNS = {
    "framewise_displacement": (
        "Sum of the changes since the last volume, with turns at 50 mm",
        "mm",
    ),
    **{f"trans_{a}": (f"Shift of the brain's centre along world (RAS) {a}", "mm") for a in "xyz"},
    **{f"rot_{a}": (f"Right-handed turn of the head about world {a}", "rad") for a in "xyz"},
    "displacement": ("Root mean square shift of the brain, by motion and eddy currents", "mm"),
    "outlier_slices": ("Slices of the brain that were dimmed or missing", ""),
    **{f"grad_{a}": (f"The direction that was fitted, along world {a}", "") for a in "xyz"},
    "bval": ("b-value", "s/mm^2"),
}


def _head_shifts(motion: Motion, gradients: Gradients) -> np.ndarray:
    """Eddy currents shift a volume too. Steps that mostly follow the gradient's are theirs."""
    shifts, axis = motion.poses.terms[~motion.empty, TRANSLATION], motion.poses.phase_axis
    strengths = (gradients.directions * np.sqrt(gradients.bvals)[:, None])[~motion.empty]
    if axis is not None and len(shifts) > _FEWEST_STEPS:
        steps, changes = np.diff(shifts[:, axis]), np.diff(strengths, axis=0)
        response = np.linalg.lstsq(changes, steps, rcond=None)[0]
        if np.sum((changes @ response) ** 2) > _EDDY_SHARE * steps @ steps:
            shifts[:, axis] -= strengths @ response
    return shifts


def count_outlier_slices(
    signal: np.ndarray, brain: np.ndarray, motion: Motion
) -> tuple[np.ndarray, int]:
    """How many of the brain's slices each volume of `signal` had dimmed or missing, and of how many."""
    across = tuple(axis for axis in range(3) if axis != motion.slice_axis)
    voxels = brain.sum(across)
    missing = np.array([(np.isnan(volume) & brain).sum(across) > voxels / 2 for volume in signal])
    slices = int(np.count_nonzero(voxels))
    return np.minimum((missing | motion.outliers).sum(1), slices), slices


def confounds(
    motion: Motion,
    acquired: Gradients,
    fitted: Gradients,
    outlier_slices: np.ndarray,
    axes: np.ndarray,
) -> np.ndarray:
    """The `COLUMNS` as (volumes, columns), with NaN for none. `axes` are the arrays' in the world."""
    placed, turns = ~motion.empty, axes @ motion.poses.rotations @ np.linalg.inv(axes)
    angles = scipy.spatial.transform.Rotation.from_matrix(turns[placed]).as_rotvec()
    rigid = np.column_stack([_head_shifts(motion, acquired) @ axes.T, angles])
    rigid[np.isin(np.flatnonzero(placed), list(motion.unaligned))] = np.nan
    framewise = np.abs(np.diff(rigid, axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3)
    moves = np.full((len(placed), 8), np.nan)
    moves[placed] = np.column_stack([np.r_[np.nan, framewise], rigid, motion.displacements[placed]])
    moves[list(motion.unaligned)] = np.nan
    return np.column_stack([moves, outlier_slices, fitted.directions @ axes.T, fitted.bvals])
