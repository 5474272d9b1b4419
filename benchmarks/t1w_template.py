"""How well, and how quickly, a T1w is registered to a template, beside ANTs' quick SyN.

qsmflow gets each raw head. ANTs gets it after N4, with all but the brain removed, and neither step
counts in its time. That brain is the file named after a comma, or else the one that qsmflow found. Both
transforms then carry the N4-corrected head to the template, and are scored by its correlation with
the template within the template's brain. ANTs must be on the PATH, and its results are kept.
"""

import argparse
import os
import subprocess
import time
from pathlib import Path

import numpy as np
from harness import Table

from qsmflow.anatomy.atlas.model import template_brain
from qsmflow.anatomy.atlas.t1w import register_t1w
from qsmflow.compute.threads import limit_threads
from qsmflow.io.files.nifti import Image, open_image, write_image
from qsmflow.io.files.transforms import read_transform
from qsmflow.spaces.resampling import resample_map, resample_mask
from qsmflow.spaces.transforms import Transform
from qsmflow.spaces.volume import Volume


def run(*words: object) -> float:
    """The processor seconds of a command, on one thread."""
    before, one_thread = os.times(), {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"}
    command = list(map(str, words))
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ | one_thread)
    return sum(os.times()[2:4]) - sum(before[2:4])


def by_ants(
    template: Path, head: Image, brain: np.ndarray, folder: Path
) -> tuple[Transform, float]:
    if not (seconds := folder / "seconds.txt").exists():
        mask = write_image(folder / "mask.nii", brain, head.grid)
        raw = write_image(folder / "raw.nii", head.read_volume(), head.grid)
        shrink = max(1, round(4 / min(head.grid.spacing)))
        run("N4BiasFieldCorrection", "-i", raw, "-w", mask, "-s", shrink, "-b", "[150]",
            "-o", folder / "n4.nii")  # fmt: skip
        stripped = open_image(folder / "n4.nii").read_volume() * brain
        moving = write_image(folder / "brain.nii", stripped, head.grid)
        taken = run("antsRegistrationSyNQuick.sh", "-d", 3, "-f", template, "-m", moving,
                    "-n", 1, "-e", 1, "-o", folder / "ants")  # fmt: skip
        seconds.write_text(str(taken))
    warp, affine = (
        read_transform(folder / f"ants{n}") for n in ("1Warp.nii.gz", "0GenericAffine.mat")
    )
    return warp.then(affine), float(seconds.read_text())


def volume_of(path: Path) -> Volume:
    image = open_image(path)
    return Volume(image.read_volume(), image.grid.array_affine)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("template", type=Path, help="skull-stripped")
    parser.add_argument("results", type=Path, help="a folder for ANTs' results")
    parser.add_argument("heads", nargs="+", metavar="NAME,T1W[,BRAIN]")
    args = parser.parse_args()
    template = volume_of(args.template)
    inside = template_brain(template)
    table = Table("T1w", "correlation", "ANTs'", "processor seconds", "ANTs'", "own quality metric")
    for name, path, *given in (head.split(",") for head in args.heads):
        head, folder = volume_of(path), args.results / name
        start = time.process_time()
        with limit_threads(1):
            found = register_t1w(template, head)
        seconds = time.process_time() - start
        brain = (
            volume_of(given[0]).values > 0
            if given
            else resample_mask(template.with_values(inside), found.to_t1w, head.lattice)
        )
        theirs, their_seconds = by_ants(args.template, open_image(path), brain, folder)
        corrected = volume_of(folder / "n4.nii")
        moved = (resample_map(corrected, t, template.lattice) for t in (found.to_template, theirs))
        scores = (np.corrcoef(values[inside], template.values[inside])[0, 1] for values in moved)
        costs = f"{seconds:.0f}", f"{their_seconds:.0f}"
        table.row(name, *(f"{score:.3f}" for score in scores), *costs, f"{found.correlation:.2f}")


if __name__ == "__main__":
    main()
