"""ISMRMRD files: Cartesian or with a stored trajectory, 2-D multi-slice or 3-D, any volumes."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError, naming_file
from qsmflow.findings import report
from qsmflow.findings.table.kspace import REPETITION_INCOMPLETE
from qsmflow.io.files.arrays import refusing_damage
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.limits import require_memory
from qsmflow.io.kspace import readouts as lines
from qsmflow.io.kspace.centring import offset_to_apply
from qsmflow.io.kspace.encoding import Encoding, encoding_of, is_cartesian
from qsmflow.io.kspace.header import Header
from qsmflow.io.kspace.raw_scan import RawScan, unplaced_grid
from qsmflow.io.kspace.readouts import Readout, has_flag
from qsmflow.io.kspace.repeats import check_averages, is_reference
from qsmflow.io.kspace.settings import KSpaceSettings
from qsmflow.io.kspace.unmodelled import refuse_unmodelled
from qsmflow.recon.coils import shows_sensitivities
from qsmflow.recon.kspace import KSpace, kspace_of_volumes

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0])
_COUNTERS = ("repetition", "set", "phase", "contrast")  # of volumes, slowest first


def _whitening(noise: np.ndarray, head: np.ndarray) -> tuple[np.ndarray, float | None]:
    """The mixing that makes the coils' noise independent and equal, and its mean level.

    The level is that of a readout like `head`, whose bandwidth may not be the noise scan's.
    """
    coils = int(head["active_channels"])
    noise = noise[noise["head"]["active_channels"] == coils]
    if not len(noise):
        return np.eye(coils, dtype=np.complex64), None
    samples = np.concatenate([lines.samples_of(record) for record in noise], 1)
    variances, vectors = np.linalg.eigh(samples.astype(complex) @ samples.conj().T)
    if variances[0] <= 1e-8 * variances[-1]:
        return np.eye(coils, dtype=np.complex64), None
    dwell, used = float(noise["head"]["sample_time_us"][0]), float(head["sample_time_us"])
    variance = variances.mean() / samples.shape[1] / 2 * (dwell / used if dwell and used else 1)
    mixing = vectors * np.sqrt(variances.mean() / variances) @ vectors.conj().T
    return mixing.astype(np.complex64), float(np.sqrt(variance))


def _grid_of(firsts: np.ndarray, encoding: Encoding, path: Path) -> tuple[Grid, list[int]]:
    """The grid from each slice's first readout, and the order of the slices along it."""
    shape, size = (*encoding.cropped, len(firsts))[:3], encoding.voxel_size.copy()
    axes = _LPS_TO_RAS @ np.stack(
        [firsts[0][f"{name}_dir"] for name in ("read", "phase", "slice")], 1
    )
    if abs(np.linalg.det(axes)) < 0.5:
        return unplaced_grid(shape, tuple(size)), list(range(len(firsts)))
    positions = firsts["position"] @ _LPS_TO_RAS
    order = np.argsort(positions @ axes[:, 2])
    centre = np.array([*encoding.cropped, 0][:3]) // 2
    if len(firsts) > 1:
        gaps = np.diff(positions[order], axis=0)
        size[2] = np.linalg.norm(gaps[0])
        if not size[2] or np.abs(gaps - size[2] * axes[:, 2]).max() > 0.02 * size[2]:
            raise InputError(
                f"{path}: its slices are not one evenly spaced stack. Save each stack alone."
            )
    affine = np.eye(4)
    affine[:3, :3] = axes * size
    affine[:3, 3] = positions[order[0]] - affine[:3, :3] @ centre
    return Grid(shape, affine), order.tolist()


def _load(path: Path, group: str) -> tuple[Header, np.ndarray]:
    import h5py

    require_memory(4 * path.stat().st_size, f"Reading {path}")
    with h5py.File(path, "r") as file:
        return Header(file[group]["xml"][0]), file[group]["data"][()]


def _volume_numbers(heads: np.ndarray, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's counters, and each readout's volume."""
    counters = np.stack([heads["idx"][name] for name in _COUNTERS], 1)
    labels, volume = np.unique(counters, axis=0, return_inverse=True)
    volume, slices = volume.ravel(), heads["idx"]["slice"]
    spans, count = [], len(np.unique(slices))
    for n, label in enumerate(labels):
        name = ", ".join(f"{name} {value}" for name, value in zip(_COUNTERS, label, strict=True))
        remedy = "Choose the whole ones with --repetitions" if label[0] > labels[0, 0] else ""
        remedy = remedy or "Convert the scan again"
        here = heads["idx"][volume == n]
        if len(np.unique(here["slice"])) < count:
            raise InputError(f"{path}: {name} lacks some of the slices. {remedy}.")
        spans.append(np.prod([np.ptp(here[f"kspace_encode_step_{i}"]) + 1.0 for i in (1, 2)]))
        # 0.8 is set by judgement: interleaved repetitions differ by a few lines only.
        if spans[-1] < 0.8 * spans[0] and label[0] == labels[-1, 0] > labels[0, 0]:
            report(REPETITION_INCOMPLETE, repetition=label[0])
    return labels, volume


def _usable_records(
    everything: np.ndarray, header: Header, path: Path, settings: KSpaceSettings
) -> tuple[np.ndarray, np.ndarray]:
    """The imaging readouts, navigators and reference scans to use, and which are the last."""
    heads, reference = everything["head"], is_reference(everything, header)
    imaging = ~has_flag(heads, *lines.NOT_IMAGING) & ~reference
    if not imaging.any():
        raise InputError(
            f"{path} has only noise, navigator or calibration readouts. Give the scan's own file; "
            "a converter may have written it as a later measurement."
        )
    repetition = heads["idx"]["repetition"]
    present = np.unique(repetition[imaging]).tolist()
    if missing := sorted(set(settings.repetitions or ()) - set(present)):
        raise InputError(
            f"{path} has no repetition {missing[0]}. Give --repetitions from {present}."
        )
    imaging &= np.isin(repetition, settings.repetitions or present)
    others = has_flag(heads, lines.PHASE_CORRECTION) | reference
    records = everything[imaging | others]
    used = records["head"][~has_flag(records["head"], lines.PHASE_CORRECTION)]
    for field, name in (("encoding_space_ref", "encoding"), ("active_channels", "number of coils")):
        if len(np.unique(used[field])) > 1:
            raise InputError(
                f"{path} has readouts of more than one {name}. Save those of each {field} to a "
                "file of their own."
            )
    header.keep_encoding(int(used["encoding_space_ref"][0]))
    return records, reference[imaging | others]


def _imaging_readouts(
    records: np.ndarray, cartesian: bool, settings: KSpaceSettings
) -> tuple[np.ndarray, list[Readout], list[str]]:
    """The imaging readouts' headers, the readouts, and a note on how reversed ones were read."""
    heads, notes, as_stored = records["head"], [], True
    imaging = ~has_flag(heads, lines.PHASE_CORRECTION)
    if cartesian and has_flag(heads[imaging], lines.REVERSED).any():
        way = settings.reversed_centre
        as_stored = way == "as-stored" if way else lines.centre_is_as_stored(records[imaging])
        counted = "as stored" if as_stored else "after reversal"
        notes.append(f"The centre of its reversed readouts is counted {counted}.")
    readouts = lines.readouts_of(records, cartesian, as_stored)
    if settings.correct_ghost:
        readouts = lines.without_ghost(heads, readouts, cartesian)
    if not cartesian:  # a gradient delay follows the direction in which they were acquired
        ways = zip(readouts, has_flag(heads, lines.REVERSED), strict=True)
        readouts = [readout.turned() if backward else readout for readout, backward in ways]
    return heads[imaging], [readouts[n] for n in np.flatnonzero(imaging)], notes


def read_ismrmrd(path: Path, group: str, settings: KSpaceSettings) -> RawScan:
    with refusing_damage(path, "ISMRMRD"):
        header, everything = _load(path, group)
        records, reference = _usable_records(everything, header, path, settings)
        used = ~has_flag(records["head"], lines.PHASE_CORRECTION)
        heads, reference = records["head"][used], reference[used]
        cartesian = is_cartesian(header, heads, path)
        refuse_unmodelled(header, heads[~reference], cartesian, path)
        heads, readouts, notes = _imaging_readouts(records, cartesian, settings)
        if reference.any():
            notes.append(
                "Its calibration lines are a separate scan, and give only the sensitivities."
            )
        volume = np.full(len(heads), -1)
        labels, volume[~reference] = _volume_numbers(heads[~reference], path)

        def taken(which: np.ndarray) -> tuple[np.ndarray, list[Readout]]:
            return heads[which], [readouts[n] for n in np.flatnonzero(which)]

        if cartesian:
            check_averages(*taken(~reference))
        encoding, more = encoding_of(header, taken(~reference)[1], cartesian, path, settings)
        noise_scans = everything[has_flag(everything["head"], lines.NOISE)]
        whiten, noise = _whitening(noise_scans, heads[~reference][0])
        numbers, firsts = np.unique(heads["idx"]["slice"][~reference], return_index=True)
        if len(numbers) > 1 and len(encoding.shape) == 3:
            raise InputError(f"{path} has several 3-D slabs. Save each to a file of its own.")
        grid, order = _grid_of(heads[~reference][firsts], encoding, path)
        offset = offset_to_apply(
            encoding.offset(*taken(volume == 0)), "xyz"[encoding.counted], settings.correct_centre
        )
        spacing = encoding.voxel_size[: len(encoding.shape)].tolist()

        def kspace_of(volumes: list[np.ndarray], shift: np.ndarray) -> KSpace:
            found = (encoding.volume(*taken(which), shift) for which in volumes)
            with naming_file(path):
                whitened = [(whiten @ samples, points) for samples, points in found]
                return kspace_of_volumes(whitened, encoding.shape, spacing)

        slices, contrast = [], heads["idx"]["contrast"]
        for number in numbers[order]:
            here, calibration = heads["idx"]["slice"] == number, None
            kspace = kspace_of([here & (volume == n) for n in range(len(labels))], offset)
            if (which := here & reference).any():  # its lines may be numbered in their own way
                which &= contrast == contrast[which].min()
                calibration = kspace_of(
                    [which], settings.correct_centre * encoding.offset(*taken(which))
                )
            elif len(labels) > 1 and not shows_sensitivities(kspace.trajectory, kspace.shape):
                # Repetitions that are interleaved fill the centre between them.
                alike = np.flatnonzero((labels[:, [1, 3]] == labels[0, [1, 3]]).all(1))
                calibration = kspace_of([here & np.isin(volume, alike)], offset)
            slices.append(replace(kspace, calibration=calibration, noise=noise))
        contrasts = labels[:, -1].tolist()
        times = header.echo_times(contrasts if len(set(contrasts)) > 1 else contrasts[:1])
        counters = {
            name: values.tolist()
            for name, values in zip(_COUNTERS, labels.T, strict=True)
            if np.ptp(values)
        }
        tesla = header.field_strength()
    return RawScan(slices, grid, notes + more, times, tesla, counters, not cartesian)
