"""A scan's maps in the spaces of `--output-spaces`: the T1w's, and those of templates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qsmflow.errors import InputError, QsmflowError
from qsmflow.findings import report
from qsmflow.findings.table.general import STAGE_FAILED
from qsmflow.parameters import Parameters, setting
from qsmflow.spaces.names import T1W, OutputSpace, output_spaces
from qsmflow.spaces.resampling import resample_map
from qsmflow.spaces.transforms import Transform
from qsmflow.spaces.volume import Lattice, Volume, apply_affine
from qsmflow.stages import t1w
from qsmflow.stages.declaration import Presentation, Record, Scheduling, Stage, StageResult
from qsmflow.stages.pipeline import Pipeline
from qsmflow.stages.products import Product
from qsmflow.stages.sections import ParameterSection
from qsmflow.stages.templates import FROM_TEMPLATES, TEMPLATE_FILES, TO_TEMPLATES, find_templates
from qsmflow.stages.wording import listed

if TYPE_CHECKING:
    from qsmflow.io.files.grid import Grid
    from qsmflow.io.files.nifti import Image
    from qsmflow.stages.inputs import StageInputs


@dataclass(frozen=True, kw_only=True)
class SpaceParameters(Parameters):
    output_spaces: tuple[str, ...] | None = setting(
        None,
        "also write the maps in these spaces: T1w, or a template such as MNI152NLin2009cAsym, each "
        "perhaps with :res-2, :res-1p5mm or :res-native",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        output_spaces(self.output_spaces)


def _way_to(space: OutputSpace, inputs: StageInputs) -> tuple[Image, Transform, Transform]:
    """The space's own image, and the transforms that take its points to the scan and back."""
    from qsmflow.io.atlas.templates import templates_of
    from qsmflow.io.files.nifti import open_image
    from qsmflow.io.files.transforms import read_transform

    if space.name != T1W:
        there, back = (
            (inputs[name] or {}).get(space.space) for name in ("to_templates", "from_templates")
        )
        if not (there and back):
            raise InputError(f"The scan has no registration to {space.space}.")
        template = templates_of(inputs["atlas"], inputs["output_spaces"])[space.space]
        return template.image, read_transform(there), read_transform(back)
    if "t1w" not in inputs:
        raise InputError("The subject has no T1w. Give one with `t1w`.")
    if "to_t1w" not in inputs:
        raise InputError("The scan is not aligned with its T1w.")
    transform = read_transform(inputs["to_t1w"])
    return open_image(inputs["t1w"]), transform, transform.inverse()


def _box_around(mask: Volume, into_space: Transform, grid: Grid) -> tuple[slice, ...]:
    """The part of a grid that a mask reaches. Most of a T1w is air and neck."""
    points = into_space(apply_affine(mask.affine, np.argwhere(mask.values).T[:, ::5]))
    indices = apply_affine(np.linalg.inv(grid.array_affine), points)
    margin = 3 * mask.spacing.max() / np.array(grid.spacing) + 1
    low, high = np.clip([indices.min(1) - margin, indices.max(1) + margin], 0, grid.array_shape)
    return tuple(slice(int(start), int(stop)) for start, stop in zip(low, high, strict=True))


def _write(values: np.ndarray, box: tuple[slice, ...], grid: Grid, path: Path) -> None:
    from qsmflow.io.files.nifti import write_image

    whole = np.zeros(grid.array_shape, values.dtype)
    whole[box] = values
    write_image(path, whole, grid)


def _in_space(
    space: OutputSpace, maps: Mapping[str, np.ndarray], inputs: StageInputs
) -> tuple[dict[str, Any], dict[str, str]]:
    """A function that writes each map, and what their sidecars are to say of the space."""
    from qsmflow.io.atlas.templates import grid_of

    reference, to_scan, into_space = _way_to(space, inputs)
    grid, mask = (
        grid_of(space, reference, inputs.grid),
        Volume(inputs["mask"], inputs.grid.array_affine),
    )
    box = _box_around(mask, into_space, grid)
    affine = grid.array_affine.copy()
    affine[:3, 3] += affine[:3, :3] @ [part.start for part in box]
    lattice = Lattice(tuple(part.stop - part.start for part in box), affine)
    # The mask goes along as a map of ones, so that it says exactly where the others have values.
    stack = mask.with_values(np.array([*maps.values(), mask.values], np.float32))
    *moved, valid = resample_map(stack, to_scan, lattice, mask=mask.values)
    if not valid.any():
        raise InputError(f"The scan lies outside {reference.path}.")
    results = dict(zip(maps, moved, strict=True)) | {"mask": valid > 0}
    about = {"Space": space.label, "Template": Path(reference.path).absolute().as_uri()}
    if space.resolution:
        about["Resolution"] = f"{listed(np.round(grid.spacing[::-1], 3).tolist(), ' x ')} mm"
    return {name: partial(_write, values, box, grid) for name, values in results.items()}, about


def _resample(names: tuple[str, ...], inputs: StageInputs) -> StageResult:
    maps = {name: inputs[name] for name in names if name in inputs}
    outputs: dict[str, Any] = {name: {} for name in (*maps, "mask")}
    spaces = {}
    for space in output_spaces(inputs["output_spaces"]):
        try:
            writers, spaces[space.label] = _in_space(space, maps, inputs)
        except QsmflowError as error:  # which costs no other space
            report(STAGE_FAILED, purpose=f"write the maps in the space {space.space}", cause=error)
        else:
            for name, write in writers.items():
                outputs[name][space.label] = write
    return StageResult(outputs, record={"Spaces": spaces})


def _sentence(record: Record, _summary: Record) -> str:
    spaces = [
        label.partition("_")[0] + (f" ({about['Resolution']})" if "Resolution" in about else "")
        for label, about in record["Spaces"].items()
    ]
    return (
        f"The maps were also written in the space of {' and of '.join(spaces)}, by one linear "
        "interpolation; the regions were measured on the scan's own grid."
    ) * bool(spaces)


def to_output_spaces(pipeline: Pipeline, mask: Product, without: tuple[Product, ...] = ()) -> Stage:
    """The stage that carries each of a pipeline's scalar maps to the output spaces."""
    first = next(iter(pipeline.measures.values()))
    folder = first.bids.partition("/")[0]  # which leaves out the field maps
    maps = {first.name: first} | {
        name: product
        for name, product in pipeline.products.items()
        if product.kind == "image"
        and product.bids.startswith(folder)
        and not product.intermediate
        and product not in without
    }
    ways = {p.name: p for p in (t1w.T1W, t1w.TO_T1W, TO_TEMPLATES, FROM_TEMPLATES, TEMPLATE_FILES)}
    return Stage(
        key="OutputSpaces",
        purpose=f"carry {first.description.lower()} and other maps to the output spaces",
        node="to_spaces",
        run=partial(_resample, tuple(maps)),
        takes=maps | {"mask": mask} | ways,
        optional=(*list(maps)[1:], *ways),
        gives={
            name: replace(
                product.in_space("spaces", "resampled"), kind="by_space", file=f"{name}.nii.gz"
            )
            for name, product in (maps | {"mask": mask}).items()
        },
        section=ParameterSection("Output spaces", "output_spaces", SpaceParameters),
        shared_settings={"atlas": "atlas"},
        scheduling=Scheduling(
            if_setting="output_spaces",
            own_inputs=(TEMPLATE_FILES,),
            find_inputs=find_templates,
            volumes=2 * len(maps),
            fixed_bytes=500e6,  # for the maps on a grid of 1 mm
            dispensable=True,
            transient=True,
        ),
        presentation=Presentation(sentence=_sentence),
    )
