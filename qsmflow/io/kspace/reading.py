"""Read any supported k-space file, with the sensitivities that go with it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError
from qsmflow.io.kspace.ismrmrd import read_ismrmrd
from qsmflow.io.kspace.layout import read_array_scan, read_sensitivities
from qsmflow.io.kspace.raw_scan import RawScan
from qsmflow.io.kspace.settings import KSpaceSettings
from qsmflow.io.text import require_file

_ISMRMRD = (".h5", ".hdf5", ".mrd", ".ismrmrd")


def read_kspace(
    path: Path,
    given: KSpaceSettings,
    trajectory: Path | None = None,
    sensitivities: Path | None = None,
) -> tuple[RawScan, list[np.ndarray | None]]:
    """The scan, and the sensitivities of each of its k-spaces where they are given."""
    if path.suffix in _ISMRMRD:
        require_file(path)
        if trajectory or given.axes or given.trajectory_name:
            raise InputError(
                f"{path} describes its own axes and trajectory. Leave those options out."
            )
        scan = read_ismrmrd(path, given)
    else:
        scan = read_array_scan(path, trajectory, given)
    if sensitivities is None:
        return scan, [None] * len(scan.slices)

    first = scan.slices[0]
    maps = read_sensitivities(sensitivities, first.samples.shape[1])
    per_slice = list(np.moveaxis(maps, -1, 0)) if len(scan.slices) > 1 else [maps]
    shape = per_slice[0].shape[1:]
    has_trajectory = any("trajectory" in note for note in scan.notes)
    if (
        shape != first.shape
        and len(shape) == len(first.shape)
        and has_trajectory
        and min(np.divide(shape, first.shape)) > 0.9  # smaller maps would shrink the field of view
        and not given.matrix
    ):
        scan = read_array_scan(path, trajectory, replace(given, matrix=shape))
    if len(per_slice) != len(scan.slices) or shape != scan.slices[0].shape:
        raise InputError(
            f"{sensitivities} is for images of {maps.shape[1:]}, but {path} has "
            f"{len(scan.slices)} of {scan.slices[0].shape}. "
            f"Give maps on the grid that is encoded{', or set --matrix' * has_trajectory}."
        )
    return scan, list(per_slice)
