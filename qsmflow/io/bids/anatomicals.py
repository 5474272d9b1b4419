"""A subject's T1-weighted images, and which supplied images and transforms belong to them."""

import math
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from qsmflow.errors import InputError
from qsmflow.io.bids.names import BidsName, folder_of
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.bids.supplied_masks import images_in
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import open_image
from qsmflow.io.labels.search import anatomical_beside

_T1W_SUFFIXES = ("T1w", "UNIT1")
_T1W_SPACES = ("T1w", "anat", "individual", "fsnative")
# What a name has if its image was made from the scan, or was registered to it.
_SCAN_WORDS = {"qsm", "MEGRE", "T2starw", "Chimap", "dwi", "dwimap"}
# The entities that tell a subject's T1w apart, and so name what is made from one.
_IDENTIFYING = ("sub", "ses", "task", "acq", "ce", "rec", "run")


def _grid_of(path: Path) -> Grid | None:
    with suppress(InputError):  # whoever reads it will say why it cannot be read
        return open_image(path).grid
    return None


def _anat_folders(root: Path, subject: str) -> list[Path]:
    folder = root / folder_of({"sub": subject})
    return [folder / "anat", *folder.glob("ses-*/anat")]


def _t1w_in(root: Path, entities: Mapping[str, str]) -> list[BidsName]:
    """Magnitudes in their own space, or in that of a scan which has been registered to them."""
    return [
        name
        for suffix in _T1W_SUFFIXES
        for name in images_in(_anat_folders(root, entities["sub"]), suffix)
        if name.entities.get("part", "mag") == "mag"
        and name.entities.get("space") in (None, "orig", *_T1W_SPACES, entities.get("space"))
    ]


def find_t1w(
    root: Path,
    derivatives: Sequence[Path],
    entities: Mapping[str, str],
    choice: str | None = None,
    scan_files: Collection[Path] = (),
) -> list[Path]:
    """The T1-weighted images that could serve a scan, with the best one first.

    `choice` is a file, or entities such as 'acq-mprage_run-2' that the first one must have.
    """
    preprocessed = [
        name
        for folder in derivatives
        for name in _t1w_in(folder, entities)
        if name.entities.get("desc") == "preproc"
    ]

    def rank(name: BidsName) -> tuple[object, ...]:
        grid, session = _grid_of(name.path), name.entities.get("ses")
        # sMRIPrep's has no session if it was made from several, and then serves them all.
        is_near = session == entities.get("ses") or (not session and name in preprocessed)
        return (
            not is_near,
            name not in preprocessed,
            bool(session),
            "ce" in name.entities,  # a contrast agent shows vessels that the scans lack
            round(math.prod(grid.spacing), 2) if grid else math.inf,  # scouts are coarse
            name.suffix != "T1w",
            str(name.path),
        )

    raw = [name for name in _t1w_in(root, entities) if name.path not in scan_files]
    names = sorted([*preprocessed, *raw], key=rank)
    if choice and not re.fullmatch(r"([a-z]+-[a-zA-Z0-9+]+_?)+", choice):
        open_image(choice)
        return [Path(choice).absolute(), *(name.path for name in names)]
    wanted = BidsName.of(f"{(choice or '').rstrip('_')}_T1w".lstrip("_"))
    chosen = [name for name in names if wanted.applies_to(name.entities)]
    if choice and not chosen:
        present = ", ".join(name.path.name for name in names) or "none"
        raise InputError(
            f"sub-{entities['sub']} has no T1w with {choice} in its name; it has {present}. "
            "Correct --t1w, or give it a file."
        )
    return [name.path for name in dict.fromkeys([*chosen, *names])]


def entities_of_t1w(path: str | Path) -> dict[str, str]:
    """Those that the files made from it are named by."""
    entities = BidsName.of(path).entities
    return {
        key: entities[key]
        for key in _IDENTIFYING
        if re.fullmatch(r"[^\W_]+", entities.get(key, ""))
    }


def find_template_transforms(derivatives: Sequence[Path], t1w: Path, space: str) -> list[Path]:
    """The transforms between a T1w and a template, to it and then from it, as sMRIPrep names them."""
    entities = entities_of_t1w(t1w)
    folders = [
        folder
        for root in derivatives
        for folder in _anat_folders(root, entities.get("sub", ""))
        # Beside another T1w, they are that one's.
        if os.path.abspath(folder) == str(t1w.parent) or not images_in([folder], "desc-preproc_T1w")
    ]
    for folder in folders:
        for path in sorted(folder.glob(f"sub-*_from-T1w_to-{space}_mode-image_xfm.*")):
            if path.suffix != ".json" and entities_of_t1w(path) == entities:
                back = path.name.replace(f"from-T1w_to-{space}", f"from-{space}_to-T1w")
                return list(filter(Path.exists, [path, path.with_name(back)]))
    return []


class Placement(NamedTuple):
    """The T1-weighted image that a supplied image lies on, or None for the scan; and the evidence."""

    t1w: Path | None
    reason: str

    def text(self, path: str | Path) -> str:
        return f"{path} is taken to lie on {self.t1w or 'the scan'}, as {self.reason}."

    def as_record(self, path: str | Path) -> dict[str, str]:
        return {"File": str(path), "T1w": str(self.t1w or ""), "Reason": self.reason}


def _named_space(texts: Iterable[str | None]) -> str:
    """'T1w' or 'scan', from the first of the texts that names either."""
    for text in filter(None, texts):
        words = set(re.split(r"[\W_]+", text))
        if words & _SCAN_WORDS:
            return "scan"
        if text in _T1W_SPACES or words & set(_T1W_SUFFIXES):
            return "T1w"
    return ""


def place(path: Path, scan: Grid, t1w: Sequence[Path], *, is_mask: bool = False) -> Placement:
    """Where a supplied mask or segmentation lies.

    `t1w` are the subject's T1-weighted images, with the best one first.
    """
    grid, name, sidecar = open_image(path).grid, BidsName.of(path), read_metadata(path)
    own, says_so = anatomical_beside(path), "its name or its sidecar says so"
    stated = _named_space(
        [name.entities.get("space"), *map(sidecar.text, ("Space", "SpatialReference"))]
    )
    # What it was made from says less, as it may have been registered since.
    source = _named_space([path.name, str(sidecar.values.get("Sources", ""))])
    if (stated or source) == "scan" or (not stated and path.parent.name == "dwi"):
        return Placement(None, says_so)

    def agreement(image: Path) -> int:
        return len(entities_of_t1w(image).items() & name.entities.items())

    # Two runs or sessions often have one grid, with the head in another place.
    images = sorted(t1w, key=agreement, reverse=True)
    alike = [image for image in images if (other := _grid_of(image)) and other.matches(grid)]
    best = next(iter([*filter(None, [own]), *alike, *images]), None)
    if best is None:
        return Placement(None, "no T1w is at hand to align it by")
    if stated:
        return Placement(best, says_so)
    # Where the T1w has the scan's voxels, a mask most likely came from the scan, and labels did not.
    if grid.matches(scan) and (is_mask or not alike):
        return Placement(None, "it has the scan's voxels")
    if source:
        return Placement(best, says_so)
    if own:
        return Placement(own, "it came with that image")
    if alike:
        return Placement(best, "it has that image's voxels")
    return Placement(None, "nothing shows that it lies on a T1w")
