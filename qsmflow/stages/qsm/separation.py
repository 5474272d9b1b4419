"""Source separation, and the R2 that one of its methods needs."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qsmflow.errors import InputError
from qsmflow.findings import corrected, report
from qsmflow.findings.table.susceptibility import R2_PARTIAL_COVERAGE
from qsmflow.parameters import Parameters, setting
from qsmflow.qsm import fit_r2star, separation
from qsmflow.stages.declaration import (
    Figure,
    Presentation,
    ScanContext,
    Scheduling,
    Stage,
    StageResult,
    Verb,
)
from qsmflow.stages.products import Panel, Product
from qsmflow.stages.qsm import products as p
from qsmflow.stages.sections import MethodSection, ParameterSection

if TYPE_CHECKING:
    from qsmflow.stages.inputs import StageInputs

_MOST_UNKNOWN = 0.05  # share of the mask with no R2, above which it warns; by judgement

R2_MAP = Product("r2_map", "R2 in 1/s, or a _T2map, on any grid in the same world space", "file")
SPIN_ECHO_FILES = Product("spin_echo_files", "The magnitudes of a multi-echo spin echo", "files")
SPIN_ECHO_TIMES = Product(
    "spin_echo_times", "Their echo times, if their sidecars have none", "numbers", "s"
)
R2 = Product(
    "r2", "R2", units="1/s", bids="anat/R2map", measure="r2",
    panel=Panel("R2", p.up_to_thrice_typical, "It must lie where R2* does.", rank=6),
)  # fmt: skip
PARAMAGNETIC = Product(
    "paramagnetic", "Paramagnetic susceptibility", units="ppm", bids="anat/desc-paramagnetic_Chimap",
    measure="chi_paramagnetic",
    panel=Panel("Paramagnetic sources", (0, 0.2), "Mostly iron: the deep nuclei are bright.", 11, rank=7),
)  # fmt: skip
DIAMAGNETIC = Product(
    "diamagnetic", "Diamagnetic susceptibility", units="ppm", bids="anat/desc-diamagnetic_Chimap",
    measure="chi_diamagnetic",
    panel=Panel("Diamagnetic sources", (-0.1, 0), "Mostly myelin: white matter is dark.", 11, rank=7),
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class R2Parameters(Parameters):
    map: str | None = setting(
        None,
        R2_MAP.description,
        unit="FILE",
        when_unset="an R2map or T2map, else fitted to a MESE scan",
    )
    correct_first_echo: bool = setting(
        True, "leave out the first of four or more spin echoes, as it has no stimulated echo"
    )


def _find_r2(scan: ScanContext) -> dict[str, Any]:
    from qsmflow.io.gre import spin_echo

    path = scan.settings.get("r2_map") or spin_echo.find_r2_map(scan.derivatives, scan.entities)
    if not path and (files := spin_echo.find_spin_echo(scan.root, scan.entities)):
        times = spin_echo.spin_echo_times(files, scan.root)
        return {SPIN_ECHO_FILES.name: files, SPIN_ECHO_TIMES.name: times}
    if path := path or spin_echo.find_r2_map([scan.root], scan.entities):
        spin_echo.read_r2_map(path)
        return {R2_MAP.name: Path(path).absolute()}
    raise InputError(
        "--separation r2prime needs R2, but this scan's session has no _MESE scan, _R2map or _T2map. "
        "Give --r2-map, or choose --separation r2star."
    )


def _measure_r2(inputs: StageInputs) -> StageResult:
    from qsmflow.io.gre.echoes import read_magnitudes
    from qsmflow.io.gre.spin_echo import r2_on_scan, read_r2_map, spin_echo_times

    if path := inputs["map"]:
        rate, grid = read_r2_map(path)
    elif files := inputs["spin_echo"]:
        magnitude, image = read_magnitudes(files)
        times = np.array(inputs["spin_echo_times"] or spin_echo_times(list(map(Path, files))))
        path, grid = image.path, image.grid
        if len(times) == len(magnitude) >= 4 and R2Parameters(**inputs.settings).correct_first_echo:
            magnitude, times = magnitude[times > times.min()], times[times > times.min()]
            corrected("correct_first_echo", "The first spin echo was left out.")
        measured = magnitude[0] > 0
        rate = np.maximum(fit_r2star(magnitude, times.tolist(), measured), 1e-3 * measured)
    else:
        raise InputError("R2 needs a `map`, or a `spin_echo`.")
    rate, unknown = r2_on_scan(rate, grid, path, inputs["mask"], inputs.grid)
    if unknown > _MOST_UNKNOWN:
        report(R2_PARTIAL_COVERAGE, path=path, unknown=unknown)
    return StageResult(
        {"r2": rate}, record={"Method": "given" if inputs["map"] else "weighted log-linear fit"}
    )


SPIN_ECHO = Stage(
    key="SpinEcho",
    purpose="bring R2 onto a scan's grid, from a multi-echo spin echo or a map",
    node="r2",
    run=_measure_r2,
    takes={
        "mask": p.QSM_MASK, "map": R2_MAP,
        "spin_echo": SPIN_ECHO_FILES, "spin_echo_times": SPIN_ECHO_TIMES,
    },
    optional=("map", "spin_echo", "spin_echo_times"),
    gives={"r2": R2},
    section=ParameterSection("R2, for --separation r2prime", "r2", R2Parameters),
    scheduling=Scheduling(
        own_inputs=(R2_MAP, SPIN_ECHO_FILES, SPIN_ECHO_TIMES),
        find_inputs=_find_r2,
        if_setting="separation",
        equals="r2prime",
        volumes=40,
        dispensable=True,
    ),
    presentation=Presentation(
        verb=Verb("r2"),
        sentence=lambda record, _: (
            "An R2 map was supplied." if record["Method"] == "given"
            else "R2 was found by a weighted log-linear fit to a multi-echo spin echo."
        ),
    ),
)  # fmt: skip


def _separate(inputs: StageInputs) -> StageResult:
    total, local = inputs["total_field"], inputs["local_field"]
    sources = separation.separate_sources(
        inputs["chi"], inputs["r2star"], inputs["mask"], inputs["field_strength"], inputs["method"],
        r2=inputs["r2"], background=total if total is None or local is None else total - local,
        echo_times=inputs["echo_times"], **inputs.settings,
    )  # fmt: skip
    return StageResult(
        {"paramagnetic": sources.paramagnetic, "diamagnetic": sources.diamagnetic}, sources
    )


SEPARATION = Stage(
    key="Separation",
    purpose="split susceptibility into its paramagnetic and diamagnetic sources",
    node="separate",
    run=_separate,
    takes={
        "chi": p.CHI, "r2star": p.R2STAR, "mask": p.QSM_MASK, "field_strength": p.FIELD_STRENGTH,
        "r2": R2, "total_field": p.TOTAL_FIELD, "local_field": p.LOCAL_FIELD, "echo_times": p.ECHO_TIMES,
    },
    optional=("r2", "total_field", "local_field", "echo_times"),
    gives={"paramagnetic": PARAMAGNETIC, "diamagnetic": DIAMAGNETIC},
    section=MethodSection("Source separation", "separation", separation.METHODS, "r2star", when_unset="none"),
    scheduling=Scheduling(
        if_setting="separation",
        remedy="That needs the magnitude of two echoes. Leave out --separation.",
        volumes=20,
        per_volume=4,
        dispensable=True,
    ),
    presentation=Presentation(
        verb=Verb("separate", positional="chi"),
        figures={
            "dephased_fraction": Figure(
                "Dephased share",
                "Share of the mask where the background's gradient outweighs the tissue's R2*",
            )
        },
        sentence="Paramagnetic and diamagnetic sources were separated in closed form, using {method}.",
    ),
)  # fmt: skip
