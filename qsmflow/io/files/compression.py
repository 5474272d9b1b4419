"""gzip by ISA-L, which unzips twice as fast as zlib, and zips eight times as fast."""

import shutil
from pathlib import Path
from typing import Any, BinaryIO

from isal import igzip, isal_zlib

DamagedStream: Any = isal_zlib.error  # its stub takes this class for an instance
_PIECE = 2**20


def is_zipped(path: str | Path) -> bool:
    return Path(path).suffix in (".gz", ".mgz")


def open_plain(path: str | Path) -> Any:
    """Open a file for reading, and unzip it if it is named .gz or .mgz."""
    return igzip.open(path) if is_zipped(path) else Path(path).open("rb")


def compress(source: BinaryIO, destination: BinaryIO) -> None:
    # No name and no date, so the same map is the same file.
    with igzip.IGzipFile("", "wb", 1, destination, mtime=0) as zipped:
        shutil.copyfileobj(source, zipped, _PIECE)
