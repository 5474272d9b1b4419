"""From the files of one gradient-echo scan to susceptibility and R2*."""

from typing import Any

from nipype import Workflow

from qsmflow.interfaces import (
    FitR2star,
    InvertField,
    MakeMasks,
    MapField,
    ReadEchoes,
    Reference,
    RemoveBackground,
)
from qsmflow.interfaces.summaries import SummariseQsm
from qsmflow.options import BACKGROUND, INVERSION, MASK, UNWRAP, Options
from qsmflow.workflows.memory import GreSize
from qsmflow.workflows.nodes import NodeMaker, gather_records, identity, wire

_FILES = ["phase_files", "magnitude_files", "real_files", "imaginary_files"]
_INPUTS = [
    *_FILES,
    "echo_times",
    "field_strength",
    "phase_units",
    "brain_mask",
    "reference_region",
    "segmentation",
    "label_names",
]
_OUTPUTS = [
    "chi", "brain_mask", "qsm_mask", "r2star", "t2star", "total_field", "local_field", "noise",
    "phase_quality", "phase", "magnitude", "records", "summary", "panels",
]  # fmt: skip


def init_qsm_wf(
    *,
    name: str = "qsm_wf",
    r2star: bool = True,
    shape: tuple[int, ...] = GreSize.shape,
    echoes: int = GreSize.echoes,
    label: str = "",
    **settings: Any,
) -> Workflow:
    """Build the QSM workflow for one scan.

    Parameters
    ----------
    r2star
        Whether to fit R2*, which needs the magnitude of two echoes or more.
    shape, echoes
        The scan's size, from which each node declares its memory.
    label
        The name shown in progress and warnings.
    settings
        The flags of the command line, as in ``inversion="tgv", inversion_alpha=2e-4``.

    Inputs
    ------
    phase_files, magnitude_files
        NIfTI files in any scale; or else real_files and imaginary_files.
    echo_times
        In seconds, in the order of the files.
    field_strength
        In tesla.
    phase_units, brain_mask, reference_region, segmentation, label_names
        Optional.

    Outputs
    -------
    chi, total_field, local_field, noise
        In ppm. Single-step TGV has no local field.
    brain_mask, qsm_mask, phase_quality
    r2star, t2star
        In 1/s and s.
    phase, magnitude
        All echoes in radians, and the middle echo's magnitude.
    records
        Each stage's method, settings and convergence.
    summary, panels
        Quality figures, warnings and region statistics; and the report's pictures.
    """
    options, size = Options(**settings), GreSize(shape, echoes)
    make = NodeMaker(options, label)
    given, referencing = options.acquisition, options.referencing
    workflow = Workflow(name=name)
    inputnode, outputnode = identity("inputnode", _INPUTS), identity("outputnode", _OUTPUTS)
    preset = {
        "echo_times": given.echo_times and list(given.echo_times),
        "field_strength": given.field_strength,
        "brain_mask": options.selection.brain_mask,
        "reference_region": referencing.reference_region,
    }
    inputnode.inputs.trait_set(**{key: value for key, value in preset.items() if value})

    read = make(
        ReadEchoes, "read", size.reading, phase_range=given.phase_range, phase_sign=given.phase_sign
    )
    wire(workflow, inputnode, read, *_FILES, "echo_times", "phase_units")

    masks = make(MakeMasks, "masks", size.unwrapping(), **options.of(MASK))
    wire(workflow, read, masks, "magnitude", "phase", "echo_times")
    wire(workflow, inputnode, masks, "brain_mask")

    method = options.method(UNWRAP)
    unwrap = make(MapField, "unwrap", size.unwrapping(method), method=method, **options.of(UNWRAP))
    wire(workflow, read, unwrap, "magnitude", "phase", "echo_times")
    wire(workflow, inputnode, unwrap, "field_strength")
    wire(workflow, masks, unwrap, mask="reliable_mask")
    stages = {"Reading": read, "Mask": masks, "Unwrapping": unwrap}

    def field_stage(interface: Any, node_name: str, memory: float, **inputs: Any) -> Any:
        node = make(interface, node_name, memory, b0_direction=given.b0_direction, **inputs)
        wire(workflow, unwrap, node, "noise")
        wire(workflow, read, node, "echo_times")
        wire(workflow, inputnode, node, "field_strength")
        return node

    method = options.method(INVERSION)
    invert = field_stage(
        InvertField, "invert", size.inversion(method), method=method, **options.of(INVERSION)
    )
    wire(workflow, unwrap, invert, "magnitude")
    takes_total_field = invert
    if method := options.method(BACKGROUND):
        background = field_stage(
            RemoveBackground,
            "background",
            size.background(method),
            method=method,
            **options.of(BACKGROUND),
        )
        wire(workflow, background, invert, "mask", field="local_field")
        wire(workflow, background, outputnode, "local_field")
        stages["Background"] = takes_total_field = background
    wire(workflow, unwrap, takes_total_field, field="total_field")
    wire(workflow, masks, takes_total_field, mask="reliable_mask")

    reference = make(
        Reference,
        "reference",
        size.light,
        method=referencing.reference,
        labels=referencing.reference_labels,
    )
    wire(workflow, invert, reference, "chi", "mask")
    wire(workflow, inputnode, reference, region="reference_region")
    stages |= {"Inversion": invert, "Reference": reference}

    summarise = make(SummariseQsm, "summarise", size.summary)
    wire(workflow, inputnode, summarise, "segmentation", "label_names")
    wire(workflow, read, summarise, "magnitude", "phase")
    wire(workflow, masks, summarise, "brain_mask")
    wire(workflow, unwrap, summarise, "total_field", "noise")
    wire(workflow, invert, summarise, "residual", qsm_mask="mask")
    wire(workflow, reference, summarise, "chi")
    if "Background" in stages:
        wire(workflow, background, summarise, "local_field")

    if r2star:
        stages["Relaxation"] = decay = make(FitR2star, "r2star", size.reading)
        wire(workflow, read, decay, "magnitude", "echo_times")
        wire(workflow, masks, decay, mask="brain_mask")
        wire(workflow, decay, summarise, "r2star")
        wire(workflow, decay, outputnode, "r2star", "t2star")

    wire(workflow, read, outputnode, "phase")
    wire(workflow, masks, outputnode, "brain_mask", "phase_quality")
    wire(workflow, unwrap, outputnode, "total_field", "noise", "magnitude")
    wire(workflow, invert, outputnode, qsm_mask="mask")
    wire(workflow, reference, outputnode, "chi")
    gather_records(workflow, stages, summarise, outputnode)
    return workflow
