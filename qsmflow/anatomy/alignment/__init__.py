"""Rigid alignment of a scan with a T1-weighted image of the same head, and whether to trust it.

Constants were chosen on a simulated scan of Colin27, and on two real sessions: a Philips gradient
echo, a 42 mm slab of it and a diffusion scan; and two Siemens diffusion scans and a field map.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsmflow.anatomy.alignment.local_fit import FINER_TARGET, LocalFit
from qsmflow.anatomy.alignment.search import likely_transforms
from qsmflow.anatomy.brain.coarse_grid import CoarseGrid
from qsmflow.compute.morphology import closed, erode
from qsmflow.errors import InputError
from qsmflow.spaces.transforms import IDENTITY, Affine
from qsmflow.spaces.volume import Volume

# Lengths are in mm of an adult's head, and shrink with a smaller one.
_VOXELS = (6.0, 3.5, 2.0)  # from coarse to fine; the last leaves Colin27 within 0.1 mm
# The brain extracted from the field map lacks its dark ventricles, which guide the fit best.
_VENTRICLE_RADIUS = 10.0
_STARTS = 4  # from the search, beside the headers' own; on those scans its first one suffices
_FEWEST_VOXELS = 500  # of brain at the coarsest level; by judgement, at 8% of an adult's
# Any two brains match at their outlines, so that rim does not count as support. These three were
# chosen to part the right pairs (0.68 or more) from other people's T1w (up to 0.31) and from
# mirrored ones (up to 0.43).
_RIM, _TRIAL_SHIFT = 4.0, 6.0
LEAST_SUPPORT = 0.5


@dataclass(frozen=True, eq=False)
class T1wAlignment:
    """The result of `align_with_t1w`.

    Attributes
    ----------
    matrix
        The rigid transform (4, 4) that takes a point of the scan's RAS world to the T1w's.
    quality
        The local correlation of the two images within the brain, from 0 to 1. It depends on the
        scan's contrast and noise too, so it compares scans of one protocol.
    support
        The share of the brain that matches the T1w better here than 6 mm away in any direction.
        It depends little on the protocol.
    """

    matrix: np.ndarray
    quality: float
    support: float

    @property
    def is_reliable(self) -> bool:
        """False if the fit failed, or if the images are not of the same head."""
        return self.support >= LEAST_SUPPORT


def _checked(values: np.ndarray, affine: np.ndarray, name: str) -> Volume:
    """As float32 of at most 1, with zeros in place of what is not a number."""
    if values.ndim != 3 or min(values.shape) < 2 or values.dtype.kind not in "buif":
        raise InputError(
            f"The {name} must be one volume of real numbers with several slices, but is "
            f"{values.dtype} of shape {values.shape}."
        )
    affine = np.asarray(affine, float)
    if (
        affine.shape != (4, 4)
        or not np.isfinite(affine).all()
        or np.linalg.matrix_rank(affine[:3, :3]) < 3
    ):
        raise InputError(f"The affine of the {name} must be a finite, invertible 4 × 4 matrix.")
    values = np.where(np.isfinite(values), values, np.float32(0))
    values /= max(values.max(), -values.min()) or 1
    return Volume(values.astype(np.float32, copy=False), affine)


def _support(fit: LocalFit, transform: Affine, distance: float) -> float:
    """The share of the blocks that fit worse after a shift of `distance` mm in any of 26 directions."""
    here = fit.explained(transform)
    is_best = np.ones(len(here), bool)
    for direction in filter(any, itertools.product((-1, 0, 1), repeat=3)):
        shift = np.eye(4)
        shift[:3, 3] = distance / np.linalg.norm(direction) * np.array(direction)
        is_best &= here > fit.explained(Affine(transform.matrix @ shift))
    return float(fit.weights[is_best].sum())


def align_with_t1w(
    images: Sequence[np.ndarray],
    brain: np.ndarray,
    affine: np.ndarray,
    t1w: np.ndarray,
    t1w_affine: np.ndarray,
) -> T1wAlignment:
    """Find the rigid transform from a scan to a T1w, or to an image of any other contrast.

    The headers may be off by any shift, and by a rotation of up to about 35°. Neither image needs
    its bias field corrected, and the T1w needs no mask. NaN counts as no signal.

    Parameters
    ----------
    images
        One or a few volumes (z, y, x) of the scan, with different contrasts.
    brain
        A rough mask of the brain (z, y, x) on the scan's grid.
    affine
        From the scan's array indices to RAS millimetres, (4, 4).
    t1w, t1w_affine
        The T1w (z, y, x), and its own such affine.

    Returns
    -------
    T1wAlignment
    """
    if not len(images) or any(image.shape != brain.shape for image in images):
        raise InputError(
            f"The scan needs one or more images of its mask's shape {brain.shape}, but has "
            f"{[image.shape for image in images]}."
        )
    scan = Volume(
        np.stack([_checked(image, affine, "scan").values for image in images]),
        np.asarray(affine, float),
    )
    target, brain = _checked(t1w, t1w_affine, "T1w"), brain > 0
    if not brain.any():
        raise InputError("The scan's brain mask is empty, so there is nothing to align.")

    size = CoarseGrid.for_brain(brain, scan.spacing.tolist()).size
    steps = [size * voxel for voxel in _VOXELS]
    brain = scan.with_values(brain).coarsened(steps[-1]).values > 0.5
    scan, target = scan.coarsened(steps[-1]), target.coarsened(steps[-1] / FINER_TARGET)
    spacing = scan.spacing.tolist()
    mask = scan.with_values(closed(brain, size * _VENTRICLE_RADIUS, spacing))
    rim = max(size * _RIM, 1.01 * min(spacing))  # at least one voxel
    core = scan.with_values(erode(mask.values, rim, spacing))
    if np.count_nonzero(core.coarsened(steps[0]).values > 0.5) < _FEWEST_VOXELS:
        raise InputError("The scan shows too little of the brain to be aligned with a T1w.")

    coarse, middle, fine = (LocalFit(scan, mask, target, step) for step in steps)
    starts = [IDENTITY, *likely_transforms(scan, mask, target, size)[:_STARTS]]
    best = fine.refined(middle.refined(max(map(coarse.refined, starts), key=middle.correlation)))
    support = _support(LocalFit(scan, core, target, steps[-1]), best, size * _TRIAL_SHIFT)
    return T1wAlignment(best.matrix, fine.correlation(best), support)
