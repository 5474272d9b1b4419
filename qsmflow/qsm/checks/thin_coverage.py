"""Warn of a slab that is too thin to hold the fields of its sources."""

import numpy as np

from qsmflow.findings import Message
from qsmflow.findings.table.susceptibility import THIN_SLAB
from qsmflow.qsm.field import Geometry
from qsmflow.variational.noise import subsample

# Thickness over width. A head's pallidum is whole at 0.35, a fifth low at 0.24 and 40% low at 0.12.
_THIN_IF_CUT = 1 / 3
# What the scan's edges do not cut may be flat by nature, like a rodent's brain.
_THIN_ANYWHERE = 0.25
_EDGE = 3  # voxels, as background removal may take the outermost


def _is_cut(mask: np.ndarray, axis: int) -> bool:
    slices = np.moveaxis(mask, axis, 0)
    return bool(slices[:_EDGE].any() and slices[-_EDGE:].any())


def thin_coverage_warning(mask: np.ndarray, geometry: Geometry) -> Message | None:
    """A warning if the mask is a slab, at any angle and of an object of any size, or nothing."""
    size = np.array(geometry.voxel_size)
    voxels = subsample(np.flatnonzero(mask), 20_000)
    points = np.column_stack(np.unravel_index(voxels, mask.shape)) * size
    points -= points.mean(0)
    variances, axes = np.linalg.eigh(points.T @ points / len(points) + np.diag(size**2 / 12))
    normal, thickness = axes[:, 0], np.sqrt(12 * variances[0])
    width = np.ptp(points @ axes[:, 1]) + np.abs(axes[:, 1]) @ size
    limit = _THIN_IF_CUT if _is_cut(mask, np.abs(normal).argmax()) else _THIN_ANYWHERE
    if thickness > width * limit:
        return None
    cosine = abs(normal @ geometry.b0_direction)
    where = f"{thickness / cosine:.2g} mm along" if cosine > 0.7 else f"{thickness:.2g} mm across"
    return THIN_SLAB.message(where=where, width=width, needed=width / 2)
