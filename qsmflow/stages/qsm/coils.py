"""The combination of single coils, which comes before all else for a scan that has them."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Literal

from qsmflow.errors import InputError
from qsmflow.findings import as_entries
from qsmflow.parameters import setting
from qsmflow.qsm.coils.combination import FROM_ECHOES, CoilParameters, combine_coils
from qsmflow.stages.declaration import (
    Presentation,
    Record,
    Scheduling,
    Stage,
    StageResult,
    same_names,
)
from qsmflow.stages.products import Product
from qsmflow.stages.qsm import products as p
from qsmflow.stages.sections import ParameterSection

if TYPE_CHECKING:
    from qsmflow.stages.inputs import StageInputs

COIL_FILES = (
    Product("coil_phase_files", "Phase in any scale: coil-NN files, or with an axis of coils", "files"),
    Product("coil_magnitude_files", "The magnitude that goes with each phase file", "files"),
    Product("coil_real_files", "The coils' real parts, in place of phase and magnitude", "files"),
    Product("coil_imaginary_files", "The imaginary part of each real file", "files"),
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class CoilSettings(CoilParameters):
    axis: Literal[4, 5] | None = setting(
        None, "the axis that holds the coils, in images with more volumes than echoes",
        when_unset="from the magnitudes, if they tell coils from repeats",
    )  # fmt: skip


def _combine(inputs: StageInputs) -> StageResult:
    from qsmflow.io.files.nifti import write_image
    from qsmflow.io.gre.coils.layout import arrange_coils
    from qsmflow.io.gre.coils.volumes import CoilVolumes
    from qsmflow.io.gre.echoes import report_scale

    phase, magnitude, real, imaginary = (inputs[files.name] or [] for files in COIL_FILES)
    if bool(phase or magnitude) == bool(real or imaginary) or not (phase or (real and imaginary)):
        raise InputError(
            "CombineCoils needs coil_phase_files and coil_magnitude_files, or else coil_real_files "
            "and coil_imaginary_files."
        )
    times, settings = inputs["echo_times"], dict(inputs.settings)
    axis = settings.pop("axis", None)
    layout = arrange_coils(phase or real, magnitude or imaginary, bool(real), len(times), axis)
    grid = layout.image.grid
    with closing(CoilVolumes(layout, inputs["correct_overflow"] is not False)) as volumes:
        scale = volumes.phase_scale(inputs["phase_units"] or "", inputs["phase_range"])
        combined = combine_coils(volumes.as_sequence(scale), times, grid.geometry(), **settings)
        volumes.report_repairs()
        report_scale(scale, layout.image)
    parts = {"real": combined.signal.real, "imaginary": combined.signal.imag}
    return StageResult(
        {name: partial(write_image, values=part, grid=grid) for name, part in parts.items()},
        combined,
        {
            "Method": combined.method,
            "Citations": ["eckstein2018"] * (combined.method == FROM_ECHOES),
            "Coils": len(layout.places),
            "CoilAxis": layout.axis,
            "PhaseRange": [scale.low, scale.high],
            "PhaseRangeFrom": scale.reason,
            **as_entries(()),  # users read these keys even if they are empty
        },
    )


def _sentence(record: Record, _summary: Record) -> str:
    start = " by MCPC-3D-S and then" * (record["Method"] == FROM_ECHOES)
    return (
        f"The images of {record['Coils']} coils were summed with their sensitivities as weights, "
        f"which were found{start} relative to a smooth virtual coil{{method}}."
    )


COILS = ParameterSection("Uncombined coils", "coil", CoilSettings)
# It gives real and imaginary parts, which need no scale, so that none is applied a second time.
COMBINE = Stage(
    key="Coils",
    purpose="combine the images of single coils",
    node="coils",
    run=_combine,
    takes={product.name: product for product in (*COIL_FILES, p.ECHO_TIMES, p.PHASE_UNITS)},
    optional=(*(files.name for files in COIL_FILES), "phase_units"),
    gives={
        "real": replace(p.REAL_FILES, file="combined_real.nii"),
        "imaginary": replace(p.IMAGINARY_FILES, file="combined_imaginary.nii"),
    },
    section=COILS,
    shared_settings=same_names("phase_range", "correct_overflow"),
    scheduling=Scheduling(own_inputs=COIL_FILES, volumes=28, per_volume=2),
    presentation=Presentation(sentence=_sentence),
)
