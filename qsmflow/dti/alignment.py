"""What a diffusion series offers for its alignment with a T1w, before any other stage."""

from collections.abc import Sequence

import numpy as np

from qsmflow.dti.gradients import Gradients
from qsmflow.dti.mask import diffusion_mask
from qsmflow.dti.motion.shells import shells_of


def alignment_images(
    signal: np.ndarray, gradients: Gradients, voxel_size: Sequence[float]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The `images` and `brain` for `align_with_t1w`, from a series (volumes, z, y, x).

    The one image is the first of the least weighted volumes, to which motion correction brings
    all others. So the transform holds for the maps, however the head moved later in the series.
    Where that volume has NaN, the next ones of its shell stand in. `voxel_size` is in mm.
    """
    first, *others = shells_of(gradients, np.ones(len(gradients), bool))[0]
    image = signal[first]
    for other in others:
        image = np.where(np.isfinite(image), image, signal[other])
    return [image], diffusion_mask(signal, gradients, voxel_size)
