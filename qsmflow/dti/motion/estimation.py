"""Find each volume's pose and its dimmed slices, shell by shell and from coarse to fine."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from qsmflow.compute.morphology import dilate, erode
from qsmflow.compute.threads import parallel_map
from qsmflow.dti.gains import volume_numbers
from qsmflow.dti.gradients import Gradients
from qsmflow.dti.motion.between_shells import align_means
from qsmflow.dti.motion.dropout import find_dropout
from qsmflow.dti.motion.polarity import reversed_volumes
from qsmflow.dti.motion.poses import Poses
from qsmflow.dti.motion.shells import shells_of
from qsmflow.dti.motion.within_shell import align_volumes, evidence_of_motion, likeliest_phase_axis
from qsmflow.findings import report
from qsmflow.findings.table.diffusion import (
    B0_POLARITY_DIFFERS,
    PHASE_AXIS_CONTRADICTED,
    SHELL_NOT_ALIGNED,
)
from qsmflow.spaces import spline

# Lengths are in mm of an adult's head, and shrink with a smaller one. Where no scan is named, the
# origin is not recorded; test_motion.py checks the result against known motion.
_ADULT_SPREAD = 35.0  # the standard deviation of the brain's voxels along its longest axis
_LEVELS = ((5.0, 5000), (2.0, 10_000), (0.8, 30_000))  # a blur, and a number of points
_MARGIN = 4.0  # around the brain, so that its outline counts
_FEWEST_POINTS, _VOXELS_PER_POINT = 5000, 16  # so that the samples stay smaller than the series
_LARGEST_DISPLACEMENT = 40.0  # a head coil leaves no room for more
_VOLUMES_IN_MEAN = 12  # at most, in the image by which a shell is aligned with another
# Within a shell, some volume must be this many voxels off, with this evidence. Five real scans that
# lay still are up to 0.14 voxels off, and phantoms that do have an evidence of up to 0.03.
_LEAST_SHIFT, _LEAST_EVIDENCE = 0.15, 0.1
# Over the number of voxels. Pure noise in a small image reaches a quarter of it.
_CHANCE_EVIDENCE = 1000.0
# Voxels, if only whole shells are off. Measures of similarity between contrasts disagree by up to
# 0.4 voxels on a real scan: the one from which the tensor benchmark is made, which this was set on.
_LEAST_SHELL_SHIFT = 0.5


@dataclass(eq=False)
class Motion:
    """What `correct_motion` found in each volume of a series.

    Attributes
    ----------
    poses
        Each volume's rigid motion and eddy-current distortion.
    displacements
        The brain's root mean square distance from its place in the reference, (volumes,) in mm.
    outliers, slice_axis
        Which slices were dimmed, (volumes, slices), and the axis along which they lie.
    empty
        Which volumes have no measurements, so that their poses mean nothing.
    moved
        Whether the motion is large enough to be worth an interpolation.
    unaligned
        The indices of the volumes whose shell could not be aligned, so that their motion is unknown.
    """

    poses: Poses
    displacements: np.ndarray
    outliers: np.ndarray
    empty: np.ndarray
    slice_axis: int = 0
    moved: bool = False
    unaligned: set[int] = field(default_factory=set)

    def without_outliers(self, signal: np.ndarray, n: int) -> np.ndarray:
        """Volume `n`, with NaN in its dimmed slices."""
        if not self.outliers[n].any():
            return signal[n]
        across = [axis for axis in range(3) if axis != self.slice_axis]
        return np.where(np.expand_dims(self.outliers[n], across), np.nan, signal[n])


def _points(mask: np.ndarray, count: int) -> np.ndarray:
    """Voxel coordinates (3, count), off the grid so that no shift is favoured, and off its faces."""
    random, voxels = np.random.default_rng(0), np.flatnonzero(mask)
    count = min(count, max(_FEWEST_POINTS, mask.size // _VOXELS_PER_POINT))
    chosen = np.sort(random.choice(voxels, min(count, 2 * len(voxels)), len(voxels) < count))
    points = np.unravel_index(chosen, mask.shape) + random.uniform(-0.5, 0.5, (3, len(chosen)))
    last = np.array(mask.shape)[:, None] - 1
    return np.clip(points, np.minimum(1, last / 4), last - np.minimum(1, last / 4)).astype("f4")


def _possible_slice_axes(h: np.ndarray, phase_axis: int | None) -> list[int]:
    """A file may be stored in any order. Pixels are square, so a voxel's one odd side tells."""
    axes = [axis for axis in range(3) if axis != phase_axis]
    return [axis for axis in axes if np.ptp(np.log(np.delete(h, axis))) < 0.01] or axes


def _mean_image(signal: np.ndarray, motion: Motion, shell: np.ndarray) -> np.ndarray:
    total, count = np.zeros((2, *signal.shape[1:]), np.float32)
    for n in shell[:: -(-len(shell) // _VOLUMES_IN_MEAN)]:
        volume = spline.realigned(motion.without_outliers(signal, n), motion.poses.matrices[n])
        total += np.nan_to_num(volume)
        count += ~np.isnan(volume)
    return np.divide(total, count, out=np.full_like(total, np.nan), where=count > 0)


def _join_shells(
    signal: np.ndarray, motion: Motion, shells: list[np.ndarray], points: np.ndarray, size: float
) -> None:
    """Bring every shell to the first one's first volume."""
    poses, done = motion.poses, shells[0]
    poses.move_reference(done, poses.inverse(done[0]))
    anchor = _mean_image(signal, motion, done)
    for shell in shells[1:]:
        # The head most likely lay as it did in the nearest volume that is already placed.
        own, other = divmod(np.abs(shell[:, None] - done).argmin(), len(done))
        start = poses[done[[other]]]
        start.terms -= poses.terms[shell[own]]
        mean = _mean_image(signal, motion, shell)
        poses.move_reference(shell, align_means(anchor, mean, points, start, size))
        done = np.r_[done, shell]
        if len(shell) >= 6 and shell is not shells[-1]:  # its contrast is nearer to the next one's
            anchor = _mean_image(signal, motion, shell)


def _check_polarity(
    signal: np.ndarray, motion: Motion, gradients: Gradients, points: np.ndarray, size: float
) -> None:
    is_whole = ~motion.empty & ~motion.outliers.all(1)
    b0, weighted = (np.flatnonzero(is_whole & (gradients.is_b0 == kind)) for kind in (True, False))
    volume = partial(motion.without_outliers, signal)
    mean = partial(_mean_image, signal, motion, weighted)
    if (found := reversed_volumes(volume, b0, mean, motion.poses, points, size)).size:
        among_b0 = np.searchsorted(np.flatnonzero(gradients.is_b0), found)
        report(B0_POLARITY_DIFFERS, volumes=volume_numbers(among_b0))


def estimate_motion(
    signal: np.ndarray,
    gradients: Gradients,
    brain: np.ndarray,
    voxel_size: tuple[float, ...],
    phase_axis: int | None,
) -> Motion:
    """The reference is the first volume of the least weighted shell."""
    h, inner = np.array(voxel_size), _points(brain, 40_000)
    size = float(np.clip((inner.std(1) * h).max() / _ADULT_SPREAD, 0.01, 1))
    around = dilate(brain, max(size * _MARGIN, h.min()), voxel_size)
    poses = Poses(np.zeros((len(signal), 9)), inner.mean(1) * h, h)
    # Dimming is judged away from the outline, where a small error of the pose would mimic it.
    core = erode(brain, 1.5 * h.max(), voxel_size)
    deep = _points(core, 20_000) if core.any() else inner
    empty = np.array([np.isnan(volume[brain]).mean() > 0.95 for volume in signal])
    motion = Motion(poses, np.zeros(len(signal)), np.zeros(signal.shape[:2], bool), empty)
    shells = shells_of(gradients, ~empty)
    axes = _possible_slice_axes(h, phase_axis)
    # The largest weighted shell goes first, as it tells the phase-encoding axis best.
    ordered = sorted(shells, key=lambda shell: (gradients.is_b0[shell[0]], -len(shell)))
    for level, (blur, count) in enumerate(_LEVELS):
        # A wide blur would leave a thin slab no structure across it.
        sigma = np.minimum(size * blur / h, np.array(brain.shape) / 12).tolist()
        points = _points(around, count)

        def blurred(n: int, sigma: list[float] = sigma) -> np.ndarray:
            return spline.coefficients(motion.without_outliers(signal, n), sigma)

        for shell in (shell for shell in ordered if len(shell) > 1):
            shell_data = parallel_map(blurred, shell.tolist()), gradients[shell], points
            if level and poses.phase_axis is None and not gradients.is_b0[shell[0]]:
                poses.phase_axis = likeliest_phase_axis(*shell_data, poses[shell], phase_axis)
                if phase_axis not in (None, poses.phase_axis):
                    report(PHASE_AXIS_CONTRADICTED)
                    axes = _possible_slice_axes(h, poses.phase_axis)
            poses.terms[shell] = align_volumes(*shell_data, poses[shell])
            if level == len(_LEVELS) - 1:
                evidence = evidence_of_motion(*shell_data, poses[shell])
                poses.terms[shell] *= evidence > max(
                    _LEAST_EVIDENCE, _CHANCE_EVIDENCE / around.sum()
                )
            if poses[shell].displacements(inner).max() > size * _LARGEST_DISPLACEMENT:
                report(SHELL_NOT_ALIGNED, b=gradients.shells[shell[0]])
                poses.terms[shell] = 0
                motion.unaligned.update(shell.tolist())
            del shell_data
        if level == len(_LEVELS) - 1:
            within = poses.displacements(inner, in_voxels=True).max()
            _join_shells(signal, motion, shells, _points(around, 20_000), size)
        seen = replace(gradients, directions=poses.turned(gradients.directions))
        motion.slice_axis, motion.outliers = find_dropout(signal, seen, poses.matrices, deep, axes)
    _check_polarity(signal, motion, gradients, _points(brain, 10_000), size)
    overall = poses.displacements(inner, in_voxels=True)[~empty].max()
    motion.moved = bool(within > _LEAST_SHIFT or overall > _LEAST_SHELL_SHIFT)
    motion.displacements = poses.displacements(inner)
    return motion
