"""Arrays with an affine to the world. Points are columns of world millimetres, (3, n)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy

from qsmflow.compute.separable import shrink


def apply_affine(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Points under a 4 × 4 affine."""
    return np.einsum("ij,jn->in", matrix[:3, :3], points) + matrix[:3, 3:]


def spacing_of(affine: np.ndarray) -> np.ndarray:
    return np.linalg.norm(affine[:3, :3], axis=0)


def voxel_centres(shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
    return apply_affine(affine, np.indices(shape).reshape(3, -1))


class Lattice(NamedTuple):
    """Voxels with no values: an array's shape, and the affine from its indices to the world."""

    shape: tuple[int, ...]
    affine: np.ndarray


def lattice_around(points: np.ndarray, step: float, margin: float) -> Lattice:
    """A (z, y, x) grid along the world's axes that holds the points."""
    low, high = points.min(1) - margin, points.max(1) + margin
    counts = np.ceil((high - low) / step - 1e-6).astype(int) + 1
    affine = np.eye(4)
    affine[:3, :3] = step * np.eye(3)[::-1]
    affine[:3, 3] = (low + high - step * (counts - 1)) / 2
    return Lattice(tuple(counts[::-1].tolist()), affine)


@dataclass(frozen=True, eq=False)
class Volume:
    """Values, with any leading axes, and the affine from their last three indices to the world."""

    values: np.ndarray
    affine: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[-3:]

    @property
    def spacing(self) -> np.ndarray:
        return spacing_of(self.affine)

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.shape, self.affine)

    def with_values(self, values: np.ndarray) -> Self:
        return replace(self, values=values)

    def indices(self, points: np.ndarray) -> np.ndarray:
        return apply_affine(np.linalg.inv(self.affine), points)

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies in a voxel."""
        half = np.array(self.shape)[:, None] / 2
        distance = np.abs(self.indices(points) + 0.5 - half)
        return (distance <= half).all(0)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Linear interpolation. Beyond the array, its faces continue."""
        indices = self.indices(points)
        sampled = [
            scipy.ndimage.map_coordinates(volume, indices, np.float32, order=1, mode="nearest")
            for volume in self.values.reshape(-1, *self.shape)
        ]
        return np.reshape(sampled, (*self.values.shape[:-3], points.shape[1]))

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The value of the voxel that holds each point, or zero if none does."""
        indices = np.floor(self.indices(points) + 0.5).astype(np.intp)
        inside = ((indices >= 0) & (indices < np.array(self.shape)[:, None])).all(0)
        flat = np.ravel_multi_index(tuple(indices), self.shape, mode="clip")
        return self.values.reshape(-1)[flat] * inside

    def blurred(self, sigma: float) -> Self:
        """By a Gaussian of `sigma` mm."""
        return self.with_values(
            scipy.ndimage.gaussian_filter(
                self.values.astype(np.float32),
                sigma / self.spacing,
                mode="nearest",
                truncate=3,
                axes=(-3, -2, -1),
            )
        )

    def coarsened(self, step: float) -> Self:
        """Averaged over voxels of about `step` mm, along the axes where its own are smaller."""
        counts = np.clip(np.rint(self.spacing * self.shape / step), 1, self.shape).astype(int)
        ratio = np.divide(self.shape, counts)
        scaling = np.diag([*ratio, 1.0])
        scaling[:3, 3] = (ratio - 1) / 2
        values = [shrink(v, counts.tolist()) for v in self.values.reshape(-1, *self.shape)]
        shape = (*self.values.shape[:-3], *counts)
        return replace(self, values=np.reshape(values, shape), affine=self.affine @ scaling)
