"""Work out a trajectory's units, and the size of the image that it encodes."""

from pathlib import Path

import numpy as np

from qsmflow.errors import InputError
from qsmflow.io.kspace.settings import KSpaceSettings

_SMALLEST_HALF_MATRIX = 7


def _units_of(reach: float, path: Path) -> str:
    for units, edge in (("cycles-per-pixel", 0.5), ("radians", np.pi)):
        if 0.9 * edge <= reach <= 1.001 * edge:
            return units
    if reach >= _SMALLEST_HALF_MATRIX:
        return "cycles-per-fov"
    raise InputError(
        f"{path}: the trajectory reaches {reach:.4g}, which is neither 0.5, pi nor half a matrix. "
        "Say which it is meant as with --trajectory-units."
    )


def in_cycles_per_pixel(
    trajectory: np.ndarray, path: Path, units: str | None, matrix: tuple[int, ...] | None
) -> tuple[np.ndarray, tuple[int, ...] | None, str]:
    """The trajectory (..., axes), the matrix if it is known by now, and the units it had."""
    if not np.isfinite(trajectory).all() or not trajectory.any():
        raise InputError(
            f"{path}: the trajectory is all zero, or has NaN or infinite values. Correct it."
        )
    if matrix and len(matrix) != trajectory.shape[-1]:
        raise InputError(
            f"{path}: the trajectory is {trajectory.shape[-1]}-D, so --matrix needs as many sizes."
        )
    reach = np.abs(trajectory).reshape(-1, trajectory.shape[-1]).max(0)
    units = units or _units_of(float(reach.max()), path)
    if units != "cycles-per-fov":
        return trajectory / (2 * np.pi if units == "radians" else 1), matrix, units
    if matrix is None:
        # A few spokes need not lie along the axes, so similar reaches are taken as one.
        alike = reach > 0.85 * reach.max()
        radius = np.linalg.norm(trajectory[..., alike], axis=-1).max()
        reach[alike] = radius if radius < 1.15 * reach.max() else reach.max()
        matrix = tuple(2 * int(np.ceil(r - 0.01)) for r in reach)
    return trajectory / np.array(matrix), matrix, units


def _fits_central_half(readouts: np.ndarray) -> bool:
    """Whether the projections along the readouts (..., samples) leave their outer half empty."""
    lines = readouts.reshape(-1, readouts.shape[-1])
    lines = lines[:: 1 + len(lines) // 4000].astype(complex)
    profile = (np.abs(np.fft.fft(lines)) ** 2).mean(0)
    distance = np.abs(np.fft.fftfreq(len(profile)))
    above_noise = np.maximum(profile - np.median(profile[distance > 0.4]), 0)
    return bool(above_noise[distance > 0.26].sum() < 0.01 * above_noise.sum())


def _matrix_from_readouts(
    samples: np.ndarray, trajectory: np.ndarray
) -> tuple[tuple[int, ...], str] | None:
    """For straight, evenly sampled readouts. The samples' last axes match the trajectory's first."""
    for axis in np.argsort(trajectory.shape[:-1], kind="stable")[::-1].tolist():
        steps = np.diff(np.moveaxis(trajectory, axis, -2), axis=-2)
        step = float(np.linalg.norm(steps, axis=-1).mean()) if steps.size else 0
        if not step or np.abs(steps - steps[..., :1, :]).max() > 0.05 * step or step > 0.1:
            continue
        oversampled = _fits_central_half(np.moveaxis(samples, axis + 1 - trajectory.ndim, -1))
        length = 2 * round(0.5 / step / (1 + oversampled))
        matrix = []
        for n in range(trajectory.shape[-1]):
            levels = np.unique(np.round(trajectory[..., n], 5))
            along_readout = np.abs(steps[..., n]).max() > 0.01 * step
            matrix.append(length if along_readout else round(1 / np.diff(levels).min()))
        return tuple(
            matrix
        ), "its readout, which is oversampled twice" if oversampled else "its readout"
    return None


def settle_trajectory(
    samples: np.ndarray, trajectory: np.ndarray, path: Path, given: KSpaceSettings
) -> tuple[np.ndarray, tuple[int, ...], str]:
    """The trajectory in cycles per pixel, the image's size, and a sentence on how both were found."""
    trajectory, matrix, units = in_cycles_per_pixel(
        trajectory, path, given.trajectory_units, given.matrix
    )
    source = "what was given" if given.matrix else "its range"
    if not given.matrix and (found := _matrix_from_readouts(samples, trajectory)):
        matrix, source = found
    if matrix is None:
        raise InputError(
            f"{path}: the trajectory is in {units} and its readouts are not evenly sampled lines, "
            "so the image's size is unknown. Give it with --matrix."
        )
    return (
        trajectory,
        matrix,
        f"The trajectory is in {units}; the matrix is {' × '.join(map(str, matrix))}, from {source}.",
    )
