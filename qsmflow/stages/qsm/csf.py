"""The ventricles, for `--reference csf`."""

from typing import TYPE_CHECKING

from qsmflow.anatomy.ventricles import VentricleParameters, find_ventricles
from qsmflow.stages.declaration import Figure, Presentation, Scheduling, Stage, StageResult, Verb
from qsmflow.stages.qsm import products as p
from qsmflow.stages.sections import ParameterSection

if TYPE_CHECKING:
    from qsmflow.stages.inputs import StageInputs


def _find(inputs: StageInputs) -> StageResult:
    found = find_ventricles(
        inputs["r2star"], inputs["mask"], inputs.grid.spacing, inputs["field_strength"],
        chi=inputs["chi"], up=inputs.grid.directions[2].tolist(), **inputs.settings,
    )  # fmt: skip
    return StageResult({"csf_mask": found.mask}, found)


VENTRICLES = Stage(
    key="Ventricles",
    purpose="find the fluid in the ventricles from R2*",
    node="ventricles",
    run=_find,
    takes={
        "r2star": p.R2STAR,
        "mask": p.QSM_MASK,
        "field_strength": p.FIELD_STRENGTH,
        "chi": p.CHI,
    },
    optional=("chi",),
    gives={"csf_mask": p.CSF_MASK},
    section=ParameterSection("CSF reference", "csf", VentricleParameters),
    scheduling=Scheduling(
        if_setting="reference",
        equals="csf",
        remedy="That needs the magnitude of two echoes. Choose --reference mean, or a --reference-region.",
        volumes=14,
    ),
    presentation=Presentation(
        verb=Verb("ventricles", positional="r2star"),
        figures={"csf_volume": Figure("Reference volume", "Volume of the CSF reference", "mL")},
        sentence=(
            "The ventricles were found from their low R2*{method}, without the choroid plexus and veins."
        ),
        citations=("liu2018",),
    ),
)
