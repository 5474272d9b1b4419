"""A subject's T1-weighted images, and which supplied images and transforms belong to them."""

import math
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.t1w import PLACEMENT_UNCERTAIN
from qsmflow.io.bids.names import BidsName, folder_of, same_label
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.bids.supplied_masks import images_in
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import open_image
from qsmflow.io.labels.search import anatomical_beside, entities_in_folders, is_surfers

_T1W_SUFFIXES = ("T1w", "UNIT1")
# Not 'individual', which users also give to labels that they have registered to the scan.
_T1W_SPACES = ("T1w", "anat", "fsnative")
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
    spaces = (None, "orig", "individual", *_T1W_SPACES, entities.get("space"))
    return [
        name
        for suffix in _T1W_SUFFIXES
        for name in images_in(_anat_folders(root, entities["sub"]), suffix)
        if name.entities.get("part", "mag") == "mag" and name.entities.get("space") in spaces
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
            grid is None,  # as when DataLad has not fetched it
            not is_near,
            name not in preprocessed,
            bool(session),
            "ce" in name.entities,  # a contrast agent shows vessels that the scans lack
            round(math.prod(grid.spacing), 2) if grid else 0,  # scouts are coarse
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
    if choice:
        open_image(chosen[0].path)
    return [name.path for name in dict.fromkeys([*chosen, *names])]


def entities_of_t1w(path: str | Path) -> dict[str, str]:
    """Those that the files made from it are named by."""
    path = Path(path)
    entities = BidsName.of(path).entities
    if is_surfers(path):
        entities = entities_in_folders(path.parent.parent.name) | entities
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


def _words(text: object) -> set[str]:
    """Those of the file names in a text. Folders, subjects and sessions may be called anything."""
    return set(re.split(r"[\W_]+", re.sub(r"[^'\"]*/|\bsub-[^\W_]+|_ses-[^\W_]+", " ", str(text))))


def _named_space(texts: Iterable[object]) -> str:
    """'T1w' or 'scan', from the first of the texts that names either."""
    for text in filter(None, texts):
        if _words(text) & _SCAN_WORDS:
            return "scan"
        if text in _T1W_SPACES or _words(text) & set(_T1W_SUFFIXES):
            return "T1w"
    return ""


def _likeliest(path: Path, images: Sequence[Path], cited: str, *, is_chosen: bool) -> Path:
    """The T1w that `path` was made on, by the text `cited` in its sidecar, or else by its name."""
    own = entities_of_t1w(path)

    def series(image: Path) -> dict[str, str]:
        """Two reconstructions of one series have the head in one place."""
        return {k: v for k, v in entities_of_t1w(image).items() if k not in ("sub", "rec")}

    def evidence(image: Path) -> tuple[bool, int, bool]:
        shared = [same_label(key, value, own.get(key)) for key, value in series(image).items()]
        return f"{image.name.partition('.')[0]}." in cited, sum(shared), is_chosen or all(shared)

    best = max(images, key=evidence)
    # Two runs or sessions often have one grid, with the head in another place.
    rivals = [i for i in images if evidence(i) == evidence(best) and series(i) != series(best)]
    if rivals and not is_chosen:
        cause = f"it was taken to lie on {best.name}, but may as well lie on {rivals[0].name}"
        report(PLACEMENT_UNCERTAIN, path=path, cause=cause)
    return best


def place(
    path: Path, scan: Grid, t1w: Sequence[Path], *, is_mask: bool = False, is_chosen: bool = False
) -> Placement:
    """Where a supplied mask or segmentation lies. There is a warning if that is only a guess.

    `t1w` are the subject's T1-weighted images, with the best one first, or the one that `is_chosen`.
    """
    grid, name, sidecar = open_image(path).grid, BidsName.of(path), {}
    with suppress(InputError):  # nothing else needs a mask's sidecar
        sidecar = read_metadata(path).values
    space, reference, sources = map(sidecar.get, ("Space", "SpatialReference", "Sources"))
    says_so = "its name or its sidecar says so"
    stated = _named_space([name.entities.get("space"), space, reference])
    # What it was made from says less, as it may have been registered since.
    source = _named_space([path.name, sources])
    if (stated or source) == "scan" or (not stated and path.parent.name == "dwi"):
        return Placement(None, says_so)

    grids = {image: found for image in t1w if (found := _grid_of(image))}
    alike = [image for image in grids if grids[image].matches(grid)]
    own = anatomical_beside(path)
    # Where the T1w has the scan's voxels, a mask most likely came from the scan, and labels did not.
    if grid.matches(scan) and not (stated and (own or grids)) and (is_mask or not alike):
        return Placement(None, "it has the scan's voxels")
    if own:
        return Placement(own, says_so if stated or source else "it came with that image")
    evidence = (
        (says_so if stated or source else "")
        or ("it is among FreeSurfer's results" if is_surfers(path) else "")
        or ("it has that image's voxels" if alike else "")
    )
    if evidence and grids:
        cited = f"{reference} {sources}"
        return Placement(
            _likeliest(path, alike or list(grids), cited, is_chosen=is_chosen), evidence
        )
    if unread := [image for image in t1w if image not in grids]:
        cause = f"it may lie on {unread[0]}, which cannot be read, so only its header places it"
        report(PLACEMENT_UNCERTAIN, path=path, cause=cause)
    elif evidence:
        cause = "it lies on a T1w that is not in the dataset, so only its header places it"
        report(PLACEMENT_UNCERTAIN, path=path, cause=cause)
    if not grids:
        return Placement(None, "no T1w is at hand to align it by")
    return Placement(None, "nothing shows that it lies on a T1w")
