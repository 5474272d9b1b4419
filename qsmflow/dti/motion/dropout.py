"""Slices that lost signal because the head moved while they were being weighted."""

from collections.abc import Sequence

import numpy as np

from qsmflow.dti import scales
from qsmflow.dti.gradients import Gradients
from qsmflow.dti.scales import DEVIATIONS
from qsmflow.spaces.volume import apply_affine

# In the logarithm of the signal: the least loss that counts, the error of a slice's scale, and the
# anisotropy of a slice's mean tensor. With these, nine real scans lose two slices in all, both with
# visible dropout, and 48 slices that were dimmed by 15% in six of them were all found.
_LEAST_LOSS, _SLICE_ERROR, _ANISOTROPY = 0.105, 0.02, 0.2
_FEWEST_POINTS = 25  # in a slice, for it to be judged


def _losses(logs: np.ndarray, slices: np.ndarray, count: int, terms: np.ndarray) -> np.ndarray:
    """The loss (volumes, slices) of each slice with dropout, and 0 for the others."""
    known, rows = ~np.isnan(logs), np.arange(len(logs))[:, None]
    cells = (rows * count + slices)[known]

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values[known], len(logs) * count).reshape(-1, count)

    points = summed(known)
    points = np.ma.masked_where(points < np.maximum(_FEWEST_POINTS, 0.1 * points.max()), points)
    left_out, bar = np.zeros(points.shape, bool), np.inf
    while True:
        errors, variances = scales.prediction_errors(logs, known & ~left_out[rows, slices], terms)
        change, variance, power = (summed(v) / points for v in (errors, variances, errors**2))
        misfit = abs(change) / np.ma.sqrt(variance)
        is_clear = change**2 > np.maximum(
            _LEAST_LOSS**2, DEVIATIONS**2 * (power - change**2) / points
        )
        # A bright slice spoils the prediction too. But of two that disagree, the dim one is wrong.
        score = (is_clear * misfit / (1 + (change > 0))).filled(0)
        worst = score[~left_out].max(initial=0)
        if min(bar, worst) <= DEVIATIONS * _SLICE_ERROR:
            break
        # The worst go first, as they darken the others' prediction.
        bar = max(0.6 * min(bar, worst), DEVIATIONS * _SLICE_ERROR)
        left_out = score > bar
    # Only now does the misfit of the other slices show how well the model suits this series.
    spread = 1.4826 * np.maximum(np.ma.median(misfit, 0), np.ma.median(misfit))
    is_outlier = score > DEVIATIONS * np.ma.filled(spread, 0).clip(_SLICE_ERROR)
    return -change.filled(0).clip(max=0) * is_outlier


def find_dropout(
    signal: np.ndarray,
    gradients: Gradients,
    matrices: np.ndarray,
    points: np.ndarray,
    axes: Sequence[int],
) -> tuple[int, np.ndarray]:
    """The slice axis, as that of `axes` with most dropout, and its outliers (volumes, slices).

    `points` (3, count) are in the brain of the reference, and `matrices` take them to each volume.
    """
    shape = signal.shape[1:]
    voxels = np.empty((3, len(signal), points.shape[1]), np.int16)
    samples = np.empty(voxels.shape[1:], np.float32)
    for n, matrix in enumerate(matrices.astype(np.float32)):
        nearest = np.rint(apply_affine(matrix, points))
        voxels[:, n] = inside = np.clip(nearest, 0, np.c_[list(shape)] - 1)
        samples[n] = np.where((inside == nearest).all(0), signal[n][tuple(voxels[:, n])], np.nan)
    logs = scales.logarithms(samples)
    levels = scales.volume_levels(logs[:, ::4], gradients)
    if np.isnan(levels).all():
        return axes[0], np.zeros((len(signal), shape[axes[0]]), bool)
    causes = scales.explain_levels(levels, gradients)
    # A drift, a run's gain and a b = 0 volume that could as well show either are no dropout.
    is_unsure = gradients.is_b0 & (causes.doubt > scales.LEAST_CHANGE)
    dimming = np.where(is_unsure, 0, causes.odd.clip(max=0))
    mean, terms = scales.tissue_terms(levels - causes.gains, gradients, _ANISOTROPY)
    logs -= (mean + causes.gains + causes.odd - dimming)[:, None]
    logs -= np.nanmean(logs)
    losses = {axis: _losses(logs, voxels[axis], shape[axis], terms / _SLICE_ERROR) for axis in axes}
    # A volume is dim throughout if its worst slice has lost hardly more than the whole.
    worst = np.hstack(list(losses.values())).max(1)
    is_dim = (dimming < -_LEAST_LOSS) & (worst < _LEAST_LOSS - dimming)
    axis = max(axes, key=lambda axis: (losses[axis][~is_dim] ** 2).sum() / shape[axis])
    return axis, (losses[axis] > 0) | is_dim[:, None]
