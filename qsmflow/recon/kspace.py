"""k-space samples as arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qsmflow.errors import InputError
from qsmflow.variational.images import checked_spacing

EDGE = 0.5005  # cycles per pixel, with room for rounding

# One echo's samples (coils, n), and their trajectory in cycles per pixel.
Samples = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class KSpace:
    """The k-space samples of one slice or volume.

    Parameters
    ----------
    samples
        Complex, ([echoes,] coils, samples).
    trajectory
        (samples, axes) in cycles per pixel, from −0.5 to 0.5.
    shape
        The image's, in 2-D or 3-D, with axes in the order of the trajectory's columns.
    spacing
        The pixel size in mm, which is otherwise 1.
    calibration
        A separate scan to take the sensitivities from.
    noise
        The standard deviation of a sample's real part, if a noise scan gave it.
    later
        Further echoes or repetitions that are sampled at other points.
    """

    samples: np.ndarray
    trajectory: np.ndarray
    shape: Sequence[int]
    spacing: Sequence[float] | None = None
    calibration: KSpace | None = None
    noise: float | None = None
    later: Sequence[KSpace] = ()

    def __post_init__(self) -> None:
        samples = np.asarray(self.samples, np.complex64)
        trajectory = np.asarray(self.trajectory, float)
        shape = tuple(int(length) for length in self.shape)
        if len(shape) not in (2, 3) or min(shape) < 2:
            raise InputError(
                f"The image must be 2-D or 3-D with at least 2 pixels a side, not {shape}."
            )
        if samples.ndim not in (2, 3) or trajectory.shape != (samples.shape[-1], len(shape)):
            raise InputError(
                f"Samples {samples.shape} and trajectory {trajectory.shape} must have the shapes "
                f"([echoes,] coils, samples) and (samples, {len(shape)})."
            )
        if not (np.isfinite(samples).all() and np.isfinite(trajectory).all() and samples.any()):
            raise InputError("The k-space data are all zero, or have NaN or infinite values.")
        if (reach := np.abs(trajectory).max()) > EDGE:
            raise InputError(
                f"The trajectory reaches {reach:.4g} cycles per pixel, past the 0.5 that the image "
                "can hold. Set `trajectory_units` to the units that it is in."
            )
        if any((k.shape, k.samples.shape[1]) != (shape, samples.shape[-2]) for k in self.later):
            raise InputError("Later echoes must have the shape and the coils of the first.")
        object.__setattr__(self, "samples", samples.reshape(-1, *samples.shape[-2:]))
        object.__setattr__(self, "trajectory", trajectory)
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "spacing", checked_spacing(self.spacing, len(shape)))

    def volumes(self) -> list[Samples]:
        """Each echo's or repetition's samples (coils, n), with their trajectory (n, axes)."""
        return [(echo, part.trajectory) for part in (self, *self.later) for echo in part.samples]

    def on_grid_of(self, shape: Sequence[int]) -> KSpace:
        """The same samples, for a field of view of `shape` pixels, scaled to keep the image's values."""
        gain = math.sqrt(math.prod(self.shape) / math.prod(shape))
        return replace(
            self,
            samples=self.samples * gain,
            noise=self.noise and self.noise * gain,
            shape=shape,
            calibration=self.calibration and self.calibration.on_grid_of(shape),
            later=[part.on_grid_of(shape) for part in self.later],
        )


def kspace_of_volumes(
    volumes: Sequence[Samples],
    shape: Sequence[int],
    spacing: Sequence[float] | None = None,
) -> KSpace:
    """From each echo's or repetition's samples (coils, n) and trajectory, which may all differ."""
    runs: list[tuple[list[np.ndarray], np.ndarray]] = []
    for samples, points in volumes:
        if runs and points.shape == runs[-1][1].shape and np.allclose(points, runs[-1][1], 0, 1e-6):
            runs[-1][0].append(samples)
        else:
            runs.append(([samples], points))
    first, *later = (KSpace(np.stack(run), points, shape, spacing) for run, points in runs)
    return replace(first, later=later) if later else first


def cartesian_kspace(
    grid: np.ndarray, dimensions: int, spacing: Sequence[float] | None = None
) -> KSpace:
    """Gather the samples of a zero-filled Cartesian grid.

    Parameters
    ----------
    grid
        Complex, ([echoes,] coils, *shape), with k = 0 at length // 2 and zeros where unsampled.
    dimensions
        How many of its last axes are the image's: 2 or 3.
    spacing
        The pixel size in mm, which is otherwise 1.

    Returns
    -------
    KSpace
    """
    shape = grid.shape[-dimensions:]
    echoes = grid.reshape(-1, *grid.shape[-dimensions - 1 :])
    by_echo = (echoes != 0).any(1)
    sampled = by_echo.any(0)
    if (sampled & ~by_echo.all(0)).sum() <= 0.002 * sampled.sum():  # a few samples are 0 by chance
        by_echo[:] = sampled
    volumes = [
        (echo[:, where], (np.argwhere(where) - np.array(shape) // 2) / shape)
        for echo, where in zip(echoes, by_echo, strict=True)
    ]
    return kspace_of_volumes(volumes, shape, spacing)
