"""Put the centre of Cartesian k-space where the data have it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qsmflow.findings import corrected, report
from qsmflow.findings.table.kspace import KSPACE_OFF_CENTRE, KSPACE_RECENTRED
from qsmflow.recon.centre import centre_offset, energy_of, wrapped
from qsmflow.recon.kspace import KSpace


def offset_to_apply(offset: np.ndarray, names: Sequence[str], move: bool) -> np.ndarray:
    """The offset to subtract along the named axes: 0 unless `move`. Warns of any that is found."""
    if not offset.any():
        return offset
    where = " and ".join(f"{n:+d} steps along {a}" for n, a in zip(offset, names, strict=True) if n)
    if not move:
        report(KSPACE_OFF_CENTRE, where=where)
        return 0 * offset
    corrected("correct_centre", f"The centre of k-space was moved by {where}, to the data's peak.")
    report(KSPACE_RECENTRED, where=where)
    return offset


def _shifted(kspace: KSpace, offset: np.ndarray) -> KSpace:
    shape = np.array(kspace.shape)
    steps = wrapped(np.rint(kspace.trajectory * shape) - offset, shape)
    return replace(
        kspace, trajectory=steps / shape, later=[_shifted(k, offset) for k in kspace.later]
    )


def recentred(slices: list[KSpace], cropped: Sequence[int], move: bool) -> list[KSpace]:
    """Move the centre of Cartesian slices to the data's peak. `cropped` is the image's final size."""
    shape = np.array(slices[0].shape)
    energies = [energy_of(kspace.samples[0]) for kspace in slices]
    best = int(np.argmax([energy.sum() for energy in energies]))
    steps = np.rint(slices[best].trajectory * shape).astype(int)
    offset = centre_offset(steps, energies[best], shape / cropped[: len(shape)])
    offset = offset_to_apply(offset, "xyz"[: len(shape)], move)
    return [_shifted(kspace, offset) for kspace in slices] if offset.any() else slices
