"""Tab-separated tables."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.io.bids.names import BidsName
from qsmflow.io.files.text import read_text

_LATEST_HEADER = 5  # lines; a title or a comment may stand above it
# A spreadsheet would run text that starts like a formula. A signed number or a lone sign is none.
_FORMULA = re.compile(r"[=@]|[+-](?!([0-9]*[.,]?[0-9]+([eE][+-]?[0-9]+)?)?$)")
_COLOUR_ROW = re.compile(r"(?P<index>\d+)\s+(?P<name>\S.*?)(\s+\d+){4}")


def cell_text(value: Any) -> str:
    """A value as a table holds it."""
    if value is None:
        return "n/a"
    if isinstance(value, str):
        text = " ".join(value.split())
        return f"'{text}" if _FORMULA.match(text) else text or "n/a"
    return f"{value:.6g}" if isinstance(value, float) else str(value).lower()


def tsv_bytes(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> bytes:
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    writer.writerows([columns, *([cell_text(row.get(name)) for name in columns] for row in rows)])
    return text.getvalue().encode(errors="replace")


def _kind(name: BidsName) -> list[str | None]:
    return [name.entities.get(key) for key in ("desc", "seg", "atlas")]


def label_table_of(segmentation: Path) -> Path | None:
    """The table beside a segmentation, or the nearest dseg.tsv of its kind that it inherits."""
    stem = re.sub(r"\.(nii(\.gz)?|mg[hz])$", "", segmentation.name)
    for extension in (".tsv", ".ctab", ".lut"):
        if (beside := segmentation.with_name(stem + extension)).exists():
            return beside
    own = BidsName.of(segmentation)
    if own.suffix != "dseg":
        return None
    for folder in segmentation.parents[:4]:
        tables = [
            table
            for table in map(BidsName.of, sorted(folder.glob("*dseg.tsv")))
            if table.suffix == "dseg" and table.applies_to(own.entities)
            if _kind(table) == _kind(own)
        ]
        if tables:
            return max(tables, key=lambda table: len(table.entities)).path
    return None


def _whole_number(text: str) -> int:
    """Also 1.0, 1,0 and 1e0, as pandas and spreadsheets write it."""
    number = float(re.sub(r",(0\d?)$", r".\1", text))
    if not number.is_integer():
        raise ValueError(text)
    return int(number)


def heading_key(column: str) -> str:
    """The same key for the headings patient_id, Patient ID and PatientID."""
    return re.sub(r"[\s_-]", "", column).strip('"').lower()


def _cells(line: str, delimiter: str) -> list[str]:
    """Where the quoting is broken, a cell keeps the quotes within its text."""
    try:
        return next(csv.reader([line], delimiter=delimiter, strict=True, skipinitialspace=True))
    except csv.Error:
        return [re.sub(r'^"([^"]*)"?$', r"\1", cell.strip()) for cell in line.split(delimiter)]


def _rows(lines: Sequence[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Each row, with the number of lines before it. A cell in closed quotes may span lines."""
    reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=True)
    rows, before = [], 0
    try:
        for row in reader:
            rows.append((before, row))
            before = reader.line_num
    except csv.Error:
        return [(n, _cells(line, delimiter)) for n, line in enumerate(lines)]
    return rows


def read_cells(
    path: Path, required: Sequence[str]
) -> tuple[list[str], dict[int, list[str]]] | None:
    """The headings, and each row's cells by its line, from a TSV or a spreadsheet's CSV.

    None if no header has the `required` columns.
    """
    text = unicodedata.normalize("NFC", read_text(path).replace("\0", ""))
    lines = io.StringIO(text).readlines()
    filled = [n for n, line in enumerate(lines) if line.strip("\t\n ,;")]
    for start, delimiter in product(filled[:_LATEST_HEADER], "\t,;"):
        if set(map(heading_key, required)) <= set(
            map(heading_key, _cells(lines[start], delimiter))
        ):
            break
    else:
        return None
    (_, header), *rows = (
        (start + 1 + before, [" ".join(cell.split()) for cell in row])
        for before, row in _rows(lines[start:], delimiter)
    )
    return header, {line: row for line, row in rows if "".join(row).strip(" ,;")}


def read_table(
    path: Path, required: Sequence[str], optional: Sequence[str] = ()
) -> dict[int, dict[str, str]] | None:
    """Those columns of what `read_cells` gives. A row that ends early lacks the later columns."""
    if (table := read_cells(path, required)) is None:
        return None
    keys = list(map(heading_key, table[0]))
    places = {
        c: keys.index(heading_key(c)) for c in (*required, *optional) if heading_key(c) in keys
    }
    return {
        line: {column: row[n] for column, n in places.items() if n < len(row)}
        for line, row in table[1].items()
    }


def _colour_table(path: Path) -> dict[int, dict[str, str]] | None:
    """The rows of FreeSurfer's layout: index, name and four numbers of colour, with # for comments."""
    lines = (
        line.partition("#")[0].strip() for line in read_text(path).replace("\0", "").split("\n")
    )
    rows = {n: _COLOUR_ROW.fullmatch(line) or line for n, line in enumerate(lines, 1) if line}
    first = next((n for n, row in rows.items() if not isinstance(row, str)), None)
    if first is None or list(rows).index(first) >= _LATEST_HEADER:
        return None
    # A title may stand above the table. Within it, a broken line must not pass unseen.
    return {
        n: {"line": row} if isinstance(row, str) else row.groupdict()
        for n, row in rows.items()
        if n >= first or str(row)[0].isdecimal()
    }


def _label_rows(path: Path) -> dict[int, dict[str, str]]:
    for index, name in (("index", "name"), ("ID", "LabelName")):
        if (rows := read_table(path, (index, name))) is not None:
            keys = {index: "index", name: "name"}
            return {n: {keys[key]: cell for key, cell in row.items()} for n, row in rows.items()}
    if (rows := _colour_table(path)) is None:
        raise InputError(
            f"{path} must be tab-separated, with a first line that names the columns 'index' and "
            "'name'; or be a colour table of FreeSurfer's or FastSurfer's."
        )
    return rows


def read_label_names(path: Path) -> dict[int, str]:
    """The names in a BIDS segmentation table, or in FreeSurfer's or FastSurfer's colour table."""
    rows = _label_rows(path)
    names: dict[int, str] = {}
    for number, row in rows.items():
        try:
            index, name = _whole_number(row["index"]), row["name"]
        except (ValueError, KeyError) as error:
            cells = " ".join(row.values())[:60]
            raise InputError(
                f"{path}, line {number} ({cells!r}) needs a whole number under 'index', and a 'name'."
            ) from error
        if names.setdefault(index, name) != name:
            raise InputError(
                f"{path} has the index {index} more than once. Keep one line for each."
            )
    return {index: name for index, name in names.items() if name not in ("", "n/a")}
