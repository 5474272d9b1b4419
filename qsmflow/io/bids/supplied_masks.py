"""Masks and segmentations that other tools made for a scan."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError
from qsmflow.io.bids.names import EXTENSIONS, BidsName, entities_in, folder_of
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import Image, open_image, read_mask
from qsmflow.io.files.transforms import read_transform
from qsmflow.spaces.resampling import interpolate, resample_labels, resample_mask
from qsmflow.spaces.transforms import IDENTITY
from qsmflow.spaces.volume import Volume

# Spaces that share the scanner's world coordinates, unlike a template's.
_NATIVE_SPACES = (None, "orig", "scanner", "native", "individual", "anat", "T1w")
# Spaces of images that were registered to the scan, as QSMxT's space-qsm is.
_OWN_SPACES = {"anat": ("qsm", "MEGRE", "T2starw"), "dwi": ("dwi",)}
# A mask may carry the entities or the suffix of the image that it was made from, as BET's do.
SOURCE_IMAGE_KEYS = ("echo", "part", "MEGRE", "T2starw", "dwi")
_BRAIN_DESCRIPTIONS = ("brain", "", "bet", "hdbet", "synthstrip")
SERIES_ENTITIES = ("acq", "ce", "rec", "run")
DESCRIPTION_ENTITIES = ("desc", "seg", "atlas", "label")
FREE_ENTITIES = (*DESCRIPTION_ENTITIES, *SOURCE_IMAGE_KEYS, "space", "res", "brain")
# The least share of the mask or the image, whichever is smaller, that lies in the other. It is set
# low by judgement, as a slab holds little of a whole brain's mask.
_LEAST_OVERLAP = 0.15


def images_in(places: Iterable[Path], ending: str) -> list[BidsName]:
    return [
        BidsName.of(path)
        for place in sorted(places)
        for extension in EXTENSIONS
        for path in sorted(place.glob(f"sub-*_{ending}{extension}"))
    ]


def at_most_one(names: Sequence[BidsName], remedy: str) -> Path | None:
    if len(names) > 1:
        raise InputError(f"Both {names[0].path} and {names[1].path} fit this scan. {remedy}")
    return names[0].path if names else None


def find_product(folder: Path, entities: Mapping[str, str], bids: str) -> Path | None:
    """The image that has the name that we would give it, as in 'fmap/desc-total_fieldmap'."""
    datatype, ending = bids.split("/")
    entities = entities_in(datatype, entities)
    names = [
        name
        for name in images_in([folder / folder_of(entities) / datatype], ending)
        if name.applies_to(entities, ignoring=("desc",)) and entities.keys() <= name.entities.keys()
    ]
    return at_most_one(names, "Keep one.")


def description_of(name: BidsName) -> str:
    return next((name.entities[key] for key in DESCRIPTION_ENTITIES if key in name.entities), "")


def is_of_an_anatomical(name: BidsName) -> bool:
    """Whether its acq- or run- is that of a T1w or T2w image beside it, as in sMRIPrep's output."""
    return any(
        all(image.entities.get(key) == name.entities.get(key) for key in SERIES_ENTITIES)
        for image in images_in([name.path.parent], "T[12]w")
    )


def best_matches(
    names: Sequence[BidsName], entities: Mapping[str, str], datatype: str
) -> list[BidsName]:
    def closeness(name: BidsName) -> tuple[int, ...]:
        own, echo = name.entities, name.entities.get("echo", "0")
        # Beside FreeSurfer's regions, the plain dseg has only three classes of tissue.
        ranks = {"aseg": 2, "": 1} if name.suffix == "dseg" else {"brain": 1}
        is_own = own.get("space") in _OWN_SPACES[datatype] or bool(own.keys() & SOURCE_IMAGE_KEYS)
        return (
            len(own.keys() & entities.keys()),
            name.path.parent.name == datatype,
            is_own and name.suffix == "mask",
            ranks.get(description_of(name), 0),
            is_own,
            -int(echo) if echo.isdecimal() else 0,
            own.get("part", "mag") == "mag",
            -len(own.keys() & {"space", "res"}),
        )

    return [name for name in names if closeness(name) == max(map(closeness, names))]


def is_brain_mask(name: BidsName) -> bool:
    return name.suffix == "mask" and description_of(name) in _BRAIN_DESCRIPTIONS


def spaces_of(
    entities: Mapping[str, str], datatype: str, suffix: str, *, same_dataset: bool
) -> tuple[str | None, ...]:
    """The values of space- with which a mask or a dseg serves a scan; None is for a name without it."""
    spaces: tuple[str | None, ...] = (
        (entities["space"],) if "space" in entities else _NATIVE_SPACES + _OWN_SPACES[datatype]
    )
    # ACPC is not the scanner's space, so only the scan's own dataset may leave it unsaid.
    if suffix == "dseg" and (same_dataset or entities.get("space") == "T1w"):
        spaces += (None,)
    return spaces


def best_files(
    folders: Sequence[Path],
    entities: Mapping[str, str],
    datatype: str,
    suffix: str,
    description: str | None = None,
    *,
    same_dataset: bool = False,
) -> list[BidsName]:
    """The masks or dsegs whose names fit a scan most closely. A `description` picks among dsegs."""
    subject, session = folder_of({"sub": entities["sub"]}), folder_of(entities)
    # A mask belongs to one kind of scan; an anatomical segmentation serves them all.
    datatypes = {datatype} if suffix == "mask" else {datatype, "anat"}
    places = {
        root / inner / kind
        for root in folders
        for inner in (subject, session)
        for kind in datatypes
    }
    spaces = spaces_of(entities, datatype, suffix, same_dataset=same_dataset)
    wanted = _BRAIN_DESCRIPTIONS if suffix == "mask" else (description,) if description else ()
    names = [
        name
        for name in images_in(places, suffix)
        if name.entities.get("space") in spaces and (not wanted or description_of(name) in wanted)
    ]
    fitting = [name for name in names if name.applies_to(entities, FREE_ENTITIES)]
    if fitting or suffix == "mask":
        return best_matches(fitting, entities, datatype)
    names = [name for name in names if name.applies_to(entities, FREE_ENTITIES + SERIES_ENTITIES)]
    best = best_matches(list(filter(is_of_an_anatomical, names)), entities, datatype)
    return best if len(best) == 1 else []


def find_brain_mask(
    folders: Sequence[Path], entities: Mapping[str, str], datatype: str
) -> Path | None:
    """The brain mask whose name fits a scan most closely."""
    best = best_files(folders, entities, datatype, "mask")
    return at_most_one(best, "Keep one under --derivatives.")


def read_whole_numbers(image: Image) -> np.ndarray:
    """An image's labels on its own grid."""
    values = np.nan_to_num(image.read_volume(), posinf=0, neginf=0)
    labels = np.rint(values)
    # Integers that the header scales, as NiBabel may store labels, are up to half a step off.
    step = abs(image.slope) if image.dtype.kind in "iu" and abs(image.slope) < 0.5 else 0
    if (
        np.abs(values - labels).max() > step / 2 + 1e-3
        or not 0 <= labels.min() <= labels.max() < 2**24
    ):
        raise InputError(
            f"{image.path} must hold whole numbers from 0 up, as a mask or a segmentation does. "
            "If it was resampled, do that again with the nearest neighbour."
        )
    return labels.astype(np.int32)


def labels_on_grid(
    labels: np.ndarray,
    image: Image,
    grid: Grid,
    transform: str | Path | None = None,
    *,
    may_be_empty: bool = False,
) -> np.ndarray:
    """Carry the `labels` of an image to a grid.

    `transform` is an ITK file that takes the grid's points to the image's world, and each voxel then
    gets the label with the largest share of it. Without it, each gets the nearest in world space.
    """
    volume = Volume(labels, image.grid.array_affine)
    if transform:
        labels = resample_labels(volume, read_transform(transform), grid.lattice)
    elif not image.grid.matches(grid):
        labels = interpolate(volume, IDENTITY, grid.lattice, order=0)
    if not may_be_empty and not labels.any():
        raise InputError(
            f"{image.path} labels nothing within the scan. Register it to the scan first."
        )
    return labels


def read_labels(path: str | Path, grid: Grid, transform: str | Path | None = None) -> np.ndarray:
    """An image's labels on a grid, as `labels_on_grid` carries them."""
    image = open_image(path)
    return labels_on_grid(read_whole_numbers(image), image, grid, transform)


def read_brain_mask(path: str | Path, scan: Image) -> np.ndarray:
    """A mask on the scan's grid, carried there through world space if it has another."""
    image = open_image(path)
    if image.grid.matches(scan.grid):
        return read_mask(path, scan)
    whole = read_mask(path, image)
    mask = resample_mask(Volume(whole, image.grid.array_affine), IDENTITY, scan.grid.lattice)
    voxel_ratio = np.prod(image.grid.spacing) / np.prod(scan.grid.spacing)
    if mask.sum() <= _LEAST_OVERLAP * min(whole.sum() * voxel_ratio, mask.size):
        raise InputError(
            f"{path} ({image.grid}) does not lie on {scan.path} ({scan.grid}) in world space. "
            "Register it to the scan first."
        )
    return mask


def read_region(path: str | Path, labels: Sequence[int] | None, grid: Grid) -> np.ndarray:
    """The voxels of a grid that have one of the labels, or any label if none are named."""
    found = read_labels(path, grid)
    if missing := sorted(set(labels or ()) - set(np.unique(found).tolist())):
        raise InputError(
            f"{path} has no label {missing[0]} within the scan. Check --reference-labels."
        )
    return np.isin(found, labels) if labels else found > 0
