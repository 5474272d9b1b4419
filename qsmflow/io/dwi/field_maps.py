"""Read what gives a diffusion scan's field: a reversed scan, a BIDS field map, or gradient echoes."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qsmflow import qsm
from qsmflow.anatomy.brain.extraction import extract_brain
from qsmflow.dti.gradients import LARGEST_B0
from qsmflow.errors import InputError, naming_file
from qsmflow.io.bids.names import BidsName
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.dwi.field_sources import MAGNITUDE_SUFFIXES
from qsmflow.io.dwi.gradient_table import stated_bvals
from qsmflow.io.dwi.series import table_of
from qsmflow.io.files.nifti import Image, open_image, open_on_grid
from qsmflow.io.gre.acquisition import Acquisition
from qsmflow.io.gre.echoes import read_signal
from qsmflow.io.gre.scan import inspect_scan, pair_files
from qsmflow.qsm.field import PROTON_MHZ_PER_TESLA
from qsmflow.qsm.mask import MaskParameters
from qsmflow.qsm.phase import find_phase_scale
from qsmflow.spaces.volume import Volume

_HERTZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 1e6 * PROTON_MHZ_PER_TESLA}
_LONGEST_INTERVAL = 0.05  # s between two echoes; a longer one was written in milliseconds
_UNWEIGHTED = 0.8  # of the brightest volume; b = 300 leaves less than this of a brain's signal
_WRAP = 0.75  # of a map's range; by judgement, no true field steps that far between two voxels
_ANY_FIELD_STRENGTH = 3.0  # the unwrapping works in ppm, and this cancels


@dataclass(frozen=True, eq=False)
class MeasuredField:
    """A field in Hz, with the mask where it is `known` and a `magnitude` on its grid."""

    path: Path
    hertz: Volume
    known: np.ndarray
    magnitude: np.ndarray


def _finite(image: Image) -> np.ndarray:
    values = np.nan_to_num(image.read(), posinf=0, neginf=0)
    if not values.any():
        raise InputError(f"{image.path} has no signal in any voxel. Convert it again.")
    return values


def read_unweighted(image: Image, root: Path | None) -> np.ndarray:
    """The b = 0 volumes of a reversed scan, (volumes, z, y, x). With no table, the brightest."""
    volumes, bvals = np.abs(_finite(image)), np.zeros(image.volumes)
    with suppress(InputError):
        if len(stated := stated_bvals(table_of(image.path, ".bval", root))) == image.volumes:
            bvals = stated
    levels = volumes.mean((1, 2, 3)) * (bvals <= LARGEST_B0)
    if not levels.any():
        raise InputError(f"{image.path} has no b = 0 volume.")
    return volumes[levels > _UNWEIGHTED * levels.max()]


def _brain_of(magnitude: np.ndarray, image: Image) -> np.ndarray:
    with naming_file(image.path):
        return extract_brain(magnitude, image.grid.spacing, MaskParameters().threshold)


def _unwrapped(echoes: qsm.Echoes, image: Image) -> MeasuredField:
    with naming_file(image.path):
        known = qsm.make_masks(echoes).reliable
        ppm = qsm.map_field(echoes, known).field.values
    hertz = ppm * np.float32(PROTON_MHZ_PER_TESLA * echoes.field_strength)
    # The scanner is tuned to the head, which settles how many whole turns the phase has made.
    period = 1 / echoes.unwrapping_time
    hertz -= np.float32(period * np.rint(np.median(hertz[known]) / period))
    return MeasuredField(
        image.path, Volume(hertz, image.grid.array_affine), known, echoes.magnitude[0]
    )


def _from_phase(
    phase: np.ndarray, time: float, magnitude: np.ndarray, image: Image
) -> MeasuredField:
    """The field that has turned the phase by so many radians in a `time` in s."""
    phase, geometry = (phase + np.pi) % (2 * np.pi) - np.pi, image.grid.geometry()
    return _unwrapped(qsm.Echoes(magnitude, phase, [time], _ANY_FIELD_STRENGTH, geometry), image)


def _from_hertz(hertz: np.ndarray, magnitude: np.ndarray, image: Image) -> MeasuredField:
    """A scanner's own map is only a scaled phase, so it wraps from one end of its range to the other."""
    # Other programs write 0 beyond their own mask.
    known = _brain_of(magnitude, image) & (hertz != 0)
    if not known.any():
        raise InputError(f"{image.path} is 0 in all of the brain. Make it again.")
    period, inside = float(np.ptp(hertz)), np.where(known, hertz, np.nan)
    if not any((np.abs(np.diff(inside, axis=axis)) > _WRAP * period).any() for axis in range(3)):
        return MeasuredField(image.path, Volume(hertz, image.grid.array_affine), known, magnitude)
    field = _from_phase(2 * np.pi / period * hertz, 1 / period, magnitude, image)
    return replace(field, known=field.known & (hertz != 0))


def _number(path: Path, key: str, root: Path | None) -> float:
    if not (values := read_metadata(path, root).numbers(key)):
        raise InputError(f"{path} has no {key} in its sidecar. Add it, in seconds.")
    return values[0]


def _radians(image: Image, root: Path | None) -> np.ndarray:
    phase = np.nan_to_num(image.read_volume())[None].copy()
    try:
        find_phase_scale(phase, read_metadata(image.path, root).text("Units")).apply(phase)
    except InputError as error:
        raise InputError(f"{image.path} {error}. Convert it to radians.") from error
    return phase[0]


def read_field_map(paths: Sequence[str | Path], root: Path | None) -> MeasuredField:
    """A field map in any of BIDS' three forms, whose files are known by their suffixes."""
    files = {BidsName.of(path).suffix: Path(path) for path in paths}
    main = next((files[s] for s in ("fieldmap", "phasediff", "phase1") if s in files), None)
    own = "magnitude" if "fieldmap" in files else "magnitude1"
    beside = next((files[s] for s in (own, *MAGNITUDE_SUFFIXES) if s in files), None)
    if not (main and beside) or (main == files.get("phase1") and "phase2" not in files):
        raise InputError(
            f"{main or paths[0]} is not a whole field map. That needs a file that ends in _fieldmap or "
            "_phasediff, or two in _phase1 and _phase2; and one in _magnitude or _magnitude1."
        )
    image = open_image(main)
    magnitude = np.abs(_finite(open_on_grid(beside, image))[0])
    if "fieldmap" in files:
        if (units := read_metadata(main, root).text("Units")).lower() not in _HERTZ_PER_UNIT:
            raise InputError(f"{main} has the Units '{units}' in its sidecar. Give Hz, rad/s or T.")
        hertz = _finite(image)[0] * np.float32(_HERTZ_PER_UNIT[units.lower()])
        return _from_hertz(hertz, magnitude, image)
    phase = _radians(image, root)
    if "phasediff" in files:
        first, second = (_number(main, key, root) for key in ("EchoTime1", "EchoTime2"))
    else:
        first, second = (_number(files[key], "EchoTime", root) for key in ("phase1", "phase2"))
        phase = _radians(open_on_grid(files["phase2"], image), root) - phase
    if not 0 < abs(interval := second - first) < _LONGEST_INTERVAL:
        raise InputError(
            f"{main} has echo times of {first:g} and {second:g}. Give two, in seconds."
        )
    return _from_phase(np.sign(interval) * phase, abs(interval), magnitude, image)


def read_total_field(paths: Sequence[str | Path], root: Path | None, sign: int) -> MeasuredField:
    """The total field of a QSM scan's files, which have BIDS' names. `sign` is the phase's."""
    files, partners, cartesian = pair_files([BidsName.of(path) for path in paths])
    scan = inspect_scan(files, partners, cartesian, Acquisition(), root)
    if len(scan.echo_times) < 2 or not partners:
        raise InputError(
            f"{files[0]} gives no total field, which needs two echoes and a magnitude."
        )
    signal = read_signal(
        files, partners, cartesian=cartesian, units=scan.phase_units, phase_sign=sign
    )
    order, image = np.argsort(scan.echo_times), signal.image
    times, geometry = sorted(scan.echo_times), image.grid.geometry()
    echoes = qsm.Echoes(
        signal.magnitude[order], signal.phase[order], times, scan.field_strength, geometry
    )
    return _unwrapped(echoes, image)
