"""What a dataset's participants.tsv says of each scan's subject. All of it is kept as text."""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.cohort import (
    PARTICIPANTS_JSON_UNREADABLE,
    PARTICIPANTS_LOST_ZEROS,
    PARTICIPANTS_ROW_MISSING,
    PARTICIPANTS_ROWS_DISAGREE,
    PARTICIPANTS_TSV_UNREADABLE,
)
from qsmflow.io.bids.names import stem_of
from qsmflow.io.files.text import read_json
from qsmflow.io.files.tsv import heading_key, read_cells

_SUBJECT, _SESSION = "participant_id", "session_id"
_MOST_LISTED = 5


@dataclass(frozen=True)
class Participants:
    path: Path
    columns: dict[str, dict[str, Any]]  # each with its entry in participants.json
    cells: dict[str, dict[str, str]]  # by a scan's name; a missing value has no entry


def _listed(names: Iterable[str]) -> str:
    ordered = sorted(set(names))
    more = len(ordered) - _MOST_LISTED
    return ", ".join(ordered[:_MOST_LISTED]) + f" and {more} more" * (more > 0)


def _column_names(header: Sequence[str]) -> list[str]:
    """A heading that comes again gets a number. An empty one stays empty."""
    keys, names = {heading_key(name): name for name in (_SUBJECT, _SESSION)}, list[str]()
    for heading in header:
        name = first = keys.get(heading_key(heading), heading)
        count = 1
        while name and (name in names or (count > 1 and name in header)):
            count += 1
            name = f"{first}_{count}"
        names.append(name)
    return names


def _read_rows(path: Path) -> tuple[list[str], list[dict[str, str]]]:
    if (table := read_cells(path, [_SUBJECT])) is None:
        raise InputError(
            f"{path} needs tabs between its columns, and a first line that names one {_SUBJECT}."
        )
    names, rows = _column_names(table[0]), []
    for line, cells in table[1].items():
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}, line {line} has more cells than there are headings. Give each cell a "
                "heading, and put none but single tabs between them."
            )
        pairs = zip(names, cells, strict=False)
        rows.append({name: text for name, text in pairs if name and text not in ("", "n/a")})
    return [name for name in names if name not in ("", _SUBJECT, _SESSION)], rows


def _labels(
    written: Iterable[str], prefix: str, known: Collection[str], path: Path
) -> dict[str, str]:
    """The label that each cell means, with or without its prefix.

    A spreadsheet saves 01 as 1, so a bare number that is no label means the only one of its value.
    """
    labels = {text: re.sub(f"(?i)^{prefix}-", "", text) for text in written}
    padded = defaultdict(list)
    for label in set(known) - set(labels.values()):
        padded[label.lstrip("0") or "0"].append(label)
    restored = {
        text: padded[text][0]
        for text in labels
        if text.isdecimal() and text not in known and len(padded[text]) == 1
    }
    if restored:
        taken = _listed(f"{text} as {prefix}-{label}" for text, label in restored.items())
        report(PARTICIPANTS_LOST_ZEROS, path=path, taken=taken, prefix=prefix)
    return labels | restored


def _cells_of_scans(
    path: Path, rows: Sequence[dict[str, str]], scans: Sequence[Mapping[str, str]]
) -> dict[str, dict[str, str]]:
    """A subject may have a row for each session. Where its rows disagree, it has no value."""
    in_dataset = {folder.name.removeprefix("sub-") for folder in path.parent.glob("sub-*")}
    known_subjects = in_dataset | {scan["sub"] for scan in scans}
    known_sessions = {scan["ses"] for scan in scans if "ses" in scan}
    subjects = _labels({row.get(_SUBJECT, "") for row in rows}, "sub", known_subjects, path)
    sessions = _labels({row.get(_SESSION, "") for row in rows}, "ses", known_sessions, path)
    of_subject = defaultdict(list)
    for row in rows:
        subject, session = subjects[row.pop(_SUBJECT, "")], sessions[row.pop(_SESSION, "")]
        of_subject[subject].append((session, row))
    cells, absent, conflicts = {}, [], []
    for scan in scans:
        subject, listed = f"sub-{scan['sub']}", of_subject[scan["sub"]]
        own = [row for session, row in listed if not session or scan.get("ses", session) == session]
        if not own:
            absent.append(f"{subject}_ses-{scan['ses']}" if listed else subject)
        merged = {column: text for row in own for column, text in row.items()}
        unclear = {column for row in own for column, text in row.items() if text != merged[column]}
        conflicts += [f"{column} of {subject}" for column in unclear]
        cells[stem_of(scan)] = {c: text for c, text in merged.items() if c not in unclear}
    if absent:
        report(PARTICIPANTS_ROW_MISSING, path=path, absent=_listed(absent))
    if conflicts:
        report(PARTICIPANTS_ROWS_DISAGREE, path=path, conflicts=_listed(conflicts), column=_SESSION)
    return cells


def _descriptions(path: Path) -> dict[str, dict[str, Any]]:
    try:
        entries = read_json(path) if os.path.lexists(path) else {}
    except InputError as error:
        report(PARTICIPANTS_JSON_UNREADABLE, error=error)
        return {}
    return {column: entry for column, entry in entries.items() if isinstance(entry, dict)}


def read_participants(dataset: Path, scans: Sequence[Mapping[str, str]]) -> Participants:
    """The columns for the scans that have these entities.

    There are none if the dataset has no such table. One that cannot be read gives a warning.
    """
    path = dataset / "participants.tsv"
    try:
        names, rows = _read_rows(path) if os.path.lexists(path) else ([], [])
    except InputError as error:
        report(PARTICIPANTS_TSV_UNREADABLE, error=error)
        names = []
    if not names:
        return Participants(path, {}, {stem_of(scan): {} for scan in scans})
    described = _descriptions(path.with_suffix(".json"))
    columns = {
        name: {"Description": f"The column {name} of participants.tsv"} | described.get(name, {})
        for name in names
    }
    return Participants(path, columns, _cells_of_scans(path, rows, scans))
