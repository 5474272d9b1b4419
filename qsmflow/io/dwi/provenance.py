"""What a diffusion series' name and sidecars say of how it was acquired and processed."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.diffusion import PHASE_ENCODING_INVALID
from qsmflow.io.bids.names import BidsName
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.dwi.gradient_convention import is_from_qsiprep
from qsmflow.io.files.nifti import Image

_DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")


def stated_phase_encoding(path: Path, root: Path | None = None) -> str:
    """As in 'j-', or empty. dcm2niix writes only the axis where the polarity is unknown."""
    metadata = read_metadata(path, root)
    for key in ("PhaseEncodingDirection", "PhaseEncodingAxis"):
        if (text := metadata.text(key)) in _DIRECTIONS:
            return text
        if text not in ("", "n/a"):
            report(
                PHASE_ENCODING_INVALID,
                path=metadata.source(key),
                key=key,
                text=text,
                allowed=", ".join(_DIRECTIONS),
            )
    return ""


def phase_axis(direction: str, image: Image) -> int | None:
    """The axis of the arrays that a BIDS direction means."""
    if direction and direction not in _DIRECTIONS:
        raise InputError(f"The phase encoding must be one of {_DIRECTIONS}, not {direction!r}.")
    return image.grid.stored_axes.index("ijk".index(direction[0])) if direction else None


def _our_correction(path: Path, stage: str = "Motion") -> dict[str, Any]:
    """The record of a correction, if qsmflow wrote this series."""
    with suppress(KeyError, TypeError, InputError):
        return dict(read_metadata(path).values["Processing"][stage])
    return {}


def acquired_noise(path: Path) -> float | None:
    """The noise before qsmflow interpolated this series, if it did."""
    return _our_correction(path).get("Noise")


def is_realigned_by_us(path: Path) -> bool:
    return bool(_our_correction(path))


def is_unwarped_by_us(path: Path) -> bool:
    return bool(_our_correction(path, "Distortion").get("Applied"))


def is_preprocessed(path: Path) -> bool:
    named_so = "preproc" in BidsName.of(path).entities.get("desc", "")
    return named_so or is_from_qsiprep(path) or is_realigned_by_us(path)
