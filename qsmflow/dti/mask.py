"""The brain in a diffusion scan, and the other tissue that has enough signal for a fit."""

from collections.abc import Sequence

import numpy as np

from qsmflow.anatomy.brain.extraction import extract_brain
from qsmflow.compute.separable import blur
from qsmflow.compute.threads import parallel_map
from qsmflow.dti.gradients import LARGEST_B0, Gradients

# How these were chosen is not recorded. test_tensors.py checks that air stays out in a noisy scan.
_BRAIN_THRESHOLD = 0.6  # of the local tissue level
# The air's level over bright tissue's. Within this range the noise floor would pass for tissue, and
# is subtracted; above it, the image has no air.
_BRIGHT_AIR = (0.15, 0.45)
_TISSUE_THRESHOLD = 0.5  # of the brain's median unweighted signal
_ABOVE_AIR = 1.7  # times the noise floor, which in a poor scan can exceed that threshold


def mean_images(signal: np.ndarray, gradients: Gradients) -> list[np.ndarray]:
    """Of the least weighted volumes, and of the rest."""
    weak = gradients.bvals <= max(1.1 * gradients.bvals.min(), LARGEST_B0)

    def mean(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        total, count = np.zeros((2, *signal.shape[1:]), np.float32)
        for n in np.flatnonzero(chosen):
            known = np.isfinite(signal[n])
            np.add(total, signal[n], out=total, where=known)
            count += known
        total /= np.maximum(count, 1)
        return np.where((total > 0) & (total < np.inf), total, np.float32(0)), count == 0

    (unweighted, blank_unweighted), (weighted, blank_weighted) = parallel_map(mean, [weak, ~weak])
    # A slice that one of them lacks would cut the brain in two, so the other stands in for it.
    if (blank_unweighted != blank_weighted).any():
        both = (unweighted > 0) & (weighted > 0)
        ratio = unweighted[both].sum() / weighted[both].sum() if both.any() else 0.0
        if ratio:
            unweighted[blank_unweighted] = ratio * weighted[blank_unweighted]
            weighted[blank_weighted] = unweighted[blank_weighted] / ratio
    return [unweighted, weighted]


def flat_image(signal: np.ndarray, gradients: Gradients) -> np.ndarray:
    """Fluid is bright without weighting and dark with it, so their geometric mean is even."""
    unweighted, weighted = mean_images(signal, gradients)
    return np.sqrt(unweighted) * np.sqrt(weighted)


def diffusion_mask(
    signal: np.ndarray, gradients: Gradients, voxel_size: Sequence[float]
) -> np.ndarray:
    """Extract the brain from the geometric mean of the unweighted and the weighted images.

    Parameters
    ----------
    signal, gradients
        The images (volumes, x, y, z), and their table.
    voxel_size
        Three lengths in mm.

    Returns
    -------
    ndarray
        A boolean mask (x, y, z).
    """
    flat = flat_image(signal, gradients)
    # Not the low percentile of `tissue_mask`, which is 0 where a scanner blanks part of the air.
    air, tissue = np.percentile(blur(flat[::2, ::2, ::2], [0.7] * 3), [35, 97])
    if _BRIGHT_AIR[0] < air / (tissue or 1) < _BRIGHT_AIR[1]:
        flat = np.maximum(flat - np.float32(1.2 * air), 0)
    return extract_brain(flat, voxel_size, _BRAIN_THRESHOLD)


def tissue_mask(signal: np.ndarray, gradients: Gradients, brain: np.ndarray) -> np.ndarray:
    """The brain and whatever else is about as bright, so that a tight mask loses no tissue."""
    unweighted, weighted = mean_images(signal, gradients)
    floor = np.percentile(weighted[::2, ::2, ::2], 10)
    threshold = max(_TISSUE_THRESHOLD * np.median(unweighted[brain]), _ABOVE_AIR * floor)
    return brain | (blur(unweighted, [0.8] * 3) > threshold)
