"""What all our interfaces share: threads, hashing, records, and inputs made from settings."""

import hashlib
import logging
import os
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    Undefined,
    isdefined,
    traits,
)

from qsmflow import __version__
from qsmflow.compute.device import gpu_is_chosen
from qsmflow.compute.folders import redirect_library_caches
from qsmflow.compute.gpu.sharing import run_on_gpu
from qsmflow.compute.gpu.status import GpuError, resolve_device
from qsmflow.compute.threads import limit_threads
from qsmflow.compute.vector import all_finite
from qsmflow.errors import InputError, QsmflowError, SolverError
from qsmflow.findings import Findings, Message, collecting, messages_in, report, reworded
from qsmflow.findings.table.general import NOT_CONVERGED
from qsmflow.interfaces.failures import ERROR_FILE, cause_of, failure_in
from qsmflow.interfaces.transient import mark_transient
from qsmflow.io.atlas.file_names import find_atlas
from qsmflow.io.files.atomic import same_file
from qsmflow.io.files.checksums import content_digest, digests_with_companions
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import write_image
from qsmflow.options import all_settings
from qsmflow.parameters import PLACE_OR_NAME, Method, Parameters, Setting
from qsmflow.stages.provenance import records_by_stage
from qsmflow.stages.sections import MethodSection, Section, flag, with_flag_names
from qsmflow.variational.stopping import Convergence, progress_of

# Otherwise making any interface asks a server for Nipype's latest version.
os.environ.setdefault("NIPYPE_NO_ET", "1")

logger = logging.getLogger("qsmflow")


def quiet_libraries() -> None:
    """For our own commands. Nipype would print every node, and a traceback for each error."""
    for name in ("nipype", "nipype.workflow", "nipype.interface", "nipype.utils", "nibabel.global"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


def existing_file(description: str, *, mandatory: bool = True) -> Any:
    return File(exists=True, resolve=True, mandatory=mandatory, desc=description)


class _PlaceOrName(traits.TraitType):
    """A node runs in a folder of its own, so a relative path is made absolute at once."""

    def validate(self, _owner: Any, name: str, value: Any) -> Any:
        return self.setting.checked(value, name) if isdefined(value) else value


def _trait_for(declared: Setting) -> Any:
    about = {"desc": declared.help}
    if declared.unit == PLACE_OR_NAME:
        return _PlaceOrName(setting=declared, **about)
    kinds = {bool: traits.Bool, int: traits.Int, float: traits.Float, str: traits.Str}
    if declared.is_list:
        return traits.CList(kinds[declared.kind], **about)
    return (
        traits.Enum(*declared.choices, **about)
        if declared.choices
        else kinds[declared.kind](**about)
    )


def files_in(value: Any) -> list[str]:
    if isinstance(value, dict):
        return files_in(list(value.values()))
    if isinstance(value, list | tuple):
        return [path for item in value for path in files_in(item)]
    return (
        [value] if isinstance(value, str) and os.path.isabs(value) and os.path.isfile(value) else []
    )


def _atlas_files(place: str) -> list[Path]:
    with suppress(InputError, OSError):  # the stage will say what is wrong
        return find_atlas(Path(place)).all if os.path.exists(place) else []
    return []


def _convergence_warning(name: str, convergence: Convergence, parameters: Parameters) -> Message:
    measure = (
        f" ({convergence.criterion} {convergence.value:.2g}, tolerance {convergence.tolerance:.2g})"
        if convergence.value < sys.float_info.max  # which stands for not yet measured
        else ""
    )
    remedy = "limit" if "max_iterations" in parameters.settings() else "method"
    return NOT_CONVERGED.message(
        name=name, iterations=convergence.iterations, measure=measure, remedy=remedy
    )


class Inputs(BaseInterfaceInputSpec):
    num_threads = traits.Int(nohash=True, desc="threads to use (default: all allowed)")
    label = traits.Str(nohash=True, desc="name to show in progress and warnings")
    in_app = traits.Bool(
        nohash=True, desc="name settings by their flags, and leave warnings to the app"
    )
    transient = traits.Bool(nohash=True, desc="the app deletes this node's files after its run")

    def get_hashval(self, hash_method: str | None = None) -> tuple[Any, str]:
        """Nipype knows a file only by size and date, and nothing of its sidecar or our version.

        This must not raise, as MultiProc would then wait for ever.
        """
        values = sorted(self.get_traitsfree().items())
        hashed = {name: value for name, value in values if not self.trait(name).nohash}
        files = [*files_in(hashed), *(_atlas_files(hashed["atlas"]) if "atlas" in hashed else ())]
        described = [(name, repr(value)) for name, value in hashed.items()]
        state = repr((described, list(map(digests_with_companions, files)), __version__))
        return described, hashlib.sha256(state.encode()).hexdigest()[:32]


def records_trait(**about: Any) -> Any:
    """It takes anything: MultiProc would wait for ever for a node whose trait refuses its input."""
    return traits.Any(desc="each stage's record, by stage or in a list", **about)


def digests_of(value: Any) -> list[str]:
    return [content_digest(path).hex() for path in files_in(value)]


class SolverInputs(Inputs):
    # Nipype knows a GPU node by this name.
    use_gpu = traits.Bool(False, usedefault=True, desc="run the iterative solver on a GPU")
    cpu_fallback = traits.Bool(
        nohash=True, desc="go on with the CPU if the GPU is missing, taken or too small"
    )


class Outputs(TraitedSpec):
    record = traits.Dict(desc="the method, every setting used, and whether the solver converged")


def settings_spec(settings: Mapping[str, Setting]) -> Any:
    """An input specification with one typed trait for each setting."""
    members = {name: _trait_for(declared) for name, declared in settings.items()}
    return type("Settings", (Inputs,), members)


def method_spec(section: MethodSection) -> Any:
    """An input specification with `method` and the settings of all the section's methods."""
    names = [section.default, *(name for name in section.methods if name != section.default)]
    cpu_only = [name for name, row in section.methods.items() if not row.gpu]
    method = traits.Enum(*names, usedefault=True, desc="the method", cpu_only=cpu_only)
    bases = (settings_spec(section.method_settings()), SolverInputs)
    return type("Methods", bases, {"method": method})


class Step(SimpleInterface):
    """Loads its inputs, calls one solver and saves the results in the current folder."""

    setting_names: ClassVar[tuple[str, ...]] = ()
    section: ClassVar[Section | None] = None
    shared_settings: ClassVar[Mapping[str, str]] = {}
    also_read: Sequence[str] = ()

    def __init__(self, *arguments: Any, **inputs: Any) -> None:
        super().__init__(*arguments, **inputs)
        if isinstance(self.section, MethodSection) and "method" not in inputs:
            # The method may yet be set, so only what no method allows is wrong.
            for name, value in self.settings().items():
                self.section.own()[name].checked(value)
        else:
            self._check_settings()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A spawned process, ours or a plugin's, inherits no log levels but unpickles its nodes."""
        self.__dict__.update(state)
        if self.value_of("in_app"):
            quiet_libraries()

    def _check_settings(self) -> None:
        for name, in_run in self.shared_settings.items():
            if self.value_of(name) not in (None, []):
                all_settings()[in_run].checked(self.value_of(name), name)
        if self.section:
            method = (
                {"method": self.inputs.method} if isinstance(self.section, MethodSection) else {}
            )
            self.section.check(self.settings() | method)

    def _with_flag_names(self, message: str) -> str:
        """In the app, a stage's own settings have a prefix."""
        if not self.value_of("in_app"):
            return message
        own = (
            {name: self.section.in_run(name) for name in self.section.own()} if self.section else {}
        )
        names = {name: name for name in all_settings()} | {**self.shared_settings, **own}
        return with_flag_names(message, {name: flag(full) for name, full in names.items()})

    def compute(self) -> dict[str, Any]:
        """The outputs, by name."""
        raise NotImplementedError

    def _run_interface(self, runtime: Any) -> Any:
        self._folder = Path(runtime.cwd)
        if self.value_of("transient"):
            mark_transient(self._folder)
        try:
            with limit_threads(self.value_of("num_threads")), progress_of(self.value_of("label")):
                self._check_settings()
                self._results = self.results()
        except (QsmflowError, MemoryError) as error:
            if any(self._folder.glob("_0x*_unfinished.json")):  # running as a node
                self.leave_error(cause_of(error, self._folder))
            raise
        return runtime

    def leave_error(self, message: str) -> str:
        """Leave why it failed in its folder, and return that file."""
        (path := self._folder / ERROR_FILE).write_text(self._with_flag_names(message), "utf-8")
        return str(path)

    def results(self) -> dict[str, Any]:
        """The outputs, with all that was found in their record."""
        results, found = self._compute_on_device()
        for warning in () if self.value_of("in_app") else found.warnings:
            self._log_warning(warning)
        if (record := results.get("record")) is not None:
            shown = (reworded(m, self._with_flag_names(m)) for m in found.messages)
            found.messages = [*messages_in(record), *shown]
            record |= found.as_record()
        return results

    def _log_warning(self, message: str) -> None:
        logger.warning("%s", ": ".join(filter(None, [self.value_of("label"), message])))

    def _compute_with_findings(self) -> tuple[dict[str, Any], Findings]:
        with collecting() as self._findings:
            return self.compute(), self._findings

    def _compute_on_device(self) -> tuple[dict[str, Any], Findings]:
        if self.value_of("use_gpu"):
            redirect_library_caches()
            if not self.value_of("cpu_fallback"):
                resolve_device("gpu")
            try:
                return run_on_gpu(self._compute_with_findings)
            except GpuError as error:
                if not self.value_of("cpu_fallback"):
                    raise
                self._log_warning(f"Using the CPU for {type(self).__name__}: {error.args[0]}.")
        return self._compute_with_findings()

    def value_of(self, name: str) -> Any:
        """An optional input, or None."""
        value = getattr(self.inputs, name, None)
        return value if isdefined(value) else None

    def settings(self) -> dict[str, Any]:
        return {
            name: self.value_of(name)
            for name in self.setting_names
            if self.value_of(name) is not None
        }

    def input_files(self) -> list[str]:
        return [*files_in(self.inputs.get_traitsfree()), *self.also_read]

    def free_path(self, name: str, extension: str) -> Path:
        """Where to write an output: under its name, unless one of the inputs has that."""
        inputs = self.input_files()
        while any(same_file(self._folder / f"{name}{extension}", file) for file in inputs):
            name += "_new"
        return self._folder / f"{name}{extension}"

    def save(self, name: str, values: np.ndarray, grid: Grid) -> str:
        # Uncompressed, as gzip would take longer than most stages.
        return write_image(self.free_path(name, ".nii"), values, grid)

    def save_map(self, name: str, values: np.ndarray, grid: Grid) -> str:
        """Save a result, unless it is empty or not finite."""
        if not all_finite(values) or not values.any():
            raise SolverError(
                f"The {name.replace('_', ' ')} came out empty or not finite, so it is not saved. "
                "Check the mask, and that the input has signal in it."
            )
        return self.save(name, values, grid)

    def record(
        self,
        parameters: Parameters,
        convergence: Convergence | None = None,
        methods: Mapping[str, Method[Any]] | None = None,
    ) -> dict[str, Any]:
        """What the sidecar is to say of this stage. Warns of a solver that did not converge."""
        record: dict[str, Any] = {"Parameters": parameters.as_dict()}
        units = {
            name: declared.unit for name, declared in parameters.settings().items() if declared.unit
        }
        record |= {"ParameterUnits": units} if units else {}
        optional = [name for name, s in parameters.settings().items() if s.default is None]
        if specified := [name for name in optional if self.value_of(name) is not None]:
            record["Specified"] = specified
        name = type(self).__name__
        if methods:
            name = self.inputs.method
            record = {
                "Method": name,
                "Description": methods[name].title,
                "Citations": list(methods[name].citations),
                **record,
            }
        if convergence:
            record["Device"] = "gpu" if gpu_is_chosen() else "cpu"
            record |= {key.title(): value for key, value in asdict(convergence).items()}
            if not convergence.converged:
                report(_convergence_warning(name, convergence, parameters))
        return record


class Gathering(Step):
    """A step that takes the `records` of a graph's stages, and whatever those have made."""

    def results(self) -> dict[str, Any]:
        self.inputs.records = records_by_stage(self.value_of("records") or {})
        for name, value in self.inputs.get_traitsfree().items():
            if failure_in(value):
                setattr(self.inputs, name, Undefined)
        return super().results()
