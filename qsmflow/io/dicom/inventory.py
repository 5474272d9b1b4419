"""The files of an export, whether it is a folder, a zip or a folder of zips, gzipped or not.

The export's own path is in no message, as it is often a patient's name.
"""

import gzip
import os
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path, PurePosixPath

from qsmflow.errors import InputError

PREAMBLE = 132  # bytes, with the mark "DICM"
_JUNK = {"__macosx", "dicomdir", "thumbs.db", ".ds_store", ".git", ".datalad", ".trashes"}
_ZIP_MARK, _GZIP_MARK = b"PK\x03\x04", b"\x1f\x8b"
# Against zip bombs: a ratio, bytes and a count. DICOM packs to a half or a tenth.
_LARGEST_RATIO, _ALWAYS_ALLOWED, _MOST_MEMBERS = 100, 2**28, 1_000_000
_DEEPEST_ZIP = 2
_FILES_SAMPLED = 500


@dataclass(frozen=True)
class Entry:
    """A file: where its content is, and what it is called within the export."""

    path: Path
    name: PurePosixPath

    def start(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(PREAMBLE)


@dataclass
class Inventory:
    entries: list[Entry] = field(default_factory=list)
    unreadable: list[tuple[PurePosixPath, str]] = field(default_factory=list)
    links: int = 0


def is_dicom(start: bytes) -> bool:
    """Old files have no preamble, and begin with an early element of group 8."""
    return start[128:] == b"DICM" or (start[:2] == b"\x08\0" and start[3:4] == b"\0")


def _is_junk(name: PurePosixPath) -> bool:
    return any(part.lower() in _JUNK or part.startswith("._") for part in name.parts)


def _is_zip(entry: Entry) -> bool:
    # Office documents are zips too.
    return entry.start().startswith(_ZIP_MARK) and entry.name.suffix.lower() in ("", ".zip")


def _is_gzipped_dicom(entry: Entry) -> bool:
    if not entry.start().startswith(_GZIP_MARK) or entry.name.name.endswith(".nii.gz"):
        return False
    try:
        with gzip.open(entry.path) as file:
            return is_dicom(file.read(PREAMBLE))
    except EOFError, zlib.error, gzip.BadGzipFile:
        return True  # too damaged to tell, and so worth a word


def _walk(source: Path, inventory: Inventory, protected: Path | None = None) -> Iterator[Entry]:
    if not source.is_dir():
        yield Entry(source, PurePosixPath(source.name))
        return

    def note(error: OSError) -> None:
        name = PurePosixPath(Path(error.filename).relative_to(source))
        inventory.unreadable.append((name / "*", f"cannot be listed: {error.strerror}"))

    seen = {source.resolve(), protected and protected.resolve()}
    for folder, folders, files in os.walk(source, onerror=note, followlinks=True):
        below, folders[:] = sorted(folders), []
        for name in below:
            if name.lower() not in _JUNK and (real := Path(folder, name).resolve()) not in seen:
                seen.add(real)
                folders.append(name)
        for path in (Path(folder, name) for name in sorted(files)):
            entry = Entry(path, PurePosixPath(path.relative_to(source)))
            if not _is_junk(entry.name) and (path.is_file() or not path.exists()):
                yield entry


class _Unpacker:
    """Members get numbers for names, so that none can choose where it is written."""

    def __init__(self, inventory: Inventory, scratch: Path) -> None:
        self._inventory, self._scratch = inventory, scratch
        self._allowance = _ALWAYS_ALLOWED

    def add(self, entry: Entry, depth: int = 0) -> None:
        try:
            if _is_gzipped_dicom(entry):
                self._allowance += 0 if depth else _LARGEST_RATIO * entry.path.stat().st_size
                self._inventory.entries.append(self._gunzip(entry))
            elif not _is_zip(entry):
                self._inventory.entries.append(entry)
            elif depth == _DEEPEST_ZIP:
                self._inventory.unreadable.append((entry.name, "is a zip inside two others"))
            else:
                self._allowance += 0 if depth else _LARGEST_RATIO * entry.path.stat().st_size
                self._unpack(entry, depth)
        except zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError:
            self._inventory.unreadable.append((entry.name, "is a truncated or damaged zip"))
        except zlib.error, gzip.BadGzipFile:
            self._inventory.unreadable.append((entry.name, "is a damaged gzip file"))
        except OSError as error:
            self._inventory.unreadable.append((entry.name, f"cannot be read: {error.strerror}"))

    def _gunzip(self, entry: Entry) -> Entry:
        """What there is of a truncated file is kept, as it says which series has lost a file."""
        with (
            gzip.open(entry.path) as packed,
            tempfile.NamedTemporaryFile(dir=self._scratch, delete=False) as file,
            suppress(EOFError),
        ):
            while chunk := packed.read1(2**20):
                self._allowance -= file.write(chunk)
                if self._allowance < 0:
                    raise InputError(
                        "A gzipped file unpacks to far more than images of its size do. If you "
                        "trust it, unpack it and give the folder."
                    )
        return Entry(Path(file.name), entry.name)

    def _require_room(self, members: list[zipfile.ZipInfo]) -> None:
        size = sum(member.file_size for member in members)
        self._allowance -= size
        if self._allowance < 0 or len(members) > _MOST_MEMBERS:
            raise InputError(
                f"A zip would unpack to {size / 2**20:,.0f} MB in {len(members):,} files, far more "
                "than images of its size do. If you trust it, unpack it and give the folder."
            )
        if size > shutil.disk_usage(self._scratch).free / 2:
            raise InputError(
                f"A zip unpacks to {size / 2**20:,.0f} MB, and {tempfile.gettempdir()} lacks the "
                "room to convert that. Set TMPDIR to a folder on a larger disk."
            )

    def _unpack(self, entry: Entry, depth: int) -> None:
        folder = Path(tempfile.mkdtemp(dir=self._scratch))
        with zipfile.ZipFile(entry.path) as archive:
            self._require_room(archive.infolist())
            for n, member in enumerate(archive.infolist()):
                name = entry.name / member.filename.replace("\\", "/").lstrip("/")
                if stat.S_ISLNK(member.external_attr >> 16):
                    self._inventory.links += 1
                elif not (member.filename.endswith(("/", "\\")) or _is_junk(name)):
                    ending = next((e for e in (".nii.gz", ".nii") if name.name.endswith(e)), "")
                    if trouble := _extract(archive, member, target := folder / f"{n}{ending}"):
                        self._inventory.unreadable.append((name, trouble))
                    else:
                        self.add(Entry(target, name), depth + 1)


def _extract(archive: zipfile.ZipFile, member: zipfile.ZipInfo, target: Path) -> str:
    """Unpack one member. Returns what went wrong, or an empty string."""
    # Only for these two methods does zipfile stop unpacking at the stated size.
    if member.flag_bits & 1 or member.compress_type not in (
        zipfile.ZIP_STORED,
        zipfile.ZIP_DEFLATED,
    ):
        raise InputError(
            "A zip is encrypted, or packed by an unusual method. Unpack it and give the folder."
        )
    try:
        with archive.open(member) as packed, target.open("xb") as file:
            shutil.copyfileobj(packed, file)
    except zipfile.BadZipFile, zlib.error, EOFError:
        return "is damaged in its zip"
    return ""


def list_files(source: Path, scratch: Path, protected: Path | None = None) -> Inventory:
    """Zips and gzipped DICOM files are unpacked into `scratch`. `protected` is not entered."""
    if not (source.is_dir() or source.is_file()):
        raise InputError("DICOM_DIR is neither a folder nor a file. Check the path.")
    unpacker = _Unpacker(inventory := Inventory(), scratch)
    for entry in _walk(source, inventory, protected):
        unpacker.add(entry)
    return inventory


def seems_an_export(source: Path) -> bool:
    """Whether its first files include DICOM, a zip, or an image with dcm2niix's sidecar."""
    if not (source.is_dir() or source.is_file()):
        return False
    for entry in islice(_walk(source, Inventory()), _FILES_SAMPLED):
        try:
            if is_dicom(entry.start()) or _is_zip(entry) or _is_gzipped_dicom(entry):
                return True
            if entry.name.suffix == ".json" and not entry.name.name.startswith("sub-"):
                with entry.path.open("rb") as file:
                    if b'"dcm2niix"' in file.read(2**16):
                        return True
        except OSError:
            continue
    return False
