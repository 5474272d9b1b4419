"""Susceptibility is known only up to a constant; referencing fixes it."""

import numpy as np

from qsmflow.errors import InputError
from qsmflow.qsm.field import checked_mask


def reference(
    chi: np.ndarray, mask: np.ndarray, region: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """χ less its mean over a region, or over the whole mask; and the mean that was removed."""
    mask = checked_mask(mask, np.shape(chi))
    within = mask if region is None else mask & checked_mask(region, mask.shape)
    if not within.any():
        raise InputError("The reference region lies outside the map's mask. Choose another region.")
    offset = float(chi[within].mean(dtype=float))
    return np.where(mask, chi - np.float32(offset), np.float32(0)), offset
