"""What stands for a file's content, both in a node's hash and in a sidecar's `SourceChecksums`."""

import io
import math
import os
import struct
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import nibabel as nib
from isal.isal_zlib import crc32

from qsmflow.errors import InputError
from qsmflow.io.bids.names import EXTENSIONS, sidecar_of
from qsmflow.io.bids.sidecars import Metadata, read_metadata
from qsmflow.io.files.compression import DamagedStream, open_plain

_TRAILER = struct.Struct("<II")  # how a gzip file ends: the CRC-32 and the length of its content
_PIECE = 2**20
_BLOCK, _BLOCKS = 4096, 256
_COMPANIONS = (".json", ".bval", ".bvec", ".b", ".tsv")
# Other keys, which anonymisers and curators edit, change no map.
_ACQUISITION_KEYS = ("EchoTime", "MagneticFieldStrength", "ImagingFrequency")


def _digest_of(file: BinaryIO) -> bytes:
    crc = length = 0
    while piece := file.read(_PIECE):
        crc, length = crc32(piece, crc), length + len(piece)
    return _TRAILER.pack(crc, length % 2**32)


def _trailer_of(path: str | Path) -> bytes:
    with open(path, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _TRAILER.size, 0))
        return file.read()


def _covers_image(trailer: bytes, path: str) -> bool:
    """Not so if the file was zipped in pieces, as by bgzip: the trailer is the last piece's."""
    with suppress(Exception):  # whoever reads a damaged image will say so
        voxels = nib.load(path).dataobj
        length = voxels.offset + math.prod(voxels.shape) * voxels.dtype.itemsize
        return bool(_TRAILER.unpack(trailer)[1] == length % 2**32)
    return False


@lru_cache(maxsize=1024)
def _digest(path: str, _version: object) -> bytes:
    if path.endswith(".gz") and _covers_image(trailer := _trailer_of(path), path):
        return trailer
    try:
        with open_plain(path) as file:
            return _digest_of(file)
    except OSError, EOFError, DamagedStream:
        with open(path, "rb") as file:
            return _digest_of(file)


def content_digest(path: str | Path) -> bytes:
    """The CRC-32 and the length of all of a file's content, the same whether it is zipped or not."""
    about = os.stat(path)
    # Whatever replaces or changes a file also changes its inode or its ctime.
    return _digest(str(path), (about.st_ino, about.st_size, about.st_mtime_ns, about.st_ctime_ns))


def digests_with_companions(path: str | Path) -> dict[str, bytes]:
    """Of a file and, for an image, of its sidecar and tables, by name. Only of those that can be read."""
    files, digests = [Path(path)], {}
    if files[0].name.endswith(EXTENSIONS):
        files += map(sidecar_of(path).with_suffix, _COMPANIONS)
    for file in files:
        with suppress(OSError):
            digests[file.name] = content_digest(file)
    return digests


def _sampled_blocks(file: BinaryIO) -> bytes:
    """What stood for an unzipped file's content in the checksums that 0.3.0 wrote."""
    size = file.seek(0, os.SEEK_END)
    blocks = [str(size).encode()]
    for start in range(0, size, max(_BLOCK, size // _BLOCKS)):
        file.seek(start)
        blocks.append(file.read(_BLOCK))
    return b"".join(blocks)


def _with_acquisition(digest: bytes, metadata: Metadata | None) -> str:
    stated = list(map(metadata.numbers, _ACQUISITION_KEYS)) if metadata else []
    return f"{crc32(digest + repr(stated).encode()):08x}"


def _metadata_of(path: Path, root: Path) -> Metadata | None:
    has_sidecars = path.is_relative_to(root) and ".nii" in path.suffixes
    return read_metadata(path, root) if has_sidecars else None


def checksum(path: Path, root: Path) -> str | None:
    """Of a file, and of the acquisition that its sidecars state. None if it cannot be read."""
    with suppress(OSError, InputError):
        return _with_acquisition(content_digest(path), _metadata_of(path, root))
    return None


def has_checksum(path: Path, root: Path, recorded: str) -> bool | None:
    """Whether a file is still as any release recorded it. None if it cannot be read."""
    with suppress(OSError, InputError), path.open("rb") as file:
        metadata = _metadata_of(path, root)
        earlier = _trailer_of(path) if path.suffix == ".gz" else _sampled_blocks(file)
        return recorded in (_with_acquisition(earlier, metadata), checksum(path, root))
    return None


def checksums_of_content(content: bytes, metadata: Metadata) -> set[str]:
    """What any release recorded for a dataset's image with these bytes, whether zipped or not."""
    digests = _digest_of(io.BytesIO(content)), _sampled_blocks(io.BytesIO(content))
    return {_with_acquisition(digest, metadata) for digest in digests}
