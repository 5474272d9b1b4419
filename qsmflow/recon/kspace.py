"""k-space samples as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsmflow.errors import InputError
from qsmflow.variational.images import checked_spacing

EDGE = 0.5005  # cycles per pixel, with room for rounding


@dataclass(frozen=True, eq=False)
class KSpace:
    """Samples (echoes, coils, samples) at a trajectory (samples, axes) in cycles per pixel.

    The echo axis may be left out. `shape` is the image's, in 2-D or 3-D, with axes in the order
    of the trajectory's columns. `calibration` is a separate scan to take the sensitivities from.
    """

    samples: np.ndarray
    trajectory: np.ndarray
    shape: Sequence[int]
    spacing: Sequence[float] | None = None
    calibration: "KSpace | None" = None

    def __post_init__(self) -> None:
        samples, trajectory = (
            np.asarray(self.samples, np.complex64),
            np.asarray(self.trajectory, float),
        )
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
                "can hold. Check --trajectory-units, or raise --matrix."
            )
        object.__setattr__(self, "samples", samples.reshape(-1, *samples.shape[-2:]))
        object.__setattr__(self, "trajectory", trajectory)
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "spacing", checked_spacing(self.spacing, len(shape)))


def cartesian_kspace(
    grid: np.ndarray, dimensions: int, spacing: Sequence[float] | None = None
) -> KSpace:
    """From ([echoes,] coils, *shape) with the centre at length // 2, and zeros where unsampled."""
    shape = grid.shape[-dimensions:]
    by_echo = (grid != 0).reshape(-1, *grid.shape[-dimensions - 1 :]).any(1)
    sampled = by_echo.any(0)
    if (sampled & ~by_echo.all(0)).sum() > 0.02 * sampled.sum():
        raise InputError("Its echoes are sampled at different points. Reconstruct each alone.")
    trajectory = (np.argwhere(sampled) - np.array(shape) // 2) / shape
    return KSpace(grid[..., sampled], trajectory, shape, spacing)
