"""Tell an atlas's files from their names, in a folder of its own or one of TemplateFlow's."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.io.bids.names import EXTENSIONS, BidsName

_LABEL_WORDS = {"dseg", "labels", "label", "atlas", "seg", "segmentation", "parcellation", "aseg"}
_TEMPLATE_WORDS = {"t1w", "t1", "template"}
# Images with these words are passed over, as registration needs a T1-weighted template.
_UNUSED_WORDS = {"t2", "t2w", "t2starw", "pd", "pdw", "flair", "chimap", "qsm", "fa", "boldref"}
_UNUSED_WORDS |= {"probseg", "prob", "xfm", "t1map"}
_ATLAS_ENTITIES = ("atlas", "seg")


@dataclass(frozen=True)
class AtlasPaths:
    template: Path
    mask: Path | None
    labels: Path
    table: Path

    @property
    def all(self) -> list[Path]:
        return [path for path in (self.template, self.mask, self.labels, self.table) if path]


def has_content(path: Path) -> bool:
    """TemplateFlow keeps an empty file, or a broken link, for each that it has not fetched."""
    return path.is_file() and path.stat().st_size > 0


def entities_of(path: Path) -> dict[str, str]:
    parts = path.name.partition(".")[0].split("_")
    return dict(part.split("-", 1) for part in parts if re.fullmatch(r"[a-z]+-[^-]+", part))


def atlas_named_by(path: Path) -> str:
    entities = entities_of(path)
    return next((entities[key] for key in _ATLAS_ENTITIES if key in entities), "")


@cache
def _role(path: Path) -> str:
    words = set(re.split(r"[^a-z0-9]+", path.name.lower()))
    suffix = BidsName.of(path).suffix.lower()
    if suffix in ("dseg", "t1w"):
        return "labels" if suffix == "dseg" else "template"
    if words & {"mask", "brainmask"}:
        kinds = {entities_of(path).get(key, "brain") for key in ("desc", "label")}
        is_brain = kinds == {"brain"} and not atlas_named_by(path)
        return "mask" if is_brain and not words & {"eye", "face", "head", "dil"} else "other"
    if words & _UNUSED_WORDS:
        return "other"
    for last in (suffix, None):  # the end of a name says most
        for role, known in (("labels", _LABEL_WORDS), ("template", _TEMPLATE_WORDS)):
            if known & ({last} if last else words):
                return role
    return "unknown"


def _files(folder: Path, endings: tuple[str, ...]) -> list[Path]:
    try:
        paths = sorted(folder.iterdir(), key=str)
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}. Check it.") from error
    return [path for path in paths if path.name.endswith(endings) and path.name[0] != "."]


def _unique_best(paths: Sequence[Path], preference: Callable[[Path], Any], remedy: str) -> Path:
    ranks = list(map(preference, paths))
    best = [path for path, rank in zip(paths, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1:
        raise InputError(f"Both {best[0]} and {best[1]} could belong to the atlas. {remedy}")
    return best[0]


def _resolution(path: Path) -> str:
    return entities_of(path).get("res", "").lstrip("0")


def resolution_rank(path: Path) -> tuple[bool, float]:
    """TemplateFlow numbers its resolutions from the usual one, of 1 mm or less."""
    label = _resolution(path)
    return has_content(path), -float(label) if label.isdecimal() else -1e3 * bool(label)


def _only_labels(images: Sequence[Path], folder: Path) -> Path:
    found = [path for path in images if _role(path) == "labels"]
    if not found and any(_role(path) == "template" for path in images):
        found = [path for path in images if _role(path) == "unknown"]
    if not found:
        raise InputError(
            f"{folder} has no image of labels. An atlas's folder holds a T1-weighted template "
            "(*_T1w.nii.gz), labels (*_dseg.nii.gz) and their names (*_dseg.tsv)."
        )
    remedy = "Give --atlas the file of labels that you want."
    _unique_best(list({re.sub(r"_res-[^_]+", "", p.name): p for p in found}.values()), bool, remedy)
    return _unique_best(found, resolution_rank, remedy)


def _table_for(labels: Path) -> Path:
    own, stem = entities_of(labels), labels.name.partition(".")[0]
    tables = _files(labels.parent, (".tsv",))
    if labels.parent.name.startswith("cohort-"):  # a template's cohorts may share their names
        tables += _files(labels.parent.parent, (".tsv",))
    for table in tables:
        if table.stem == stem:
            return table
    fitting = [
        table
        for table in tables
        if all(own.get(key) == value for key, value in entities_of(table).items() if key != "res")
        and (table.stem.endswith("dseg") or "tpl" not in entities_of(table))
    ]
    if not fitting:
        raise InputError(
            f"{labels} has no table of names beside it. Add {stem}.tsv, with the columns "
            "'index' and 'name'."
        )

    def preference(table: Path) -> tuple[int, bool]:
        shared = entities_of(table).items() & own.items()
        return len(shared), bool(_LABEL_WORDS & set(re.split(r"[^a-z]+", table.stem.lower())))

    return _unique_best(fitting, preference, f"Name the right one {stem}.tsv.")


def _template_for(labels: Path, images: Sequence[Path]) -> tuple[Path, Path | None]:
    """The template, and its brain mask unless it is of the brain alone."""
    own = entities_of(labels)

    def having(role: str) -> list[Path]:
        return [
            path
            for path in images
            if _role(path) == role
            and path != labels
            and entities_of(path).get("tpl") in (None, own.get("tpl", entities_of(path).get("tpl")))
        ]

    def is_stripped(path: Path) -> bool:
        return bool(re.search(r"brain|bet\b|stripped", path.name.lower()))

    def mask_for(template: Path) -> Path | None:
        if is_stripped(template) or not (masks := having("mask")):
            return None
        return _unique_best(
            masks,
            lambda p: (
                has_content(p),
                _resolution(p) == _resolution(template),
                resolution_rank(p),
            ),
            "Keep one brain mask.",
        )

    def preference(path: Path) -> tuple[object, ...]:
        ready = all(has_content(file) for file in (path, mask_for(path)) if file)
        plain = entities_of(path).get("desc", "brain") == "brain"
        return (
            plain,
            ready,
            _resolution(path) == _resolution(labels),
            resolution_rank(path)[1],
            is_stripped(path),
        )

    if not (templates := having("template") or having("unknown")):
        raise InputError(
            f"{labels.parent} has no T1-weighted template for {labels.name}. Add it, with a name "
            "that ends in T1w.nii.gz."
        )
    template = _unique_best(
        templates, preference, "Keep one template, with a name that ends in T1w.nii.gz."
    )
    return template, mask_for(template)


def find_template(folder: Path) -> tuple[Path, Path | None]:
    """The template in one of TemplateFlow's folders, and its mask unless it shows the brain alone."""
    images = [path for path in _files(folder, EXTENSIONS) if _role(path) in ("template", "mask")]
    return _template_for(folder / "res-01", images)


def find_atlas(place: Path) -> AtlasPaths:
    """From a file of labels, or a folder with one atlas."""
    folder = place if place.is_dir() else place.parent
    images = _files(folder, EXTENSIONS)
    labels = _only_labels(images, folder) if place == folder else place
    return AtlasPaths(*_template_for(labels, images), labels, _table_for(labels))
