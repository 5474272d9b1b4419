"""The susceptibility-weighted image."""

from typing import TYPE_CHECKING, Any

import numpy as np

from qsmflow.errors import InputError
from qsmflow.qsm import Field
from qsmflow.qsm.swi import SwiParameters, make_swi
from qsmflow.stages.declaration import (
    Presentation,
    ScanContext,
    Scheduling,
    Stage,
    StageResult,
    Verb,
    same_names,
)
from qsmflow.stages.products import Panel, Product
from qsmflow.stages.qsm import products as p
from qsmflow.stages.sections import ParameterSection

if TYPE_CHECKING:
    from qsmflow.stages.inputs import StageInputs

SWI = Product(
    "swi", "Susceptibility-weighted image; typical tissue is 1", units="arbitrary", bids="anat/swi",
    draft=True, measure="swi", panel=Panel("SWI", (0, 1.5), "Veins and bleeds are dark.", 15, rank=8),
)  # fmt: skip
MINIMUM_PROJECTION = Product(
    "minimum_projection", "Minimum projection of the SWI", units="arbitrary", bids="anat/minIP",
    draft=True, panel=Panel("Minimum projection of the SWI", (0, 1.2), slices=11, rank=8),
)  # fmt: skip


def _require_magnitude(scan: ScanContext) -> dict[str, Any]:
    if files := "magnitude_files" not in scan.inputs and scan.inputs.get("phase_files"):
        raise InputError(
            f"{files[0]} has no magnitude, which SWI needs. Add it, or leave out --swi."
        )
    return {}


def _make_swi(inputs: StageInputs) -> StageResult:
    field = Field(inputs["field"], inputs["mask"], inputs.geometry)
    magnitude, _ = inputs.magnitudes("magnitude")
    if len(magnitude) > 1 and np.array_equal(magnitude[0], magnitude[-1]):
        raise InputError("SWI needs a magnitude, but this scan has only phase. Leave out `swi`.")
    swi = make_swi(magnitude, field, **inputs.settings)
    return StageResult({"swi": swi.image, "minimum_projection": swi.minimum_projection}, swi)


WEIGHTING = Stage(
    key="Swi",
    purpose="make a susceptibility-weighted image from the magnitude and a local or total field",
    node="swi",
    run=_make_swi,
    takes={
        "field": p.EITHER_FIELD, "mask": p.QSM_MASK, "magnitude": p.ECHO_MAGNITUDE_FILES,
        "field_strength": p.FIELD_STRENGTH,
    },
    optional=("field_strength",),
    gives={"swi": SWI, "minimum_projection": MINIMUM_PROJECTION},
    section=ParameterSection("SWI", "swi", SwiParameters, switch="also write SWI and its minimum projection"),
    shared_settings=same_names("b0_direction"),
    scheduling=Scheduling(
        if_setting="swi",
        find_inputs=_require_magnitude,
        volumes=26,
        per_volume=1,
        dispensable=True,
    ),
    presentation=Presentation(
        verb=Verb("swi", positional="field", short_outputs={"minimum_projection": "minip"}),
        sentence="A susceptibility-weighted image was made from all echoes and the unwrapped field{method}.",
        citations=("eckstein2021",),
    ),
)  # fmt: skip
