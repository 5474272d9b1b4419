"""Align the volumes of one shell with each other.

At each point of the brain, the signal varies between them in two ways, and each gives a robust
Gauss-Newton step for the motion that it shows:

- what no tensor explains, which is noise once the volumes are aligned;
- the anisotropic part, which hides motion that varies as a tensor would. It counts where there is
  little of it, as at the cortex and the ventricles. With six directions there is no other.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from qsmflow.dti.gradients import Gradients
from qsmflow.dti.motion.poses import EDDY, Poses
from qsmflow.dti.motion.shells import anisotropy_patterns, decompose
from qsmflow.spaces import spline

# Expected sizes in mm, radians and strain. They hold what the images leave open, as in a thin slab.
_PRIOR = np.repeat([5.0, 0.05, 0.01], 3) ** -2.0
_POINTS_PER_SAMPLE = 10  # neighbours in a blurred image are not independent
_OUTLIER_SCALE = 3.0  # the residual, over the volume's typical one, that gets half of its weight
# What a mm of some motion changes in the image, over the most that one does. A phantom of layers
# has under 0.004, and real brains have over 0.03.
_LEAST_CONTRAST = 0.01
# The true phase-encoding axis scores 1.1 to 2.6 times as high as the next on five real scans. Without
# eddy currents, no axis of a simulated head scores over 0.015.
_BETTER_AXIS, _CHANCE_SCORE = 1.3, 0.03
_STEP_TOLERANCE, _MOST_STEPS = 0.01, 12  # the tolerance is in voxels


def _variance(residuals: np.ndarray) -> np.ndarray:
    """The residuals' variance at each point, raised by the median so that none is near zero."""
    variance = (residuals**2).mean(0)
    return variance + np.median(variance) + 1e-6


def _normal_equations(
    residuals: np.ndarray, known: np.ndarray, jacobian: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's Hessian and gradient, with the Jacobian's last row, a gain, eliminated."""
    squares = residuals**2
    squares /= (variance := _variance(residuals))
    typical = squares.mean(1, keepdims=True) + 1e-3
    weights = known / (
        np.median(typical) * variance * (1 + squares / (_OUTLIER_SCALE**2 * typical))
    )
    hessian = np.array([(jacobian * row) @ jacobian.T for row in weights], float)
    gradient = ((weights * residuals) @ jacobian.T).astype(float)
    coupling = hessian[:, :-1, -1] / (hessian[:, -1:, -1] + 1e-12)
    return (
        hessian[:, :-1, :-1] - coupling[..., None] * hessian[:, None, -1, :-1],
        gradient[:, :-1] - coupling * gradient[:, -1:],
    )


def _jacobian(slopes: np.ndarray, places: np.ndarray, phase_axis: int | None) -> np.ndarray:
    eddy = [] if phase_axis is None else [slopes[phase_axis] * places]
    return np.vstack([slopes, np.cross(places, slopes, axis=0), *eddy])


def _degeneracy_penalty(hessian: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """A stiffness against motions that the image hardly shows, as along layers or around a tube.

    Anisotropy alone would drive those. `moves` are each term's displacements of some points.
    """
    metric = moves @ moves.T / moves.shape[1] + 1e-3 * np.eye(len(moves))
    contrasts, motions = scipy.linalg.eigh(hessian, metric)
    hidden = metric @ motions[:, contrasts < _LEAST_CONTRAST * contrasts[-1]]
    return 100 * contrasts[-1] * hidden @ hidden.T


def _step(hessian: np.ndarray, gradient: np.ndarray, terms: np.ndarray) -> np.ndarray:
    prior = _POINTS_PER_SAMPLE * _PRIOR[: gradient.shape[1]]
    return -np.linalg.solve(hessian + np.diag(prior), (gradient + prior * terms)[..., None])[..., 0]


class _ShellModel:
    """A shell's signal under some poses, split into its mean, its anisotropy and the residual."""

    def __init__(
        self, splines: Sequence[np.ndarray], table: Gradients, points: np.ndarray, poses: Poses
    ) -> None:
        samples, slopes = np.empty((len(table), points.shape[1]), np.float32), np.zeros_like(points)
        for row, coefficients, matrix in zip(samples, splines, poses.matrices, strict=True):
            sampled = spline.sample(coefficients, matrix, points)
            row[:] = sampled[0]
            np.add(slopes, sampled[1:], out=slopes, where=~np.isnan(row))
        known = ~np.isnan(samples)
        patterns = anisotropy_patterns(replace(table, directions=poses.turned(table.directions)))
        mean, anisotropic = decompose(samples, patterns)
        level, tensorial = np.abs(mean).mean() + np.float32(1e-30), patterns @ patterns.T
        self.known, self._mean = known & (known.mean(0) > 0.5), mean / level
        self._places = poses.places(points)
        # The mean's slopes serve all volumes, as they have little noise.
        slopes /= np.maximum(known.sum(0), 1) * level * poses.voxel_size[:, None]
        self._slopes, unexplained = slopes, np.where(known, samples - mean - anisotropic, 0)
        self.parts = [
            (np.eye(len(table)) - 1 / len(table) - tensorial, unexplained / level),
            (tensorial, anisotropic / level),
        ]

    def equations(self, phase_axis: int | None) -> list[tuple[np.ndarray, ...]]:
        """For each of the two parts: its projector over the volumes, Hessians and gradients."""
        jacobian = np.vstack([_jacobian(self._slopes, self._places, phase_axis), self._mean])
        subset = self._places[:, :: 1 + self._places.shape[1] // 500]
        moves = np.hstack(
            [_jacobian(axis[:, None] + 0 * subset, subset, phase_axis) for axis in np.eye(3)]
        )
        systems: list[tuple[np.ndarray, ...]] = []
        for projector, part in self.parts:
            if np.trace(projector) > 0.5:
                hessian, gradient = _normal_equations(part, self.known, jacobian)
                systems.append(
                    (projector, hessian + _degeneracy_penalty(hessian.mean(0), moves), gradient)
                )
        return systems


def likeliest_phase_axis(
    splines: Sequence[np.ndarray],
    table: Gradients,
    points: np.ndarray,
    poses: Poses,
    stated: int | None,
) -> int:
    """The axis along which distortions that follow the gradient explain most.

    A `stated` axis stands, unless another is clearly better.
    """
    match, following = _ShellModel(splines, table, points, poses), np.linalg.qr(table.directions)[0]

    def explained(axis: int) -> float:
        _, hessian, gradient = match.equations(axis)[0]
        gradient = following.T @ gradient
        return float(-(_step(hessian.mean(0), gradient, 0 * gradient) * gradient).sum())

    scores = np.array([explained(axis) for axis in range(3)]) / points.shape[1]
    if stated is None or scores.max() > _BETTER_AXIS * scores[stated] + _CHANCE_SCORE:
        return int(scores.argmax())
    return stated


def _eddy_at_zero(eddy: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """A shell cannot show the distortion that all its volumes share. It vanishes with the gradient."""
    design = np.column_stack([np.ones(len(eddy)), directions])
    return np.linalg.solve(design.T @ design + np.diag([0, 0.05, 0.05, 0.05]), design.T @ eddy)[0]


def align_volumes(
    splines: Sequence[np.ndarray], table: Gradients, points: np.ndarray, poses: Poses
) -> np.ndarray:
    """Better terms for a shell's `poses`, from blurred `splines` of its volumes at `points`."""
    axis = None if table.is_b0.all() else poses.phase_axis
    poses = replace(poses, terms=poses.terms.copy())
    terms = poses.terms[:, : 6 if axis is None else 9]
    for _ in range(_MOST_STEPS):
        before = poses.terms.copy()
        systems = _ShellModel(splines, table, points, poses).equations(axis)
        for projector, hessian, gradient in systems:
            terms += _step(hessian, gradient, projector @ before[:, : terms.shape[1]])
        terms[:, :6] -= terms[:, :6].mean(0)
        poses.terms[:, EDDY] -= _eddy_at_zero(poses.terms[:, EDDY], table.directions)
        change = replace(poses, terms=poses.terms - before).displacements(points, in_voxels=True)
        if change.max() < _STEP_TOLERANCE:
            break
    return poses.terms


def evidence_of_motion(
    splines: Sequence[np.ndarray], table: Gradients, points: np.ndarray, poses: Poses
) -> float:
    """By what share a volume's misfit would grow without its pose, at the most."""
    aligned, still = (
        _ShellModel(splines, table, points, replace(poses, terms=terms))
        for terms in (poses.terms, 0 * poses.terms)
    )
    misfits, seen = np.zeros((2, len(table))), aligned.known & still.known
    for (_, after), (_, before) in zip(aligned.parts, still.parts, strict=True):
        weights = seen / _variance(np.vstack([after, before]))
        misfits += [(weights * part**2).mean(1) for part in (after, before)]
    return float(np.max((misfits[1] - misfits[0]) / (misfits[0] + 0.01)))
