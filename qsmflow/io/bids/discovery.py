"""Find the scans of a BIDS dataset with pybids, and group their files."""

import glob
import re
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.findings import Message
from qsmflow.io.bids.names import (
    EXTENSIONS,
    BidsName,
    fold_entities,
    plain_label,
    same_label,
    stem_of,
)
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.dicom.inventory import seems_an_export
from qsmflow.io.files.text import read_json
from qsmflow.parameters import suggestion

DATATYPES = {"qsm": "anat", "dti": "dwi"}
_SPIN_ECHOES = ("T2w", "FLAIR", "MESE", "PDT2", "inplaneT2")
_GRADIENT_ECHOES = ("MEGRE", "T2starw")
_FILE_ENTITIES = ("echo", "part", "coil")
_OUTPUT_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "chunk", "space")


@dataclass(eq=False)
class FileGroup:
    """The files of one scan. `entities` name its outputs.

    A merged scan has its `runs`, with the reference first. `findings` are about the other runs.
    """

    modality: str
    entities: dict[str, str]
    files: list[BidsName]
    runs: list[FileGroup] = field(default_factory=list)
    findings: list[Message] = field(default_factory=list)

    @property
    def name(self) -> str:
        return stem_of(self.entities) + ("_dwi" if self.modality == "dti" else "")


@dataclass
class Discovery:
    groups: list[FileGroup] = field(default_factory=list)
    skipped: list[tuple[Path, str]] = field(default_factory=list)


def _refuse_dicom_folder(root: Path) -> None:
    if seems_an_export(root):
        names = ("bids" if n == 1 else f"bids{n}" for n in count(1))
        dataset = next(name for name in names if not Path(name).exists())
        raise InputError(
            f"{root} is a scanner's export. Make a BIDS dataset of it with this command, which runs "
            f"dcm2niix, and then give qsmflow the folder {dataset}:\n"
            f"  qsmflow-tool import {shlex.quote(str(root))} {dataset}"
        )


def _subjects(root: Path, labels: Sequence[str]) -> list[str]:
    present = sorted(p.name.removeprefix("sub-") for p in root.glob("sub-*") if p.is_dir())
    # Some people sort their DICOM files into sub-* folders.
    chosen = [label for label in present if {label, f"sub-{label}"} & set(labels)] or present
    patterns = (
        f"sub-{glob.escape(label)}/{p}sub-*.nii*" for label in chosen for p in ("*/", "*/*/")
    )
    if not any(any(root.glob(pattern)) for pattern in patterns):
        _refuse_dicom_folder(root)
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the top folder of a BIDS dataset.")
    if not present:
        raise InputError(
            f"{root} has no sub-* folders, so it is not the top of a BIDS dataset. To make one "
            "from DICOM files, use `qsmflow-tool import`."
        )
    wanted = [label.removeprefix("sub-") for label in labels]
    for label in wanted:
        if label not in present:
            raise InputError(f"{root} has no subject '{label}'. {suggestion(label, present[:50])}")
    return wanted or present


def _is_derivative(root: Path, validate: bool) -> bool:
    description = root / "dataset_description.json"
    if description.exists() or description.is_symlink():
        about = read_json(description)  # early QSIPrep has only the older key
        return about.get("DatasetType") == "derivative" or "PipelineDescription" in about
    if validate:
        raise InputError(f"{description} is missing. Add it, or pass --skip-bids-validation.")
    return False


def _layout(root: Path, subjects: Sequence[str]) -> Any:
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    wanted = "|".join(map(re.escape, subjects))
    ignore = [
        re.compile(rf"^/(?!sub-({wanted})(/|$))."),
        re.compile(r"/\."),
        re.compile(r"^/sub-[^/]+/(ses-[^/]+/)?(func|fmap|perf|pet|eeg|meg|figures)(/|$)"),
    ]
    # Sidecars are read by our own reader, which takes encodings that pybids refuses.
    indexer = BIDSLayoutIndexer(validate=False, ignore=ignore, index_metadata=False)
    return BIDSLayout(root, validate=False, indexer=indexer)


def _is_filter_value(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return all(item is None or type(item) in (str, int, float) for item in items)


def read_filters(path: Path) -> dict[str, dict[str, Any]]:
    """A file like {"qsm": {"acquisition": "highres", "run": 1}}; null asks for an absent entity."""
    filters = read_json(path)
    for modality, query in filters.items():
        if modality not in DATATYPES:
            raise InputError(f"{path} has the key '{modality}'. {suggestion(modality, DATATYPES)}")
        if not isinstance(query, dict) or not all(map(_is_filter_value, query.values())):
            raise InputError(
                f"{path}: '{modality}' must map entities to values, as in {{\"run\": 1}}."
            )
    return filters


def _select(layout: Any, query: Mapping[str, Any]) -> set[Path]:
    from bids.layout import Query

    known = set(layout.config["bids"].entities)
    for entity in query:
        if entity not in known:
            raise InputError(
                f"--bids-filter-file names no entity '{entity}'. {suggestion(entity, known)}"
            )
    query = {key: Query.ANY if value == "*" else value for key, value in query.items()}
    if any(
        value not in (None, Query.ANY) and key not in layout.get_entities()
        for key, value in query.items()
    ):
        return set()
    query = {
        key: value
        for key, value in query.items()
        if key in layout.get_entities() or value is not None
    }
    return set(map(Path, layout.get(return_type="filename", invalid_filters="allow", **query)))


def _reason_to_skip(name: BidsName, root: Path, strict: bool) -> str:
    from bids_validator import BIDSValidator

    relative = name.path.relative_to(root)
    if f"sub-{name.entities.get('sub')}" != relative.parts[0]:
        return "its name does not start with its subject folder's"
    if not all(re.fullmatch(r"[a-zA-Z0-9+]+", value) for value in name.entities.values()):
        return "its name is not made of key-value pairs, as BIDS asks"
    # BIDS has not adopted the entity for single coils.
    if (
        strict
        and "coil" not in name.entities
        and not BIDSValidator().is_bids(f"/{relative.as_posix()}")
    ):
        return "its name is not valid BIDS; rename it, or pass --skip-bids-validation"
    return ""


def _output_entities(entities: Mapping[str, str], extra: str = "") -> dict[str, str]:
    shared = {key: value for key, value in entities.items() if key not in _FILE_ENTITIES}
    return fold_entities(shared, _OUTPUT_ENTITIES, extra)


def _why_not_for_qsm(files: Sequence[BidsName], has_phase: bool, root: Path) -> str:
    """Why a series was never meant for QSM. One that was, but is incomplete, is refused later."""
    suffix = files[0].suffix
    if not has_phase:
        return "it has no part-phase file beside it"
    if suffix in _SPIN_ECHOES:
        return "a spin echo's phase holds no field"
    if suffix == "MP2RAGE" and files[0].entities.get("inv", "").lstrip("0") == "1":
        return "it is early in an inversion recovery, where the signal's sign follows T1"
    if suffix in _GRADIENT_ECHOES or any("echo" in file.entities for file in files):
        return ""
    parts = {file.entities.get("part", "mag") for file in files}
    if "phase" not in parts and not {"real", "imag"} <= parts:
        return "it has no part-phase file beside it"
    with suppress(InputError):
        if "inv" in files[0].entities and not read_metadata(files[0].path, root).numbers(
            "EchoTime"
        ):
            return "it is an inversion recovery with no EchoTime"
    return ""


def _redundant_magnitudes(files: Sequence[BidsName]) -> list[BidsName]:
    """Magnitudes with no part- or echo- beside the scan's own, such as the scanner's SWI."""
    magnitudes = [file for file in files if file.entities.get("part", "mag") == "mag"]
    named = {file.entities.get("echo") for file in magnitudes if "part" in file.entities}
    by_echo = all("echo" in file.entities for file in files if file not in magnitudes) and any(
        "echo" in file.entities for file in magnitudes
    )
    return [
        file
        for file in magnitudes
        if ("part" not in file.entities and file.entities.get("echo") in named)
        or ("echo" not in file.entities and by_echo)
    ]


def _group(names: list[BidsName], modality: str, root: Path, found: Discovery) -> list[FileGroup]:
    by_scan = defaultdict(list)
    for name in names:
        shared = {k: plain_label(k, v) for k, v in name.entities.items() if k not in _FILE_ENTITIES}
        by_scan[name.suffix, stem_of(shared)].append(name)
    groups: dict[str, FileGroup] = {}
    for (suffix, _), files in sorted(
        by_scan.items(), key=lambda item: (item[0][0] != "MEGRE", item[0])
    ):
        has_phase = any(file.entities.get("part", "mag") != "mag" for file in files)
        entities = dict(files[0].entities)
        if modality == "dti" and entities.get("desc") == "preproc":
            del entities["desc"]
        if suffix == "dwi" if modality == "dti" else suffix in _GRADIENT_ECHOES or has_phase:
            group = FileGroup(modality, _output_entities(entities), files)
            if reason := modality == "qsm" and _why_not_for_qsm(files, has_phase, root):
                found.skipped += [(file.path, reason) for file in files]
                continue
            for file in _redundant_magnitudes(files) if modality == "qsm" else ():
                found.skipped.append((file.path, "the scan has magnitudes that are named for it"))
                files.remove(file)
            while group.name in groups:
                group.entities = _output_entities(group.entities, suffix)
            groups[group.name] = group
    return sorted(groups.values(), key=lambda group: group.name)


def merged_entities(runs: Sequence[FileGroup], extra: str = "") -> dict[str, str]:
    """Those that all runs have in common, with `extra` added to the acq- label."""
    first = runs[0].entities.items()
    shared = {k: v for k, v in first if all(same_label(k, v, r.entities.get(k)) for r in runs)}
    return _output_entities(shared, extra)


def names_in(folder: Path) -> set[str]:
    """How the outputs of a folder's diffusion scans start, whether or not those are selected."""
    names = [BidsName.of(p) for p in sorted(folder.glob("sub-*")) if p.name.endswith(EXTENSIONS)]
    return {stem_of(group.entities) for group in _group(names, "dti", folder, Discovery())}


def discover(
    root: Path,
    *,
    participants: Sequence[str] = (),
    sessions: Sequence[str] = (),
    modalities: Sequence[str] = tuple(DATATYPES),
    filters: Mapping[str, Mapping[str, Any]] | None = None,
    validate: bool = True,
) -> Discovery:
    """The scans to process, and the files passed over with the reason for each."""
    subjects = _subjects(root, participants)
    strict = not _is_derivative(root, validate) and validate
    layout, found = _layout(root, subjects), Discovery()
    sessions = [label.removeprefix("ses-") for label in sessions]
    for label in sessions:
        if label not in (
            present := layout.get_sessions() if "session" in layout.get_entities() else []
        ):
            raise InputError(f"{root} has no session '{label}' here. {suggestion(label, present)}")
    images = [BidsName.of(path) for path in sorted(layout.get_files()) if path.endswith(EXTENSIONS)]
    images = [name for name in images if not sessions or name.entities.get("ses") in sessions]
    found.skipped += [
        (name.path, "it is not in an anat or dwi folder")
        for name in images
        if name.path.parent.name not in DATATYPES.values()
    ]
    for modality in modalities:
        names = []
        for name in (name for name in images if name.path.parent.name == DATATYPES[modality]):
            if reason := _reason_to_skip(name, root, strict):
                found.skipped.append((name.path, reason))
            else:
                names.append(name)
        # Names are settled before filtering, so that a filter never renames an output.
        groups = _group(names, modality, root, found)
        if query := (filters or {}).get(modality):
            selected = _select(layout, query)
            for group in groups:
                group.files = [file for file in group.files if file.path in selected]
        found.groups += [group for group in groups if group.files]
    return found
