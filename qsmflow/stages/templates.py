"""Registration to templates: of the subject's T1w, once, and from there of each scan."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsmflow.anatomy.atlas.labelling import (
    Atlas,
    Registration,
    Start,
    register_to_diffusion,
    register_to_susceptibility,
)
from qsmflow.errors import InputError
from qsmflow.findings import report
from qsmflow.findings.table.t1w import T1W_UNUSABLE
from qsmflow.spaces.names import T1W, output_spaces
from qsmflow.stages import t1w
from qsmflow.stages.declaration import (
    Figure,
    Presentation,
    Record,
    ScanContext,
    Scheduling,
    Stage,
    StageResult,
    same_names,
)
from qsmflow.stages.dti import products as d
from qsmflow.stages.products import Product
from qsmflow.stages.qsm import products as p

if TYPE_CHECKING:
    from qsmflow.stages.inputs import StageInputs

type Register = Callable[[Atlas, StageInputs, Start | None], Registration]

TEMPLATE_FILES = Product(
    "template_files", "The templates' files, so that a change in them reruns it", "files"
)
T1W_TRANSFORMS = Product(
    "t1w_transforms",
    "ITK transforms between the T1w and templates, under sMRIPrep's names",
    "files",
)
TO_TEMPLATE = Product(
    "to_template", "ITK transform that takes an image to the template", "file",
    file="to_template.nii.gz",
)  # fmt: skip
TO_SCAN = Product(
    "to_scan", "ITK transform that takes an image to the scan", "file", file="to_scan.nii.gz"
)
TO_TEMPLATES = replace(TO_TEMPLATE, name="to_templates", kind="by_space")
FROM_TEMPLATES = replace(TO_SCAN, name="from_templates", kind="by_space")
T1W_TO_TEMPLATES, TEMPLATES_TO_T1W = (
    Product(
        name, f"ITK transform that takes an image {words}", "by_space",
        bids=f"anat/{way}_mode-image_xfm.h5", draft=True, file=f"{name}.h5",
    )
    for name, way, words in (
        ("t1w_to_templates", "from-T1w_to-{Space}", "of the T1w to each template"),
        ("templates_to_t1w", "from-{Space}_to-T1w", "of each template to the T1w"),
    )
)  # fmt: skip
# What a scan's registration starts from, if its subject has a T1w.
BY_WAY_OF_T1W = {
    product.name: product
    for product in (t1w.TO_T1W, T1W_TO_TEMPLATES, TEMPLATES_TO_T1W, T1W_TRANSFORMS)
}
OF_SUSCEPTIBILITY = {
    "chi": p.CHI, "mask": p.QSM_MASK, "brain_mask": p.BRAIN_MASK, "magnitude": p.MAGNITUDE,
    "r2star": p.R2STAR,
}  # fmt: skip
OF_TENSORS = {"fa": d.FA, "md": d.MD, "s0": d.S0, "mask": d.BRAIN_MASK}
_SETTINGS = same_names("atlas", "output_spaces")


def as_written(folder: str, to_template: Product, to_scan: Product) -> list[Product]:
    """A scan's two transforms, with their names in the derivatives."""
    return [
        replace(product, bids=f"{folder}/{way}_mode-image_xfm", draft=True)
        for product, way in (
            (to_template, "from-orig_to-{Space}"),
            (to_scan, "from-{Space}_to-orig"),
        )
    ]


def _output_templates(words: Any) -> list[str]:
    return list(dict.fromkeys(space.space for space in output_spaces(words) if space.name != T1W))


def find_templates(scan: ScanContext) -> dict[str, Any]:
    from qsmflow.io.atlas.templates import template_files

    return {TEMPLATE_FILES.name: template_files(*map(scan.settings.get, _SETTINGS))}


def _find_transforms(scan: ScanContext) -> dict[str, Any]:
    from qsmflow.io.atlas.templates import templates_of
    from qsmflow.io.bids.anatomicals import find_template_transforms

    given = [
        path
        for space in templates_of(*map(scan.settings.get, _SETTINGS))
        for path in find_template_transforms(scan.derivatives, scan.inputs[t1w.T1W.name], space)
    ]
    return find_templates(scan) | {T1W_TRANSFORMS.name: given}


def _given_transform(inputs: StageInputs, way: str) -> str | None:
    return next(
        (path for path in inputs["t1w_transforms"] or () if f"_{way}_" in Path(path).name), None
    )


def _register_t1w(inputs: StageInputs) -> StageResult:
    from qsmflow.anatomy.atlas.t1w import register_t1w
    from qsmflow.io.atlas.templates import templates_of
    from qsmflow.io.bids.anatomicals import entities_of_t1w
    from qsmflow.io.files.transforms import write_transform

    path, given = inputs["t1w"], {}
    found: dict[str, Any] = {}
    for space, template in templates_of(inputs["atlas"], inputs["output_spaces"]).items():
        if transform := _given_transform(inputs, f"from-T1w_to-{space}"):
            given[space] = transform
            continue
        brain = template.read()
        try:
            result = register_t1w(brain, t1w.read_volume(path))
        except InputError as error:
            report(T1W_UNUSABLE, path=path, cause=error)
        else:
            found |= {space: result} if result.is_reliable else {}
    outputs = {
        name: {s: partial(write_transform, transform=getattr(r, way)) for s, r in found.items()}
        for name, way in ((T1W_TO_TEMPLATES.name, "to_template"), (TEMPLATES_TO_T1W.name, "to_t1w"))
    }
    entities = {key: value for key, value in entities_of_t1w(path).items() if key != "sub"}
    record = {"T1w": path, "Entities": entities, "Given": given}
    return StageResult(outputs, record=record | {"Spaces": {s: {"Space": s} for s in found}})


def _t1w_sentence(record: Record, _summary: Record) -> str:
    sentences = [
        f"The transform from the T1-weighted image to {space} was supplied, in {Path(path).name}."
        for space, path in record["Given"].items()
    ]
    if spaces := " and ".join(record["Spaces"]):
        sentences.append(
            f"The T1-weighted image was registered to {spaces}, by an affine and then a deformable "
            "transform, with greedy{method}."
        )
    return " ".join(sentences)


REGISTER_T1W = Stage(
    key="T1wRegistration",
    purpose="register a T1w to templates",
    node="register_t1w",
    run=_register_t1w,
    takes={product.name: product for product in (t1w.T1W, T1W_TRANSFORMS, TEMPLATE_FILES)},
    optional=(T1W_TRANSFORMS.name, TEMPLATE_FILES.name),
    gives={product.name: product for product in (T1W_TO_TEMPLATES, TEMPLATES_TO_T1W)},
    shared_settings=_SETTINGS,
    scheduling=Scheduling(
        when=lambda given: (
            t1w.has_t1w(given)
            and bool(given.get("atlas") or _output_templates(given.get("output_spaces")))
        ),
        own_inputs=(T1W_TRANSFORMS, TEMPLATE_FILES),
        find_inputs=_find_transforms,
        volumes=0,
        fixed_bytes=600e6,
        dispensable=True,
        per_subject=True,
    ),
    presentation=Presentation(
        sentence=_t1w_sentence,
        citations=("yushkevich2016",),
        figures={
            "template_correlation": Figure(
                "Template correlation", "Of the registered T1w with the template, within its brain"
            )
        },
    ),
)


def start_by_t1w(inputs: StageInputs, space: str) -> Start | None:
    """None unless the scan is aligned with a T1w that is registered to that template."""
    from qsmflow.io.files.transforms import read_transform

    if "to_t1w" not in inputs:
        return None
    there = _given_transform(inputs, f"from-T1w_to-{space}")
    back = _given_transform(inputs, f"from-{space}_to-T1w")
    if not there:
        there, back = (
            (inputs[p.name] or {}).get(space) for p in (T1W_TO_TEMPLATES, TEMPLATES_TO_T1W)
        )
    if not there:
        return None
    rigid, to_template = read_transform(inputs["to_t1w"]), read_transform(there)
    to_t1w = read_transform(back) if back else to_template.inverse()
    return Start(to_template.then(rigid), rigid.inverse().then(to_t1w))


def by_susceptibility(atlas: Atlas, inputs: StageInputs, start: Start | None) -> Registration:
    return register_to_susceptibility(
        atlas, inputs["chi"], inputs["mask"], inputs.grid.array_affine, brain=inputs["brain_mask"],
        magnitude=inputs["magnitude"], r2star=inputs["r2star"], start=start,
    )  # fmt: skip


def by_tensors(atlas: Atlas, inputs: StageInputs, start: Start | None) -> Registration:
    fa, md, s0, mask = (inputs[name] for name in OF_TENSORS)
    return register_to_diffusion(atlas, fa, md, s0, mask, inputs.grid.array_affine, start=start)


def route_of(record: Record) -> str:
    """How a scan was registered, for a sentence of the methods text."""
    if record.get("ByT1w"):
        return (
            "by way of the T1-weighted image, and then by a deformable registration of the deep "
            "nuclei with greedy"
        )
    return "by qsmflow's own affine registration, and then by a deformable registration with greedy"


def _register_scan(register: Register, inputs: StageInputs) -> StageResult:
    from qsmflow.io.atlas.templates import templates_of
    from qsmflow.io.files.transforms import write_transform

    templates = templates_of(inputs["atlas"], inputs["output_spaces"])
    atlas_space = next(iter(templates)) if inputs["atlas"] else None
    outputs: dict[str, Any] = {TO_TEMPLATES.name: {}, FROM_TEMPLATES.name: {}}
    spaces: dict[str, Any] = {}
    for space in _output_templates(inputs["output_spaces"]):
        spaces[space] = {"Space": space}
        if space == atlas_space and "to_template" in inputs:
            ways = [inputs["to_template"], inputs["to_scan"]]
        else:
            brain = templates[space].read()
            unlabelled = Atlas.unlabelled(brain.values, brain.affine)
            found = register(unlabelled, inputs, start := start_by_t1w(inputs, space))
            ways = [
                partial(write_transform, transform=t) for t in (found.to_template, found.to_scan)
            ]
            spaces[space]["ByT1w"] = bool(start)
        outputs[TO_TEMPLATES.name][space], outputs[FROM_TEMPLATES.name][space] = ways
    return StageResult(outputs, record={"Spaces": spaces})


def _scan_sentence(record: Record, _summary: Record) -> str:
    return " ".join(
        f"The scan was registered to {space} {route_of(about)}{{method}}."
        for space, about in record["Spaces"].items()
        if "ByT1w" in about
    )


def _registration(folder: str, maps: Mapping[str, Product], needed: int, **own: Any) -> Stage:
    others = BY_WAY_OF_T1W | {p.name: p for p in (TO_TEMPLATE, TO_SCAN, TEMPLATE_FILES)}
    return Stage(
        key="Registration",
        node="register",
        takes={**maps, **others},
        optional=(*list(maps)[needed:], *others),
        gives={p.name: p for p in as_written(folder, TO_TEMPLATES, FROM_TEMPLATES)},
        shared_settings=_SETTINGS,
        scheduling=Scheduling(
            when=lambda given: bool(_output_templates(given.get("output_spaces"))),
            own_inputs=(TEMPLATE_FILES,),
            volumes=16,
            fixed_bytes=600e6,  # an allowance for the template, whatever the scan's size
            dispensable=True,
        ),
        presentation=Presentation(sentence=_scan_sentence, citations=("yushkevich2016",)),
        **own,
    )


REGISTER_SUSCEPTIBILITY = _registration(
    "anat", OF_SUSCEPTIBILITY, 2,
    purpose="register a susceptibility map to templates",
    run=partial(_register_scan, by_susceptibility),
)  # fmt: skip
REGISTER_TENSORS = _registration(
    "dwi", OF_TENSORS, 4,
    purpose="register the maps of a diffusion scan to templates",
    run=partial(_register_scan, by_tensors),
)  # fmt: skip
