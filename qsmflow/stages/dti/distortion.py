"""Find the distortion that susceptibility causes. The motion stage then removes it."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qsmflow.errors import InputError
from qsmflow.findings import measured, report
from qsmflow.findings.table.distortion import (
    DISTORTION_UNCORRECTED,
    FIELD_SOURCE_UNLINKED,
    FIELD_SOURCE_UNUSABLE,
    LABELS_NOT_UNWARPED,
)
from qsmflow.parameters import Parameters, setting
from qsmflow.stages.declaration import (
    Figure,
    Presentation,
    Record,
    ScanContext,
    Scheduling,
    Stage,
    StageResult,
)
from qsmflow.stages.dti import products as p
from qsmflow.stages.dti.motion import MOTION
from qsmflow.stages.dti.tensors import SERIES
from qsmflow.stages.sections import ParameterSection

if TYPE_CHECKING:
    from qsmflow.stages.inputs import StageInputs

_SOURCES = (p.OPPOSITE, p.FIELD_MAP_FILES, p.GRADIENT_ECHOES)
_OWN_INPUTS = (*_SOURCES, p.SOURCE_LINK, p.SOURCE_SIDECARS, p.DATASET)


@dataclass(frozen=True, kw_only=True)
class DistortionSettings(Parameters):
    correct_distortion: bool | None = setting(
        None,
        "correct the distortion by susceptibility, from opposite phase encoding or a field map",
        when_unset="on, unless the series is preprocessed",
    )
    field_from_qsm: bool = setting(
        False, "failing those, take the field from the session's QSM scan, whose shim may differ"
    )


def _present(paths: list[Path]) -> Iterator[Path]:
    from qsmflow.io.files.text import require_file

    for path in paths:
        try:
            require_file(path)
        except InputError as error:
            report(FIELD_SOURCE_UNUSABLE, cause=error)
        else:
            yield path


def _report_labels_on_scan(inputs: Mapping[str, Any]) -> None:
    """Unlike a brain mask, they have no outline that would show which scan they fit."""
    from qsmflow.io.files.nifti import open_image

    grid = open_image(inputs["dwi"], allow_complex=True).grid
    for labels in inputs.get("label_sets") or ():
        with suppress(InputError):  # FreeSurfer's format, which no scan has
            if open_image(labels.path).grid.matches(grid):
                report(LABELS_NOT_UNWARPED, path=labels.path)


def _find_sources(scan: ScanContext) -> dict[str, Any]:
    from qsmflow.io.bids.sidecars import inherited_files
    from qsmflow.io.dwi.field_sources import find_field_sources, find_gradient_echoes
    from qsmflow.io.dwi.provenance import is_preprocessed

    path, wanted = scan.inputs["dwi"], scan.settings.get("dti_correct_distortion")
    if is_preprocessed(path) if wanted is None else not wanted:
        return {}
    found = find_field_sources(path, scan.root)
    with_qsm = scan.settings.get("dti_field_from_qsm")
    echoes = find_gradient_echoes(path, scan.root) if with_qsm else []
    candidates = zip(_SOURCES, (found.opposite, found.field_map, echoes), strict=True)
    sources = {product.name: kept for product, paths in candidates if (kept := [*_present(paths)])}
    if not sources:
        return {}
    _report_labels_on_scan(scan.inputs)
    images = [path, *(image for paths in sources.values() for image in paths)]
    sidecars = [
        f for i in images for end in (".json", ".bval") for f in inherited_files(i, scan.root, end)
    ]
    return sources | {
        p.SOURCE_LINK.name: found.link or "session",
        p.SOURCE_SIDECARS.name: [str(file) for file in sidecars if file.is_file()],
        p.DATASET.name: str(scan.root),
    }


def _uncorrected(reason: str) -> StageResult:
    report(DISTORTION_UNCORRECTED, reason=reason)
    measured("distortion_corrected", False)
    return StageResult({}, record={"Applied": False})


def _estimate(inputs: StageInputs) -> StageResult:
    from qsmflow.io.dwi.provenance import is_preprocessed

    wanted = inputs["correct_distortion"]
    if not wanted and is_preprocessed(Path(inputs["dwi"])):
        return StageResult({}, record={"Applied": False, "Preprocessed": True})
    if wanted is False:
        return _uncorrected("`correct_distortion` is off")
    if not any(inputs[source.name] for source in _SOURCES):
        return _uncorrected("the scan has no usable field map or opposite phase encoding")

    from qsmflow.io.files.transforms import write_transform
    from qsmflow.stages.dti.field_search import FieldSearch

    search = FieldSearch(inputs)
    if not (found := search.first_usable()):
        return _uncorrected("nothing in the session gives its field")
    unwarping, grid, link = found.unwarping, search.grid, inputs[p.SOURCE_LINK.name] or "given"
    if link == "session" and found.kind != "gradient echoes":
        report(FIELD_SOURCE_UNLINKED, path=found.path)
    shifts = np.abs(unwarping.shift.values[search.brain])
    measured("distortion_corrected", True)
    measured("mean_distortion", shifts.mean())
    corrected = unwarping.moved(search.unweighted) * unwarping.jacobian
    outputs = {
        "unwarping": partial(write_transform, transform=unwarping.transform),
        "jacobian": unwarping.jacobian,
        "shift": unwarping.shift.values,
        "distorted_b0": np.nan_to_num(search.unweighted),
        "corrected_b0": corrected,
    }
    if found.hertz is not None:
        outputs |= {"field": found.hertz, "field_magnitude": corrected}
    record = {
        "Applied": True,
        "Method": found.kind,
        "Citations": ["andersson2003" if found.kind == "opposite" else "jezzard1995"],
        "Source": found.path.name,
        "SourceFrom": link,
        "SourceDistance": found.distance,
        "PhaseEncodingAxis": "ijk"[grid.stored_axes[unwarping.shift.axis]],
        "Jacobian": unwarping.modulated,
        "LargestShift": float(shifts.max()),
    }
    return StageResult(outputs, record=record, grid=grid)


def _sentence(record: Record, _summary: Record) -> str:
    if not record["Applied"]:
        return "Distortion by susceptibility was not corrected" + (
            " in this step." if record.get("Preprocessed") else "."
        )
    source = {
        "opposite": "b = 0 images with opposite phase encoding",
        "field map": "a rigidly aligned field map",
        "gradient echoes": "the total field of the session's gradient-echo scan",
    }[record["Method"]]
    if record["Jacobian"]:
        return (
            f"Distortion by susceptibility was estimated from {source}{{method}}, and removed "
            "with Jacobian modulation in the one interpolation of the series."
        )
    return (
        f"The distortion by susceptibility that the scanner had left was estimated from {source}"
        "{method}, and removed in the one interpolation of the series."
    )


_TAKES = (
    SERIES
    | {"mask": p.BRAIN_MASK, "neighbours": p.NEIGHBOURS, "phase_encoding": p.PHASE_ENCODING}
    | {product.name: product for product in _OWN_INPUTS}
)
DISTORTION = Stage(
    key="Distortion",
    purpose="find a diffusion series' distortion, from opposite phase encoding or a field map",
    node="distortion",
    run=_estimate,
    takes=_TAKES,
    optional=tuple(name for name in _TAKES if name != "dwi"),
    gives={
        "unwarping": p.UNWARPING, "jacobian": p.JACOBIAN, "shift": p.SHIFT, "field": p.FIELD,
        "field_magnitude": p.FIELD_MAGNITUDE, "distorted_b0": p.DISTORTED_B0,
        "corrected_b0": p.CORRECTED_B0,
    },
    section=ParameterSection("Diffusion distortion", "dti", DistortionSettings),
    shared_settings={**MOTION.shared_settings, "phase_sign": "phase_sign"},
    scheduling=Scheduling(
        own_inputs=_OWN_INPUTS, find_inputs=_find_sources, volumes=60, per_volume=2
    ),
    presentation=Presentation(
        sentence=_sentence,
        figures={
            "distortion_corrected": Figure(
                "Distortion corrected", "1 if the distortion by susceptibility was corrected, else 0"
            ),
            "mean_distortion": Figure("Distortion", "Mean shift of the brain that was undone", "mm"),
        },
    ),
)  # fmt: skip
