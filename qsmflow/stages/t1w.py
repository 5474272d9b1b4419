"""Align a scan with its subject's T1w, and carry the masks and labels that lie on that to the scan."""

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qsmflow.errors import InputError, QsmflowError
from qsmflow.findings import collecting, measured, report
from qsmflow.findings.table.t1w import PLACED_BY_HEADER, T1W_MISMATCH, T1W_UNUSABLE
from qsmflow.spaces.resampling import resample_mask
from qsmflow.spaces.transforms import Affine
from qsmflow.spaces.volume import Volume
from qsmflow.stages.declaration import (
    Figure,
    Presentation,
    Record,
    Scheduling,
    Stage,
    StageResult,
    Verb,
)
from qsmflow.stages.dti import products as d
from qsmflow.stages.dti import tensors
from qsmflow.stages.products import Product
from qsmflow.stages.qsm import products as p

if TYPE_CHECKING:
    from qsmflow.io.files.grid import Grid
    from qsmflow.stages.inputs import StageInputs

logger = logging.getLogger("qsmflow")

NO_T1W = "none"
T1W = Product("t1w", "The subject's T1-weighted image", "file")
OTHER_T1W = Product("other_t1w", "Further ones, on which masks or labels lie", "files")
PLACEMENTS = Product(
    "placements", "The T1w that each supplied image lies on, if that is known already", "names"
)
ALIGNMENTS = Product(
    "alignments", "For each T1w, the ITK transform from it to the scan", "by_space"
)
_FIGURES = {
    "t1w_correlation": Figure(
        "T1w correlation", "Local correlation of the aligned scan with the T1w"
    ),
    "t1w_support": Figure(
        "T1w support", "Share of the brain that matches the T1w best where the alignment puts it"
    ),
    "t1w_displacement": Figure(
        "Distance from the T1w", "Mean distance by which the alignment moved the brain", "mm"
    ),
}
# The images of a scan that it is aligned by, a rough mask of its brain, and their grid.
type _Views = tuple[list[np.ndarray], np.ndarray, Grid]


def has_t1w(settings: Mapping[str, Any]) -> bool:
    return settings.get(T1W.name, NO_T1W) != NO_T1W


def transforms(folder: str) -> dict[str, Product]:
    """The rigid transforms between a scan in that folder and the T1w."""
    return {
        name: Product(
            name, f"ITK transform that takes an image {words}", "file",
            bids=f"{folder}/{way}_mode-image_xfm.txt", draft=True, file=f"{name}.txt",
        )
        for name, way, words in (
            ("to_t1w", "from-orig_to-T1w", "of the scan to the T1w"),
            ("from_t1w", "from-T1w_to-orig", "of the T1w to the scan"),
        )
    }  # fmt: skip


TO_T1W = transforms("anat")["to_t1w"]


def read_volume(path: str | Path) -> Volume:
    from qsmflow.io.files.nifti import open_image

    image = open_image(path)
    return Volume(image.read_volume(), image.grid.array_affine)


def _echo_views(inputs: StageInputs) -> _Views:
    from qsmflow.io.gre.echoes import read_magnitudes
    from qsmflow.qsm.alignment import alignment_images

    magnitude, image = read_magnitudes(inputs["magnitude"])
    if not np.ptp(magnitude[0]):
        raise InputError("That needs the scan's magnitude.")
    try:
        return *alignment_images(magnitude, image.grid.spacing), image.grid
    except InputError as error:  # its advice, to give a mask, does not help here
        raise InputError("No brain was found in the scan's magnitude.") from error


def _diffusion_views(inputs: StageInputs) -> _Views:
    from qsmflow.dti.alignment import alignment_images

    with collecting():  # the fit reports what reading the series finds
        signal, gradients, scan, _ = tensors.read_signal(inputs)
    return *alignment_images(signal, gradients, scan.image.grid.spacing), scan.image.grid


def _aligned(views: _Views, path: str, *, is_main: bool) -> Affine | None:
    """From the scan's points to the T1w's, unless the two do not match."""
    from qsmflow.anatomy.alignment import align_with_t1w

    (images, brain, grid), t1w = views, read_volume(path)
    found = align_with_t1w(images, brain, grid.array_affine, t1w.values, t1w.affine)
    if is_main:
        measured("t1w_correlation", found.quality)
        measured("t1w_support", found.support)
    if not found.is_reliable:
        report(T1W_MISMATCH, path=path, support=found.support)
        return None
    transform = Affine(found.matrix)
    if is_main:
        points = Affine(grid.array_affine)(2 * np.argwhere(brain[::2, ::2, ::2]).T)
        measured("t1w_displacement", np.linalg.norm(transform(points) - points, axis=0).mean())
    return transform


def _align(views_of: Callable[[StageInputs], _Views], inputs: StageInputs) -> StageResult:
    from qsmflow.io.files.transforms import write_transform

    main, views, found = inputs["t1w"], None, {}
    for path in dict.fromkeys([main, *(inputs["other_t1w"] or ())]):
        try:
            views = views or views_of(inputs)
            if transform := _aligned(views, path, is_main=path == main):
                found[path] = transform
        except InputError as error:
            report(T1W_UNUSABLE, path=path, cause=error)
    outputs: dict[str, Any] = {
        "alignments": {path: partial(write_transform, transform=found[path]) for path in found}
    }
    if main in found:
        outputs["to_t1w"] = partial(write_transform, transform=found[main].inverse())
        outputs["from_t1w"] = outputs["alignments"][main]
    return StageResult(outputs, record={"T1w": main, "Aligned": main in found})


def _alignment_sentence(record: Record, _summary: Record) -> str:
    name = Path(record["T1w"]).name
    if not record["Aligned"]:
        return f"The scan could not be aligned with the T1-weighted image {name}."
    return f"The scan was aligned rigidly with the T1-weighted image {name}, by their local correlation."


def _alignment(folder: str, verb: Verb, scan: Mapping[str, Product], **own: Any) -> Stage:
    return Stage(
        key="T1wAlignment",
        node="align_t1w",
        takes={**scan, "t1w": T1W, "other_t1w": OTHER_T1W},
        optional=(*list(scan)[1:], "other_t1w"),
        gives=transforms(folder) | {"alignments": replace(ALIGNMENTS, file="alignment.txt")},
        scheduling=Scheduling(
            when=has_t1w,
            own_inputs=(OTHER_T1W,),
            per_volume=2,
            fixed_bytes=400e6,  # an allowance for the T1w, whatever the scan's size
            dispensable=True,
        ),
        presentation=Presentation(verb=verb, sentence=_alignment_sentence, figures=_FIGURES),
        **own,
    )


ALIGN_ECHOES = _alignment(
    "anat",
    Verb("align", without=("other_t1w",)),
    {"magnitude": p.ECHO_MAGNITUDE_FILES},
    purpose="align a gradient-echo scan rigidly with a T1w",
    run=partial(_align, _echo_views),
)
ALIGN_DIFFUSION = _alignment(
    "dwi",
    Verb("dti-align", positional="dwi", without=("other_t1w", *tensors.CORRECTED)),
    tensors.SERIES | tensors.CORRECTED,
    purpose="align a diffusion scan rigidly with a T1w",
    run=partial(_align, _diffusion_views),
    shared_settings=tensors.READING_SETTINGS,
)


class _Placer:
    """Finds the transform that brings each supplied image to the scan, and records what it found."""

    def __init__(self, inputs: StageInputs, grid: Grid) -> None:
        self.inputs, self.grid = inputs, grid
        self.images: dict[str, dict[str, Any]] = {}

    def _placement(self, role: str, path: str) -> dict[str, Any]:
        from qsmflow.io.bids.anatomicals import Placement, place

        if known := (self.inputs["placements"] or {}).get(role):
            return dict(known)
        t1w = [Path(self.inputs["t1w"])] if "t1w" in self.inputs else []
        if role == "brain_mask" and "t1w_brain_mask" in self.inputs and t1w:
            found = Placement(t1w[0], "it was given as such")
        else:
            found = place(Path(path), self.grid, t1w, is_mask=role == "brain_mask")
        logger.info("%s", found.text(path))
        return found.as_record(path)

    def transform(self, role: str, path: str) -> str | None:
        """The file that takes the scan's points to the image's, unless its header is to place it."""
        placement, found = self._placement(role, path), None
        if t1w := placement["T1w"]:
            with suppress(QsmflowError):  # if the alignment has failed, it has said why
                found = (self.inputs["alignments"] or {}).get(t1w)
            if not found:
                report(PLACED_BY_HEADER, path=path, t1w=t1w)
        self.images[role] = placement | {"Carried": bool(found)}
        return found


def _carried_mask(path: str, transform: str, grid: Grid) -> np.ndarray:
    from qsmflow.io.files.nifti import open_image, read_mask
    from qsmflow.io.files.transforms import read_transform

    image = open_image(path)
    whole = Volume(read_mask(path, image), image.grid.array_affine)
    return resample_mask(whole, read_transform(transform), grid.lattice)


def _carry(scan: str, inputs: StageInputs) -> StageResult:
    from qsmflow.io.bids.supplied_masks import read_labels
    from qsmflow.io.files.nifti import open_image

    grid = open_image(inputs.path(scan), allow_complex=True).grid
    placer, outputs = _Placer(inputs, grid), dict[str, Any]()
    if path := inputs.path("t1w_brain_mask") or inputs.path("brain_mask"):
        transform = placer.transform("brain_mask", path)
        outputs["brain_mask"] = _carried_mask(path, transform, grid) if transform else path
    for role in ("reference_region", "segmentation"):
        if path := inputs.path(role):
            transform = placer.transform(role, path)
            outputs[role] = read_labels(path, grid, transform) if transform else path
    # A set keeps its own grid until it is measured, so that lesions are counted there.
    outputs["label_sets"] = sets = [dict(entry) for entry in inputs["label_sets"] or ()]
    for entry in (entry for entry in sets if not entry.get("transform")):
        if transform := placer.transform(f"labels {entry['name']}", entry["path"]):
            entry["transform"] = transform
    return StageResult(outputs, record={"Images": placer.images}, grid=grid)


def _placement_sentences(record: Record, _summary: Record) -> str:
    sentences = []
    for role, about in record["Images"].items():
        what = f"The {'label image' if ' ' in role else role.replace('_', ' ')} {Path(about['File']).name}"
        if not about["T1w"]:
            sentences.append(f"{what} was taken to lie on the scan, as {about['Reason']}.")
            continue
        outcome = (
            "and was carried to the scan by the rigid transform between the two"
            if about["Carried"]
            else "but was placed by its header alone, as the two could not be aligned"
        )
        t1w = Path(about["T1w"]).name
        sentences.append(f"{what} was taken to lie on {t1w}, as {about['Reason']}, {outcome}.")
    return " ".join(sentences)


def _carrying(name: str, scan: Product, supplied: Iterable[Product]) -> Stage:
    passed = {product.name: product for product in (*supplied, p.SEGMENTATION, p.LABEL_SETS)}
    others = {product.name: product for product in (p.T1W_BRAIN_MASK, T1W, ALIGNMENTS, PLACEMENTS)}
    return Stage(
        key="Placement",
        purpose="carry the masks and labels that lie on a T1w to the scan",
        node="carry_from_t1w",
        run=partial(_carry, name),
        takes={name: scan} | passed | others,
        optional=(*passed, *others),
        gives=passed,
        scheduling=Scheduling(
            when=lambda settings: has_t1w(settings) or PLACEMENTS.name in settings,
            own_inputs=(p.T1W_BRAIN_MASK, PLACEMENTS),
            fixed_bytes=200e6,
        ),
        presentation=Presentation(sentence=_placement_sentences),
    )


CARRY_TO_ECHOES = _carrying("magnitude", p.ECHO_MAGNITUDES, (p.BRAIN_MASK, p.REFERENCE_REGION))
CARRY_TO_DIFFUSION = _carrying("dwi", d.DWI, (d.BRAIN_MASK,))
