"""Find a scan's sets of labels under --derivatives, and say why other such files are not used."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from qsmflow.errors import InputError
from qsmflow.io.bids import supplied_masks as bids
from qsmflow.io.bids.names import BidsName, same_label, sidecar_of
from qsmflow.io.bids.sidecars import is_our_sidecar
from qsmflow.io.files.nifti import IMAGE_EXTENSIONS, open_image
from qsmflow.io.files.text import read_json
from qsmflow.io.files.tsv import label_table_of
from qsmflow.io.labels.label_set import LabelSet

# A FreeSurfer subject holds one segmentation in many versions. The first of these is taken.
_SURFER_SETS = (
    "aparcaseg", "aparcDKTatlasaseg", "aparcDKTatlasasegmapped", "aparcDKTatlasasegdeep",
    "aparca2009saseg", "aseg", "synthseg", "synthsegrca",
)  # fmt: skip
_SURFER_T1W = ("norm", "orig_nu", "nu", "orig", "T1")
_LIKE_LABELS = re.compile(r"seg|parc|label|atlas|nuclei|cerebnet|roi|lesion", re.I)
_LESION = re.compile(r"lesion|wmh|tumou?r|bleed|cmb|ha?ematoma|ha?emorrhage|infarct|stroke", re.I)
_ENTITY = re.compile(r"(?<![a-z])(ses|acq|ce|rec|run)-([a-zA-Z0-9+]+)")
# A tool may keep the suffix of the image that it segmented, as in sub-01_T1w_synthseg.nii.gz.
_ANATOMICAL_KEYS = ("T1w", "T2w", "FLAIR", "UNIT1")


def is_surfers(path: Path) -> bool:
    """Whether it lies where FreeSurfer and FastSurfer keep a subject's images."""
    return path.parent.name == "mri"


def entities_in_folders(folders: str) -> dict[str, str]:
    """Those that a FreeSurfer subject's name spells. A longitudinal one is TIMEPOINT.long.TEMPLATE."""
    return dict(_ENTITY.findall(folders.partition(".long.")[0]))


@dataclass(frozen=True)
class _Candidate:
    """A file that looks like labels. With no `name`, it is of no kind that can be used."""

    file: BidsName  # for FreeSurfer, with the entities that its folders spell
    name: str
    is_lesions: bool = False

    @property
    def is_surfers(self) -> bool:
        return is_surfers(self.file.path)


@dataclass
class Search:
    """The sets that fit a scan, with the main one first, and the other files by their reason."""

    sets: list[LabelSet] = field(default_factory=list)
    unused: dict[str, list[Path]] = field(default_factory=lambda: defaultdict(list))


def _stem(path: Path) -> str:
    return re.sub(r"\.(nii(\.gz)?|mg[hz])$", "", path.name)


def _is_lesion_mask(file: BidsName) -> bool:
    if file.suffix not in ("mask", "roi") and not _LESION.search(file.suffix):
        return False
    words = [*filter(None, map(file.entities.get, bids.DESCRIPTION_ENTITIES)), file.suffix]
    words += [key for key, value in file.entities.items() if not value]
    # BIDS abbreviates a lesion to L.
    if file.entities.get("label") == "L" or any(map(_LESION.search, words)):
        return True
    with suppress(InputError):
        stated = read_json(sidecar_of(file.path)).get("Type")
        return stated == "Lesion" and not bids.is_brain_mask(file)
    return False


def _candidate(path: Path, within: Path) -> _Candidate | None:
    """What an image is, to judge by its name and by its folders below `within`."""
    file, stem = BidsName.of(path), _stem(path)
    if not path.name.startswith("sub-"):
        if not _LIKE_LABELS.search(stem):
            return None
        file = BidsName(path, entities_in_folders(str(path.parent.relative_to(within))), "dseg")
        return _Candidate(file, re.sub(r"[\W_]", "", stem) if is_surfers(path) else "")
    if file.suffix in ("dseg", "synthseg"):
        return _Candidate(file, bids.description_of(file) or file.suffix)
    if _is_lesion_mask(file):
        name = bids.description_of(file)
        return _Candidate(file, "lesion" if name in ("", "L") else name, is_lesions=True)
    is_like = _LIKE_LABELS.search(file.suffix) or (
        "label" in file.entities and not bids.is_brain_mask(file)
    )
    return _Candidate(file, "") if is_like and not is_our_sidecar(sidecar_of(path)) else None


def _subjects_entries(root: Path, subject: str | None) -> Iterator[Path]:
    """The files and folders that are named for a subject, or with None, all of them."""
    tools = ("sourcedata/f*surfer*", "f*surfer*", "synthseg*")
    inner = [path for tool in tools for path in sorted(root.glob(tool, case_sensitive=False))]
    entries = [path for top in (root, *inner) for path in sorted(top.glob("*"))]
    # The folder that is given may be that of one FreeSurfer subject.
    for path in [root] if (root / "mri").is_dir() else entries:
        if subject is None or re.match(rf"(sub-)?{re.escape(subject)}($|[_.])", path.name):
            yield path


def _candidates(root: Path, subject: str | None) -> Iterator[_Candidate]:
    for entry in _subjects_entries(root, subject):
        for path in sorted(entry.rglob("*", recurse_symlinks=True)) if entry.is_dir() else [entry]:
            is_image = path.name.endswith(IMAGE_EXTENSIONS) and not path.name.startswith(".")
            if is_image and (found := _candidate(path, entry.parent)):
                yield found


def any_labels_in(root: Path) -> Path | None:
    """A file of labels, whichever subject's it is."""
    return next((found.file.path for found in _candidates(root, None) if found.name), None)


def _is_of_an_anatomical(found: _Candidate) -> bool:
    """Whether its acq- and run- are those of an anatomical image, and so say nothing of the scan."""
    is_named = not found.file.entities.keys().isdisjoint(_ANATOMICAL_KEYS)
    return found.is_surfers or is_named or bids.is_of_an_anatomical(found.file)


def _obstacle(
    found: _Candidate, entities: Mapping[str, str], datatype: str, *, same_dataset: bool
) -> str:
    """Why a file cannot serve a scan, if it cannot."""
    own, folder = found.file.entities, found.file.path.parent.name
    if not found.name:
        return (
            "only a segmentation named sub-*_dseg, a lesion mask such as sub-*_label-lesion_roi, "
            "and the results of FreeSurfer, FastSurfer and SynthSeg are read"
        )
    if own.get("space") not in bids.spaces_of(
        entities, datatype, "dseg", same_dataset=same_dataset
    ):
        return "the space is not the scan's"
    if folder in ("dwi", "func", "fmap", "perf", "pet") and folder != datatype:
        return "the folder is that of another kind of scan"
    free = (*bids.FREE_ENTITIES, *bids.SERIES_ENTITIES * _is_of_an_anatomical(found))
    for key, value in own.items():
        if value and key not in free and not same_label(key, value, entities.get(key)):
            return f"the {key}- in the name is not this scan's; rename what lies on this scan"
    return ""


def _closest(
    rivals: Sequence[_Candidate], entities: Mapping[str, str], datatype: str
) -> list[_Candidate]:
    """Of the files of one set, those that fit a scan best. BIDS names go before FreeSurfer's."""
    if named := [found.file for found in rivals if not found.is_surfers]:
        # The run- of a T1w may equal the scan's by chance, so such a name is no closer for it.
        exact = [file for file in named if file.applies_to(entities, bids.FREE_ENTITIES)]
        best = bids.best_matches(exact or named, entities, datatype)
        return [found for found in rivals if found.file in best]

    def closeness(found: _Candidate) -> tuple[bool, bool]:
        return "ses" in found.file.entities, ".long." in found.file.path.parts[-3]

    return [found for found in rivals if closeness(found) == max(map(closeness, rivals))]


def anatomical_beside(path: Path) -> Path | None:
    """The T1-weighted image that a tool wrote or read along with a mask or a segmentation."""
    file = BidsName.of(path)
    if is_surfers(path):
        images = (file.path.with_name(f"{name}.mgz") for name in _SURFER_T1W)
        return next(filter(Path.exists, images), None)
    keys = ("ses", "space", *bids.SERIES_ENTITIES)
    beside = [
        image
        for image in bids.images_in([file.path.parent], "T1w")
        if all(image.entities.get(key) == file.entities.get(key) for key in ("sub", *keys))
        if image.path.exists() and file.entities.keys().isdisjoint(bids.SOURCE_IMAGE_KEYS)
    ]
    for image in sorted(beside, key=lambda image: image.entities.get("desc") != "preproc"):
        # Any T1w may lie in that folder, but a pipeline's own belongs to its labels.
        with suppress(InputError):
            if image.entities.get("desc") == "preproc" or open_image(image.path).grid.matches(
                open_image(file.path).grid
            ):
                return image.path
    return None


def _colour_table_of(found: _Candidate) -> Path | None:
    """For those tools' own files, the nearest table such as FreeSurferColorLUT.txt."""
    is_theirs = found.is_surfers or found.file.suffix == "synthseg"
    for folder in found.file.path.parents[:4] if is_theirs else ():
        if tables := sorted(folder.glob("F*ColorLUT.t[xs][tv]")):
            return tables[-1]  # FreeSurfer's holds all of FastSurfer's
    return None


def _label_set(found: _Candidate, *, is_main: bool) -> LabelSet:
    path = found.file.path
    if found.is_lesions:
        return LabelSet(found.name, "lesions", path)
    table = label_table_of(path) or _colour_table_of(found)
    return LabelSet(found.name, "segmentation", path, table, is_main=is_main)


def _main_dseg(
    folders: Sequence[Path],
    entities: Mapping[str, str],
    datatype: str,
    description: str | None,
    *,
    same_dataset: bool,
) -> Path | None:
    """None also if several kinds fit equally, as each then gets its rows under its own name."""
    best = bids.best_files(
        folders, entities, datatype, "dseg", description, same_dataset=same_dataset
    )
    if len(set(map(bids.description_of, best))) > 1:
        return None
    return bids.at_most_one(best, "Keep one under --derivatives.")


def find_label_sets(
    folders: Sequence[Path],
    entities: Mapping[str, str],
    datatype: str,
    description: str | None = None,
    *,
    same_dataset: bool = False,
    beside_atlas: bool = False,
) -> Search:
    """Every set that fits the scan with these `entities`, whose folder is `datatype`.

    A `description` leaves only the segmentation of that name. `same_dataset` says that the folders
    hold the scan itself. Beside an atlas, no set is the main one.
    """
    search, rivals = Search(), defaultdict(list)
    candidates = {f.file.path: f for root in folders for f in _candidates(root, entities["sub"])}
    wanted = re.sub(r"[\W_]", "", _stem(Path(description or "")))
    for path, found in candidates.items():
        if obstacle := _obstacle(found, entities, datatype, same_dataset=same_dataset):
            search.unused[obstacle].append(path)
        elif description and not found.is_lesions and found.name not in (description, wanted):
            search.unused[f"--segmentation-desc is {description}"].append(path)
        elif beside_atlas and is_our_sidecar(sidecar_of(path)):
            search.unused["the atlas of an earlier run gives way to this run's"].append(path)
        else:
            rivals[found.is_lesions, found.name].append(found)

    surfers = {found.name for group in rivals.values() for found in group if found.is_surfers}
    version = wanted or next((name for name in _SURFER_SETS if name in surfers), "")
    main = None
    if not beside_atlas:
        main = _main_dseg(folders, entities, datatype, description, same_dataset=same_dataset)
    chosen = []
    for (_, name), group in sorted(rivals.items(), key=lambda item: item[0]):
        best = [f for f in group if f.file.path == main] or _closest(group, entities, datatype)
        if best[0].is_surfers and name != version:
            reason = (
                "one of FreeSurfer's segmentations is taken, and --segmentation-desc names another"
            )
        elif len(best) > 1:
            reason = "several files of one kind fit the scan equally; keep one"
        else:
            reason = "another file of that kind fits the scan more closely"
            chosen.append(best[0])
        for found in group:
            if found not in chosen:
                search.unused[reason].append(found.file.path)

    segmentations = [found.file.path for found in chosen if not found.is_lesions]
    if not main and not beside_atlas and len(segmentations) == 1:
        main = segmentations[0]
    sets = (_label_set(found, is_main=found.file.path == main) for found in chosen)
    search.sets = sorted(sets, key=lambda found: not found.is_main)
    return search
