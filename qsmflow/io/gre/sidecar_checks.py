"""What the sidecars of a gradient-echo scan say against using it for QSM."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from qsmflow.errors import InputError
from qsmflow.findings import Message
from qsmflow.findings.table.gradient_echo import (
    DISTORTION_CORRECTION_MISMATCH,
    LOSSY_COMPRESSION,
    SLICE_GAPS,
    SLICE_SPACING_MISMATCH,
)
from qsmflow.io.bids.sidecars import Metadata
from qsmflow.io.files.nifti import Image

_LARGEST_SPACING_RATIO = 1.12  # slice spacing over thickness; the customary gap of 10% does no harm
_CORRECTED = re.compile(r"DIS[23]D|(GRAD|DIST)\w*COR\w*|GRADWARP\w*|GDC")
_UNCORRECTED = re.compile(r"ND|NO_?(DIS|GRAD|GDC)\w*")
_STATES = {"TRUE": True, "2D": True, "3D": True, "FALSE": False, "NONE": False}


def _length(metadata: Sequence[Metadata], key: str) -> float | None:
    for own in metadata:
        with suppress(InputError):  # no result depends on it
            if (values := own.numbers(key)) and values[0] > 0:
                return values[0]
    return None


def _slice_spacing(sizes: np.ndarray, metadata: Metadata, stated: float | None) -> float:
    """The slices of a file that was reoriented may lie along any axis."""
    if (named := metadata.text("SliceEncodingDirection")[:1]) in ("i", "j", "k"):
        return sizes["ijk".index(named)]
    is_2d = metadata.text("MRAcquisitionType").upper() == "2D"
    # An axis this much coarser than the others is that of the slices; the ratio is by judgement.
    if sizes.max() > 1.45 * np.median(sizes):
        return sizes.max()
    return stated or (sizes.max() if is_2d else sizes[2])


def slice_warnings(image: Image, metadata: Sequence[Metadata]) -> list[Message]:
    """Gaps between the slices, and slices that do not lie where the header puts them."""
    sizes = np.linalg.norm(image.grid.affine[:3, :3], axis=0)
    thickness, stated = (_length(metadata, k) for k in ("SliceThickness", "SpacingBetweenSlices"))
    is_3d = metadata[0].text("MRAcquisitionType").upper() == "3D"
    in_header = stated is not None and np.isclose(sizes, stated, rtol=0.03).any()
    spacing = _slice_spacing(sizes, metadata[0], stated if in_header else None)
    if stated and not is_3d and stated > _LARGEST_SPACING_RATIO * spacing:
        return [SLICE_SPACING_MISMATCH.message(path=image.path, spacing=spacing, stated=stated)]
    if thickness is None and stated and not in_header and stated < spacing / 2:
        thickness = spacing - stated  # some scanners give the gap under this name
    if thickness is None or is_3d or spacing <= _LARGEST_SPACING_RATIO * thickness:
        return []
    return [SLICE_GAPS.message(path=image.path, thickness=thickness, spacing=spacing)]


def compression_warnings(phases: Sequence[Metadata]) -> list[Message]:
    """Phase, or real and imaginary parts, that the import found to be compressed with loss."""
    lossy = [m for m in phases if m.text("LossyImageCompression").lower() in ("true", "01", "1")]
    return [LOSSY_COMPRESSION.message(path=metadata.image) for metadata in lossy[:1]]


def _is_undistorted(metadata: Metadata) -> bool | None:
    """Whether the gradients' distortion was corrected, if the sidecar says."""
    words = metadata.words("ImageType") | metadata.words("ImageTypeText")
    for pattern, state in ((_CORRECTED, True), (_UNCORRECTED, False)):
        if any(map(pattern.fullmatch, words)):
            return state
    return _STATES.get(metadata.text("NonlinearGradientCorrection").upper())


def distortion_warnings(files: Sequence[Metadata]) -> list[Message]:
    """Files of one scan of which only some are corrected for the gradients' distortion."""
    states = [_is_undistorted(metadata) for metadata in files]
    # If one file's ImageType names the correction, a file whose ImageType does not is uncorrected.
    if any(map(_CORRECTED.fullmatch, set().union(*(m.words("ImageType") for m in files)))):
        states = [
            False if state is None and metadata.words("ImageType") else state
            for state, metadata in zip(states, files, strict=True)
        ]
    if True not in states or False not in states:
        return []
    return [
        DISTORTION_CORRECTION_MISMATCH.message(
            corrected=files[states.index(True)].image, uncorrected=files[states.index(False)].image
        )
    ]
