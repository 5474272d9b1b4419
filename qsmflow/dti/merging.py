"""Bring a session's runs to one frame and one gain, and say how much each counts in each voxel."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from qsmflow.anatomy.alignment import align_with_t1w
from qsmflow.anatomy.alignment.local_fit import LocalFit
from qsmflow.dti.distortion.unwarping import LEAST_JACOBIAN, head_size
from qsmflow.dti.gains import volume_gains
from qsmflow.dti.gradients import Gradients
from qsmflow.dti.mask import mean_images
from qsmflow.dti.motion.estimation import Motion
from qsmflow.dti.series import RunWeights, Series
from qsmflow.dti.settings import Diffusion
from qsmflow.errors import InputError
from qsmflow.findings import collecting, report_again
from qsmflow.spaces.resampling import resample_series
from qsmflow.spaces.transforms import IDENTITY, Affine, AxisShift, Transform
from qsmflow.spaces.volume import Volume, apply_affine

_ALIGNMENT_VOXELS = (6.0, 3.5, 2.0, 2.0)  # mm of an adult's head
_LEVEL_SAMPLES = 30_000  # voxels from which the gains are found


def joined(tables: Sequence[Gradients]) -> Gradients:
    """The tables, one after another."""
    return Gradients(
        np.concatenate([table.bvals for table in tables]),
        np.concatenate([table.directions for table in tables]),
    )


def with_stand_in(signal: np.ndarray, gradients: Gradients) -> tuple[np.ndarray, Gradients]:
    """A run that fixes a tensor: a lone shell is followed by a b = 0 volume that is made up.

    That volume suits an even diffusivity, and adds nothing to the residuals. So the run's brain,
    motion, dropout and noise are found as any other's. It has no part in the merged series.
    """
    if not gradients.why_no_tensor():
        return signal, gradients
    known = np.maximum((~np.isnan(signal)).sum(0, np.float32), 1)
    made_up = np.float32(np.e) * np.nansum(signal, 0) / known
    table = joined([gradients, Gradients(np.zeros(1), np.zeros((1, 3)))])
    return np.concatenate([signal, made_up[None]]), table


@dataclass(frozen=True, eq=False)
class Frame:
    """The corrected reference run, onto whose voxels the others are brought.

    Attributes
    ----------
    series, affine
        The run with its brain as its mask, and the affine from its indices to the world.
    shift
        The distortion that was removed from it, in mm along its phase encoding, if any was.
    """

    series: Series
    affine: np.ndarray
    shift: np.ndarray | None = None

    @cached_property
    def images(self) -> Volume:
        return Volume(np.array(mean_images(self.series.signal, self.series.gradients)), self.affine)


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a run saw the reference's undistorted head.

    Attributes
    ----------
    rigid
        From the reference's world to the run's.
    reach
        The run's distortion for each mm of the reference's, as a vector in the run's world.
    """

    frame: Frame
    rigid: Affine
    reach: np.ndarray

    @property
    def _along(self) -> np.ndarray:
        """The field turns with the head, and the phase encoding does not."""
        return self.reach @ self.rigid.linear

    @property
    def transform(self) -> Transform:
        if self.frame.shift is None:
            return self.rigid
        distances = Volume(self.frame.shift * np.linalg.norm(self.reach), self.frame.affine)
        return AxisShift.along(self._along, distances).then(self.rigid)

    @property
    def jacobian(self) -> np.ndarray:
        """How far the run was stretched in each of the reference's voxels."""
        frame = self.frame
        # Where the scanner had unwarped the reference, its brightness was left alone.
        scale = frame.series.noise_scale
        if frame.shift is None or scale is None or not np.ptp(scale):
            return np.ones(frame.series.mask.shape, np.float32)
        steps = np.linalg.solve(frame.affine[:3, :3], self._along)
        slope = np.tensordot(steps, np.gradient(frame.shift), 1)
        return np.maximum(1 + slope, LEAST_JACOBIAN).astype(np.float32)

    def carried(
        self, volumes: Volume, poses: Sequence[Transform], directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `resample_series`, through the distortion, the rigid transform and each volume's pose."""
        shared, lattice = self.transform, self.frame.images.lattice
        transforms = [shared.then(pose) for pose in poses]
        return resample_series(volumes, transforms, lattice, directions, jacobian=self.jacobian)

    def refined(self, image: Volume, step: float) -> tuple[Placement, float]:
        """Closer to the run's `image` in voxels of `step` mm, and the two runs' local correlation."""
        images = self.frame.images
        seen = self.carried(image.with_values(image.values[None]), [IDENTITY], np.zeros((1, 3)))[0]
        # What the run does not cover would pass for the brain's edge.
        covered = images.with_values(np.float32(1) * (self.frame.series.mask & ~np.isnan(seen[0])))
        if 2 * covered.values.sum() < self.frame.series.mask.sum():
            raise InputError("it covers less than half of the other run's brain")
        nearest = scipy.ndimage.distance_transform_edt(
            np.isnan(seen[0]), return_distances=False, return_indices=True
        )
        fit = LocalFit(images, covered, images.with_values(seen[0][tuple(nearest)]), step)
        change = fit.refined(IDENTITY)
        moved = replace(self, rigid=Affine(self.rigid.matrix @ change.matrix))
        return moved, fit.correlation(change)


def place_run(frame: Frame, image: Volume, reach: np.ndarray) -> Placement:
    """Align a run's mean `image` with the reference. Both lay in one field.

    The images decide the sign of `reach`, as many sidecars have no polarity.
    """
    start, is_reliable, brain = IDENTITY, True, frame.series.mask
    with suppress(InputError):  # a thin slab starts from its header
        found = align_with_t1w(
            list(frame.images.values), brain, frame.affine, image.values, image.affine
        )
        start, is_reliable = Affine(found.matrix), found.is_reliable
    if not is_reliable:
        raise InputError("it does not show the same brain")
    size = head_size(brain, frame.images.spacing)
    trials = [(Placement(frame, start, sign * reach), 0.0) for sign in (1, -1)]
    trials = trials[:1] if frame.shift is None else trials
    for level, voxel in enumerate(_ALIGNMENT_VOXELS):
        trials = [placement.refined(image, size * voxel) for placement, _ in trials]
        if level:
            trials = [max(trials, key=lambda trial: trial[1])]
    return trials[0][0]


@dataclass(frozen=True, eq=False)
class PlacedRun:
    """A run on the reference's voxels, with its σ as acquired and its `stretch` (z, y, x)."""

    signal: np.ndarray
    gradients: Gradients
    noise: float
    stretch: np.ndarray


def carry_run(
    placement: Placement, run: Series, affine: np.ndarray, motion: Motion, count: int
) -> PlacedRun:
    """The first `count` volumes of a run as acquired, interpolated once, with its table turned.

    `affine` takes the run's indices to the world. The `run` must know its noise.
    """
    assert run.noise
    to_world = Affine(affine @ np.diag([*np.divide(1, run.voxel_size), 1]))
    poses = [to_world.inverse().then(pose, to_world) for pose in motion.poses.transforms[:count]]
    volumes = Volume(
        np.array([motion.without_outliers(run.signal, n) for n in range(count)]), affine
    )
    in_world = run.gradients.directions[:count] @ to_world.linear.T
    signal, directions = placement.carried(volumes, poses, in_world)
    axes = placement.frame.affine[:3, :3] / placement.frame.images.spacing
    table = Gradients(run.gradients.bvals[:count], directions @ axes)
    return PlacedRun(signal if run.signed else np.abs(signal), table, run.noise, placement.jacobian)


def motion_from_reference(placement: Placement, affine: np.ndarray, motion: Motion) -> Motion:
    """A run's motion, measured from the reference run's head and not from its own first volume."""
    poses = motion.poses[volumes := np.arange(len(motion.empty))]
    to_world = Affine(affine @ np.diag([*(1 / poses.voxel_size), 1]))
    _, rigid = to_world.then(placement.rigid, to_world.inverse()).split()
    turn = scipy.spatial.transform.Rotation.from_matrix(rigid.rotation).as_rotvec()
    poses.move_reference(volumes, np.r_[rigid(poses.centre[:, None])[:, 0] - poses.centre, turn])
    brain = np.argwhere(placement.frame.series.mask).T
    points = apply_affine(np.linalg.inv(affine) @ placement.frame.affine, brain)
    return replace(motion, poses=poses, displacements=poses.displacements(points))


def merge_runs(
    runs: Sequence[PlacedRun], settings: Diffusion
) -> tuple[np.ndarray, Gradients, RunWeights, list[float]]:
    """One series with the first run's gain and noise, its weights, and each run's gain.

    A run that the field compressed has piled several voxels into one, and no interpolation parts
    them again. So a run counts by its stretch, which is how many of its own voxels show this one,
    although the Jacobian raises its noise there. Higher powers of the stretch did worse, both in
    simulation and on a real pair of runs.
    """
    signal, gradients = (
        np.concatenate([r.signal for r in runs]),
        joined([r.gradients for r in runs]),
    )
    lengths = tuple(len(run.gradients) for run in runs)
    labels = np.repeat(np.arange(len(runs)), lengths)
    every = slice(None, None, max(1, round(np.cbrt(signal[0].size / _LEVEL_SAMPLES))))
    samples = np.nan_to_num(signal[:, every, every, every].reshape(len(signal), -1))
    # Each run's drift was removed when it was read.
    settings = replace(settings, correct_drift=False)
    with collecting() as findings:  # its sentence would speak of one series that was split
        found = volume_gains(samples, gradients, np.ones(len(signal), bool), settings, labels)
    report_again(replace(findings, corrections={}))
    found /= np.nanmedian(found[labels == 0])
    signal /= found[:, None, None, None]
    gains = [float(np.nanmedian(found[labels == n])) for n in range(len(runs))]
    noise = np.array([r.noise / g / runs[0].noise for r, g in zip(runs, gains, strict=True)], "f4")
    stretch, noise = np.array([run.stretch for run in runs]), noise[:, None, None, None]
    weights = RunWeights(lengths, stretch / noise**2, stretch * noise)
    return signal, gradients, weights, gains
