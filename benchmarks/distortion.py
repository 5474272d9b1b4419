"""The correction of distortion: a pair's agreement, the time to find a field, and the fit to a T1w.

CASE is a script with the verbs `make OUT` and `score DERIVATIVES`. Each SERIES lies in a BIDS dataset
with an image of the opposite phase encoding and a T1w. The time is on one thread, and counts
neither reading the series nor extracting its brain.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import qsmflow.cli  # noqa: F401 (it holds BLAS to one thread, as in a command)

# isort: split
import numpy as np
from harness import measure, score

from qsmflow import dti
from qsmflow.anatomy.alignment import align_with_t1w
from qsmflow.compute.threads import limit_threads
from qsmflow.dti.distortion.opposite import fit_pair
from qsmflow.dti.distortion.unwarping import EncodedImage, realigned_mean
from qsmflow.dti.settings import Diffusion
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.dwi.encoding import Encoding
from qsmflow.io.dwi.field_maps import read_unweighted
from qsmflow.io.dwi.field_sources import find_field_sources
from qsmflow.io.dwi.series import open_dwi
from qsmflow.io.files.nifti import open_image


def agreement(case: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        bids, out = Path(scratch, "bids"), Path(scratch, "out")
        subprocess.run([sys.executable, case, "make", bids], check=True)
        measure("qsmflow", bids, out, "participant", "--dti-denoise", "none")
        print(score(case, "score", out))


def cost_and_fit(path: Path) -> None:
    """The partner must have the series' grid. Only the geometry counts, and not the Jacobian."""
    scan, root = open_dwi(path), path.parents[2]
    (signal, gradients), grid = scan.read(Diffusion()), scan.image.grid
    brain, affine = dti.diffusion_mask(signal, gradients, grid.spacing), grid.array_affine
    axis = Encoding.of(scan.image, read_metadata(path)).axis
    volumes = read_unweighted(open_image(find_field_sources(path, root).opposite[0]), root)
    assert axis is not None
    for _ in range(2):  # the first compiles
        start = time.process_time()
        images = signal[0], realigned_mean(volumes, brain, affine)
        own, other = (EncodedImage(values, affine, axis) for values in images)
        fit = fit_pair(own, other, brain)
    print(f"{path.name}: {fit.verdict.name} in {time.process_time() - start:.2f} s")
    t1w = open_image(min(path.parents[1].glob("anat/*_T1w.nii*")))
    before = [signal[0], np.nanmean(signal[~gradients.is_b0], 0)]
    for name, contrasts in (("before", before), ("after", list(map(fit.unwarping.moved, before)))):
        found = align_with_t1w(contrasts, brain, affine, t1w.read()[0], t1w.grid.array_affine)
        print(f"  correlation with the T1w {name}: {found.quality:.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", type=Path)
    parser.add_argument("--series", type=Path, nargs="+", default=[])
    arguments = parser.parse_args()
    if arguments.case:
        agreement(arguments.case)
    with limit_threads(1):
        for series in arguments.series:
            cost_and_fit(series.absolute())
