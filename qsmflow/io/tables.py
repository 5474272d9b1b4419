"""Tab-separated tables."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.io.names import sidecar_of
from qsmflow.io.text import read_text


def _cell(value: Any) -> str:
    if value is None:
        return "n/a"
    if isinstance(value, str):
        text = " ".join(value.split())
        # A spreadsheet would run text that starts like a formula.
        return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text or "n/a"
    return f"{value:.6g}" if isinstance(value, float) else str(value).lower()


def tsv_bytes(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> bytes:
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    writer.writerows([columns, *([_cell(row.get(name)) for name in columns] for row in rows)])
    return text.getvalue().encode(errors="replace")


def label_table_of(segmentation: Path) -> Path | None:
    """The table beside a segmentation, or the dseg.tsv that it inherits."""
    described = [
        part
        for part in segmentation.name.split("_")
        if part.startswith(("desc-", "seg-", "atlas-"))
    ]
    shared = "_".join([*described, "dseg.tsv"])
    candidates = [
        sidecar_of(segmentation).with_suffix(".tsv"),
        *(folder / shared for folder in segmentation.parents[:4]),
    ]
    return next((path for path in candidates if path.exists()), None)


def read_label_names(path: Path) -> dict[int, str]:
    """The columns `index` and `name` of a BIDS segmentation table."""
    lines = [line for line in read_text(path).replace("\0", "").split("\n") if line.strip("\t ,;")]
    try:
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter="\t")]
        header = [name.lower() for name in rows[0]]
        index, name = header.index("index"), header.index("name")
        names = {int(row[index]): row[name] for row in rows[1:]}
    except (ValueError, IndexError, csv.Error) as error:
        raise InputError(
            f"{path} must be tab-separated, with a first line that names the columns 'index' and "
            "'name', and a whole number and a name on every other line."
        ) from error
    if len(names) != len(rows) - 1:
        raise InputError(f"{path} has an index more than once. Keep one line for each.")
    return names
