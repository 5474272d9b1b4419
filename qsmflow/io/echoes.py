"""Read the voxels of a gradient-echo scan: magnitude, and phase in radians."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from qsmflow.compute.threads import parallel_map
from qsmflow.errors import InputError, Problems
from qsmflow.io.nifti import Image, open_image
from qsmflow.qsm.phase import PhaseScale, alternating_axes, find_phase_scale, phase_coherence

logger = logging.getLogger("qsmflow")

_NEARLY_FULL_INT16 = 30_000


@dataclass(eq=False)
class Signal:
    """Arrays of shape (echoes, z, y, x) in the order of the files, and how they were read."""

    magnitude: np.ndarray
    phase: np.ndarray
    image: Image
    scale: PhaseScale
    warnings: list[str] = field(default_factory=list)


def open_together(paths: Sequence[str | Path]) -> list[Image]:
    """Open images that must share a grid, and report all that do not."""
    problems, images = Problems(), []
    for path in paths:
        with problems.noted():
            images.append(open_image(path))
            images[-1].require_grid_of(images[0])
    problems.raise_any()
    return images


def _read_magnitude(image: Image, warnings: list[str]) -> np.ndarray:
    stored = image.read_stored()
    is_int16 = stored.dtype.kind == "i" and stored.dtype.itemsize == 2
    unshifted = image.intercept == 0 and image.slope > 0
    if is_int16 and unshifted and stored.min() < 0 and stored.max() > _NEARLY_FULL_INT16:
        count = np.count_nonzero(stored < 0)
        warnings.append(f"{image.path} overflowed int16 in {count} voxels, which are restored.")
        stored = stored.astype(np.uint16)
    values = image.scaled(stored)
    if np.fmin.reduce(values, None) < 0:
        finite = values[np.isfinite(values)]
        if -finite[finite < 0].sum(dtype=float) > 0.1 * finite[finite > 0].sum(dtype=float):
            raise InputError(
                f"{image.path} has many negative values, so it is not a magnitude image. "
                "Check the part- entities of this scan's files."
            )
        values = np.where(np.isinf(values), values, np.maximum(values, 0))
    return values


def _read_stack(images: Sequence[Image], warnings: list[str] | None = None) -> np.ndarray:
    """All volumes of some images. With `warnings`, they are read as magnitudes."""
    stops = np.cumsum([image.volumes for image in images])
    stack = np.empty((stops[-1], *images[0].grid.array_shape), np.float32)
    problems = Problems()

    def read(n: int) -> None:
        with problems.noted():
            values = images[n].read() if warnings is None else _read_magnitude(images[n], warnings)
            stack[stops[n] - images[n].volumes : stops[n]] = values

    parallel_map(read, range(len(images)))
    problems.raise_any()
    return stack


def read_magnitudes(paths: Sequence[str | Path]) -> tuple[np.ndarray, Image]:
    """All volumes of some magnitude images, with zeros where any of them is not finite."""
    images, warnings = open_together(paths), list[str]()
    stack = _read_stack(images, warnings)
    if count := np.count_nonzero(broken := ~np.isfinite(stack).all(0)):
        warnings.append(
            f"{paths[0]}: {count} voxels of this scan are NaN or infinite, and left out."
        )
        stack[:, broken] = 0
    for warning in sorted(warnings):
        logger.warning("%s", warning)
    return stack, images[0]


def _read_pair(
    first: Sequence[Image], second: Sequence[Image], warnings: list[str] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Phase and magnitude, or real and imaginary parts. With no magnitude, it is 1."""
    problems = Problems()
    with problems.noted():
        one = _read_stack(first)
    with problems.noted():
        other = _read_stack(second, warnings) if second else None
    problems.raise_any()
    if other is not None and len(other) != len(one):
        raise InputError(
            f"{first[0].path} belongs to {len(one)} echoes but {second[0].path} to {len(other)}. "
            "Give both parts of every echo."
        )
    return one, np.ones_like(one) if other is None else other


def _phase_scale(phase: np.ndarray, image: Image, units: str) -> PhaseScale:
    try:
        return find_phase_scale(phase, units)
    except InputError as error:
        raise InputError(
            f"{image.path} {error}. Check the file, or give the values that stand for -pi and pi "
            "with --phase-range."
        ) from error


def read_signal(
    files: Sequence[str | Path],
    partners: Sequence[str | Path],
    *,
    cartesian: bool = False,
    phase_range: Sequence[float] | None = None,
    phase_sign: int = 1,
    units: str = "",
) -> Signal:
    """Read phase `files` with their magnitude `partners`, or, if `cartesian`, real and imaginary."""
    images = open_together([*files, *partners])
    image, warnings = images[0], list[str]()
    phase, magnitude = _read_pair(
        images[: len(files)], images[len(files) :], None if cartesian else warnings
    )
    warnings.sort()

    broken = np.zeros(phase.shape[1:], bool)
    for volume in (*phase, *magnitude):
        broken |= ~np.isfinite(volume)
    if count := np.count_nonzero(broken):
        warnings.append(
            f"{image.path}: {count} voxels of this scan are NaN or infinite, and left out."
        )
        phase[:, broken], magnitude[:, broken] = np.nan, 0

    if cartesian:
        phase, magnitude = np.arctan2(magnitude, phase), np.hypot(magnitude, phase)
        scale = PhaseScale(-np.pi, np.pi, "real and imaginary parts")
    elif phase_range:
        scale = PhaseScale(phase_range[0], phase_range[1], "given")
    else:
        scale = _phase_scale(phase, image, units)
    if scale.warning:
        warnings.append(f"{image.path} {scale.warning}. If that is wrong, set --phase-range.")
    scale.apply(phase)
    if phase_sign < 0:
        np.negative(phase, out=phase)
    if count:
        phase[:, broken] = magnitude[:, broken] = 0

    signal = Signal(magnitude, phase, image, scale, warnings)
    _undo_alternating_sign(signal)
    if not partners:
        warnings.append(f"{image.path} has no magnitude, so the phase alone sets mask and weights.")
        magnitude[:] = phase_coherence(phase[0], image.grid.spacing) * ~broken
    if not magnitude[0].max() > 0:
        name = partners[0] if partners else image.path
        raise InputError(f"{name} has no signal in any voxel. Convert the scan again.")
    for warning in warnings:
        logger.warning("%s", warning)
    return signal


def _undo_alternating_sign(signal: Signal) -> None:
    # A blanked background is the same on every slice, so it has no vote.
    weight = signal.magnitude[0] * (signal.phase[0] != signal.phase[0].flat[0])
    for axis in alternating_axes(signal.phase[0], weight):
        odd = np.moveaxis(signal.phase, axis + 1, 0)[1::2]
        odd -= np.copysign(np.float32(np.pi), odd)
        signal.warnings.append(
            f"{signal.image.path}: the signal's sign flips on every other slice along "
            f"{'zyx'[axis]}, which is undone."
        )
