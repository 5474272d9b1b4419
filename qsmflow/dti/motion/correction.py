"""Realign a diffusion series, and mark its dimmed slices as missing."""

from dataclasses import replace

import numpy as np

from qsmflow.dti.fit import estimate_signal_noise, leaves_residuals
from qsmflow.dti.motion.estimation import Motion, estimate_motion
from qsmflow.dti.series import Series
from qsmflow.errors import InputError
from qsmflow.spaces import spline
from qsmflow.spaces.resampling import resample_series
from qsmflow.spaces.transforms import Affine, Transform
from qsmflow.spaces.volume import Volume


def _noise_as_acquired(original: Series, realigned: Series, transforms: list[Transform]) -> float:
    if original.noise or not leaves_residuals(original):  # then motion has no part in it
        return estimate_signal_noise(original)
    voxels, h = np.argwhere(realigned.mask), np.c_[list(realigned.voxel_size)]
    points = voxels[:: 1 + len(voxels) // 2000].T * h
    share = np.mean([spline.noise_variance(transform(points) / h) for transform in transforms])
    return estimate_signal_noise(realigned, variance_share=float(share))


def apply_motion(
    series: Series,
    motion: Motion,
    brain: np.ndarray,
    unwarping: Transform | None = None,
    affine: np.ndarray | None = None,
    jacobian: np.ndarray | None = None,
) -> Series:
    """The series as `correct_motion` returns it, from the motion that `estimate_motion` found.

    `unwarping` joins the same interpolation. It takes each point of the undistorted head to its
    place in the reference volume. Its points are those of the world to which `affine` takes the
    arrays' indices; by default, they are in mm along the arrays' axes. Its `jacobian` on the
    arrays' grid becomes the result's `noise_scale`. The noise is measured in `brain`.
    """
    is_resampled = motion.moved or unwarping is not None
    if not is_resampled and not motion.outliers.any():
        return series
    signal = np.empty_like(series.signal)
    for n, volume in enumerate(signal):
        volume[:] = motion.without_outliers(series.signal, n)
    if not is_resampled:
        return replace(series, signal=signal)
    volumes, transforms = Volume(signal, np.diag([*series.voxel_size, 1])), motion.poses.transforms
    if unwarping is not None:
        if affine is not None:
            to_world = Affine(affine @ np.linalg.inv(volumes.affine))
            unwarping = to_world.then(unwarping, to_world.inverse())
        transforms = [unwarping.then(pose) for pose in transforms]
    _, directions = resample_series(
        volumes,
        transforms,
        volumes.lattice,
        series.gradients.directions,
        jacobian=jacobian,
        out=signal,
    )
    if not series.signed:
        np.abs(signal, out=signal)
    turned = replace(series.gradients, directions=directions)
    corrected = replace(series, signal=signal, gradients=turned, noise_scale=jacobian)
    # Residuals come from the weighted volumes, unless there are several of the others.
    del transforms[motion.displacements.argmin()]
    noise = _noise_as_acquired(
        replace(series, mask=brain), replace(corrected, mask=brain), transforms
    )
    return replace(corrected, noise=noise)


def correct_motion(
    series: Series, *, brain: np.ndarray | None = None, phase_axis: int | None = None
) -> tuple[Series, Motion]:
    """Correct head motion, eddy currents and slice dropout.

    Each volume is aligned with what the others of its shell predict, as in Andersson and
    Sotiropoulos (2016), by a rigid motion and a linear distortion along the phase-encoding axis.

    Parameters
    ----------
    series
        The signal as acquired, with its directions in the scanner's frame.
    brain
        The mask (x, y, z) of what moves rigidly. By default it is the series' own.
    phase_axis
        The axis of the volumes, 0 to 2, along which phase was encoded. By default the data decide.

    Returns
    -------
    series
        In the frame of the first least weighted volume, interpolated once by cubic splines, with
        the directions turned as the head was and with the `noise` as acquired. What was dimmed or
        out of view is NaN. A series that did not move keeps its other values exactly.
    motion
        Each volume's pose, displacement in mm and dimmed slices.
    """
    brain = series.mask if brain is None else np.asarray(brain) > 0
    if brain.shape != series.mask.shape or not (brain := brain & series.mask).any():
        raise InputError(f"The brain must lie within the series' mask {series.mask.shape}.")
    if phase_axis not in (None, 0, 1, 2):
        raise InputError(f"The phase-encoding axis must be 0, 1 or 2, not {phase_axis!r}.")
    motion = estimate_motion(series.signal, series.gradients, brain, series.voxel_size, phase_axis)
    return apply_motion(series, motion, brain), motion
