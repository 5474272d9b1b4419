"""Read the voxels of a gradient-echo scan: magnitude, and phase in radians."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qsmflow.compute.threads import parallel_map
from qsmflow.compute.vector import all_finite
from qsmflow.errors import InputError, Problems
from qsmflow.findings import corrected, report
from qsmflow.findings.table.gradient_echo import (
    DISTORTION_CORRECTION_MISMATCH,
    ECHO_NAN_VOXELS,
    MAGNITUDE_OVERFLOW,
    MAGNITUDE_OVERFLOW_RESTORED,
    NAN_VOXELS_IN_TISSUE,
    NO_MAGNITUDE,
    PHASE_HIGH_PASS_FILTERED,
    PHASE_RANGE_INFERRED,
    PHASE_RANGE_WRONG,
    SLICE_SIGN_ALTERNATES,
    SLICE_SIGN_RESTORED,
)
from qsmflow.io.bids.warning_text import join_repeats
from qsmflow.io.files.limits import WrongUnitError
from qsmflow.io.files.nifti import Image, open_image
from qsmflow.io.files.read_cache import read_once
from qsmflow.qsm.checks.filtered_phase import is_high_pass_filtered
from qsmflow.qsm.checks.resampled_magnitude import is_resampled_alone
from qsmflow.qsm.phase import (
    PhaseScale,
    alternating_axes,
    contradicting_range,
    find_phase_scale,
    phase_coherence,
)

# Both are set by judgement. Negative magnitudes are overflow only if others come near 32767.
_NEARLY_FULL_INT16 = 30_000
_MANY_HOLES = 0.02  # NaN voxels between sound ones, over the sound ones, above which it warns
CARTESIAN = PhaseScale(-np.pi, np.pi, "real and imaginary parts")


@dataclass(eq=False)
class Signal:
    """Arrays of shape (echoes, z, y, x) in the order of the files, and how they were read."""

    magnitude: np.ndarray
    phase: np.ndarray
    image: Image
    scale: PhaseScale


def open_together(paths: Sequence[str | Path], *, allow_coils: bool = False) -> list[Image]:
    """Open images that must share a grid, and report all that do not."""
    problems, images = Problems(), []
    for path in paths:
        try:
            images.append(open_image(path, allow_coils=allow_coils))
            images[-1].require_grid_of(images[0])
        except InputError as error:
            problems.add(str(error))
            if isinstance(error, WrongUnitError):
                break  # the others will have the same header
    problems.raise_any()
    return images


@dataclass
class Overflow:
    """Whether to restore magnitudes that overflowed, and how many each file has."""

    restore: bool = True
    counts: dict[Path, int] = field(default_factory=dict)

    def report(self) -> None:
        """Record the correction, or warn if it is switched off."""
        if not self.counts:
            return
        files = ", ".join(join_repeats(map(str, sorted(self.counts))))
        if not self.restore:
            report(MAGNITUDE_OVERFLOW, files=files, count=sum(self.counts.values()))
            return
        corrected(
            "correct_overflow", "Magnitudes that had overflowed 16-bit integers were restored."
        )
        report(MAGNITUDE_OVERFLOW_RESTORED, files=files, count=sum(self.counts.values()))


def as_magnitude(
    image: Image, stored: np.ndarray, overflow: Overflow, out: np.ndarray | None = None
) -> np.ndarray:
    """Scale an image's stored values, and refuse them if too many are negative for a magnitude."""
    is_int16 = stored.dtype.kind == "i" and stored.dtype.itemsize == 2
    unshifted = image.intercept == 0 and image.slope > 0
    if is_int16 and unshifted and stored.min() < 0 and stored.max() > _NEARLY_FULL_INT16:
        overflow.counts[image.path] = int(np.count_nonzero(stored < 0))
        stored = stored.astype(np.uint16) if overflow.restore else stored.clip(0)
    values = image.scaled(stored, out)
    if np.fmin.reduce(values, None) < 0:
        finite = values[np.isfinite(values)]
        if -finite[finite < 0].sum(dtype=float) > 0.1 * finite[finite > 0].sum(dtype=float):
            raise InputError(
                f"{image.path} has many negative values, so it is not a magnitude image. "
                "Check the part- entities of this scan's files."
            )
        np.maximum(values, 0, out=values, where=~np.isinf(values))
    return values


def _read_stack(images: Sequence[Image], overflow: Overflow | None = None) -> np.ndarray:
    """All volumes of some images. With `overflow`, they are read as magnitudes."""
    stops = np.cumsum([image.volumes for image in images])
    stack = np.empty((stops[-1], *images[0].grid.array_shape), np.float32)
    problems = Problems()

    def read(n: int) -> None:
        with problems.noted():
            image, out = images[n], stack[stops[n] - images[n].volumes : stops[n]]
            if overflow:
                as_magnitude(image, image.read_stored(), overflow, out)
            else:
                image.scaled(image.read_stored(), out)

    parallel_map(read, range(len(images)))
    problems.raise_any()
    return stack


def read_magnitudes(paths: Sequence[str | Path]) -> tuple[np.ndarray, Image]:
    """All volumes of some magnitude images, with zeros where any of them is not finite."""
    images, overflow = open_together(paths), Overflow()
    stack = _read_stack(images, overflow)
    overflow.report()
    if count := np.count_nonzero(broken := ~np.isfinite(stack).all(0)):
        report(ECHO_NAN_VOXELS, path=paths[0], count=count)
        stack[:, broken] = 0
    return stack, images[0]


def _read_pair(
    first: Sequence[Image], second: Sequence[Image], overflow: Overflow | None
) -> tuple[np.ndarray, np.ndarray]:
    """Phase and magnitude, or real and imaginary parts. With no magnitude, it is 1."""
    problems = Problems()
    with problems.noted():
        one = _read_stack(first)
    with problems.noted():
        other = _read_stack(second, overflow) if second else None
    problems.raise_any()
    if other is not None and len(other) != len(one):
        raise InputError(
            f"{first[0].path} belongs to {len(one)} echoes but {second[0].path} to {len(other)}. "
            "Give both parts of every echo. If the phase is the difference of two echoes, give it "
            "with one magnitude, and the time between them as its echo time."
        )
    return one, np.ones_like(one) if other is None else other


def phase_scale_of(
    phase: np.ndarray, image: Image, units: str, phase_range: Sequence[float] | None
) -> PhaseScale:
    """The range that was given, with a warning if it is wrong; or else the one that is found."""
    if phase_range:
        scale = PhaseScale(phase_range[0], phase_range[1], "given")
        if found := contradicting_range(phase, scale):
            report(PHASE_RANGE_WRONG, path=image.path, low=found[0], high=found[1])
        return scale
    try:
        return find_phase_scale(phase, units)
    except InputError as error:
        raise InputError(
            f"{image.path} {error}. Check the file, or give the values that stand for -pi and pi "
            "with --phase-range. For unwrapped radians, set Units to 'rad' in its sidecar."
        ) from error


def report_scale(scale: PhaseScale, image: Image) -> None:
    if scale.warning:
        report(PHASE_RANGE_INFERRED, path=image.path, description=scale.warning)


def read_signal(
    files: Sequence[str | Path], partners: Sequence[str | Path], **options: Any
) -> Signal:
    """Read phase `files` with their magnitude `partners`, or, if `cartesian`, real and imaginary.

    The `options` are the keywords of `_read_signal`.
    """
    images = open_together([*files, *partners])
    read = partial(_read_signal, images[: len(files)], images[len(files) :], **options)
    # As JSON, the check's tuples and a node's lists make the same key.
    key = len(files), json.dumps(options, sort_keys=True, default=float)
    return read_once([*files, *partners], key, read)


def _read_signal(
    images: Sequence[Image],
    partners: Sequence[Image],
    *,
    cartesian: bool = False,
    phase_range: Sequence[float] | None = None,
    phase_sign: int | None = 1,
    units: str = "",
    allow_filtered_phase: bool = False,
    correct_slice_sign: bool = True,
    correct_overflow: bool = True,
    for_qsm: bool = True,
) -> Signal:
    """The settings are those of `Acquisition`. Only `for_qsm` is the phase checked for filters."""
    image, overflow = images[0], Overflow(correct_overflow)
    phase, magnitude = _read_pair(images, partners, None if cartesian else overflow)
    overflow.report()

    broken = np.zeros(phase.shape[1:], bool)
    if not (all_finite(phase) and all_finite(magnitude)):
        for volume in (*phase, *magnitude):
            broken |= ~np.isfinite(volume)
    if count := np.count_nonzero(broken):
        if _are_many_holes(broken):
            report(NAN_VOXELS_IN_TISSUE, path=image.path, count=count)
        else:
            report(ECHO_NAN_VOXELS, path=image.path, count=count)
        phase[:, broken], magnitude[:, broken] = np.nan, 0

    if cartesian:
        phase, magnitude = np.arctan2(magnitude, phase), np.hypot(magnitude, phase)
    scale = CARTESIAN if cartesian else phase_scale_of(phase, image, units, phase_range)
    report_scale(scale, image)
    scale.apply(phase)
    if phase_sign == -1:
        np.negative(phase, out=phase)
    if count:
        phase[:, broken] = magnitude[:, broken] = 0

    signal = Signal(magnitude, phase, image, scale)
    _undo_alternating_sign(signal, correct_slice_sign)
    if not partners:
        report(NO_MAGNITUDE, path=image.path)
        magnitude[:] = phase_coherence(phase[0], image.grid.spacing) * ~broken
    if not magnitude[0].max() > 0:
        name = partners[0].path if partners else image.path
        raise InputError(f"{name} has no signal in any voxel. Convert the scan again.")
    if for_qsm and is_high_pass_filtered(phase, magnitude, image.grid.spacing):
        _refuse_filtered_phase(image, allow_filtered_phase)
    if for_qsm and partners and not cartesian and is_resampled_alone(magnitude[0], phase[0]):
        report(DISTORTION_CORRECTION_MISMATCH, corrected=partners[0].path, uncorrected=image.path)
    return signal


def _are_many_holes(broken: np.ndarray) -> bool:
    """Whether many NaN voxels lie between finite ones, unlike a background that was blanked."""
    sound = ~broken
    holes = max(
        np.count_nonzero(broken & np.roll(sound, 1, axis) & np.roll(sound, -1, axis))
        for axis in range(3)
    )
    return bool(holes > _MANY_HOLES * np.count_nonzero(sound))


def _refuse_filtered_phase(image: Image, allowed: bool) -> None:
    if not allowed:
        raise InputError(
            f"{image.path} holds high-pass filtered phase, as made for SWI, from which χ comes out "
            "far too low. Export the unfiltered phase from the scanner, or give "
            "--allow-filtered-phase to map it anyway."
        )
    report(PHASE_HIGH_PASS_FILTERED, path=image.path)


def _undo_alternating_sign(signal: Signal, wanted: bool) -> None:
    # A blanked background is the same on every slice, so it gets no weight.
    weight = signal.magnitude[0] * (signal.phase[0] != signal.phase[0].flat[0])
    for axis in alternating_axes(signal.phase[0], weight):
        if not wanted:
            report(SLICE_SIGN_ALTERNATES, path=signal.image.path, axis="zyx"[axis])
            continue
        odd = np.moveaxis(signal.phase, axis + 1, 0)[1::2]
        odd -= np.copysign(np.float32(np.pi), odd)
        report(SLICE_SIGN_RESTORED, path=signal.image.path, axis="zyx"[axis])
        corrected("correct_slice_sign", "The signal's sign was restored on every other slice.")
