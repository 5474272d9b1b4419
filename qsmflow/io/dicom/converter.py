"""Run dcm2niix on some files, and see that it has understood them."""

import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dcm2niix
from pydicom import uid

from qsmflow.errors import InputError, QsmflowError
from qsmflow.io.bids.names import sidecar_of
from qsmflow.io.dicom.completeness import slice_numbers
from qsmflow.io.dicom.converted import ConvertedImage
from qsmflow.io.dicom.headers import Header
from qsmflow.io.dicom.image_type import DERIVED
from qsmflow.io.dicom.rewriting import rewritten
from qsmflow.io.files.nifti import open_image

# No user's defaults, no comment in the NIfTI header, and an anonymous sidecar.
_FLAGS = ("-g", "i", "-c", "", "-b", "y", "-ba", "y", "-z", "n", "-f", "image")
_TIMEOUT = 3600  # s
_PLAIN = ("", uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian, uid.ExplicitVRBigEndian)
_DEFLATED = uid.DeflatedExplicitVRLittleEndian
# dcm2niix reads GE's and UIH's counts of slices.
_FEWER_SLICES = re.compile(rb"expected (\d+) spatial \w+ per volume,? but found (\d+)")


def read_sidecar(path: Path) -> dict[str, Any]:
    """Empty if it is unreadable. dcm2niix copies text in whatever encoding the scanner used."""
    try:
        content = json.loads(path.read_bytes().decode("utf-8-sig", "replace"), strict=False)
    except OSError, ValueError, RecursionError:
        return {}
    return content if isinstance(content, dict) else {}


def _run(headers: Sequence[Header], scratch: Path) -> tuple[list[Path], bool, bytes]:
    """The images that have sidecars, whether all went well, and what dcm2niix printed."""
    links, output = (Path(tempfile.mkdtemp(dir=scratch)) for _ in range(2))
    for n, header in enumerate(sorted(headers, key=lambda header: header.number)):
        try:
            (links / f"{n:07}.dcm").symlink_to(header.entry.path.absolute())
        except OSError:  # on Windows, links take a privilege
            shutil.copyfile(header.entry.path, links / f"{n:07}.dcm")
    command = [dcm2niix.bin, *_FLAGS, "-o", str(output), str(links)]
    try:
        # What it prints may name the patient.
        done = subprocess.run(command, capture_output=True, timeout=_TIMEOUT)
    except subprocess.TimeoutExpired:
        return [], False, b""
    except OSError as error:
        raise QsmflowError(
            f"dcm2niix cannot be run: {error.strerror}. Run `pip install --force-reinstall dcm2niix`."
        ) from error
    # An image that went wrong has no sidecar, nor has the copy of a Philips scan with its trace.
    paths = [path for path in sorted(output.glob("*.nii")) if sidecar_of(path).exists()]
    went_well = done.returncode == 0 and bool(paths) and not any(output.glob("*_Eq*"))
    return paths, went_well, done.stdout + done.stderr


def _run_and_open(headers: Sequence[Header], scratch: Path) -> tuple[list[ConvertedImage], bool]:
    """What dcm2niix makes of the files, and whether all went well."""
    (paths, went_well, printed), images = _run(headers, scratch), []
    first, counts = headers[0], _FEWER_SLICES.search(printed)
    is_counted = first.stated.images or first.stated.slices
    name = f"{first.series_uid} {first.series_number}"
    for path in paths:
        try:
            opened = open_image(path)
        except InputError:
            went_well = False
            continue
        tables = {e: t for e in (".bval", ".bvec") if (t := path.with_suffix(e)).exists()}
        images.append(
            ConvertedImage(opened, path.stem, read_sidecar(sidecar_of(path)), name, tables)
        )
        if counts and int(counts[2]) < int(counts[1]) and not is_counted:
            images[-1].lacks = f"slices are missing: it has {int(counts[2])} of {int(counts[1])}"
    return images, went_well


def _fit_their_frames(images: Sequence[ConvertedImage], headers: Sequence[Header]) -> bool:
    """dcm2niix takes each of Siemens's enhanced files for one volume of one part."""
    frames = [frame for header in headers for frame in header.frames]
    if len(headers) == 1 and not any("SIEMENS" in image.text("Manufacturer") for image in images):
        return True
    if len(frames) == len(headers) or any(f.product not in ("", DERIVED) for f in frames):
        return True
    slices = len(set(slice_numbers(frames)))
    is_split = any(len(header.frames) < slices for header in headers)
    return not slices or (
        len({frame.part for frame in frames}) <= len({image.part for image in images})
        and not (is_split and any(slices not in image.image.grid.shape for image in images))
    )


def _is_folded(images: Sequence[ConvertedImage], headers: Sequence[Header]) -> bool:
    """Whether dcm2niix has cut a stack of GE's into several volumes, by a count that is too low."""
    if not (headers[0].is_ge and any(image.image.volumes > 1 for image in images)):
        return False
    slices = len(set(slice_numbers([frame for header in headers for frame in header.frames])))
    return slices > 0 and not any(slices in image.image.grid.shape for image in images)


def images_of(headers: Sequence[Header], scratch: Path) -> tuple[list[ConvertedImage], bool]:
    """The images, and whether all went well. What dcm2niix cannot read is rewritten for it."""
    images, went_well = _run_and_open(headers, scratch)
    is_packed = any(header.syntax not in _PLAIN for header in headers)
    is_unread = is_packed and (not went_well or any(h.syntax == _DEFLATED for h in headers))
    if is_unread or _is_folded(images, headers):
        if not (plain := rewritten(headers, scratch, by_volume=False)):
            return images, False
        images, went_well = _run_and_open(headers := plain, scratch)
    if images and not _fit_their_frames(images, headers):
        if not (volumes := rewritten(headers, scratch, by_volume=True)):
            return images, False
        parts = {volume.frames[0].part for volume in volumes}
        made = [
            _run_and_open([v for v in volumes if v.frames[0].part == part], scratch)
            for part in sorted(parts)
        ]
        images = [image for own, _ in made for image in own]
        went_well = all(well for _, well in made) and _fit_their_frames(images, volumes)
    return images, went_well


def why_not_converted(headers: Sequence[Header]) -> str:
    packed = [uid.UID(header.syntax) for header in headers if header.syntax not in _PLAIN]
    if not packed:
        return "dcm2niix cannot convert it\nExport it again, as classic DICOM if you can."
    name = packed[0].name if packed[0].name != packed[0] else "an unknown transfer syntax"
    return (
        f"neither dcm2niix nor pydicom can convert it from {name}\nExport it uncompressed, or "
        "decompress each file with `gdcmconv --raw`."
    )
