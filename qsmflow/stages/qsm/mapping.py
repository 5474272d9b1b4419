"""From the files of a gradient-echo scan to susceptibility and R2*, stage by stage."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from qsmflow import qsm
from qsmflow.errors import InputError, NotPossible
from qsmflow.findings import as_entries, messages_in
from qsmflow.findings.table.gradient_echo import NO_MAGNITUDE, NO_R2STAR
from qsmflow.findings.table.susceptibility import L_CURVE_NO_CORNER
from qsmflow.io.gre.acquisition import Acquisition
from qsmflow.qsm import background, fieldmap, inversion
from qsmflow.qsm.checks import check_field
from qsmflow.qsm.mask import MaskParameters
from qsmflow.qsm.multi_echo import checked_echo_times
from qsmflow.qsm.referencing import Referencing
from qsmflow.qsm.relaxation import t2star_from
from qsmflow.qsm.single_step import SingleStepParameters
from qsmflow.stages.declaration import (
    Presentation,
    Record,
    Scheduling,
    Stage,
    StageResult,
    Verb,
    same_names,
)
from qsmflow.stages.qsm import products as p
from qsmflow.stages.sections import MethodSection, ParameterSection
from qsmflow.stages.wording import listed, text_of

if TYPE_CHECKING:
    from qsmflow.stages.inputs import StageInputs

SCAN_FILES = (p.PHASE_FILES, p.MAGNITUDE_FILES, p.REAL_FILES, p.IMAGINARY_FILES)
READING_SETTINGS = tuple(
    name
    for name in Acquisition.settings()
    if name not in ("echo_times", "field_strength", "b0_direction")
)


def _read(inputs: StageInputs) -> StageResult:
    from qsmflow.io.gre.echoes import read_signal

    phase, magnitude, real, imaginary = (inputs[files.name] or [] for files in SCAN_FILES)
    if bool(phase) == bool(real) or bool(real) != bool(imaginary) or (real and magnitude):
        raise InputError(
            "ReadEchoes needs phase_files, with magnitude_files if there are any; "
            "or else real_files and imaginary_files."
        )
    settings = {name: inputs[name] for name in READING_SETTINGS if inputs[name] is not None}
    signal = read_signal(
        phase or real, magnitude or imaginary, cartesian=bool(real),
        units=inputs["phase_units"] or "", **settings,
    )  # fmt: skip
    inputs.check_orientation(signal.image)
    times = list(checked_echo_times(sorted(inputs["echo_times"]), len(signal.phase)))
    order = slice(None) if times == inputs["echo_times"] else np.argsort(inputs["echo_times"])
    scale = signal.scale
    stacks = {"phase": signal.phase[order], "magnitude": signal.magnitude[order]}
    return StageResult(
        stacks | {"echo_times": times, "middle_magnitude": stacks["magnitude"][len(times) // 2]},
        record={
            "Parameters": {"phase_sign": 1, **settings, "phase_range": [scale.low, scale.high]},
            "PhaseRangeFrom": scale.reason,
            **as_entries(()),  # users read these keys even if they are empty
        },
        grid=signal.image.grid,
    )


def scan_facts(summary: Record) -> tuple[str, str]:
    tesla = summary.get("MagneticFieldStrength")
    times = [1000 * time for time in summary.get("SourceEchoTimes", ())]
    facts = [f"{tesla:.3g} T" if tesla else "", f"TE {listed(times)} ms" if times else ""]
    return "Gradient-echo images", "; ".join(filter(None, facts))


def _reading_sentence(record: Record, _summary: Record) -> str:
    sentences = {
        "The sign of the phase was inverted.": record["Parameters"]["phase_sign"] < 0,
        "The scan has no magnitude, so the coherence of its phase stood in for that.": any(
            message.code == NO_MAGNITUDE.code for message in messages_in(record)
        ),
    }
    return " ".join(filter(sentences.get, sentences))


_ECHOES = {"phase": p.PHASE, "magnitude": p.ECHO_MAGNITUDES, "echo_times": p.ECHO_TIMES}
READ = Stage(
    key="Reading",
    purpose="stack a scan's files by echo time, with the phase in radians",
    node="read",
    run=_read,
    takes={product.name: product for product in (*SCAN_FILES, p.ECHO_TIMES, p.PHASE_UNITS)},
    optional=(*(files.name for files in SCAN_FILES), "phase_units"),
    gives=_ECHOES | {"middle_magnitude": p.MAGNITUDE},
    shared_settings=same_names(*READING_SETTINGS, "b0_direction"),
    scheduling=Scheduling(volumes=6, per_volume=3, transient=True),
    presentation=Presentation(sentence=_reading_sentence),
)


def _make_masks(inputs: StageInputs) -> StageResult:
    from qsmflow.io.bids.supplied_masks import read_brain_mask

    path = inputs.path("brain_mask")
    brain = read_brain_mask(path, inputs.image) if path else None
    masks = qsm.make_masks(
        inputs.echoes(), brain, field_is_known="field_strength" in inputs, **inputs.settings
    )
    return StageResult(
        {
            "brain_mask": masks.brain,
            "phase_quality": masks.quality,
            "reliable_mask": masks.reliable,
        },
        masks,
        {"Method": "given" if path else "extracted"}
        | ({"LesionVolume": masks.lesion_volume} if masks.lesion_volume else {}),
    )


def _masks_sentence(record: Record, _summary: Record) -> str:
    supplied = record["Method"] == "given"
    brain = "A brain mask was supplied" if supplied else "The brain was extracted automatically"
    if volume := record.get("LesionVolume"):
        brain += f", including {text_of(volume, 2)} mL of dark, lesion-like hollows at its edge"
    threshold = record["Parameters"]["quality_threshold"]
    return (
        f"{brain}, and voxels at its surface with a phase quality below {threshold:g} were removed."
    )


MASKS = Stage(
    key="Mask",
    purpose="extract the brain and judge its phase",
    node="masks",
    run=_make_masks,
    takes=_ECHOES | {"brain_mask": p.BRAIN_MASK, "field_strength": p.FIELD_STRENGTH},
    optional=("brain_mask", "field_strength"),
    gives={
        "brain_mask": p.BRAIN_MASK,
        "reliable_mask": p.QSM_MASK,
        "phase_quality": p.PHASE_QUALITY,
    },
    section=ParameterSection("Mask of gradient-echo scans", "mask", MaskParameters),
    shared_settings=same_names("b0_direction"),
    scheduling=Scheduling(volumes=20, per_volume=3),
    presentation=Presentation(
        verb=Verb("mask", short_outputs={"reliable_mask": "reliable", "phase_quality": "quality"}),
        sentence=_masks_sentence,
    ),
)


def _map_field(inputs: StageInputs) -> StageResult:
    found = qsm.map_field(inputs.echoes(), inputs["mask"], inputs["method"], **inputs.settings)
    field = found.field
    return StageResult(
        {"total_field": field.values, "noise": field.noise, "magnitude": field.magnitude},
        found,
        {"EchoMisfit": found.echo_misfit},
    )


def _field_sentence(_record: Record, summary: Record) -> str:
    combined = (
        ", and the echoes were combined by a weighted linear fit with the phase offset removed"
    )
    return f"The field was found by {{method}}{combined * (len(summary.get('SourceEchoTimes', ())) > 1)}."


UNWRAP = Stage(
    key="Unwrapping",
    purpose="unwrap and combine echoes into the total field",
    node="unwrap",
    run=_map_field,
    takes=_ECHOES | {"field_strength": p.FIELD_STRENGTH, "mask": p.QSM_MASK},
    gives={"total_field": p.TOTAL_FIELD, "noise": p.NOISE, "magnitude": p.MAGNITUDE},
    section=MethodSection("Unwrapping", "unwrap", fieldmap.METHODS, fieldmap.DEFAULT),
    shared_settings=same_names("b0_direction"),
    scheduling=Scheduling(volumes=20, per_volume=3),
    presentation=Presentation(verb=Verb("fieldmap"), sentence=_field_sentence),
)
_FIELD_EXTRAS = {
    "noise": p.NOISE,
    "magnitude": p.MAGNITUDE,
    "echo_times": p.ECHO_TIMES,
    "field_strength": p.FIELD_STRENGTH,
}


def _remove_background(inputs: StageInputs) -> StageResult:
    local = qsm.remove_background(inputs.field(), inputs["method"], **inputs.settings)
    return StageResult({"local_field": local.values, "mask": local.mask}, local)


def _suited_background(settings: Mapping[str, Any]) -> str | None:
    return inversion.METHODS[settings.get("inversion", inversion.DEFAULT)].background


BACKGROUND = Stage(
    key="Background",
    purpose="remove the background from a total field",
    node="background",
    run=_remove_background,
    takes={"field": p.TOTAL_FIELD, "mask": p.QSM_MASK} | _FIELD_EXTRAS,
    optional=tuple(_FIELD_EXTRAS),
    gives={"local_field": p.LOCAL_FIELD, "mask": p.QSM_MASK},
    section=MethodSection(
        "Background removal", "background", background.METHODS, background.DEFAULT,
        when_unset="the one that suits the inversion", suited=_suited_background,
    ),
    shared_settings=same_names("b0_direction"),
    scheduling=Scheduling(
        remedy="--inversion tgv removes the background itself. Leave out --background.",
        volumes=22,
    ),
    presentation=Presentation(
        verb=Verb("background", positional="field"),
        sentence="The background field was removed by {method}.",
    ),
)  # fmt: skip


def _susceptibility(chi: qsm.Solution) -> StageResult:
    return StageResult({"chi": chi.values, "mask": chi.mask, "residual": chi.residual}, chi)


def _invert(inputs: StageInputs) -> StageResult:
    is_local = inversion.METHODS[inputs["method"]].background is not None
    field = inputs.field(local=is_local)
    check_field(field, inputs.grid.directions)
    return _susceptibility(qsm.invert(field, inputs["method"], **inputs.settings))


def _inversion_sentence(record: Record, _summary: Record) -> str:
    sentence = "Susceptibility was computed by {method}."
    if any(message.code == L_CURVE_NO_CORNER.code for message in messages_in(record)):
        sentence += " The L-curve had no corner, so alpha was set from the noise."
    if not record.get("Parameters", {}).get("edge_fraction"):
        return sentence
    detail = ", and fine detail near the magic angle was taken from the magnitude"
    return (
        f"{sentence} The regulariser was eased at the magnitude's edges"
        f"{detail * (record.get('Method') == 'tv-texture')}, so susceptibility is not independent "
        "of the magnitude or of R2*."
    )


INVERT = Stage(
    key="Inversion",
    purpose="compute susceptibility from a local field, or by 'tgv' from a total one",
    node="invert",
    run=_invert,
    takes={"field": p.EITHER_FIELD, "mask": p.QSM_MASK, **_FIELD_EXTRAS},
    optional=tuple(_FIELD_EXTRAS),
    gives={"chi": p.CHI, "mask": p.QSM_MASK, "residual": p.RESIDUAL},
    section=MethodSection("Dipole inversion", "inversion", inversion.METHODS, inversion.DEFAULT),
    shared_settings=same_names("b0_direction"),
    scheduling=Scheduling(volumes=36),
    presentation=Presentation(
        verb=Verb("invert", positional="field"),
        sentence=_inversion_sentence,
    ),
)


def _single_step(inputs: StageInputs) -> StageResult:

    inputs.check_orientation(inputs.image)
    return _susceptibility(qsm.single_step_tgv(inputs.echoes(), inputs["mask"], **inputs.settings))


# Only an interface: a pipeline unwraps, and then inverts by 'tgv'.
SINGLE_STEP = replace(
    INVERT,
    purpose="compute susceptibility from the wrapped phase of one echo or several",
    run=_single_step,
    takes=UNWRAP.takes,
    optional=(),
    section=ParameterSection("Single-step TGV", "", SingleStepParameters),
    scheduling=replace(INVERT.scheduling, gpu=True),
)


def _reference(inputs: StageInputs) -> StageResult:
    from qsmflow.io.bids.supplied_masks import read_region

    chi, mask, labels = inputs["chi"], inputs["mask"], inputs["labels"]
    path = inputs.path("region") or (labels and inputs.path("segmentation"))
    stated: Any = inputs["method"] or ("csf" if "csf_mask" in inputs and not path else None)
    method = Referencing(method=stated, region=path, labels=labels).kind
    record: dict[str, Any] = {"Method": method, "Offset": 0.0}
    region = None
    if method == "region":
        if not path:
            raise InputError(
                "Referencing to a region needs its file, `region`; or in a graph, a segmentation."
            )
        region = read_region(path, labels, inputs.grid)
        record |= {} if "region" in inputs else {"FromSegmentation": True}
        record |= {"Region": path, "Labels": labels, "Voxels": int((region & mask).sum())}
    if method == "csf":
        if (region := inputs["csf_mask"]) is None:
            raise InputError(
                "Referencing to CSF needs `csf_mask`, the ventricles as found from R2*."
            )
        record["Voxels"] = int((region & mask).sum())
    if method != "none":
        chi, record["Offset"] = qsm.reference(chi, mask, region)
    return StageResult({"chi": chi}, record=record)


def _reference_sentence(record: Record, summary: Record) -> str:
    if record["Method"] == "none":
        return "Susceptibility is given in ppm, and was not referenced."
    region = "those ventricles" if record["Method"] == "csf" else "the brain"
    if record["Method"] == "region":
        labels = f"label(s) {listed(record['Labels'])} of " if record["Labels"] else ""
        is_atlas = "Atlas" in summary["Processing"] and record.get("FromSegmentation")
        # A region that was carried from a T1w has another name in the work folder.
        placed = summary["Processing"].get("Placement", {}).get("Images", {})
        path = placed.get("reference_region", {}).get("File", record["Region"])
        region = labels + ("that atlas" if is_atlas else path.rpartition("/")[2])
    return f"Susceptibility is given in ppm, relative to its mean over {region}."


REFERENCING = ParameterSection("Referencing", "reference", Referencing)
REFERENCE = Stage(
    key="Reference",
    purpose="set the mean of the brain or a region to 0",
    node="reference",
    run=_reference,
    takes={"chi": p.CHI, "mask": p.QSM_MASK, "region": p.REFERENCE_REGION, "segmentation": p.SEGMENTATION,
           "csf_mask": p.CSF_MASK},
    optional=("region", "segmentation", "csf_mask"),
    gives={"chi": p.CHI},
    section=REFERENCING,
    scheduling=Scheduling(transient=True),
    presentation=Presentation(
        verb=Verb("reference", positional="chi", without=("segmentation",)),
        sentence=_reference_sentence,
    ),
)  # fmt: skip


def _fit_decay(inputs: StageInputs) -> StageResult:
    magnitude, grid = inputs.magnitudes("magnitude")
    if np.array_equal(magnitude[0], magnitude[-1]):
        raise NotPossible(NO_R2STAR.message())
    mask = inputs["mask"]
    rate = qsm.fit_r2star(magnitude, inputs["echo_times"], mask)
    return StageResult(
        {"r2star": rate, "t2star": t2star_from(rate, mask)},
        record={"Method": "weighted log-linear fit"},
        grid=grid,
    )


RELAXATION = Stage(
    key="Relaxation",
    purpose="fit the decay of the magnitude",
    node="r2star",
    run=_fit_decay,
    takes={
        "magnitude": p.ECHO_MAGNITUDE_FILES,
        "echo_times": p.ECHO_TIMES,
        "mask": p.BRAIN_MASK,
    },
    gives={"r2star": p.R2STAR, "t2star": p.T2STAR},
    scheduling=Scheduling(volumes=6, per_volume=3, transient=True),
    presentation=Presentation(
        verb=Verb("r2star"),
        sentence="R2* (1/s) was found by a weighted log-linear fit to the magnitude.",
    ),
)
