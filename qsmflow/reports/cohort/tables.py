"""Gather every scan's regions and quality figures, and its subject's columns, into tables."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from pathlib import Path
from typing import Any, NamedTuple

from qsmflow.anatomy.atlas.nuclei import WHOLE_NUCLEI
from qsmflow.findings import as_entries, messages_in, report
from qsmflow.findings.table.cohort import PARTICIPANTS_COLUMN_RENAMED
from qsmflow.io.bids.participants import Participants
from qsmflow.io.bids.scan_outputs import ScanFiles, warnings_of
from qsmflow.io.files.atomic import write_bytes, write_json
from qsmflow.io.files.tsv import cell_text, tsv_bytes
from qsmflow.reports.cohort import comparability, outliers, repeatability
from qsmflow.reports.quality import FIGURES
from qsmflow.reports.regions import MEASURES, REGION_COLUMNS, SET_COLUMNS, STATISTICS, region_prefix

Row = dict[str, Any]


class Region(NamedTuple):
    """What makes a region the same in two scans. An atlas may give both sides one name."""

    label_set: str | None
    number: int | None
    name: str

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Region:
        # A set that is the main one in some scans may be a further one in others.
        name = row["region"].removeprefix(region_prefix(row["label_set"]))
        return cls(row["label_set"], row["label_index"], name)


@dataclass(frozen=True)
class Cohort:
    """The rows of the group's tables, before the participants' columns are joined to them."""

    quality: list[Row]  # one for each scan
    regions: list[Row]  # one for each scan, region and measure
    participants: Participants
    # The rows that have a value: by modality and figure; and by measure, then region.
    by_figure: dict[tuple[str, str], list[Row]]
    by_region: dict[str, dict[Region, list[Row]]]
    repeatability: list[Row]


def _described(**descriptions: str) -> dict[str, dict[str, str]]:
    return {name: {"Description": text} for name, text in descriptions.items()}


_SCAN_COLUMNS = _described(
    participant_id="The subject",
    session_id="The session",
    scan="The entities of the scan's outputs",
    modality="qsm or dti",
)
_REGION_TABLE = _SCAN_COLUMNS | REGION_COLUMNS | _described(
    measure=", ".join(f"{name}: {text}" for name, (text, _) in MEASURES.items()), units="Of the statistics",
    **{name: f"{word} over the region" for name, word in STATISTICS.items()},
) | SET_COLUMNS  # fmt: skip
_QUALITY_TABLE = (
    _SCAN_COLUMNS
    | _described(
        status="ok, warning, or failed if its last run did",
        outlier_in=f"The figures that are {outliers.RULE}",
        message="The error, or the warnings",
    )
    | {
        name: {"Description": f.description, **({"Units": f.units} if f.units else {})}
        for name, f in FIGURES.items()
    }
    | comparability.COLUMNS
    | _described(
        warning_codes="The codes of the warnings, separated by commas",
        note_codes="The codes of the notes, which do not count against the scan",
    )
)
_REPEATABILITY_TABLE = (
    {name: _REGION_TABLE[name] for name in repeatability.REGION_KEYS}
    | _described(**repeatability.COLUMNS)
    | {name: SET_COLUMNS[name] for name in repeatability.SET_KEYS}
)


def _scan_columns(scan: ScanFiles) -> dict[str, Any]:
    session = scan.entities.get("ses")
    return {
        "participant_id": f"sub-{scan.entities['sub']}",
        "session_id": session and f"ses-{session}",
        "scan": scan.name,
        "modality": scan.modality,
    }


def _regions_with_sets(scan: ScanFiles, summary: Mapping[str, Any]) -> list[Row]:
    """A summary from before there were several sets has all its labels from one."""
    if "LabelSets" in summary:
        return list(summary["Regions"])
    name = comparability.main_set(scan) or None
    return [
        row | {"label_index": row["label"]}
        | {"label_set": name if row["label"] or row["region"] in WHOLE_NUCLEI else None}
        for row in summary["Regions"]
    ]  # fmt: skip


def _is_one_lesion(row: Row, summary: Mapping[str, Any]) -> bool:
    kind = summary.get("LabelSets", {}).get(row["label_set"], {}).get("Kind")
    return kind == "lesions" and row["label_index"] is not None


def _tidy_regions(identity: Row, regions: Sequence[Row]) -> list[Row]:
    return [
        identity
        | region
        | {"measure": measure, "units": units}
        | {s: region[f"{measure}_{s}"] for s in STATISTICS}
        for region in regions
        for measure, (_, units) in MEASURES.items()
        if f"{measure}_mean" in region
    ]


def _by_figure(quality: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
    measured = defaultdict(list)
    for row in quality:
        for name in FIGURES:
            if _is_number(row.get(name)):
                measured[row["modality"], name].append(row)
    return dict(measured)


def _is_number(value: Any) -> bool:
    return value is not None and math.isfinite(value)


def _by_region(regions: Sequence[Row]) -> dict[str, dict[Region, list[Row]]]:
    measured: dict[str, Any] = defaultdict(lambda: defaultdict(list))
    for row in regions:
        if _is_number(row["mean"]):
            measured[row["measure"]][Region.of(row)].append(row)
    sets = list(dict.fromkeys(row["label_set"] for row in regions if row["label_set"]))

    def display_order(region: Region) -> tuple[int, int, int]:
        """Each set's whole nuclei go before its labels. The whole brain stands among the first set."""
        place = sets.index(region.label_set) if region.label_set else 0
        if region.number is None and region.name in WHOLE_NUCLEI:
            return place, 0, WHOLE_NUCLEI.index(region.name)
        return place, 1, region.number or 0

    return {
        measure: {region: rows[region] for region in sorted(rows, key=display_order)}
        for measure, rows in measured.items()
    }


def _code_columns(summary: Mapping[str, Any]) -> dict[str, str]:
    entries = as_entries(messages_in(summary))
    lists = {"warning_codes": entries["WarningCodes"], "note_codes": entries["NoteCodes"]}
    return {column: ",".join(dict.fromkeys(codes)) for column, codes in lists.items() if codes}


def gather(scans: Sequence[ScanFiles], participants: Participants) -> Cohort:
    """A scan whose last run failed is listed with its error, and gives no numbers."""
    regions, comparable, quality = [], [], []
    for scan in scans:
        identity, summary = _scan_columns(scan), scan.summary()
        if error := scan.error():
            quality.append(identity | {"status": "failed", "message": error})
        else:
            warnings = " ".join(warnings_of(summary))
            quality.append(
                identity
                | {"status": "warning" if warnings else "ok", "message": warnings}
                | _code_columns(summary)
                | summary["Quality"]
                | comparability.protocol_columns(summary, scan.modality)
            )
            regions += (own := _tidy_regions(identity, _regions_with_sets(scan, summary)))
            # A lesion's number says only where it ranks by size in that scan.
            comparable += [row for row in own if not _is_one_lesion(row, summary)]
    by_figure, by_region = _by_figure(quality), _by_region(comparable)
    for (_, name), rows in by_figure.items():
        for row in compress(rows, outliers.in_figure(name, [row[name] for row in rows])):
            row["outlier_in"] = ", ".join(filter(None, [row.get("outlier_in"), name]))
    repeated = repeatability.table(
        (rows for of_measure in by_region.values() for rows in of_measure.values()),
        {scan.name: scan.entities for scan in scans},
    )
    return Cohort(quality, regions, participants, by_figure, by_region, repeated)


def _joined_names(participants: Participants) -> dict[str, str]:
    """The name in the tables of each of its columns. Ours keep their names, in any case."""
    ours, names = _REGION_TABLE | _QUALITY_TABLE, {}
    for column in participants.columns:
        name = cell_text(column)
        while name.lower() in ours or (name != column and name in participants.columns):
            name = f"participant_{name}"
        if name != column:
            report(PARTICIPANTS_COLUMN_RENAMED, column=column, name=name)
        names[column] = name
    return names


def _write_table(path: Path, columns: Mapping[str, Any], rows: Iterable[Row]) -> Path:
    write_bytes(path, tsv_bytes(list(columns), rows))
    write_json(path.with_suffix(".json"), columns)
    return path


def write_tables(output: Path, cohort: Cohort) -> list[Path]:
    """Write each table with its JSON dictionary, and return the tables' paths."""
    names = _joined_names(cohort.participants)
    added = {names[column]: about for column, about in cohort.participants.columns.items()}
    of_scan = {
        scan: {names[column]: text for column, text in cells.items()}
        for scan, cells in cohort.participants.cells.items()
    }
    written = [
        _write_table(output / name, columns | added, (row | of_scan[row["scan"]] for row in rows))
        for name, columns, rows in (
            ("group_regions.tsv", _REGION_TABLE, cohort.regions),
            ("group_qc.tsv", _QUALITY_TABLE, cohort.quality),
        )
    ]
    path = output / "group_repeatability.tsv"
    if cohort.repeatability:
        return [*written, _write_table(path, _REPEATABILITY_TABLE, cohort.repeatability)]
    for outdated in (path, path.with_suffix(".json")):
        outdated.unlink(missing_ok=True)
    return written
