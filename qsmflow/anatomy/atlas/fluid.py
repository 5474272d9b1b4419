"""Keep the ventricles out of the nuclei: in an atrophied brain they outgrow what registration follows.

Fluid and tissue are each measured in the scan itself, where the template has them, so no limit
depends on the field strength, the echo times or the subject's age.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from qsmflow.anatomy.atlas.model import Model
from qsmflow.anatomy.atlas.nuclei import nucleus_named
from qsmflow.findings import measured, report
from qsmflow.findings.table.regions import (
    ATLAS_CSF_IN_NUCLEUS,
    ATLAS_CSF_REMOVED,
    ATLAS_CSF_UNCHECKED,
)
from qsmflow.spaces.transforms import Transform
from qsmflow.spaces.volume import Volume, apply_affine
from qsmflow.variational.noise import estimate_noise

# Of a voxel, above which it counts as fluid: a little over half, to spare tissue. Grey matter itself
# lies up to half way from white matter to fluid in a magnitude, so other images must show more.
_FLUID_SHARE, _UNSPECIFIC_FLUID_SHARE = 0.6, 0.8
_LEAST_CONTRAST = 0.3  # of the tissue's value; by judgement, above a coil's shading deep in a brain
_CHANCE = 3.0  # standard deviations of the noise that must part tissue from the limit
_WIDEST_SMOOTHING = 2.0  # mm, as a standard deviation; more would blur the caudate away
_FEWEST_POINTS = 20
# Of a nucleus. Healthy heads, simulated and real, have up to 0.09, and an atrophied one has 0.4.
_MOST_FLUID = 0.15
_BESIDE_VENTRICLES = ("caudate", "striatum", "thalamus")


class FluidContrast(NamedTuple):
    """An image in which fluid may stand out. Only one that `is_specific` may change the labels."""

    name: str
    values: np.ndarray
    is_specific: bool = False


def _landmarks(model: Model, to_template: Transform) -> tuple[np.ndarray, np.ndarray]:
    """Points of the scan that should lie in the lateral ventricles, and in the tissue around them."""
    voxels = np.nonzero(model.brain.values > 0.99)
    points, fluid = apply_affine(model.brain.affine, np.array(voxels)), model.fluid[voxels]
    deep = ((points > model.depth[:, :1]) & (points < model.depth[:, 1:])).all(0)
    upper = points[2] > model.depth[2].mean()  # the cisterns lie lower
    ventricles, tissue = deep & upper & (fluid > 0.8), deep & (fluid < 0.05)
    return to_template(points[:, ventricles]), to_template(points[:, tissue])


def _find_fluid(
    contrast: FluidContrast, valid: Volume, landmarks: Sequence[np.ndarray], nuclei: np.ndarray
) -> np.ndarray | None:
    """Which voxels of the nuclei are fluid. None if the image does not tell it from tissue."""
    values = np.nan_to_num(contrast.values, posinf=0, neginf=0).astype(np.float32) * valid.values
    samples = [valid.with_values(values).nearest(p)[valid.nearest(p)] for p in landmarks]
    if min(map(len, samples)) < _FEWEST_POINTS:
        return None
    fluid, tissue = (float(np.median(sample)) for sample in samples)
    is_reversed = contrast.is_specific and fluid > tissue
    if is_reversed or abs(fluid - tissue) <= _LEAST_CONTRAST * abs(tissue):
        return None
    (box,) = scipy.ndimage.find_objects(nuclei.view(np.uint8))
    box = tuple(slice(max(part.start - 4, 0), part.stop + 4) for part in box)
    inside = valid.values[box]
    share = (values[box] - tissue) / (fluid - tissue) * inside
    if (excess := estimate_noise(share, inside) * _CHANCE / _FLUID_SHARE) > 1:
        # A Gaussian of σ voxels divides white noise by (2√π σ)^1.5.
        voxels = max(0.5, excess ** (2 / 3) / (2 * np.sqrt(np.pi)))
        if (width := voxels * float(np.prod(valid.spacing)) ** (1 / 3)) > _WIDEST_SMOOTHING:
            return None
        share = scipy.ndimage.gaussian_filter(share, width / valid.spacing)
    found = np.zeros_like(nuclei)
    limit = _FLUID_SHARE if contrast.is_specific else _UNSPECIFIC_FLUID_SHARE
    found[box] = nuclei[box] & (share > limit)
    return found


def _report(contrast: FluidContrast, shares: Mapping[str, float]) -> None:
    nucleus = max(shares, key=shares.__getitem__)
    measured("atlas_fluid", share := shares[nucleus])
    if share <= _MOST_FLUID:
        return
    if contrast.is_specific:
        report(ATLAS_CSF_REMOVED, share=share, nucleus=nucleus)
    else:
        report(ATLAS_CSF_IN_NUCLEUS, name=contrast.name, share=share, nucleus=nucleus)


def without_fluid(
    labels: np.ndarray,
    names: Mapping[int, str],
    contrasts: Sequence[FluidContrast],
    valid: Volume,
    model: Model,
    to_template: Transform,
) -> np.ndarray | None:
    """The labels less the nuclei's fluid. None unless the first image to show fluid is specific.

    `valid` is the mask of the voxels that may be judged. Warns if there is much fluid.
    """
    kinds = {index: kind for index, name in names.items() if (kind := nucleus_named(name))}
    landmarks = _landmarks(model, to_template)
    for contrast in contrasts:
        # In other images than R2*, the nuclei with most iron can look like fluid.
        judged = [i for i in kinds if contrast.is_specific or kinds[i] in _BESIDE_VENTRICLES]
        if not (nuclei := np.isin(labels, judged)).any():
            return None
        if (fluid := _find_fluid(contrast, valid, landmarks, nuclei)) is None:
            continue
        present, is_fluid = labels[nuclei], fluid[nuclei]
        members = {
            kind: np.isin(present, [i for i in judged if kinds[i] == kind])
            for kind in sorted({kinds[i] for i in np.unique(present).tolist()})
        }
        _report(contrast, {kind: float(is_fluid[own].mean()) for kind, own in members.items()})
        return labels * ~fluid if contrast.is_specific else None
    if kinds:
        report(ATLAS_CSF_UNCHECKED)
    return None
