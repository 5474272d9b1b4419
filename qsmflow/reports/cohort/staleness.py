"""Outputs that would mislead a cohort's tables: left over, or outdated."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from qsmflow.findings import Message
from qsmflow.findings.table.cohort import (
    OUTPUTS_SUPERSEDED,
    SOURCE_CHANGED,
    SOURCE_MISSING,
    SOURCES_ALL_MISSING,
)
from qsmflow.io.bids.derivatives import RAW_URI, source_path
from qsmflow.io.bids.scan_outputs import ScanFiles
from qsmflow.io.bids.warning_text import as_shown, relative_to
from qsmflow.io.files.checksums import has_checksum


def _exists(path: Path) -> bool:
    """A link to content that is not fetched counts, and so does a file that was zipped since."""
    plain = str(path).removesuffix(".gz")
    return os.path.lexists(plain) or os.path.lexists(f"{plain}.gz")


def _raw_sources(scan: ScanFiles) -> list[str]:
    return [uri for uri in scan.sources() if uri.startswith(f"{RAW_URI}sub-")]


def _missing_source(scan: ScanFiles, raw: Path) -> Path | None:
    paths = (source_path(uri, raw) for uri in _raw_sources(scan))
    return next((path for path in paths if not _exists(path)), None)


def _changed_source(scan: ScanFiles, raw: Path) -> Path | None:
    """What cannot be read here, or had no checksum, is taken as unchanged."""
    summary = {} if scan.error() else scan.summary()
    recorded = zip(summary.get("Sources", ()), summary.get("SourceChecksums", ()), strict=False)
    for uri, earlier in recorded:
        if earlier and has_checksum(path := source_path(uri, raw), raw, earlier) is False:
            return path
    return None


def _images(scan: ScanFiles, merged: Sequence[str] | None = None) -> list[tuple[str, str]]:
    """What its maps show. Its other sources, such as an opposite run, only helped to make them."""
    return [(scan.modality, uri.removesuffix(".gz")) for uri in merged or _raw_sources(scan)[:1]]


def _is_later(finished: ScanFiles, failed: ScanFiles) -> bool:
    files = finished.beside_maps("qc.json"), failed.among_figures("error.json")
    return files[1].exists() and files[0].stat().st_mtime_ns > files[1].stat().st_mtime_ns


def _superseded(scans: Sequence[ScanFiles]) -> dict[ScanFiles, ScanFiles]:
    """Each earlier output of an image that was processed again under a new name, with the latest.

    So a merged scan and its single runs never both count. A run that failed alone, as one with no
    b = 0 volume does, is superseded too once it has been merged.
    """
    owners: dict[tuple[str, str], ScanFiles] = {}
    found: dict[ScanFiles, ScanFiles] = {}
    finished = [scan for scan in scans if not scan.error()]
    finished.sort(key=lambda scan: scan.beside_maps("qc.json").stat().st_mtime_ns)
    for scan in reversed(finished):
        images = _images(scan, scan.summary().get("MergedRuns"))
        if later := [owners[image] for image in images if image in owners]:
            found[scan] = later[0]
        else:
            owners |= dict.fromkeys(images, scan)
    for scan in (scan for scan in scans if scan not in finished):
        for owner in filter(None, map(owners.get, _images(scan))):
            if "MergedRuns" in owner.summary() and _is_later(owner, scan):
                found[scan] = owner
    return found


def current_scans(scans: Sequence[ScanFiles], raw: Path) -> tuple[list[ScanFiles], list[Message]]:
    """Those whose sources are still in the dataset, and a warning for each of the others.

    One whose sources have changed stays, but counts as failed.
    """
    missing = {scan: path for scan in scans if (path := _missing_source(scan, raw))}
    if len(missing) == len(scans):
        return list(scans), [SOURCES_ALL_MISSING.message(raw=raw)]
    warnings = [
        SOURCE_MISSING.message(name=scan.name, modality=scan.modality, path=path)
        for scan, path in missing.items()
    ]
    superseded, current = _superseded([scan for scan in scans if scan not in missing]), []
    for scan in (scan for scan in scans if scan not in missing):
        if scan in superseded:
            warnings.append(
                OUTPUTS_SUPERSEDED.message(
                    name=scan.name, modality=scan.modality, later=superseded[scan].name
                )
            )
        elif path := _changed_source(scan, raw):
            why = (
                f"Its source {path}, or the echo time or field strength in its sidecar, has "
                "changed since the maps were made. Run the participant level again."
            )
            warnings.append(SOURCE_CHANGED.message(name=scan.name, modality=scan.modality, why=why))
            current.append(replace(scan, outdated=relative_to(raw, why)))
        else:
            current.append(scan)
    return current, as_shown(raw, warnings)
