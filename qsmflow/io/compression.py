"""gzip on all threads."""

import struct
import zlib
from typing import BinaryIO

from qsmflow.compute.threads import parallel_map, thread_count

_PIECE = 2**21
_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\xff"  # no name and no date, so the same map is the same file


def _deflate(piece: bytes) -> bytes:
    # Floating-point images repeat nothing but runs of zeros, and looking for more is slow.
    compressor = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
    return compressor.compress(piece) + compressor.flush(zlib.Z_FULL_FLUSH)


def compress(source: BinaryIO, destination: BinaryIO) -> None:
    """Write one ordinary gzip member, whose pieces are deflated side by side."""
    destination.write(_HEADER)
    checksum = size = 0
    while pieces := [piece for _ in range(2 * thread_count()) if (piece := source.read(_PIECE))]:
        for piece, deflated in zip(pieces, parallel_map(_deflate, pieces), strict=True):
            destination.write(deflated)
            checksum, size = zlib.crc32(piece, checksum), size + len(piece)
    destination.write(zlib.compressobj(wbits=-zlib.MAX_WBITS).flush())
    destination.write(struct.pack("<II", checksum, size % 2**32))
