"""Read any supported k-space file, with the sensitivities that go with it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError
from qsmflow.findings import corrected, report
from qsmflow.findings.table.kspace import SENSITIVITIES_TOO_SMALL
from qsmflow.io.files.arrays import refusing_damage
from qsmflow.io.files.text import require_file
from qsmflow.io.kspace.fastmri import read_fastmri
from qsmflow.io.kspace.ismrmrd import read_ismrmrd
from qsmflow.io.kspace.layout import read_array_scan, read_sensitivities
from qsmflow.io.kspace.radial import without_delays
from qsmflow.io.kspace.raw_scan import RawScan
from qsmflow.io.kspace.settings import KSpaceSettings
from qsmflow.recon.extent import shape_for_body

_HDF5 = (".h5", ".hdf5", ".mrd", ".ismrmrd")


def _hdf5_contents(path: Path) -> tuple[list[str], list[str]]:
    """The names of its ISMRMRD datasets, and of its arrays."""
    import h5py

    require_file(path)
    with refusing_damage(path, "ISMRMRD or HDF5"), h5py.File(path, "r") as file:
        groups = {name: item for name, item in file.items() if isinstance(item, h5py.Group)}
        raw = [name for name, item in groups.items() if {"xml", "data"} <= set(item)]
        arrays = [name for name in file if name not in groups]
    if not raw and not arrays:
        raise InputError(
            f"{path} has neither an ISMRMRD dataset, which is a group with 'xml' and 'data', nor "
            f"arrays at its top level; its groups are {list(groups)}. Give a file of raw data."
        )
    return raw, arrays


def _read_self_described(
    path: Path, settings: KSpaceSettings, has_trajectory_file: bool
) -> RawScan | None:
    """Read an ISMRMRD or fastMRI file. None for a file of plain arrays."""
    datasets, arrays = _hdf5_contents(path) if path.suffix in _HDF5 else ([], [])
    described = has_trajectory_file or settings.axes or settings.trajectory_name
    if not datasets:
        if settings.repetitions:
            raise InputError(
                f"{path} is not ISMRMRD, so --repetitions cannot choose. Leave it out."
            )
        others = set(arrays) - {"kspace", "mask", "reconstruction_rss", "reconstruction_esc"}
        fastmri = "kspace" in arrays and ("ismrmrd_header" in others or not others)
        if fastmri and not described and settings.data_name in (None, "kspace"):
            return read_fastmri(path, settings)
        return None
    if described:
        raise InputError(
            f"{path} describes its own axes and trajectory. Leave out --axes, --trajectory and "
            "--trajectory-name."
        )
    if settings.data_name not in datasets and len(datasets) > 1:
        raise InputError(f"{path} has the ISMRMRD datasets {datasets}. Choose with --data-name.")
    return read_ismrmrd(
        path, settings.data_name if settings.data_name in datasets else datasets[0], settings
    )


def _sizes(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def _shape_for_body(scan: RawScan) -> tuple[int, ...]:
    """The image size that would hold the whole body, judged from up to five slices."""
    if not scan.has_trajectory:
        return tuple(scan.slices[0].shape)
    chosen = np.unique(np.linspace(0, len(scan.slices) - 1, 5).round().astype(int))
    # A slice with no body has only noise, which is everywhere.
    energies = [np.linalg.norm(scan.slices[n].samples[0]) for n in chosen]
    chosen = chosen[np.array(energies) >= 0.3 * max(energies)]
    return tuple(np.max([shape_for_body(scan.slices[n]) for n in chosen], 0).tolist())


def _on_grid_of(scan: RawScan, shape: Sequence[int]) -> RawScan:
    return replace(scan, slices=[kspace.on_grid_of(shape) for kspace in scan.slices])


def _with_sensitivities(
    path: Path, settings: KSpaceSettings, trajectory: Path | None, sensitivities: Path | None
) -> tuple[RawScan, list[np.ndarray | None]]:
    """The scan on a grid that holds the body, or on that of the given sensitivities."""
    described = _read_self_described(path, settings, bool(trajectory))
    scan = described or read_array_scan(path, trajectory, settings)
    first = scan.slices[0]
    if sensitivities is None:
        if settings.correct_fov and (shape := _shape_for_body(scan)) != first.shape:
            corrected(
                "correct_fov",
                f"The body exceeds the field of view of {_sizes(first.shape)} pixels, so it was "
                f"reconstructed on {_sizes(shape)} and cropped.",
            )
            scan = _on_grid_of(scan, shape)
        return scan, [None] * len(scan.slices)

    maps = read_sensitivities(sensitivities, first.samples.shape[1])
    per_slice = list(np.moveaxis(maps, -1, 0)) if len(scan.slices) > 1 else [maps]
    shape = per_slice[0].shape[1:]
    if scan.has_trajectory and shape != first.shape and len(shape) == len(first.shape):
        least = min(np.divide(shape, first.shape))  # smaller maps would shrink the field of view
        if not described and not settings.matrix and least > 0.9:
            scan = read_array_scan(path, trajectory, replace(settings, matrix=shape))
        elif least >= 1 and _shape_for_body(scan) != first.shape:
            scan = _on_grid_of(scan, shape)
    if len(per_slice) != len(scan.slices) or shape != scan.slices[0].shape:
        needed = (*first.shape, len(scan.slices))[: 3 if len(scan.slices) > 1 else len(first.shape)]
        raise InputError(
            f"{sensitivities} has maps of {_sizes(maps.shape[1:])}, but {path} encodes "
            f"{_sizes(needed)}, with any oversampling. Give maps of that size"
            f"{', or set --matrix to theirs' * scan.has_trajectory}."
        )
    if settings.correct_fov and (wider := _shape_for_body(scan)) != shape:
        report(
            SENSITIVITIES_TOO_SMALL,
            size=_sizes(shape),
            name=sensitivities.name,
            wider=_sizes(wider),
        )
    return scan, list(per_slice)


def read_kspace(
    path: Path,
    settings: KSpaceSettings,
    trajectory: Path | None = None,
    sensitivities: Path | None = None,
) -> tuple[RawScan, list[np.ndarray | None]]:
    """The scan, and the sensitivities of each of its k-spaces where they are given."""
    scan, maps = _with_sensitivities(path, settings, trajectory, sensitivities)
    return without_delays(scan) if scan.has_trajectory and settings.correct_delays else scan, maps
