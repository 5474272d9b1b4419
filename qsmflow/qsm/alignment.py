"""What a gradient-echo scan offers for its alignment with a T1w, before any other stage."""

from collections.abc import Sequence

import numpy as np

from qsmflow.anatomy.brain.extraction import extract_brain, working_shape
from qsmflow.compute.separable import enlarge, shrink
from qsmflow.qsm.mask import MaskParameters


def alignment_images(
    magnitude: np.ndarray, voxel_size: Sequence[float]
) -> tuple[list[np.ndarray], np.ndarray]:
    """The `images` and `brain` for `align_with_t1w`, from magnitudes (echoes, z, y, x).

    The images are the means of the early and of the late echoes. Between them they show both
    proton density and decay, with less noise than single echoes. `voxel_size` is in mm.
    """
    images = [
        np.where(np.isfinite(echoes), echoes, 0).mean(0, np.float32)
        for echoes in np.array_split(magnitude, min(2, len(magnitude)))
    ]
    shape = magnitude.shape[1:]
    coarse = shrink(sum(images[1:], images[0]), working_shape(shape, voxel_size))
    spacing = (np.multiply(shape, voxel_size) / coarse.shape).tolist()
    return images, enlarge(extract_brain(coarse, spacing, MaskParameters().threshold), shape) > 0.5
