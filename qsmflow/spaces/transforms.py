"""Transforms of world points, which compose and invert. Points are columns of RAS mm, (3, n).

A transform moves points, and images go the other way, as in ITK. So the transform that brings a
scan's image onto a T1w takes each point of the T1w to its place in the scan.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
import scipy

from qsmflow.spaces.volume import Lattice, Volume, apply_affine, lattice_around, voxel_centres

_FIELD_STEP = 2.5  # mm between a sampled field's displacements, which are smoother than that
_MOST_FIELD_STEPS = 128  # along its longest axis
_INVERSION_STEPS, _INVERSION_TOLERANCE = 60, 0.02  # the tolerance is in mm


class Transform(ABC):
    @abstractmethod
    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Where the points (3, n) go."""

    @abstractmethod
    def inverse(self) -> Transform:
        """The transform that brings them back."""

    @property
    @abstractmethod
    def linear(self) -> np.ndarray:
        """The mean Jacobian matrix, 3 × 3."""

    @property
    def rotation(self) -> np.ndarray:
        """How the tissue turns as a whole, 3 × 3. A distortion of its image does not turn it."""
        left, _, right = np.linalg.svd(self.linear)
        return left @ right

    @property
    def steps(self) -> tuple[Transform, ...]:
        """The single transforms that make up this one, in the order in which they move a point."""
        return (self,)

    def then(self, *others: Transform) -> Chain:
        """Move points by this transform first, and then by each of the others."""
        return Chain((self, *others))

    def split(self) -> tuple[tuple[Transform, ...], Affine]:
        """The steps up to the last one that is not affine, and all the later ones as one."""
        steps, matrix = list(self.steps), np.eye(4)
        while steps and isinstance(last := steps[-1], Affine):
            matrix = matrix @ last.matrix
            steps.pop()
        return tuple(steps), Affine(matrix)

    def jacobians(self, points: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The Jacobian matrices (n, 3, 3) across voxels whose edges are the columns of `edges`."""
        spans = [self(points + half) - self(points - half) for half in edges.T[:, :, None] / 2]
        return np.transpose(spans) @ np.linalg.inv(edges)


@dataclass(frozen=True, eq=False)
class Affine(Transform):
    matrix: np.ndarray  # 4 × 4

    @classmethod
    def about(cls, centre: np.ndarray, linear: np.ndarray, translation: np.ndarray) -> Self:
        """p → linear (p − centre) + centre + translation."""
        matrix = np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = linear, np.add(centre, translation) - linear @ centre
        return cls(matrix)

    @classmethod
    def rigid(cls, centre: np.ndarray, rotation: np.ndarray, translation: np.ndarray) -> Self:
        """A turn about `centre` by a rotation vector in radians, and then a translation in mm."""
        turn = scipy.spatial.transform.Rotation.from_rotvec(rotation).as_matrix()
        return cls.about(centre, turn, translation)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return apply_affine(self.matrix, points)

    def inverse(self) -> Self:
        return type(self)(np.linalg.inv(self.matrix))

    @property
    def linear(self) -> np.ndarray:
        return self.matrix[:3, :3]

    @cached_property
    def stretches(self) -> np.ndarray:
        """The factors by which lengths change along its three principal axes, largest first."""
        return np.linalg.svd(self.linear, compute_uv=False)

    @property
    def angle(self) -> float:
        """Of the rotation, in degrees."""
        return float(np.degrees(np.arccos(np.clip((np.trace(self.rotation) - 1) / 2, -1, 1))))


IDENTITY = Affine(np.eye(4))


class AffineDistortion(Affine):
    """A shear, stretch or shift of the image and not of the head, as eddy currents cause."""

    @property
    def rotation(self) -> np.ndarray:
        return np.eye(3)


@dataclass(frozen=True, eq=False)
class DisplacementField(Transform):
    """p → p + displacement(p), interpolated linearly. Beyond its grid, the field's faces continue."""

    displacement: Volume  # (3, ...) in mm along world x, y and z

    @staticmethod
    def sampling(transform: Transform, over: Lattice) -> DisplacementField:
        """Any smooth transform as one field that covers a grid. It is quick to apply and to save."""
        ends = np.array(list(np.ndindex(2, 2, 2))) * over.shape - 0.5
        corners = apply_affine(over.affine, ends.T)
        step = max(_FIELD_STEP, np.ptp(corners, axis=1).max() / _MOST_FIELD_STEPS)
        shape, affine = lattice_around(corners, step, margin=0)
        points = voxel_centres(shape, affine)
        values = (transform(points) - points).astype(np.float32)
        return DisplacementField(Volume(values.reshape(3, *shape), affine))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points + self.displacement.at(points)

    def inverse(self) -> Transform:
        return _InverseField(self)

    @property
    def linear(self) -> np.ndarray:
        values, affine = self.displacement.values, self.displacement.affine
        slopes = [
            np.diff(values, axis=axis).mean((1, 2, 3)) if values.shape[axis] > 1 else np.zeros(3)
            for axis in (1, 2, 3)
        ]
        return np.eye(3) + np.transpose(slopes) @ np.linalg.inv(affine[:3, :3])


class AxisShift(DisplacementField):
    """A distortion of the image along one axis, as susceptibility causes along the phase encoding."""

    @classmethod
    def along(cls, direction: np.ndarray, distances: Volume) -> Self:
        """Each point moves by its value of `distances`, in mm, along a direction in the world."""
        unit = np.divide(direction, np.linalg.norm(direction))
        return cls(distances.with_values(np.multiply.outer(unit, distances.values).astype("f4")))

    @property
    def rotation(self) -> np.ndarray:
        return np.eye(3)


@dataclass(frozen=True, eq=False)
class _InverseField(Transform):
    field: DisplacementField

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Solve field(p) = `points` for p, by a damped fixed-point iteration."""
        sources, active = points.astype(float), np.arange(points.shape[1])
        length, last = np.ones(len(active)), np.full(len(active), np.inf)
        for _ in range(_INVERSION_STEPS):
            residual = points[:, active] - self.field(sources[:, active])
            size = np.abs(residual).max(0)
            # Whole steps overshoot where the field more than doubles lengths.
            length = np.where(size > 0.9 * last, np.maximum(length / 2, 0.3), length)
            sources[:, active] += length * residual
            unconverged = size > _INVERSION_TOLERANCE
            if not unconverged.any():
                break
            active, length, last = active[unconverged], length[unconverged], size[unconverged]
        return sources

    def inverse(self) -> Transform:
        return self.field

    @property
    def linear(self) -> np.ndarray:
        return np.linalg.inv(self.field.linear)

    @property
    def rotation(self) -> np.ndarray:
        return self.field.rotation.T


@dataclass(frozen=True, eq=False)
class Chain(Transform):
    """Transforms that move a point one after another. `Transform.then` makes one."""

    parts: tuple[Transform, ...]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        for part in self.parts:
            points = part(points)
        return points

    def inverse(self) -> Transform:
        return Chain(tuple(part.inverse() for part in reversed(self.parts)))

    @property
    def steps(self) -> tuple[Transform, ...]:
        return tuple(step for part in self.parts for step in part.steps)

    @property
    def linear(self) -> np.ndarray:
        return reduce(np.matmul, [part.linear for part in reversed(self.parts)], np.eye(3))

    @property
    def rotation(self) -> np.ndarray:
        return reduce(np.matmul, [part.rotation for part in reversed(self.parts)], np.eye(3))
