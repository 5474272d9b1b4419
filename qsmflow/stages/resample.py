"""Apply transforms to any image. No pipeline has this stage; it serves users' own graphs and scripts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from qsmflow.errors import InputError
from qsmflow.parameters import Parameters, setting
from qsmflow.spaces import resampling
from qsmflow.spaces.transforms import IDENTITY
from qsmflow.spaces.volume import Volume
from qsmflow.stages.declaration import Presentation, Stage, StageResult, Verb
from qsmflow.stages.products import Product
from qsmflow.stages.sections import ParameterSection

if TYPE_CHECKING:
    from qsmflow.stages.inputs import StageInputs

_VOLUMES = {"directions": 3, "tensors": 6}
_OF_VALUES = {
    "map": resampling.resample_map,
    "directions": resampling.resample_directions,
    "tensors": resampling.resample_tensors,
}


@dataclass(frozen=True, kw_only=True)
class ResampleParameters(Parameters):
    kind: Literal["map", "mask", "labels", "directions", "tensors"] = setting(
        "map", "what the image holds; directions and tensors are in world axes, and are turned"
    )


def _resample(inputs: StageInputs) -> StageResult:
    from qsmflow.io.bids.supplied_masks import read_whole_numbers
    from qsmflow.io.files.nifti import open_image, read_mask
    from qsmflow.io.files.transforms import read_transform

    kind, image = ResampleParameters(**inputs.settings).kind, inputs.image
    grid, affine = open_image(inputs["reference"]).grid, image.grid.array_affine
    way = IDENTITY.then(*map(read_transform, inputs["transforms"] or ())), grid.lattice
    if kind == "mask":
        values = resampling.resample_mask(Volume(read_mask(image.path, image), affine), *way)
    elif kind == "labels":
        values = resampling.resample_labels(Volume(read_whole_numbers(image), affine), *way)
    elif image.volumes != _VOLUMES.get(kind, image.volumes):
        raise InputError(
            f"{image.path} has {image.volumes} volume(s), and {kind} have {_VOLUMES[kind]}. Check `kind`."
        )
    else:
        stack = image.read()
        known = np.isfinite(stack).all(0) & (True if inputs["mask"] is None else inputs["mask"])
        values = _OF_VALUES[kind](Volume(stack, affine), *way, mask=known)
        values = values[0] if image.volumes == 1 else values
    return StageResult({"resampled": values}, record={"Parameters": {"kind": kind}}, grid=grid)


RESAMPLE = Stage(
    key="Resampling",
    purpose="carry an image to another's grid through transforms, with one interpolation",
    node="resample",
    run=_resample,
    takes={
        "image": Product("image", "The image to carry", "stack"),
        "reference": Product("reference", "An image on the grid to carry it to", "file"),
        "transforms": Product(
            "transforms", "ITK transforms, from the one that ends at the reference back to the image, "
            "as for antsApplyTransforms", "files",
        ),
        "mask": Product("mask", "Where the image has values; the rest has no part", "mask"),
    },
    optional=("transforms", "mask"),
    gives={"resampled": Product("resampled", "The image on that grid", "stack")},
    section=ParameterSection("Resampling", "", ResampleParameters),
    presentation=Presentation(verb=Verb("resample", positional="image")),
)  # fmt: skip
