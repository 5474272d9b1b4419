"""Link each diffusion scan of a study to the scans that measure its field, as BIDS does."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qsmflow.io.bids.names import sidecar_of
from qsmflow.io.dicom.converter import read_sidecar
from qsmflow.io.dicom.importing.contrast import phase_encoding
from qsmflow.io.dicom.importing.plan import GRADIENT_ECHO_MAPS, Scan
from qsmflow.io.dicom.importing.writing import Target

# Both are set by judgement. The real Siemens field map covers 0.9 of its diffusion scans.
_LEAST_COVERED = 2 / 3
_SAME_AXIS = np.cos(np.radians(10))


def _covers(source: Scan, scan: Scan) -> bool:
    """Whether most of the scan's field of view lies within the source's."""
    theirs, ours = (own.lead.first.image.grid for own in (source, scan))
    points = (np.array(list(np.ndindex(10, 10, 10))) + 0.5) / 10 * ours.array_shape - 0.5
    to_source = np.linalg.solve(theirs.array_affine, ours.array_affine)
    inside = (points @ to_source[:3, :3].T + to_source[:3, 3] + 0.5) / theirs.array_shape
    return bool(((inside >= 0) & (inside <= 1)).all(1).mean() >= _LEAST_COVERED)


def _may_be_opposite(one: Scan, other: Scan) -> bool:
    (ours, we_know), (theirs, they_know) = (phase_encoding(s.lead.first) for s in (one, other))
    return bool((-ours @ theirs if we_know and they_know else abs(ours @ theirs)) > _SAME_AXIS)


def _by_fitness(sources: Sequence[Scan], scan: Scan) -> list[Scan]:
    """Those with the scan's shim, if there are any, with the nearest in time first."""
    shim = scan.lead.first.sidecar.get("ShimSetting")
    same = [source for source in sources if source.lead.first.sidecar.get("ShimSetting") == shim]
    return sorted(
        same or sources,
        key=lambda s: (s.lead.seconds_from(scan.lead) or 0, abs(s.lead.number - scan.lead.number)),
    )


def _estimates_for(scan: Scan, scans: Sequence[Scan]) -> list[list[Scan]]:
    """The sets of scans that each give a diffusion scan's field: an opposite pair, then a map."""
    if scan.suffix != "dwi":
        return []
    near = [other for other in scans if other is not scan and _covers(other, scan)]
    opposite = [o for o in near if o.suffix in ("epi", "dwi") and _may_be_opposite(o, scan)]
    opposite = _by_fitness(opposite, scan)
    # Where no header gives the polarity, the nearest may have the same, so the images must choose.
    if opposite and all(phase_encoding(own.lead.first)[1] for own in (scan, opposite[0])):
        del opposite[1:]
    pair = sorted([scan, *opposite], key=lambda own: (own.suffix == "dwi", own.lead.number))
    maps = _by_fitness([other for other in near if other.suffix in GRADIENT_ECHO_MAPS], scan)
    return [pair] * bool(opposite) + [maps[:1]] * bool(maps)


def _can_state(target: Target, key: str, identifier: str) -> bool:
    """A sidecar that is already there is never changed."""
    if not (sidecar := sidecar_of(target.path)).exists():
        return True
    stated = read_sidecar(sidecar).get(key)
    return identifier in (stated if isinstance(stated, list) else [stated])


def links_between(leads: Mapping[Scan, Target], dataset: Path) -> dict[Scan, dict[str, Any]]:
    """The keys to add to the sidecars of a study's scans, given the first file of each."""
    links: dict[Scan, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for scan, target in leads.items():
        for members in _estimates_for(scan, list(leads)):
            # The name without its subject is unique within the subject, as BIDS asks.
            name = sidecar_of(leads[members[0]].path).stem
            identifier = name.partition("_")[2].replace("-", "")
            keys = [(scan, "B0FieldSource"), *((own, "B0FieldIdentifier") for own in members)]
            if all(_can_state(leads[own], key, identifier) for own, key in keys):
                for own, key in keys:
                    links[own][key].append(identifier)
            else:
                uri = f"bids::{target.path.relative_to(dataset).as_posix()}"
                for own in (own for own in members if own.suffix != "dwi"):
                    links[own]["IntendedFor"].append(uri)
    return {
        scan: {k: v[0] if len(set(v)) == 1 else list(dict.fromkeys(v)) for k, v in keys.items()}
        for scan, keys in links.items()
    }
