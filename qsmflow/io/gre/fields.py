"""Field maps, which are in ppm between stages but in Hz in BIDS."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError
from qsmflow.findings import report, unresolved_warnings
from qsmflow.io.bids.derivatives import source_path
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.files.checksums import has_checksum
from qsmflow.io.files.nifti import Image, read_on_grid
from qsmflow.qsm.field import PROTON_MHZ_PER_TESLA

_PER_HERTZ = {"Hz": 1.0, "rad/s": 2 * math.pi}


def stated_units(path: str | Path) -> str:
    """The Units in a field's sidecar, or an empty string."""
    sidecar = read_metadata(Path(path))
    if (units := sidecar.text("Units")) not in ("", "ppm", *_PER_HERTZ):
        raise InputError(
            f"{sidecar.source('Units')} gives the Units '{units}'. Convert the field to ppm."
        )
    return units


def check_origin(path: Path, times: Sequence[float], tesla: float, root: Path) -> None:
    """Refuse a field that was made from other echoes than a scan's, and repeat its stages' warnings.

    `root` is the scan's dataset.
    """
    sidecar = read_metadata(path)
    for key, own in (("SourceEchoTimes", sorted(times)), ("MagneticFieldStrength", [tesla])):
        stated = sorted(sidecar.numbers(key)) or own
        # A nominal 3 T is 2.89 T on some scanners.
        tolerance = 0.05 if key == "MagneticFieldStrength" else 1e-3
        if len(stated) != len(own) or not np.allclose(stated, own, rtol=tolerance):
            raise InputError(
                f"{path} was made with {key} {stated}, but the scan has {own}. Make it again, or "
                "take it out of --derivatives."
            )
    if sidecar.text("SoftwareName") == "qsmflow":
        earlier = (sidecar.values.get(key, ()) for key in ("Sources", "SourceChecksums"))
        for uri, then in zip(*earlier, strict=False):
            is_echo = then and "_part-" in uri
            if is_echo and has_checksum(source_path(uri, root), root, then) is False:
                raise InputError(
                    f"{path} was made from {uri}, which has changed since. Make it again, or take "
                    "it out of --derivatives."
                )
        for warning in unresolved_warnings(sidecar.values.get("Processing", {})):
            report(warning)


def read_field(
    path: str | Path, reference: Image, tesla: float | None, units: str | None = None
) -> np.ndarray:
    """In ppm. Without `units`, the sidecar's hold, or else ppm."""
    values, units = read_on_grid(path, reference), units or stated_units(path)
    if units not in _PER_HERTZ:
        return values
    if not tesla:
        raise InputError(f"{path} is in {units}. Give --field-strength to convert it to ppm.")
    return values / np.float32(_PER_HERTZ[units] * PROTON_MHZ_PER_TESLA * tesla)
