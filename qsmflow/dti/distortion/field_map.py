"""The shift that a measured field gives, once it is aligned with the scan and tried on it."""

from collections.abc import Callable
from functools import cache

import numpy as np

from qsmflow.anatomy.alignment import align_with_t1w
from qsmflow.anatomy.alignment.local_fit import LocalFit
from qsmflow.compute.separable import blur
from qsmflow.dti.distortion.unwarping import EncodedImage, Fit, Unwarping, Verdict, head_size
from qsmflow.spaces.transforms import Affine
from qsmflow.spaces.volume import Volume, voxel_centres

# Lengths are in mm of an adult's head, and shrink with a smaller one.
_VOXEL = 3.0  # at which the scan is compared with the magnitude
# The correlation with the magnitude must rise by this much. On two real scans, their field map
# raises it by 0.04 and 0.05, and its negative lowers it by 0.07.
_LEAST_GAIN = 0.005
# If the readout time is not known, shifts are tried in steps of this many mm per Hz, which is a
# readout of 10 ms at 2.5 mm.
_TRIAL_STEP, _MOST_TRIALS = 0.025, 16
_WIDTHS = (25.0, 8.0, 3.0, 1.5)  # of the means that continue a field; the last only smooths it
_FAINTEST_SHARE = 0.02  # of measured voxels, below which a mean gives way to the wider one


def continued(field: Volume, known: np.ndarray, size: float = 1.0) -> Volume:
    """A field, smoothed a little where it is `known`, and continued smoothly beyond there."""
    values = np.where(known, field.values, 0)
    result = np.full(field.shape, np.median(values[known]), np.float32)
    # Each narrower mean takes over from the wider one wherever it has voxels to rest on.
    for width in _WIDTHS:
        sigma = (size * width / field.spacing).tolist()
        result += blur(known * (values - result), sigma) / (blur(known, sigma) + _FAINTEST_SHARE)
    return field.with_values(result)


def fit_field_map(
    scan: EncodedImage,
    brain: np.ndarray,
    hertz: Volume,
    known: np.ndarray,
    magnitude: np.ndarray,
    mm_per_hertz: float | None,
) -> tuple[Fit, np.ndarray]:
    """Find the distortion of a scan from a field map, and check that the scan gains by it.

    Parameters
    ----------
    scan
        An unweighted image.
    brain
        A mask on the scan's grid.
    hertz, known, magnitude
        The field in Hz; and on its grid, the mask where it was measured and an undistorted image.
    mm_per_hertz
        The shift along the scan's axis, with its sign. If None, the one that fits best is taken.

    Returns
    -------
    fit
    hertz
        The field on the scan's grid.
    """
    size, target = head_size(brain, scan.spacing), hertz.with_values(magnitude)
    hertz, centres = continued(hertz, known, size), voxel_centres(*scan.lattice)
    mask = Volume(brain.astype(np.float32), scan.affine)
    rough = align_with_t1w([scan.values], brain, scan.affine, magnitude, hertz.affine)
    start = Affine(rough.matrix)
    field = hertz.at(start(centres)).reshape(scan.shape)

    def corrected(scale: float) -> np.ndarray:
        return Unwarping(scan.with_values(np.float32(scale) * field)).moved(scan.values)

    @cache
    def trial(scale: float) -> tuple[float, Affine]:
        fit = LocalFit(Volume(corrected(scale)[None], scan.affine), mask, target, size * _VOXEL)
        return fit.correlation(transform := fit.refined(start)), transform

    def gain(scale: float) -> float:
        return trial(scale)[0] - trial(0.0)[0]

    scale = mm_per_hertz or _best_scale(gain, size * _TRIAL_STEP)
    best = max(0.0, scale, -scale, key=gain)
    # A strong distortion alone can make the same head look like another.
    if not rough.is_reliable and best:
        rough = align_with_t1w([corrected(best)], brain, scan.affine, magnitude, hertz.affine)
    if not rough.is_reliable:
        verdict = Verdict.OTHER_HEAD
    elif gain(scale) > _LEAST_GAIN:
        verdict = Verdict.GOOD
    else:
        verdict = Verdict.WRONG_SIGN if gain(-scale) > _LEAST_GAIN else Verdict.NO_BETTER
    transform, points = trial(best)[1], scan.sample_of(brain)
    field = hertz.at(transform(centres)).reshape(scan.shape)
    unwarping = Unwarping(scan.with_values(np.float32(scale) * field))
    return Fit.checked(unwarping, verdict, transform(points) - points, size), field


def _best_scale(gain: Callable[[float], float], step: float) -> float:
    """Climb from 0 in steps, and end on the parabola through the best three."""
    step, n = step if gain(step) > gain(-step) else -step, 0
    while n < _MOST_TRIALS and gain((n + 1) * step) > gain(n * step):
        n += 1
    low, middle, high = (gain((n + k) * step) for k in (-1, 0, 1))
    bend = 2 * middle - low - high
    return step * (n + (float(np.clip((high - low) / (2 * bend), -1, 1)) if bend > 0 else 0))
