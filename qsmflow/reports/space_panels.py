"""Pictures that show whether a map lies right on a T1-weighted image, to within a millimetre or two."""

from typing import Any

import numpy as np

from qsmflow.compute.separable import blur
from qsmflow.reports.panels import Slicer
from qsmflow.spaces.resampling import resample_map
from qsmflow.spaces.transforms import IDENTITY, Transform
from qsmflow.spaces.volume import Volume, apply_affine, lattice_around

_PIXELS = 170  # at most, along the brain's longest axis, which gives an adult's about 1 mm
_BIAS_WIDTH = 0.09  # of that axis, which takes in both grey and white matter everywhere
_SLICES = 5
_NOTE = "The red lines are the edges of the white matter in {name}. They must follow this image's."


def _white_matter(t1w: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """What is brighter than its surroundings within the brain, whatever the bias field."""
    width = [_BIAS_WIDTH * max(brain.shape)] * 3
    level = blur(t1w * brain, width) / np.maximum(blur(brain, width), 1e-3)
    return brain & (blur(t1w, [0.8] * 3) > 1.08 * level)


def overlay_panel(
    title: str,
    image: Volume,
    mask: np.ndarray,
    limits: tuple[float, float],
    units: str,
    name: str,
    t1w: Volume,
    to_t1w: Transform,
) -> dict[str, Any]:
    """An image within its `mask`, under the outlines of the T1-weighted image called `name`.

    `to_t1w` takes the image's points to that one's.
    """
    points = apply_affine(image.affine, np.argwhere(mask).T[:, ::3])
    step = max(np.ptp(points, axis=1).max() / _PIXELS, t1w.spacing.min())
    lattice = lattice_around(points, step, 4 * step)
    stack = image.with_values(np.array([image.values, mask], np.float32))
    values, inside = resample_map(stack, IDENTITY, lattice, mask=mask)
    brain = inside > 0
    white = _white_matter(resample_map(t1w, to_t1w, lattice), brain)
    return Slicer(brain, [step] * 3).panel(
        title, np.where(brain, values, limits[0]), limits, units,
        note=_NOTE.format(name=name), count=_SLICES, outlines=[white],
    )  # fmt: skip
