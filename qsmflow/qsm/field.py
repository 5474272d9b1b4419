"""The values that pass between the stages."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qsmflow.compute.box import Box
from qsmflow.compute.vector import all_finite
from qsmflow.errors import InputError
from qsmflow.parameters import Parameters
from qsmflow.variational.stopping import Convergence

PROTON_MHZ_PER_TESLA = 42.577478
_SHORTEST_HUMAN_BRAIN = 100.0  # mm, a little less than a newborn's


def radians_per_ppm(field_strength: float, seconds: float) -> float:
    """The phase that a field of 1 ppm builds up in a given time."""
    return 2 * np.pi * PROTON_MHZ_PER_TESLA * field_strength * seconds


@dataclass(frozen=True)
class Geometry:
    """The grid of a scan.

    Parameters
    ----------
    voxel_size
        Three lengths in mm, along the axes of the arrays.
    b0_direction
        The main field's direction along the same axes. It is normalised.
    """

    voxel_size: tuple[float, ...] = (1.0, 1.0, 1.0)
    b0_direction: tuple[float, ...] = (0.0, 0.0, 1.0)

    def __post_init__(self) -> None:
        size, direction = np.asarray(self.voxel_size, float), np.asarray(self.b0_direction, float)
        if size.shape != (3,) or not np.all(np.isfinite(size) & (size > 0)):
            raise InputError(f"The voxel size must be three positive lengths, not {size}.")
        length = np.linalg.norm(direction)
        if direction.shape != (3,) or not 0 < length < np.inf:
            raise InputError(f"The B0 direction must be three numbers, not all 0, not {direction}.")
        object.__setattr__(self, "voxel_size", tuple(size.tolist()))
        object.__setattr__(self, "b0_direction", tuple((direction / length).tolist()))

    @property
    def mean_voxel_size(self) -> float:
        """The edge of a cube with the voxel's volume."""
        return float(np.prod(self.voxel_size) ** (1 / 3))

    def voxels(self, millimetres: float) -> list[float]:
        """A length in voxels along each axis."""
        return [millimetres / h for h in self.voxel_size]

    def whole_voxels(self, millimetres: float, at_least: int = 1) -> list[int]:
        return [max(at_least, round(count)) for count in self.voxels(millimetres)]


def length_scale(mask: np.ndarray, geometry: Geometry) -> float:
    """What lengths shrink by for a small animal's brain: 1 for any human's, or a slab of one."""
    sides = zip(Box.around(mask).outer, geometry.voxel_size, strict=True)
    return min(max((side.stop - side.start) * h for side, h in sides) / _SHORTEST_HUMAN_BRAIN, 1.0)


def checked_mask(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A mask as booleans, once it is known to fit and to hold something."""
    if len(shape) != 3 or np.shape(mask) != shape:
        raise InputError(f"The mask {np.shape(mask)} and the image {shape} must be one 3-D grid.")
    selected = np.asarray(mask) > 0
    if not selected.any():
        raise InputError("The mask is empty. Give one that covers the brain.")
    return selected


@dataclass(frozen=True, eq=False)
class Field:
    """A field map on a mask: the input of background removal and of inversion.

    Parameters
    ----------
    values
        The field (x, y, z) in ppm. What lies outside the mask is set to 0.
    mask
        Where the field is known, (x, y, z).
    geometry
        The voxel size and the direction of B0.
    noise
        Each voxel's standard deviation in ppm; 0 or infinite where nothing was measured.
    radians_per_ppm
        Turns the field into the phase that was unwrapped, whose errors are multiples of 2π. The
        nonlinear inversions need it.
    magnitude
        An image (x, y, z) that supplies edges, and stands in for a missing `noise`.
    """

    values: np.ndarray
    mask: np.ndarray
    geometry: Geometry = Geometry()
    noise: np.ndarray | None = None
    radians_per_ppm: float | None = None
    magnitude: np.ndarray | None = None

    def __post_init__(self) -> None:
        shape = np.shape(self.values)
        mask = checked_mask(self.mask, shape)
        values = np.where(mask, np.asarray(self.values, np.float32), np.float32(0))
        if not all_finite(values):
            raise InputError("The field has NaN or infinite values in the mask. Mask them out.")
        for name, volume in (("noise map", self.noise), ("magnitude", self.magnitude)):
            if volume is not None and np.shape(volume) != shape:
                raise InputError(
                    f"The {name} {np.shape(volume)} must have the field's shape {shape}."
                )
        if self.radians_per_ppm is not None and not 0 < self.radians_per_ppm < np.inf:
            raise InputError(f"radians_per_ppm must be positive, not {self.radians_per_ppm}.")
        object.__setattr__(self, "mask", mask)
        object.__setattr__(self, "values", values)

    def padded_box(self, millimetres: float = 4.0) -> Box:
        """The mask's box, with a margin against the wrap-around of FFTs."""
        return Box.around(
            self.mask, self.geometry.whole_voxels(millimetres, at_least=3), fast_fft=True
        )

    def replaced_by(self, solution: Solution) -> Self:
        """The next stage's input: this field with the values and mask of a solution."""
        return replace(self, values=solution.values, mask=solution.mask)


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of background removal or of inversion.

    Attributes
    ----------
    values, mask
        The map (x, y, z) in ppm, and where it is valid.
    parameters
        The settings that were used, with those found from the data filled in.
    convergence
        How the solver ended, or None if the method does not iterate.
    residual
        Of an inversion: the field less its model, in ppm.
    """

    values: np.ndarray
    mask: np.ndarray
    parameters: Parameters
    convergence: Convergence | None = None
    residual: np.ndarray | None = None  # of an inversion: the field less its model
