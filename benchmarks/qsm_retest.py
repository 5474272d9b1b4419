"""Agreement between the maps of a dataset's two runs, two voxels in from the edge of the brain.

Further arguments go to `qsmflow`.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from harness import load, measure
from scipy import ndimage


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bids", type=Path)
    arguments, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as out:
        measure("qsmflow", arguments.bids, out, "participant", *flags)
        maps, masks = (
            [load(path) for path in sorted(Path(out).glob(f"sub-*/anat/*_{ending}.nii.gz"))]
            for ending in ("Chimap", "desc-brain_mask")
        )
    inner = ndimage.binary_erosion(masks[0] * masks[1], iterations=2)
    first, second = (chi[inner] for chi in maps)
    print(f"correlation {np.corrcoef(first, second)[0, 1]:.3f}")
    print(f"standard deviations {first.std():.3f} and {second.std():.3f} ppm")


if __name__ == "__main__":
    main()
