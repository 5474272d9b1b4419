"""Warn of a gradient table that the fibres contradict, and name the change that fits them."""

import itertools
from contextlib import suppress

import numpy as np

from qsmflow.dti.coherence import path_lengths
from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.diffusion import (
    BVEC_SHARED_ACROSS_TILTS,
    DWI_ORIENTATION_UNKNOWN,
    GRADIENT_TABLE_AXES,
)
from qsmflow.io.bids.names import sidecar_of
from qsmflow.io.bids.sidecars import inherited_files
from qsmflow.io.dwi.gradient_table import table_axes
from qsmflow.io.dwi.series import DwiScan
from qsmflow.io.files.nifti import open_image

# Ratios of path lengths. The right table beat every other by 1.4 to 1.5 on six real scans, and by 1.3
# at an SNR of 15 with 12 directions; on phantoms and noise, a wrong one won by at most 1.11.
_CLEARLY_LONGER = 1.18
_NEARLY_AS_LONG = 0.93  # of the longest, for a change to be named as well; by judgement
_LEAST_TILT = 3.0  # degrees; two real runs of one head agree in their directions to about this


def _reorderings() -> dict[str, np.ndarray]:
    """The 23 changes of a table's axes, simplest first. Reversing all three changes nothing."""
    found = {}
    orders = sorted(
        itertools.permutations("xyz"), key=lambda o: sum(map(str.__ne__, o, "xyz", strict=True))
    )
    for order, reversed_axis in itertools.product(orders, ("", *"xyz")):
        moved = [new for new, old in zip(order, "xyz", strict=True) if new != old]
        signs = ["-" * (axis == reversed_axis) for axis in order]
        if not moved:
            name = f"reverse {reversed_axis}"
        elif len(moved) == 2 and not reversed_axis:
            name = f"swap {min(moved)} and {max(moved)}"
        else:
            name = f"replace x, y, z by {', '.join(map(str.__add__, signs, order, strict=True))}"
        if moved or reversed_axis:
            rows = np.eye(3)[["xyz".index(axis) for axis in order]]
            found[name] = rows * [[-1 if sign else 1] for sign in signs]
    return found


def _changes(scan: DwiScan) -> dict[str, np.ndarray]:
    """What each change to the table, or to its convention, does to directions along the arrays."""
    grid = scan.image.grid
    axes = {name: grid.directions.T @ table_axes(grid, name) for name in ("fsl", "image", "world")}
    own = axes.pop(scan.convention.name)
    changes = {f"{name} in {scan.bvec.name}": own @ m for name, m in _reorderings().items()}
    if np.allclose(axes.get("fsl", 0), axes.get("image", 1)):
        del axes["image"]
    changes |= {f"set `bvec_convention` to {name}": other for name, other in axes.items()}
    return {name: changed @ np.linalg.inv(own) for name, changed in changes.items()}


def check_shared_table(scan: DwiScan) -> None:
    """Warn if a scan of another tilt inherits the same `.bvec`, whose directions tilt with each."""
    bvec, own = scan.bvec, scan.image.path
    if scan.convention.name == "world" or bvec == sidecar_of(own).with_suffix(".bvec"):
        return
    axes = table_axes(scan.image.grid, scan.convention.name)
    # Only the folders that BIDS gives a series below the table's own are searched.
    folders = ("", "dwi/", "ses-*/dwi/", "sub-*/dwi/", "sub-*/ses-*/dwi/")
    for other in (p for f in folders for p in sorted(bvec.parent.glob(f"{f}*_dwi.nii*"))):
        with suppress(InputError):  # That scan's own job says what is wrong with it.
            if inherited_files(other, bvec.parent, ".bvec")[-1:] != [bvec]:
                continue
            theirs = table_axes(open_image(other, allow_complex=True).grid, scan.convention.name)
            angle = np.degrees(np.arccos(abs((axes * theirs).sum(0)).min().clip(0, 1)))
            if angle > _LEAST_TILT:
                report(BVEC_SHARED_ACROSS_TILTS, bvec=bvec, other=other, angle=angle)
                return


def check_table(scan: DwiScan, tensors: np.ndarray, brain: np.ndarray) -> None:
    """`tensors` are the scan's plain fit, along the axes of the arrays."""
    if problem := scan.image.axes_problem:
        report(DWI_ORIENTATION_UNKNOWN, path=scan.image.path, problem=problem)
    if scan.convention.warning:
        report(scan.convention.warning)
    check_shared_table(scan)
    changes = _changes(scan)
    turns = np.stack([np.eye(3), *changes.values()])
    lengths = path_lengths(tensors, brain, scan.image.grid.spacing, turns)
    if lengths is None or lengths.max() <= _CLEARLY_LONGER * lengths[0]:
        return
    fitting = [
        n for n, x in zip(changes, lengths[1:], strict=True) if x > _NEARLY_AS_LONG * lengths.max()
    ]
    others = f" It fits about as well to {', or to '.join(fitting[1:4])}." if fitting[1:] else ""
    report(GRADIENT_TABLE_AXES, ratio=lengths.max() / lengths[0], change=fitting[0], others=others)
