"""Where an image's voxels lie, and the order in which solvers see them."""

from dataclasses import dataclass
from functools import cached_property

import nibabel as nib
import numpy as np

from qsmflow.qsm.field import Geometry
from qsmflow.spaces.volume import Lattice

_SAME_POSITION = 0.02  # voxels; by judgement, above the rounding of a header's float32 affine


@dataclass(frozen=True, eq=False)
class Grid:
    """An image's stored shape, and its affine to RAS millimetres.

    Arrays are flipped and transposed, never resampled, so that their axes run nearest to world
    z, y and x. Results then do not depend on how the file was stored.
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    space_code: int = 1  # NIfTI's xform code; 0 means that the orientation is unknown
    time_step: float = 1.0  # s between volumes

    @cached_property
    def _orientation(self) -> tuple[list[int], list[int]]:
        """The stored axis behind each array axis, and the direction it runs in."""
        world_axis, direction = nib.orientations.io_orientation(self.affine).T
        order = np.argsort(world_axis)[::-1]
        return order.tolist(), direction[order].astype(int).tolist()

    @property
    def stored_axes(self) -> list[int]:
        """The stored axis behind each array axis."""
        return self._orientation[0]

    @property
    def array_shape(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self._orientation[0])

    @cached_property
    def array_affine(self) -> np.ndarray:
        """From array indices to world millimetres."""
        to_stored = np.zeros((4, 4))
        to_stored[3, 3] = 1
        for index, (axis, direction) in enumerate(zip(*self._orientation, strict=True)):
            to_stored[axis, index] = direction
            to_stored[axis, 3] = 0 if direction > 0 else self.shape[axis] - 1
        return self.affine @ to_stored

    @property
    def lattice(self) -> Lattice:
        """The array's voxels, as the resampler takes them."""
        return Lattice(self.array_shape, self.array_affine)

    @property
    def spacing(self) -> tuple[float, ...]:
        """Voxel size along the array's axes."""
        return tuple(np.linalg.norm(self.array_affine[:3, :3], axis=0).tolist())

    @property
    def directions(self) -> np.ndarray:
        """The array's axes as unit columns in world space."""
        return self.array_affine[:3, :3] / self.spacing

    def geometry(self, b0_in_world: tuple[float, ...] | None = None) -> Geometry:
        """B0 runs along world z unless it is given."""
        return Geometry(self.spacing, tuple(np.array(b0_in_world or (0, 0, 1)) @ self.directions))

    def stored_direction(self, world: tuple[float, ...]) -> np.ndarray:
        """A direction in world axes as a unit vector along the stored axes."""
        axes = self.affine[:3, :3] / np.linalg.norm(self.affine[:3, :3], axis=0)
        return np.array(world) @ axes / np.linalg.norm(world)

    def to_arrays(self, stored: np.ndarray) -> np.ndarray:
        """View (i, j, k, volumes) as stored, as (volumes, z, y, x)."""
        order, directions = self._orientation
        flips = tuple(slice(None, None, direction) for direction in directions)
        return stored.transpose(3, *order)[(slice(None), *flips)]

    def to_stored(self, arrays: np.ndarray) -> np.ndarray:
        """The inverse of `to_arrays`."""
        order, directions = self._orientation
        flips = tuple(slice(None, None, direction) for direction in directions)
        return arrays[(slice(None), *flips)].transpose(np.argsort([3, *order]))

    def matches(self, other: Grid) -> bool:
        """Whether the voxels are the same, even if they are stored in another order."""
        if self.array_shape != other.array_shape:
            return False
        corners = np.array([[*c, 1] for c in np.ndindex(2, 2, 2)]) * [*self.array_shape, 1]
        distance = np.abs(corners @ (self.array_affine - other.array_affine).T).max()
        return bool(distance < _SAME_POSITION * min(self.spacing))

    def __str__(self) -> str:
        sizes = np.linalg.norm(self.affine[:3, :3], axis=0)
        origin = ", ".join(f"{x:.4g}" for x in self.affine[:3, 3])
        shape, size = " × ".join(map(str, self.shape)), " × ".join(f"{h:.3g}" for h in sizes)
        return f"{shape} voxels of {size} mm from ({origin})"
