"""Every setting of a run. One name serves as flag, configuration key and Python keyword."""

from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

from qsmflow.dti.settings import Diffusion
from qsmflow.errors import InputError, Problems
from qsmflow.io.gre.acquisition import Acquisition
from qsmflow.parameters import PLACE_OR_NAME, Parameters, Setting, setting, suggestion
from qsmflow.qsm.referencing import Referencing
from qsmflow.recon import reconstruction
from qsmflow.stages import STAGES
from qsmflow.stages.dti import tensors
from qsmflow.stages.qsm import mapping
from qsmflow.stages.sections import MethodSection, ParameterSection, Section, flag


@dataclass(frozen=True, kw_only=True)
class Selection(Parameters):
    participant_label: tuple[str, ...] | None = setting(
        None, "subjects to process", when_unset="all"
    )
    session_label: tuple[str, ...] | None = setting(None, "sessions to process", when_unset="all")
    modality: tuple[Literal["qsm", "dti"], ...] | None = setting(
        None, "what to compute", when_unset="whatever the dataset has"
    )
    bids_filter_file: str | None = setting(None, "JSON file of pybids filters", unit="FILE")
    skip_bids_validation: bool = setting(False, "also take files whose names are not valid BIDS")
    brain_mask: str | None = setting(
        None, "brain mask in the scan's world space", unit="FILE", when_unset="extracted"
    )
    derivatives: tuple[str, ...] | None = setting(
        None,
        "BIDS derivatives with a brain mask, a segmentation or a field map for each scan",
        unit="DIR",
    )
    t1w: str | None = setting(
        None, "the T1w to align with: entities of its name, as in acq-mprage_run-2; a file; or none",
        unit=PLACE_OR_NAME, when_unset="sMRIPrep's, else the session's, else the subject's",
    )  # fmt: skip
    segmentation_desc: str | None = setting(
        None, "the only segmentation under --derivatives to use, as in aseg",
        when_unset="all of them",
    )  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Outputs(Parameters):
    reports_only: bool = setting(False, "only rebuild the reports from the outputs")
    save_intermediate: bool = setting(
        False, "also write the fields, their noise, the phase quality and the corrected series"
    )
    color_by: str | None = setting(
        None, "column of participants.tsv that colours the group's plots", when_unset="one colour"
    )


@dataclass(frozen=True, kw_only=True)
class Resources(Parameters):
    device: Literal["auto", "cpu", "gpu"] = setting("auto", "where the iterative solvers run")
    nprocs: int | None = setting(
        None, "processors to use in all", at_least=1, when_unset="all allowed"
    )
    omp_nthreads: int | None = setting(
        None,
        "threads for each scan",
        at_least=1,
        when_unset="the processors, shared among the scans",
    )
    mem_mb: float | None = setting(
        None, "memory to stay within", unit="MB", above=0, when_unset="all allowed"
    )
    work_dir: str | None = setting(
        None, "where a rerun resumes from", unit="DIR", when_unset="OUTPUT_DIR/work"
    )
    use_plugin: str | None = setting(
        None, "YAML file that names a Nipype plugin to run the graph", unit="FILE"
    )
    clean_workdir: bool = setting(False, "delete a scan's work files once it has succeeded")
    write_graph: bool = setting(False, "write each workflow's graph to the work folder")
    dry_run: bool = setting(False, "check everything and say how it was read, but compute nothing")


SELECTION = ParameterSection("Input", "", Selection)
ACQUISITION = ParameterSection("Acquisition, where the files are silent or wrong", "", Acquisition)
DIFFUSION = tensors.DIFFUSION
DTI_DENOISE: Any = tensors.DENOISE.section
RECONSTRUCTION = MethodSection(
    "Reconstruction", "recon", reconstruction.METHODS, reconstruction.DEFAULT
)
OUTPUTS = ParameterSection("Outputs", "", Outputs)
RESOURCES = ParameterSection("Resources", "", Resources)

_STAGE_OF = {stage.section.title: stage for stage in STAGES if stage.section}
SECTIONS: tuple[Section, ...] = (
    SELECTION, ACQUISITION, *(stage.section for stage in _STAGE_OF.values() if stage.section),
    DIFFUSION, OUTPUTS, RESOURCES,
)  # fmt: skip


@cache
def all_settings() -> dict[str, Setting]:
    return {name: declared for section in SECTIONS for name, declared in section.declared().items()}


class Options:
    """Checked settings. Any that are not given keep their defaults."""

    def __init__(self, **given: Any) -> None:
        known, problems = all_settings(), Problems()
        self.given: dict[str, Any] = {}
        for name, value in given.items():
            with problems.noted():
                if name not in known:
                    hint = suggestion(flag(name), map(flag, known))
                    raise InputError(f"There is no setting {flag(name)}. {hint}")
                value = None if value is None else known[name].checked(value, flag(name))
                if value is not None:
                    self.given[name] = value
        problems.raise_any()
        for section in SECTIONS:
            with problems.noted():
                self._check(section)
        problems.raise_any()
        self.selection = Selection(**SELECTION.among(self.given))
        self.acquisition = Acquisition(**ACQUISITION.among(self.given))
        self.referencing = Referencing(**mapping.REFERENCING.among(self.given))
        self.diffusion = Diffusion(**DIFFUSION.among(self.given))
        self.outputs = Outputs(**OUTPUTS.among(self.given))
        self.resources = Resources(**RESOURCES.among(self.given))

    @property
    def memory_bytes(self) -> float | None:
        return self.resources.mem_mb and self.resources.mem_mb * 2**20

    def _check(self, section: Section) -> None:
        values, stage = section.among(self.given), _STAGE_OF.get(section.title)
        if stage and not stage.is_requested(self.given):
            for name in values:
                needs = f"{flag(stage.scheduling.if_setting)} {stage.scheduling.equals}".rstrip()
                idle = f"{flag(section.in_run(name))} has no effect without {needs}."
                raise InputError(idle if stage.scheduling.if_setting else stage.scheduling.remedy)
            return
        if isinstance(section, MethodSection):
            values["method"] = section.chosen(self.given)
        section.check(values, lambda name: flag(section.in_run(name)))
