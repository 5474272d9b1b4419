"""Wrapped phase that was interpolated takes false values wherever it wraps."""

import numpy as np

from qsmflow.qsm.fieldmap.samples import Samples, wrapped
from qsmflow.qsm.multi_echo import Echoes

# How these were chosen is not recorded. test_echo_faults.py checks that interpolated phase is told
# from an interpolated complex signal.
_STEEPEST = 2.0  # rad between a voxel's two neighbours; a steeper place is not judged
_OUTLIER_DISTANCE = 0.3  # rad outside the arc between them, from which a voxel is an outlier
_FEWEST_OUTLIERS, _LEAST_OUTLIER_SHARE = 25, 0.0015  # their number, and their share of all
_LEAST_SHARE_OF_WRAPS = 0.3  # that must be outliers, beyond the share that is so elsewhere
# Wrapped phase spans one turn, and a spline's overshoot adds about a third. More was unwrapped.
_WIDEST_WRAPPED = 1.5 * 2 * np.pi


def _outliers_at_wraps(
    phase: np.ndarray, samples: Samples, axis: int, reach: int
) -> tuple[int, int, float]:
    """How many voxels lie at a wrap, how many of those stray, and the share that does elsewhere."""
    before, here, after = (samples.read(phase, axis, shift) for shift in (-reach, 0, reach))
    if np.ptp(here) > _WIDEST_WRAPPED:  # or its steepest slopes would pass for blurred wraps
        before, here, after = map(wrapped, (before, here, after))
    step = wrapped(after - before)
    usable = samples.reaches(axis, -reach, reach) & (np.abs(step) < _STEEPEST)
    is_outlier = np.abs(wrapped(here - before - step / 2)) > np.abs(step) / 2 + _OUTLIER_DISTANCE
    at_wrap = usable & (np.abs(after - before) > np.pi)
    elsewhere = np.abs(step) * (usable & ~at_wrap)  # a steep phase is likelier to wrap
    usual = (elsewhere * is_outlier).sum() / (elsewhere.sum() + 1e-9)
    return int(at_wrap.sum()), int((at_wrap & is_outlier).sum()), float(usual)


def is_interpolated(echoes: Echoes, samples: Samples, axes: list[int]) -> bool:
    """Whether voxels stray from their neighbours at the wraps, and only there.

    Where the phase wraps is a convention, so measured phase is as smooth there as anywhere.
    """
    fewest = max(_FEWEST_OUTLIERS, _LEAST_OUTLIER_SHARE * len(samples.flat) * len(echoes.times))
    for axis in axes:
        near, far = (_outliers_at_wraps(echoes.phase, samples, axis, reach) for reach in (1, 2))
        # An enlarged image has several false voxels in a row, and so no sharp wraps.
        wraps, outliers, usual = far if near[0] < 0.2 * far[0] else near
        if outliers >= fewest and outliers > (_LEAST_SHARE_OF_WRAPS + 1.5 * usual) * wraps:
            return True
    return False
