"""Which scan a map was made from, as far as its sidecar and its sources can tell."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qsmflow.compute.threads import parallel_map
from qsmflow.errors import InputError
from qsmflow.io.bids.derivatives import OWN_FINGERPRINT, RAW_URI, SOURCE_FINGERPRINTS, source_path
from qsmflow.io.bids.names import EXTENSIONS, BidsName, sidecar_of
from qsmflow.io.bids.sidecars import is_our_sidecar, read_metadata
from qsmflow.io.files.checksums import has_checksum
from qsmflow.io.files.fingerprints import DIFFERENT, Fingerprint, first_fingerprint
from qsmflow.io.files.nifti import Image, open_image
from qsmflow.io.files.text import read_json

_MOST_RECORDED = 24  # both parts of twelve echoes; single coils would make hundreds
_LONGEST_CHAIN = 12  # of verbs, each run on the last one's output


@dataclass
class Origin:
    """The fingerprints of a scan's images, and the checksums of its files.

    `rests_on_dates` says that only the files' dates show that the sources are still the map's.
    That is no proof, as copying a map renews its date.
    """

    fingerprints: list[Fingerprint] = field(default_factory=list)
    checksums: set[str] = field(default_factory=set)
    rests_on_dates: bool = False


def _open_if_scan(path: Path) -> Image | None:
    with suppress(InputError):
        is_computed = read_metadata(path).text("Units") in ("ppm", "Hz", "1/s")
        if not is_computed and BidsName.of(path).suffix not in ("mask", "dseg"):
            return open_image(path, allow_complex=True, allow_coils=True)
    return None


def _origin_of_sources(paths: Sequence[Path], depth: int) -> Origin:
    """The first image is the scan, or was made from it. Masks and templates say nothing of it."""
    paths = [path for path in paths if path.name.endswith(EXTENSIONS)]
    if paths and is_our_sidecar(sidecar_of(paths[0])):
        return origin_of(paths[0], depth + 1)
    images = list(filter(None, map(_open_if_scan, paths)))
    alike = [image.path for image in images if image.grid.matches(images[0].grid)]
    return Origin(list(filter(None, parallel_map(first_fingerprint, alike))))


def record_of_origin(sources: Sequence[Path]) -> dict[str, list[str]]:
    """What a sidecar is to say of the scan behind these input files, of which it is the first."""
    found = _origin_of_sources(sources[:_MOST_RECORDED], 0)
    return {SOURCE_FINGERPRINTS: [] if found.rests_on_dates else list(map(str, found.fingerprints))}


def _texts(value: Any) -> list[str]:
    return list(map(str, value)) if isinstance(value, list) else []


def _raw_dataset(path: Path) -> Path:
    """The dataset that a derivative's own dataset links to. Without a link, any folder will do."""
    for folder in path.parents:
        with suppress(InputError, KeyError, TypeError):
            link = str(read_json(folder / "dataset_description.json")["DatasetLinks"]["raw"])
            return folder / source_path(link, folder)
    return path.parent


def _is_older(source: Path, result: Path) -> bool:
    """A file that was moved into another's place keeps its mtime, but not its ctime."""
    with suppress(OSError):
        about = source.stat()
        return max(about.st_mtime_ns, about.st_ctime_ns) <= result.stat().st_mtime_ns
    return False


def origin_of(path: Path, depth: int = 0) -> Origin:
    """From the map's sidecar, and from those of its sources that have not changed since."""
    stated = read_metadata(path).values if depth < _LONGEST_CHAIN else {}
    try:
        recorded = list(map(Fingerprint.parse, _texts(stated.get(SOURCE_FINGERPRINTS))))
        own = Fingerprint.parse(str(stated[OWN_FINGERPRINT])) if OWN_FINGERPRINT in stated else None
    except ValueError as error:
        raise InputError(f"{sidecar_of(path)} has a damaged fingerprint. Make it again.") from error
    if own and not ((now := first_fingerprint(path)) and (own.agreement(now) or 0) >= DIFFERENT):
        return Origin()  # the sidecar is another image's
    raw, uris = _raw_dataset(path), _texts(stated.get("Sources"))
    sources = [source_path(uri, raw) for uri in uris]
    checksums = _texts(stated.get("SourceChecksums"))
    if checksums:
        pairs = zip(sources, checksums, strict=False)
        unchanged = [bool(has_checksum(source, raw, earlier)) for source, earlier in pairs]
    else:
        is_ours = stated.get("SoftwareName") == "qsmflow"
        unchanged = [is_ours and not recorded and _is_older(source, path) for source in sources]
    usable = [source for source, is_same in zip(sources, unchanged, strict=False) if is_same]
    found = _origin_of_sources(usable, depth) if any(unchanged[:1]) else Origin()
    of_scan = {
        earlier
        for uri, earlier in zip(uris, checksums, strict=False)
        if uri.startswith(RAW_URI)
        and uri.endswith(EXTENSIONS)
        and BidsName.of(uri).suffix == BidsName.of(uris[0]).suffix  # and not of its other series
    }
    return Origin(
        recorded + found.fingerprints,
        of_scan | found.checksums,
        not recorded and (found.rests_on_dates or not checksums),
    )
