"""A shift along the phase encoding: what a fit finds, and what it does to images and masks."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, reduce
from typing import Self

import numpy as np

from qsmflow.anatomy.alignment.local_fit import LocalFit
from qsmflow.anatomy.brain.coarse_grid import CoarseGrid
from qsmflow.compute.morphology import depth_within, fill_holes
from qsmflow.compute.separable import blur
from qsmflow.dti.gradients import Gradients
from qsmflow.dti.motion.polarity import reversed_volumes
from qsmflow.dti.motion.poses import Poses
from qsmflow.dti.motion.shells import shells_of
from qsmflow.spaces import spline
from qsmflow.spaces.resampling import resample_mask
from qsmflow.spaces.transforms import IDENTITY, AxisShift, Transform
from qsmflow.spaces.volume import Volume, apply_affine

MOST_AVERAGED = 4  # b = 0 volumes; by then the noise matters less than the time to align them
_SAMPLE_POINTS = 15_000
_ALIGNMENT_VOXELS = (8.0, 4.0)  # mm of an adult's head
# mm of an adult's head. By judgement, padding allows no more; two real sessions moved by under 3.
_LARGEST_MOTION = 12.0
# Where a field folds the image over, the signal stays faint but is not lost.
LEAST_JACOBIAN = 0.1
_WHOLE_BRAIN = 0.7  # a Dice overlap, by judgement, above which a mask has the brain's outline


def head_size(brain: np.ndarray, spacing: np.ndarray) -> float:
    """A brain's size over an adult's."""
    return CoarseGrid.for_brain(brain, spacing.tolist()).size


@dataclass(frozen=True, eq=False)
class EncodedImage(Volume):
    """An echo-planar image, with the `axis` of its array along which phase was encoded."""

    axis: int

    @property
    def direction(self) -> np.ndarray:
        """That axis, as a unit vector in the world."""
        return self.affine[:3, self.axis] / self.spacing[self.axis]

    def sample_of(self, mask: np.ndarray) -> np.ndarray:
        """World points (3, n) that are spread through a mask."""
        voxels = np.argwhere(mask)
        return apply_affine(self.affine, voxels[:: 1 + len(voxels) // _SAMPLE_POINTS].T)


@dataclass(frozen=True, eq=False)
class Unwarping:
    """The correction of one scan's distortion.

    Attributes
    ----------
    shift
        How far along its axis each voxel of the undistorted head lies in the acquired scan, in mm.
    modulated
        Whether the brightness is to be restored too.
    """

    shift: EncodedImage
    modulated: bool = True

    @property
    def transform(self) -> AxisShift:
        """From the undistorted head's points to the acquired scan's."""
        return AxisShift.along(self.shift.direction, Volume(self.shift.values, self.shift.affine))

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The factor that restores each voxel's brightness, and that multiplies its noise."""
        shift, h = self.shift, float(self.shift.spacing[self.shift.axis])
        slope = np.gradient(shift.values, h, axis=shift.axis)
        return np.maximum(1 + self.modulated * slope, LEAST_JACOBIAN)

    def moved(self, volume: np.ndarray) -> np.ndarray:
        """A volume with its signal back in place, but no brighter; 0 where that is out of view."""
        shift, points = self.shift, np.indices(volume.shape, np.float32)
        points[shift.axis] += shift.values / shift.spacing[shift.axis]
        return np.nan_to_num(np.abs(spline.realigned(volume, np.eye(3, 4), points)))


def _realigned(volumes: np.ndarray, brain: np.ndarray, affine: np.ndarray) -> np.ndarray:
    first, mask = Volume(np.nan_to_num(volumes[:1]), affine), Volume(np.float32(1) * brain, affine)
    moved = [volumes[0]]
    for volume in volumes[1:]:
        transform, target = IDENTITY, Volume(np.nan_to_num(volume), affine)
        for voxel in _ALIGNMENT_VOXELS:
            fit = LocalFit(first, mask, target, voxel * head_size(brain, mask.spacing))
            transform = fit.refined(transform)
        moved.append(
            spline.realigned(volume, (np.linalg.inv(affine) @ transform.matrix @ affine)[:3])
        )
    return np.array(moved)


def _median(volumes: np.ndarray) -> np.ndarray:
    # Sorting puts NaN last, and is far quicker than NumPy's median that skips them.
    ordered, count = np.sort(volumes, 0), np.count_nonzero(~np.isnan(volumes), axis=0)
    return np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), 0).mean(0)


def realigned_mean(volumes: np.ndarray, brain: np.ndarray, affine: np.ndarray) -> np.ndarray:
    """Images of one contrast, (volumes, z, y, x), averaged in the frame of the first.

    It is their median, so that a dropout in one of them is lost.
    """
    return _median(_realigned(volumes, brain, affine))


def least_weighted(
    signal: np.ndarray,
    gradients: Gradients,
    brain: np.ndarray,
    affine: np.ndarray,
    axis: int | None,
) -> np.ndarray:
    """The `realigned_mean` of a series' least weighted volumes that are distorted as the rest are.

    `signal` is (volumes, z, y, x), and `axis` that of its phase encoding, if it is known.
    """
    present = np.array([np.isnan(volume[brain]).mean() <= 0.95 for volume in signal])
    lowest, *others = shells_of(gradients, present)
    # Reversed volumes are joined to one end of a series, so both ends are looked at.
    chosen = np.union1d(lowest[: MOST_AVERAGED - 1], lowest[-1:])
    volumes, h = _realigned(signal[chosen], brain, affine), np.linalg.norm(affine[:3, :3], axis=0)
    voxels = np.argwhere(brain)
    points = np.ascontiguousarray(voxels[:: 1 + len(voxels) // _SAMPLE_POINTS].T, np.float32)
    poses = Poses(np.zeros((len(chosen), 9)), points.mean(1) * h, h, axis if others else None)

    def weighted() -> np.ndarray:
        return reduce(np.add, (np.nan_to_num(signal[n]) for n in others[0])) / len(others[0])

    unlike = reversed_volumes(
        lambda n: volumes[n], np.arange(len(chosen)), weighted, poses, points, head_size(brain, h)
    )
    return _median(np.delete(volumes, unlike, 0))


class Verdict(Enum):
    """What the images say of a source of the field. Only the first two give a correction."""

    GOOD = auto()
    REMAINDER = auto()  # the scanner has removed most of the distortion, and this is what it left
    SAME_POLARITY = auto()
    WRONG_SIGN = auto()
    NO_BETTER = auto()
    OTHER_HEAD = auto()
    MOVED = auto()


@dataclass(frozen=True, eq=False)
class Fit:
    """A correction, whether to use it, and the mean distance in mm of the source's head."""

    unwarping: Unwarping
    verdict: Verdict
    distance: float

    @classmethod
    def checked(
        cls, unwarping: Unwarping, verdict: Verdict, moves: np.ndarray, size: float
    ) -> Self:
        """A head that lay elsewhere, by `moves` (3, n) in mm, had another field and another shim."""
        distance = float(np.linalg.norm(moves, axis=0).mean())
        is_far = distance > size * _LARGEST_MOTION and verdict is not Verdict.OTHER_HEAD
        return cls(unwarping, Verdict.MOVED if is_far else verdict, distance)

    @property
    def is_usable(self) -> bool:
        return self.verdict in (Verdict.GOOD, Verdict.REMAINDER)


def _signed_depth(mask: np.ndarray, spacing: list[float]) -> np.ndarray:
    """The distance in mm from a mask's outline, smoothed so that its voxels' steps do not count."""
    mask = fill_holes(mask)
    depth = depth_within(mask, spacing) - depth_within(~mask, spacing)
    return blur(depth - np.sign(depth) * min(spacing) / 2, [1.0] * 3)


def mask_on_corrected(
    mask: Volume, transform: Transform, brain: np.ndarray, *, if_unsure: bool
) -> tuple[np.ndarray, bool]:
    """A mask on the corrected scan, and whether it fitted the distorted one and had to be carried.

    `brain` is extracted from the corrected scan. The right outline keeps the more even distance
    from that one's. For a smaller region there is no telling, and `if_unsure` decides.
    """
    given, carried = mask.values, resample_mask(mask, transform, mask.lattice)
    is_carried, spacing = if_unsure, mask.spacing.tolist()
    if 2 * np.count_nonzero(given & brain) > _WHOLE_BRAIN * (given.sum() + brain.sum()):
        depth = _signed_depth(brain, spacing)
        near = np.abs(depth) < 2 * max(spacing)
        spreads = [np.std((_signed_depth(m, spacing) - depth)[near]) for m in (given, carried)]
        is_carried = bool(spreads[1] < spreads[0])
    return (carried if is_carried else given), is_carried
