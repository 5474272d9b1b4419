"""Masks and segmentations that other tools made for a scan."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError
from qsmflow.io.bids.names import EXTENSIONS, BidsName, entities_in, folder_of
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import Image, open_image, read_mask
from qsmflow.spaces.resampling import interpolate, resample_mask
from qsmflow.spaces.transforms import IDENTITY
from qsmflow.spaces.volume import Volume

# Spaces that share the scanner's world coordinates, unlike a template's.
_NATIVE_SPACES = (None, "orig", "scanner", "native", "individual", "anat", "T1w")
# Spaces of images that were registered to the scan, as QSMxT's space-qsm is.
_OWN_SPACES = {"anat": ("qsm", "MEGRE", "T2starw"), "dwi": ("dwi",)}
# A mask may carry the entities or the suffix of the image that it was made from, as BET's do.
_SOURCE_IMAGE_KEYS = ("echo", "part", "MEGRE", "T2starw", "dwi")
_BRAIN_DESCRIPTIONS = ("brain", "", "bet", "hdbet", "synthstrip")
_SERIES_ENTITIES = ("acq", "ce", "rec", "run")
_DESCRIPTION_ENTITIES = ("desc", "seg", "atlas", "label")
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


def _at_most_one(names: Sequence[BidsName], remedy: str) -> Path | None:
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
    return _at_most_one(names, "Keep one.")


def description_of(name: BidsName) -> str:
    return next((name.entities[key] for key in _DESCRIPTION_ENTITIES if key in name.entities), "")


def _is_of_an_anatomical(name: BidsName) -> bool:
    """Whether its acq- or run- is that of a T1w or T2w image beside it, as in sMRIPrep's output."""
    return any(
        all(image.entities.get(key) == name.entities.get(key) for key in _SERIES_ENTITIES)
        for image in images_in([name.path.parent], "T[12]w")
    )


def _best_matches(
    names: Sequence[BidsName], entities: Mapping[str, str], datatype: str
) -> list[BidsName]:
    def closeness(name: BidsName) -> tuple[int, ...]:
        own, echo = name.entities, name.entities.get("echo", "0")
        # Beside FreeSurfer's regions, the plain dseg has only three classes of tissue.
        ranks = {"aseg": 2, "": 1} if name.suffix == "dseg" else {"brain": 1}
        is_own = own.get("space") in _OWN_SPACES[datatype] or bool(own.keys() & _SOURCE_IMAGE_KEYS)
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


def find_mask_or_dseg(
    folders: Sequence[Path],
    entities: Mapping[str, str],
    datatype: str,
    suffix: str,
    description: str | None = None,
    *,
    same_dataset: bool = False,
) -> Path | None:
    """The mask or dseg whose name fits a scan most closely. A `description` picks among dsegs."""
    subject, session = folder_of({"sub": entities["sub"]}), folder_of(entities)
    # A mask belongs to one kind of scan; an anatomical segmentation serves them all.
    datatypes = {datatype} if suffix == "mask" else {datatype, "anat"}
    places = {
        root / inner / kind
        for root in folders
        for inner in (subject, session)
        for kind in datatypes
    }
    spaces: tuple[str | None, ...] = (
        (entities["space"],) if "space" in entities else _NATIVE_SPACES + _OWN_SPACES[datatype]
    )
    # ACPC is not the scanner's space, so only the scan's own dataset may leave it unsaid.
    if suffix == "dseg" and (same_dataset or entities.get("space") == "T1w"):
        spaces += (None,)
    wanted = _BRAIN_DESCRIPTIONS if suffix == "mask" else (description,) if description else ()
    names = [
        name
        for name in images_in(places, suffix)
        if name.entities.get("space") in spaces and (not wanted or description_of(name) in wanted)
    ]
    free = (*_DESCRIPTION_ENTITIES, *_SOURCE_IMAGE_KEYS, "space", "res", "brain")
    best = _best_matches([n for n in names if n.applies_to(entities, free)], entities, datatype)
    if not best and suffix == "dseg":
        names = [name for name in names if name.applies_to(entities, free + _SERIES_ENTITIES)]
        best = _best_matches(list(filter(_is_of_an_anatomical, names)), entities, datatype)
        return best[0].path if len(best) == 1 else None
    can_choose = suffix == "dseg" and len(set(map(description_of, best))) > 1
    choose = "Choose with --segmentation-desc, or keep" if can_choose else "Keep"
    return _at_most_one(best, f"{choose} one under --derivatives.")


def read_labels(path: str | Path, grid: Grid) -> np.ndarray:
    """The label nearest to each voxel of a grid, from an image in the same world space."""
    image = open_image(path)
    values = np.nan_to_num(image.read_volume(), posinf=0, neginf=0)
    if (
        np.abs(values - np.rint(values)).max() > 1e-3
        or not 0 <= values.min() <= values.max() < 2**24
    ):
        raise InputError(
            f"{path} must hold whole numbers from 0 up, as a mask or a segmentation does. "
            "If it was resampled, do that again with the nearest neighbour."
        )
    labels = np.rint(values).astype(np.int32)
    if not image.grid.matches(grid):
        on_own_grid = Volume(labels, image.grid.array_affine)
        labels = interpolate(on_own_grid, IDENTITY, grid.lattice, order=0)
    if not labels.any():
        raise InputError(f"{path} labels nothing within the scan. Register it to the scan first.")
    return labels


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
