"""Name the scans of a session: acq- and dir- where they differ, and a run- for each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np

from qsmflow.io.bids.names import BidsName, folder_of, plain_label
from qsmflow.io.dicom.identity import Study
from qsmflow.io.dicom.importing.contrast import diffusion_table, phase_encoding
from qsmflow.io.dicom.importing.plan import GRADIENT_ECHO_MAPS, Scan
from qsmflow.io.dicom.importing.record import ImportedScan, ImportRecord

_TOWARDS_RAS = ("LR", "PA", "IS")


def _family(suffix: str) -> str:
    """The names within a family must differ in more than their suffix.

    Both kinds of gradient echo give a Chimap, and the forms of field map share their magnitudes'.
    """
    if suffix in GRADIENT_ECHO_MAPS or suffix.startswith("magnitude"):
        return "fieldmap"
    return "MEGRE" if suffix == "T2starw" else suffix


def scan_token(scan: Scan, study: Study, record: ImportRecord) -> str:
    first = scan.lead.first
    has_uid = study.uid and not first.series.startswith(" ")
    origin = record.study_token(study) if has_uid else first.digest
    size = first.image.grid.array_shape, first.image.volumes
    return record.token(origin, first.series, size, scan.suffix, scan.lead.times, scan.volume)


def _protocol(scan: Scan, record: ImportRecord) -> str:
    first, table = scan.lead.first, diffusion_table(scan.lead.first)
    grid = first.image.grid
    return record.token(
        grid.array_shape,
        [round(size, 2) for size in grid.spacing],
        [round(time, 4) for time in scan.lead.times],
        [f"{first.number(key):.2g}" for key in ("RepetitionTime", "FlipAngle", "InversionTime")],
        [] if table is None else sorted(table[:, 0].round(-2).tolist()),
    )


def _direction(scan: Scan) -> str:
    """The direction of an echo-planar scan's phase encoding, such as AP."""
    vector, is_known = phase_encoding(scan.lead.first)
    if scan.suffix not in ("dwi", "epi") or not is_known:
        return ""
    axis = int(np.abs(vector).argmax())
    return _TOWARDS_RAS[axis][:: 1 if vector[axis] > 0 else -1]


def _acquisition(scan: Scan, protocol: str, family: Sequence[ImportedScan]) -> str:
    """The acq- label: that of the protocol's earlier scans, or one made from its voxel size."""
    if same := [other for other in family if other.protocol == protocol]:
        return same[0].entities.get("acq", "")
    sizes = [f"{round(size, 2):g}".replace(".", "p") for size in scan.lead.first.image.grid.spacing]
    label = "x".join(sizes[::-1] if len(set(sizes)) > 1 else sizes[:1]) + "mm"
    if _family(scan.suffix) in ("MEGRE", "MESE"):
        label += f"{len(scan.lead.times)}echo"
    taken = {other.entities.get("acq") for other in family}
    return next(text for n in count(1) if (text := label + (f"V{n}" if n > 1 else "")) not in taken)


def _free_run(entities: Mapping[str, str], taken: Sequence[Mapping[str, str]]) -> str:
    """No name may be part of another, or one scan would inherit the other's sidecars."""
    used = {
        plain_label("run", other.get("run", "1"))
        for other in taken
        if all(
            other[key] == entities[key] for key in ("acq", "dir") if key in other.keys() & entities
        )
    }
    return str(max((int(run) for run in used if run.isdecimal()), default=0) + 1)


def name_scans(
    scans: Mapping[str, Scan],
    study: Study,
    session: dict[str, str],
    record: ImportRecord,
    dataset: Path,
) -> list[ImportedScan]:
    """Add to the record, in memory, those of the scans (by token) that are new."""
    known = {scan.scan for scan in record.scans}
    new = {token: scan for token, scan in scans.items() if token not in known}
    on_disk = [BidsName.of(path) for path in (dataset / folder_of(session)).glob("*/sub-*")]
    named, queue = list(record.scans), []
    for token, scan in new.items():
        queue.append((token, scan))
        # Earlier releases took this for a diffusion scan. Holding its place keeps the others' names.
        if scan.suffix == "epi" and scan.lead.first.tables:
            queue.append(("", replace(scan, suffix="dwi")))
    for token, scan in queue:
        kind = _family(scan.suffix)
        family = [
            other
            for other in named
            if _family(other.suffix) == kind and session.items() <= other.entities.items()
        ]
        peers = [other for _, other in queue if _family(other.suffix) == kind]
        protocol, direction, entities = _protocol(scan, record), _direction(scan), dict(session)
        protocols = {o.protocol for o in family} | {_protocol(o, record) for o in peers}
        if len(protocols) > 1 and (label := _acquisition(scan, protocol, family)):
            entities["acq"] = label
        if kind == "epi":
            entities["dir"] = direction or "unknown"
        elif direction and len({o.direction for o in family} | set(map(_direction, peers))) > 1:
            entities["dir"] = direction
        taken = [name.entities for name in on_disk if _family(name.suffix) == kind]
        entities["run"] = _free_run(entities, taken + [other.entities for other in family])
        whose = record.person_token(study.person), record.study_token(study)
        named.append(
            ImportedScan(entities, scan.suffix, protocol, direction, record.salt, *whose, token)
        )
    added = [scan for scan in named if scan.scan in new]
    record.scans += added
    return added
