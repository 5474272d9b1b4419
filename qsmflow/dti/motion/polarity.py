"""Find b = 0 volumes whose phase was encoded the other way, from their opposite distortion."""

from collections.abc import Callable

import numpy as np

from qsmflow.dti.motion.between_shells import likeness
from qsmflow.dti.motion.poses import Poses
from qsmflow.spaces import spline

# In mm of an adult's head: a blur, the side of a block, and the least shift between two volumes.
# A real pair of opposite polarity has 4.4, a milder simulated one 2.3, and a moved copy 0.5.
_BLUR, _BLOCK, _LEAST_SHIFT = 3.0, 15.0, 1.3


def _local_shift(first: np.ndarray, other: np.ndarray, blocks: np.ndarray) -> float:
    """The blocks' root mean square shift between two images, each as its values and its slopes."""
    known = np.isfinite(first + other).all(0)
    if known.mean() < 0.5:
        return 0.0
    first, other = (image[:, known] / image[0, known].mean() for image in (first, other))
    slope = (first[1] + other[1]) / 2
    pull, power = (np.bincount(blocks[known], slope * v) for v in (other[0] - first[0], slope))
    return float(np.sqrt((pull**2 / (power + 1e-30)).sum() / (power.sum() + 1e-30)))


def reversed_volumes(
    volume: Callable[[int], np.ndarray],
    b0: np.ndarray,
    weighted_mean: Callable[[], np.ndarray],
    poses: Poses,
    points: np.ndarray,
    size: float,
) -> np.ndarray:
    """Those of the volumes `b0` that are distorted unlike the others and unlike the weighted ones.

    `points` (3, count) are in the reference's brain, and `size` is the head's over an adult's.
    """
    h, axis, matrices = poses.voxel_size, poses.phase_axis, poses.matrices
    if len(b0) < 2 or axis is None:
        return b0[:0]
    blocks = np.unique(poses.places(points) // (size * _BLOCK), axis=1, return_inverse=True)[1]
    blurred = (spline.coefficients(volume(n), size * _BLUR / h) for n in b0)
    images = [
        spline.sample(image, matrices[n], points)[[0, 1 + axis]]
        for n, image in zip(b0, blurred, strict=True)
    ]
    shifts = h[axis] * np.array([_local_shift(images[0], image, blocks) for image in images])
    differs = shifts > size * _LEAST_SHIFT
    if not differs.any():
        return b0[:0]
    # Only where the two differ can the weighted volumes tell which is theirs.
    squares = np.nan_to_num(images[0][0] - images[shifts.argmax()][0]) ** 2
    difference = (np.bincount(blocks, squares) / np.bincount(blocks))[blocks]
    part, weighted = difference >= np.percentile(difference, 70), weighted_mean()
    first, other = (
        likeness(
            (spline.realigned(volume(n), matrices[n]), weighted), points, part, poses[b0[:1]], size
        )
        for n in b0[[0, shifts.argmax()]]
    )
    return b0[differs == (first > other)]
