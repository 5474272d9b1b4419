"""Slices that lost signal because the head moved while they were being weighted."""

from collections.abc import Sequence

import numpy as np
import scipy

from qsmflow.dti.gradients import Gradients
from qsmflow.dti.motion.shells import anisotropy_patterns, decompose
from qsmflow.spaces.volume import apply_affine

# A slice must be this much dimmer than predicted, and by this many robust standard deviations.
# With these, no slice of five good real scans is taken for one.
_LEAST_LOSS, _DEVIATIONS = 0.1, 4.0
# In a smaller shell the other volumes cannot predict anisotropy, which can dim a slice by a fifth.
_FEWEST_VOLUMES, _LEAST_LOSS_IN_SMALL_SHELL = 10, 0.3
_FEWEST_POINTS = 25  # in a slice, for it to be judged


def _losses(
    samples: np.ndarray, expected: np.ndarray, slices: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The share of the expected signal that each slice lacks, and its standard error.

    Both are (volumes, slices), and masked where a slice has little brain.
    """
    sums = np.zeros((4, len(samples), count))
    for n, (values, model, index) in enumerate(zip(samples, expected, slices, strict=True)):
        known = ~np.isnan(values) & (model > 0)
        deficit = (model - values)[known].astype(float)
        sums[:, n] = [
            np.bincount(index[known], w, count) for w in (None, model[known], deficit, deficit**2)
        ]
    is_small = sums[0] < np.maximum(_FEWEST_POINTS, 0.1 * sums[0].max(1, keepdims=True))
    points, total, deficit, squares = (np.ma.masked_array(row, is_small) for row in sums)
    return deficit / total, np.ma.sqrt(abs(squares - deficit**2 / points)) / total


def _dimming(samples: np.ndarray, slices: np.ndarray, count: int, table: Gradients) -> np.ndarray:
    """The share of its signal that each outlying slice of a shell has lost, and 0 for the others."""
    is_small = len(samples) < _FEWEST_VOLUMES
    patterns = anisotropy_patterns(table)[:, : 0 if is_small else None]
    least = _LEAST_LOSS_IN_SMALL_SHELL if is_small and not table.is_b0.all() else _LEAST_LOSS
    # A volume's own share in its prediction hides as much of its loss.
    leverage = np.minimum(1 / len(samples) + (patterns**2).sum(1, keepdims=True), 0.7)
    outlying = np.zeros((len(samples), count), bool)
    for share_of_worst in (0.7, 0.4, 0):  # the worst go first, as they darken the prediction
        left_out = np.take_along_axis(outlying, slices, 1)
        mean, anisotropic = decompose(np.where(left_out, np.nan, samples), patterns)
        losses = _losses(samples, mean + anisotropic, slices, count)
        loss, error = (part / np.where(outlying, 1, 1 - leverage) for part in losses)
        if not loss.count():
            return np.zeros(outlying.shape)
        spread = np.ma.median(abs(loss))
        if not is_small and not share_of_worst:  # until now, outliers inflated a slice's own
            spread = np.maximum(np.ma.median(abs(loss), 0), spread)
        limit = np.maximum(least, _DEVIATIONS * np.maximum(1.4826 * spread, error))
        # What the prediction misses of the anisotropy goes on into the next slices.
        beside = np.pad(loss.filled(np.inf), ((0, 0), (1, 1)), constant_values=np.inf)
        is_abrupt = loss - np.minimum(beside[:, 2:], beside[:, :-2]) > 0.75 * _LEAST_LOSS
        is_dim = loss > np.maximum(limit, share_of_worst * loss.max(0))
        certain = is_dim & (is_abrupt | (loss > _LEAST_LOSS_IN_SMALL_SHELL))
        # A block of dimmed slices is abrupt only at its ends.
        outlying = scipy.ndimage.binary_propagation(
            np.ma.filled(certain, False), [[0] * 3, [1] * 3, [0] * 3], np.ma.filled(is_dim, False)
        )
        if not is_small:  # a volume that is dim throughout has no abrupt slice at all
            typical = np.ma.median(loss, 1)
            usual = _DEVIATIONS * 1.4826 * np.ma.median(abs(typical))
            outlying |= np.ma.filled(typical > max(least, usual), False)[
                :, None
            ] & ~np.ma.getmaskarray(loss)
        if not outlying.any():
            break
    return loss.filled(0) * outlying


def find_dropout(
    signal: np.ndarray,
    gradients: Gradients,
    shells: Sequence[np.ndarray],
    matrices: np.ndarray,
    points: np.ndarray,
    axes: Sequence[int],
) -> tuple[int, np.ndarray]:
    """The slice axis, as that of `axes` with most dimming, and its outliers (volumes, slices).

    `points` (3, count) are in the brain of the reference, and `matrices` take them to each volume.
    """
    shape = signal.shape[1:]
    losses = {axis: np.zeros((len(signal), shape[axis])) for axis in axes}
    for shell in (shell for shell in shells if len(shell) > 1):
        voxels = np.empty((3, len(shell), points.shape[1]), np.int16)
        samples = np.empty(voxels.shape[1:], np.float32)
        for row, n in enumerate(shell):
            nearest = np.rint(apply_affine(matrices[n].astype(np.float32), points))
            voxels[:, row] = inside = np.clip(nearest, 0, np.c_[list(shape)] - 1)
            values = signal[n][tuple(voxels[:, row])]
            samples[row] = np.where((inside == nearest).all(0), values, np.nan)
        for axis in axes:
            losses[axis][shell] = _dimming(samples, voxels[axis], shape[axis], gradients[shell])
    axis = max(axes, key=lambda axis: (losses[axis] ** 2).sum() / shape[axis])
    return axis, losses[axis] > 0
