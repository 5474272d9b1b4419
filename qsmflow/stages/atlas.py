"""An atlas's regions in a scan's own space, and the scan's maps in the template's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsmflow.errors import InputError
from qsmflow.parameters import Parameters, setting
from qsmflow.spaces.resampling import resample_labels, resample_map
from qsmflow.spaces.volume import Volume
from qsmflow.stages import templates
from qsmflow.stages.declaration import (
    Figure,
    Presentation,
    Record,
    ScanContext,
    Scheduling,
    Stage,
    StageResult,
    Verb,
)
from qsmflow.stages.dti import products as d
from qsmflow.stages.pipeline import Pipeline
from qsmflow.stages.products import Panel, Product
from qsmflow.stages.qsm import products as p
from qsmflow.stages.sections import ParameterSection
from qsmflow.stages.templates import BY_WAY_OF_T1W, TO_SCAN, TO_TEMPLATE

if TYPE_CHECKING:
    from qsmflow.io.atlas.reading import AtlasFiles
    from qsmflow.stages.inputs import StageInputs

DEFAULT_ATLAS = "MNI152NLin2009cAsym:MASSP20"
ATLAS_FILES = Product(
    "atlas_files", "The atlas's files, so that a change in them reruns it", "files"
)
_FOUND = {ATLAS_FILES.name: ATLAS_FILES} | BY_WAY_OF_T1W  # by the app, or by earlier stages
_FIGURES = {
    "atlas_overlap": Figure(
        "Atlas overlap", "Dice overlap with the template's brain, after the affine step"
    ),
    "atlas_correlation": Figure(
        "Atlas correlation", "Of the map with the template's model of it, deep in the brain"
    ),
    "atlas_coverage": Figure(
        "Atlas coverage", "Share of the atlas's labelled volume that lies within the map"
    ),
    "atlas_fluid": Figure(
        "Fluid in the nuclei", "Largest share of one of the atlas's nuclei that lay in fluid"
    ),
}


@dataclass(frozen=True, kw_only=True)
class AtlasParameters(Parameters):
    atlas: str | None = setting(
        None, "label the deep nuclei with TemplateFlow's atlas MASSP20, or with the one that you name, "
        "or with one in a folder",
        unit="DIR|NAME", when_true=DEFAULT_ATLAS,
    )  # fmt: skip


def _open_atlas(name: str | None) -> AtlasFiles:
    from qsmflow.io.atlas.reading import open_atlas

    if not name:
        raise InputError("Give `atlas`: alone for the default, or with a name or a folder.")
    return open_atlas(name)


def _atlas_record(files: AtlasFiles) -> dict[str, Any]:
    return {"Space": files.space, "Files": [str(Path(path).absolute()) for path in files.paths]}


def _find_atlas_files(scan: ScanContext) -> dict[str, Any]:
    paths = _open_atlas(scan.settings["atlas"]).paths
    return {ATLAS_FILES.name: [path.absolute() for path in paths]}


def _label(register: templates.Register, inputs: StageInputs) -> StageResult:
    from qsmflow.io.files.transforms import write_transform
    from qsmflow.io.files.tsv import tsv_bytes

    files = _open_atlas(inputs["atlas"])
    start = templates.start_by_t1w(inputs, files.space)
    found = register(files.read(), inputs, start)
    rows = [{"index": index, "name": name} for index, name in sorted(files.names.items())]
    outputs = {
        "labels": found.labels,
        "names": lambda path: path.write_bytes(tsv_bytes(["index", "name"], rows)),
        "to_template": partial(write_transform, transform=found.to_template),
        "to_scan": partial(write_transform, transform=found.to_scan),
    }
    record = {"Atlas": files.name, "Credit": files.credit, "FluidLeftOut": found.is_fluid_left_out}
    record["ByT1w"] = bool(start)
    return StageResult(outputs, record=record | _atlas_record(files))


def _sentence(record: Record, _summary: Record) -> str:
    credit = f" ({record['Credit'].rstrip('.')})" if record["Credit"] else ""
    fluid = " Voxels whose R2* was near that of the ventricles were left out of the nuclei."
    return (
        f"The regions are those of the atlas {record['Atlas']}{credit}, carried to the scan from its "
        f"template, {record['Space']}, {templates.route_of(record)}{{method}}."
    ) + fluid * record.get("FluidLeftOut", False)


def _labelling(
    datatype: str, over: Product, limits: tuple[float, float], verb: Verb, **own: Any
) -> Stage:
    name = f"{datatype}/seg-{{Atlas}}_dseg"
    note = "The outlines must follow the structures."
    return Stage(
        key="Atlas",
        node="atlas",
        gives={
            "labels": replace(
                p.SEGMENTATION, description="Labels of the regions", bids=name,
                sidecar={"Description": "Regions of the atlas {Atlas}", "Manual": False},
                panel=Panel("Regions", limits, note, slices=25, over=over.name, brain_only=True, rank=2),
            ),
            "names": replace(p.LABEL_NAMES, bids=f"{name}.tsv", file="labels.tsv"),
            "to_template": TO_TEMPLATE,
            "to_scan": TO_SCAN,
        },
        section=ParameterSection("Atlas", "atlas", AtlasParameters),
        scheduling=Scheduling(
            own_inputs=(ATLAS_FILES,),
            find_inputs=_find_atlas_files,
            if_setting="atlas",
            volumes=16,
            fixed_bytes=600e6,  # an allowance for the atlas, whatever the scan's size
            dispensable=True,
        ),
        presentation=Presentation(
            verb=verb,
            figures=_FIGURES,
            sentence=_sentence,
            citations=("yushkevich2016",),
        ),
        **own,
    )  # fmt: skip


OF_SUSCEPTIBILITY = _labelling(
    "anat", p.CHI, (-0.15, 0.15),
    purpose="label a susceptibility map with an atlas's regions",
    verb=Verb("atlas", positional="chi", without=tuple(_FOUND)),
    run=partial(_label, templates.by_susceptibility),
    takes=templates.OF_SUSCEPTIBILITY | _FOUND,
    optional=("brain_mask", "magnitude", "r2star", *_FOUND),
)  # fmt: skip
OF_TENSORS = _labelling(
    "dwi", d.FA, (0, 0.8),
    purpose="label the maps of a diffusion scan with an atlas's regions",
    verb=Verb("dti-atlas", positional="fa", without=tuple(_FOUND)),
    run=partial(_label, templates.by_tensors),
    takes=templates.OF_TENSORS | _FOUND,
    optional=tuple(_FOUND),
)  # fmt: skip


def _resample(maps: Mapping[str, Product], inputs: StageInputs) -> StageResult:
    from qsmflow.io.files.transforms import read_transform

    files, affine, mask = _open_atlas(inputs["atlas"]), inputs.grid.array_affine, inputs["mask"]
    way = read_transform(inputs["to_template"]), files.grid.lattice
    outputs = {
        name: resample_map(Volume(inputs[name], affine), *way, mask=mask)
        for name in maps
        if name in inputs
    }
    outputs |= {"mask": resample_labels(Volume(mask, affine), *way)}
    outputs |= {name: inputs[name] for name in ("to_template", "to_scan") if name in inputs}
    template = Path(files.paths[0]).absolute().as_uri()
    return StageResult(
        outputs, record={"Template": template, **_atlas_record(files)}, grid=files.grid
    )


def to_template(pipeline: Pipeline, mask: Product, verb: str) -> Stage:
    """The stage that carries each map of a pipeline's region tables to the atlas's template."""
    maps = pipeline.measures
    folder = mask.bids.partition("/")[0]
    transforms = {
        product.name: replace(product, name=f"{product.name}_xfm")
        for product in templates.as_written(folder, TO_TEMPLATE, TO_SCAN)
    }
    first, *others = maps
    return Stage(
        key="TemplateSpace",
        purpose=f"carry {pipeline.products[first].description.lower()} and other maps to an atlas's template",
        node="to_template",
        run=partial(_resample, maps),
        takes=maps | {"mask": mask, "to_template": TO_TEMPLATE, "to_scan": TO_SCAN},
        optional=(*others, "to_scan"),
        gives={
            name: product.in_space("template", "template's space")
            for name, product in (maps | {"mask": mask}).items()
        } | transforms,
        section=ParameterSection(
            "Template space", "atlas_space", Parameters,
            switch="also write the maps in the space of the atlas's template, with the transforms",
        ),
        shared_settings={"atlas": "atlas"},
        scheduling=Scheduling(
            if_setting="atlas_space",
            remedy="Give --atlas too.",
            fixed_bytes=400e6,
            dispensable=True,
        ),
        presentation=Presentation(
            verb=Verb(verb, positional=first, without=("to_scan",)),
            sentence="The maps were also interpolated linearly into the template's space.",
        ),
    )  # fmt: skip
