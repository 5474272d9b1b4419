"""Find the images of a session from which a diffusion scan's field can be had."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.distortion import (
    FIELD_SOURCE_AMBIGUOUS,
    FIELD_SOURCE_ELSEWHERE,
    FIELD_SOURCE_FOR_OTHERS,
    FIELD_SOURCE_UNUSABLE,
)
from qsmflow.io.bids.names import EXTENSIONS, BidsName, stem_of
from qsmflow.io.bids.sidecars import Metadata, read_metadata
from qsmflow.io.dwi.encoding import Encoding
from qsmflow.io.dwi.provenance import is_preprocessed
from qsmflow.io.files.nifti import open_image

FIELD_SUFFIXES = ("fieldmap", "phasediff", "phase1", "phase2")
MAGNITUDE_SUFFIXES = ("magnitude", "magnitude1", "magnitude2")
_PARALLEL = 0.96  # the cosine of 16°; across a larger angle, two shifts no longer cancel
_SAME_REACH = 0.05
_MOST_OPPOSITES = 2  # to try among those that are stated to be opposite, as each costs a fit


@dataclass
class FieldSources:
    """Opposite images with the likeliest first, the files of a field map, and how they were linked."""

    opposite: list[Path] = field(default_factory=list)
    field_map: list[Path] = field(default_factory=list)
    link: str = ""


def _texts(metadata: Metadata, key: str) -> list[str]:
    value = metadata.values.get(key) or []
    return [str(item).strip() for item in (value if isinstance(value, list) else [value])]


def _stem(path: Path) -> Path:
    return path.parent / path.name.partition(".")[0]


@dataclass(frozen=True, eq=False)
class _File:
    name: BidsName
    root: Path

    @cached_property
    def metadata(self) -> Metadata:
        return read_metadata(self.name.path, self.root)

    @cached_property
    def encoding(self) -> Encoding:
        return Encoding.of(open_image(self.name.path, allow_complex=True), self.metadata)

    @property
    def session(self) -> Path:
        return self.name.path.parent.parent

    @cached_property
    def intended(self) -> set[Path]:
        """The images that IntendedFor names, without their extensions."""
        subject = self.root / self.name.path.relative_to(self.root).parts[0]
        return {
            _stem(self.root / text[6:] if text.startswith("bids::") else subject / text)
            for text in _texts(self.metadata, "IntendedFor")
            if text
        }

    @property
    def is_for_others(self) -> bool:
        """A link to files that do not exist, as after a renaming, says nothing."""
        exists = any(Path(f"{stem}{end}").exists() for stem in self.intended for end in EXTENSIONS)
        return exists or bool(_texts(self.metadata, "B0FieldIdentifier"))

    def shares(self, key: str, other: _File) -> bool:
        return self.metadata.values.get(key) == other.metadata.values.get(key)


def _images_in(folders: Iterable[Path], root: Path) -> list[_File]:
    paths = sorted(p for f in folders for p in f.glob("sub-*") if p.name.endswith(EXTENSIONS))
    return [_File(BidsName.of(path), root) for path in paths]


def claims_to_be_reversed(path: Path, scan: Path) -> bool:
    """Whether a name says more than that it is another run of the session."""
    name, own = BidsName.of(path), BidsName.of(scan)
    return name.suffix != "dwi" or name.entities.get("dir") != own.entities.get("dir")


def why_not_opposite(other: Encoding, own: Encoding) -> str:
    """Why an image cannot serve as a scan's opposite, as far as the sidecars tell; else empty."""
    if own.axis is None and other.axis is None:
        return "has no PhaseEncodingDirection in its sidecar, and nor has the scan. Add both."
    if None not in (own.axis, other.axis) and abs(own.direction @ other.direction) < _PARALLEL:
        return "is not encoded along the scan's axis."
    # Two such images differ too, and a fit would take that for a whole distortion.
    if other.is_opposite_to(own) is False and abs(other.ratio_to(own) - 1) > _SAME_REACH:
        return "has the scan's own PhaseEncodingDirection, and not the opposite."
    return ""


def _may_be_opposite(run: _File, scan: _File) -> bool:
    """For a run that nothing links to the scan. With no polarities, the images will decide."""
    if is_preprocessed(path := run.name.path):
        return False
    other, own = run.encoding, scan.encoding
    if reason := why_not_opposite(other, own):
        if own.axis is None:
            raise InputError(f"{path} {reason}")
        return False
    if (stated := other.is_opposite_to(own)) or claims_to_be_reversed(path, scan.name.path):
        return True
    is_alike = abs(other.ratio_to(own) - 1) < _SAME_REACH and run.shares("ShimSetting", scan)
    return stated is None and is_alike and run.name.entities.keys() == scan.name.entities.keys()


def _ranked(images: list[_File], scan: _File) -> list[Path]:
    """Those that are stated to be opposite, or else all; by their names, shims and nearness."""

    def is_opposite(image: _File) -> bool:
        with suppress(InputError):  # reading it will say what is wrong
            own, other = scan.encoding, image.encoding
            return bool(other.is_opposite_to(own)) and not why_not_opposite(other, own)
        return False

    def unlikeness(image: _File) -> tuple[bool, bool, int, float]:
        numbers = [f.metadata.values.get("SeriesNumber") for f in (image, scan)]
        gap = (
            abs(a - b)
            if isinstance(a := numbers[0], int) and isinstance(b := numbers[1], int)
            else 0
        )
        own = scan.name.entities
        differing = sum(image.name.entities.get(key) != own.get(key) for key in ("acq", "run"))
        is_claimed = is_opposite(image) or claims_to_be_reversed(image.name.path, scan.name.path)
        return not is_claimed, not image.shares("ShimSetting", scan), differing, gap

    images = sorted(images, key=unlikeness)
    return [image.name.path for image in [*filter(is_opposite, images)][:_MOST_OPPOSITES] or images]


def _field_map(chosen: list[_File], files: list[_File], scan: _File) -> list[Path]:
    """All files of the one field map among the chosen."""
    maps = {stem_of(f.name.entities): f for f in chosen if f.name.suffix in FIELD_SUFFIXES}
    maps = {stem: f for stem, f in maps.items() if f.shares("ShimSetting", scan)} or maps
    if len(maps) > 1:
        report(FIELD_SOURCE_AMBIGUOUS, paths=" and ".join(str(f.name.path) for f in maps.values()))
        return []
    # Several forms may share a name. The phases are read only if there is no other form.
    suffixes = {"phase1", "phase2", *MAGNITUDE_SUFFIXES} | {f.name.suffix for f in chosen}
    suffixes &= {*FIELD_SUFFIXES, *MAGNITUDE_SUFFIXES}
    names = (file.name for file in files if file.name.suffix in suffixes)
    return [name.path for name in names if stem_of(name.entities) in maps]


def _readable(files: list[_File], scan: _File) -> list[_File]:
    """Another run's damaged sidecar is reported with that run, and another session's with that."""
    kept = []
    for file in files:
        try:
            kept += [file] * bool(file.metadata)
        except InputError as error:
            if file.name.suffix != "dwi" and file.session == scan.session:
                report(FIELD_SOURCE_UNUSABLE, cause=error)
    return kept


def _linked(files: list[_File], scan: _File) -> tuple[list[_File], str]:
    """An identifier holds within a session, and a path names a scan anywhere."""
    wanted = {*_texts(scan.metadata, "B0FieldSource")}
    names = wanted or {*_texts(scan.metadata, "B0FieldIdentifier")}
    own = [file for file in files if file.session == scan.session]
    if found := [f for f in own if names.intersection(_texts(f.metadata, "B0FieldIdentifier"))]:
        return found, "B0FieldSource"
    intended = [file for file in files if _stem(scan.name.path) in file.intended]
    if found := [file for file in intended if file in own]:
        return found, "IntendedFor"
    if intended:
        report(
            FIELD_SOURCE_ELSEWHERE, path=intended[0].name.path, reason="it is in another session"
        )
    elif wanted:
        cause = f"No other image of the session has the B0FieldIdentifier '{min(wanted)}', which "
        cause += f"{scan.metadata.source('B0FieldSource')} asks for as its field's source."
        report(FIELD_SOURCE_UNUSABLE, cause=cause)
    return [], ""


def _unlinked(files: list[_File], scan: _File) -> list[_File]:
    """Those of a session's files that fit the scan, and that nothing links to others."""
    chosen = []
    for file in files:
        if _is_opposite_kind(file) and "DERIVED" in file.metadata.words("ImageType"):
            continue
        if file.name.suffix != "dwi":
            chosen += [file] * (not file.is_for_others)
        elif _is_opposite_kind(file):
            try:
                chosen += [file] * _may_be_opposite(file, scan)
            except InputError as error:
                if claims_to_be_reversed(file.name.path, scan.name.path):
                    report(FIELD_SOURCE_UNUSABLE, cause=error)
    return chosen


def _is_opposite_kind(file: _File) -> bool:
    return file.name.suffix in ("epi", "dwi") and file.name.entities.get("part", "mag") == "mag"


def find_field_sources(path: Path, root: Path) -> FieldSources:
    """What the sidecars link to the series at `path`; or else what fits it in its session."""
    scan = _File(BidsName.of(path), root)
    subject = root / path.relative_to(root).parts[0]
    folders = [subject / "fmap", *subject.glob("ses-*/fmap"), path.parent]
    files = _readable([f for f in _images_in(folders, root) if f.name.path != path], scan)
    chosen, link = _linked(files, scan)
    own = [file for file in files if file.session == scan.session]
    chosen = chosen or _unlinked(own, scan)
    if not any(f.name.suffix in ("epi", "dwi", *FIELD_SUFFIXES) for f in chosen):
        maps = [f for f in own if f.name.suffix in ("epi", *FIELD_SUFFIXES) and f.is_for_others]
        if maps:
            report(FIELD_SOURCE_FOR_OTHERS, path=maps[0].name.path)
    opposite = _ranked([*filter(_is_opposite_kind, chosen)], scan)
    return FieldSources(opposite, _field_map(chosen, files, scan), link)


def find_gradient_echoes(path: Path, root: Path) -> list[Path]:
    """The files of the one multi-echo scan with phase in the session of the series at `path`."""
    scans = defaultdict(list)
    for name in (file.name for file in _images_in([path.parent.parent / "anat"], root)):
        if name.suffix in ("MEGRE", "T2starw") and "coil" not in name.entities:
            shared = {k: v for k, v in name.entities.items() if k not in ("echo", "part")}
            scans[stem_of(shared), name.suffix].append(name)
    found = [s for s in scans.values() if any(n.entities.get("part", "mag") != "mag" for n in s)]
    if len(found) > 1:
        cause = f"{found[0][0].path} is one of several QSM scans, and nothing says which to take."
        report(FIELD_SOURCE_UNUSABLE, cause=cause)
    return [name.path for name in found[0]] if len(found) == 1 else []
