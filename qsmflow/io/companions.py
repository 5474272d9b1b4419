"""Masks and segmentations that other tools made for a scan."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import scipy

from qsmflow.errors import InputError
from qsmflow.io.grid import Grid
from qsmflow.io.names import BidsName, folder_of
from qsmflow.io.nifti import EXTENSIONS, open_image

# Spaces that share the scanner's world coordinates, unlike a template's.
_NATIVE_SPACES = (None, "orig", "scanner", "native", "individual", "T1w")


def find_companion(
    folders: Sequence[Path], entities: Mapping[str, str], datatype: str, suffix: str
) -> Path | None:
    """The mask or dseg whose name fits a scan most closely."""
    subject, session = folder_of({"sub": entities["sub"]}), folder_of(entities)
    # A mask belongs to one kind of scan; an anatomical segmentation serves them all.
    datatypes = {datatype} if suffix == "mask" else {datatype, "anat"}
    places = {
        root / inner / kind
        for root in folders
        for inner in (subject, session)
        for kind in datatypes
    }
    spaces: tuple[str | None, ...] = (entities["space"],) if "space" in entities else _NATIVE_SPACES
    if suffix == "dseg" and entities.get("space") in ("ACPC", "T1w"):
        spaces += (None,)
    names = [
        name
        for place in sorted(places)
        for extension in EXTENSIONS
        for name in map(BidsName.of, sorted(place.glob(f"sub-*_{suffix}{extension}")))
        if name.applies_to(entities, ignoring=("desc", "space", "seg", "atlas", "label"))
        and name.entities.get("space") in spaces
        and (
            suffix != "mask"
            or name.entities.get("desc", name.entities.get("label", "brain")) == "brain"
        )
    ]

    def closeness(name: BidsName) -> tuple[int, bool]:
        return len(name.entities.keys() & entities.keys()), name.path.parent.name == datatype

    best = [name.path for name in names if closeness(name) == max(map(closeness, names))]
    if len(best) > 1:
        raise InputError(
            f"Both {best[0]} and {best[1]} fit this scan. Keep one under --derivatives."
        )
    return best[0] if best else None


def read_labels(path: str | Path, grid: Grid) -> np.ndarray:
    """The label nearest to each voxel of a grid, from an image in the same world space."""
    image = open_image(path)
    values = np.nan_to_num(image.read_volume(), posinf=0, neginf=0)
    if (
        np.abs(values - np.rint(values)).max() > 1e-3
        or not 0 <= values.min() <= values.max() < 2**24
    ):
        raise InputError(
            f"{path} must hold whole numbers from 0 up, as a mask or a segmentation does."
        )
    labels = np.rint(values).astype(np.int32)
    if not image.grid.matches(grid):
        matrix, offset = nib.affines.to_matvec(
            np.linalg.inv(image.grid.array_affine) @ grid.array_affine
        )
        labels = scipy.ndimage.affine_transform(
            labels, matrix, offset, grid.array_shape, order=0, mode="grid-constant"
        )
    if not labels.any():
        raise InputError(f"{path} labels nothing within the scan. Register it to the scan first.")
    return labels


def read_region(path: str | Path, labels: Sequence[int] | None, grid: Grid) -> np.ndarray:
    """The voxels of a grid that have one of the labels, or any label if none are named."""
    found = read_labels(path, grid)
    if missing := sorted(set(labels or ()) - set(np.unique(found).tolist())):
        raise InputError(
            f"{path} has no label {missing[0]} within the scan. Check --reference-labels."
        )
    return np.isin(found, labels) if labels else found > 0
