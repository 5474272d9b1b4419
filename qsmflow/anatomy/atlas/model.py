"""What a template would look like in a scan's contrasts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qsmflow.anatomy.atlas.nuclei import (
    FLUID,
    GREY,
    MNI_CENTRE,
    MNI_SPREADS,
    NUCLEI,
    PLACES,
    STRIATUM,
    WHITE,
    distance_from_axis,
    nucleus_named,
)
from qsmflow.compute.morphology import dilate, erode, fill_holes, largest_component
from qsmflow.errors import InputError
from qsmflow.spaces.volume import Volume, apply_affine
from qsmflow.variational.noise import subsample

# How these were chosen is not recorded. test_labelling.py checks them on a phantom and an MNI
# atlas.
_CLOSING_RADIUS = 3.0  # mm; gaps of up to twice this are within the brain
# Where the deep nuclei lie, as shares of the brain's extent along x, y and z.
_NUCLEI_BOX = np.array([(0.25, 0.75), (0.38, 0.74), (0.33, 0.64)])


@dataclass(frozen=True, eq=False)
class Atlas:
    """A T1-weighted template that is zero outside the brain, and labels on its grid."""

    template: np.ndarray
    labels: np.ndarray
    affine: np.ndarray  # from array indices to RAS millimetres
    names: Mapping[int, str]

    def __post_init__(self) -> None:
        if self.template.ndim != 3 or self.labels.shape != self.template.shape:
            raise InputError(
                f"An atlas's template {self.template.shape} and labels {self.labels.shape} must "
                "be volumes of one shape."
            )
        if not (self.template > 0).any() or (self.names and not self.labels.any()):
            raise InputError("An atlas's template or its labels are empty.")

    @classmethod
    def unlabelled(cls, template: np.ndarray, affine: np.ndarray) -> Atlas:
        """A template alone, which gives a space and no regions."""
        return cls(template, np.zeros(template.shape, np.uint8), affine, {})


@dataclass(frozen=True, eq=False)
class Model:
    """Maps on one grid. All but `brain` are zero outside the brain."""

    brain: Volume
    fluid: np.ndarray
    white: np.ndarray
    chi: np.ndarray
    fa: np.ndarray
    has_iron: bool  # whether `chi` has the pallidum, and not only grey and white matter
    depth: np.ndarray  # corners of a box around the basal ganglia and the midbrain


def _tissue_levels(intensities: np.ndarray) -> np.ndarray:
    """The mean intensities of fluid, grey and white matter, by k-means."""
    values = np.minimum(intensities, np.percentile(intensities, 99))
    levels = values.max() * np.array([0.3, 0.65, 0.95])
    for _ in range(20):
        classes = np.digitize(values, (levels[:-1] + levels[1:]) / 2)
        counts = np.bincount(classes, minlength=3)
        levels = np.where(counts, np.bincount(classes, values, 3) / np.maximum(counts, 1), levels)
    return levels


def _is_in_mni_space(points: np.ndarray) -> bool:
    return bool(
        np.allclose(points.mean(1), MNI_CENTRE, atol=3)
        and np.allclose(points.std(1), MNI_SPREADS, rtol=0.06)
    )


def _usual_place(nucleus: str, points: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Which points in MNI space lie about where a nucleus does, on either side."""
    near = distance_from_axis(nucleus, points) < PLACES[nucleus][-1]
    # The template shows the striatum's own edge, as anything darker than white matter.
    return near & (grey > 0.05) if nucleus in STRIATUM else near


def template_brain(template: Volume) -> np.ndarray:
    """The mask of a skull-stripped template's brain, with its ventricles and sulci."""
    intensity, spacing = template.values, template.spacing.tolist()
    bright = intensity > 0.25 * np.percentile(intensity[intensity > 0][::7], 90)
    closed = erode(
        dilate(largest_component(bright), _CLOSING_RADIUS, spacing), _CLOSING_RADIUS, spacing
    )
    return fill_holes(closed)


def model_of(atlas: Atlas, step: float) -> Model:
    """Model the template's contrasts, on voxels of about `step` mm, or its own if they are larger."""
    template = Volume(np.nan_to_num(atlas.template, posinf=0, neginf=0), atlas.affine)
    intensity = template.values
    brain = template_brain(template)
    values, labels = intensity[brain], atlas.labels[brain]
    levels = _tissue_levels(subsample(values, 50_000))
    fluid, grey, white = (np.interp(values, levels, share) for share in np.eye(3))
    typical = np.outer(FLUID, fluid) + np.outer(GREY, grey) + np.outer(WHITE, white)

    kinds = {index: nucleus_named(name) for index, name in atlas.names.items() if index}
    nuclei = {
        nucleus: np.flatnonzero(np.isin(labels, [i for i in kinds if kinds[i] == nucleus]))
        for nucleus in NUCLEI
        if nucleus in kinds.values()
    }
    nuclei = {nucleus: voxels for nucleus, voxels in nuclei.items() if len(voxels)}
    points = apply_affine(atlas.affine, np.array(np.nonzero(brain)))
    depth = points.min(1)[:, None] + np.ptp(points, axis=1)[:, None] * _NUCLEI_BOX
    if _is_in_mni_space(points[:, ::11]):
        # T1 hardly shows the iron that χ shows best, which would draw other structures to it.
        deep = np.flatnonzero(((points > depth[:, :1]) & (points < depth[:, 1:])).all(0))
        nuclei = {
            nucleus: deep[_usual_place(nucleus, points[:, deep], grey[deep])]
            for nucleus in PLACES
            if nucleus not in nuclei
        } | nuclei
    for nucleus, voxels in nuclei.items():
        # A generous label spills into the ventricle, which the template shows.
        csf = fluid[voxels]
        typical[:, voxels] = np.outer(NUCLEI[nucleus], 1 - csf) + np.outer(FLUID, csf)

    maps = np.zeros((5, *brain.shape), np.float32)
    for volume, inside in zip(maps, (1, fluid, white, *typical), strict=True):
        volume[brain] = inside
    coarse = template.with_values(maps).coarsened(step)
    share, fluid, white, chi, fa = coarse.values
    return Model(coarse.with_values(share), fluid, white, chi, fa, "pallidum" in nuclei, depth)
