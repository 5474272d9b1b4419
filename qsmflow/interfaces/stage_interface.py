"""The Nipype interface of a declared stage."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from nipype.interfaces.base import File, InputMultiObject, traits

from qsmflow.compute.threads import parallel_map
from qsmflow.errors import NotPossible
from qsmflow.findings import Message, report
from qsmflow.findings.table.general import STAGE_FAILED
from qsmflow.interfaces.base import (
    Outputs,
    SolverInputs,
    Step,
    digests_of,
    method_spec,
    settings_spec,
)
from qsmflow.interfaces.failures import (
    ERROR_FILE,
    EarlierFailure,
    UnlessFailed,
    cause_of,
    failure_in,
)
from qsmflow.interfaces.shared_work import done_once
from qsmflow.io.bids.names import sidecar_of
from qsmflow.options import all_settings
from qsmflow.stages.declaration import Stage, StageResult
from qsmflow.stages.inputs import StageInputs
from qsmflow.stages.products import IMAGE_KINDS, Product
from qsmflow.stages.provenance import PROVENANCE
from qsmflow.stages.sections import MethodSection


class _FileInPlace(File):
    """An existing file whose links are not followed, as its name and neighbours say how to read it."""

    def __init__(self, **about: Any) -> None:
        super().__init__(exists=True, **about)

    def validate(self, *arguments: Any, **keywords: Any) -> str:
        return os.path.abspath(super().validate(*arguments, **keywords))


def input_trait(product: Product, *, mandatory: bool = False) -> Any:
    about = {"desc": product.help, "mandatory": mandatory}
    if product.kind in ("files", "numbers"):
        item = traits.Float if product.kind == "numbers" else _FileInPlace()
        return InputMultiObject(item, **about)
    if product.kind == "label_sets":
        return traits.List(traits.Dict, **about)
    if product.kind in ("by_space", "names"):
        return traits.Dict(**about)
    if product.kind in ("number", "text"):
        return (traits.Float if product.kind == "number" else traits.Str)(**about)
    return _FileInPlace(**about)


def _output_trait(product: Product) -> Any:
    kinds = {
        "numbers": lambda **about: traits.List(traits.Float, **about),
        "number": traits.Float,
        "names": traits.Dict,
        "label_sets": lambda **about: traits.List(traits.Dict, **about),
        "by_space": traits.Dict,
    }
    return kinds.get(product.kind, File)(desc=product.help)


def set_spec(interface: type, role: str, bases: Iterable[type], members: dict[str, Any]) -> None:
    """Give an interface its `input_spec` or `output_spec`, under a name that pickle can find."""
    place = {"__module__": interface.__module__, "__qualname__": f"{interface.__qualname__}.{role}"}
    setattr(interface, role, type(role, tuple(bases), members | place))


def _input_traits(stage: Stage) -> dict[str, Any]:
    inputs = {
        name: input_trait(stage.candidates(name)[0], mandatory=name not in stage.optional)
        for name in stage.takes
    }
    inputs["if_possible"] = traits.Bool(
        nohash=True,
        desc="leave the outputs undefined, with a warning, if the scan cannot give them",
    )
    if stage.scheduling.dispensable:
        inputs["may_fail"] = traits.Bool(
            nohash=True, desc="for the app: give the file of an error in place of each output"
        )
    if stage.scheduling.per_subject:
        inputs["shared_dir"] = traits.Str(
            nohash=True, desc="folder through which nodes with equal inputs share one result"
        )
    if stage.takes_a_field:
        inputs["units"] = traits.Enum(
            "ppm", "Hz", desc="of the field and its noise (default: their sidecars', else ppm)"
        )
    return inputs


class StageInterface(Step):
    """A subclass names its `stage`, from which its inputs and outputs follow."""

    stage: ClassVar[Stage]

    def __init_subclass__(cls) -> None:
        if "stage" not in vars(cls):
            return
        stage, section = cls.stage, cls.stage.section
        if isinstance(section, MethodSection):
            own = section.method_settings()
            bases = [method_spec(section)]
        else:
            own = (
                {n: s for n, s in section.own().items() if n not in stage.takes} if section else {}
            )
            bases = [settings_spec(own), *[SolverInputs] * stage.scheduling.gpu]
        shared = {name: all_settings()[in_run] for name, in_run in stage.shared_settings.items()}
        outputs = {name: _output_trait(product) for name, product in stage.gives.items()}
        cls.section = section
        cls.shared_settings = stage.shared_settings
        cls.setting_names = tuple(own)
        set_spec(cls, "input_spec", [*bases, settings_spec(shared)], _input_traits(stage))
        set_spec(cls, "output_spec", [Outputs], outputs)

    def results(self) -> dict[str, Any]:
        if shared := self.value_of("shared_dir"):
            entry = Path(shared, f"{self.stage.node}_{self.inputs.get_hashval()[1]}")
            return done_once(entry, self._folder, super().results)
        return super().results()

    def compute(self) -> dict[str, Any]:
        try:
            outputs = self._run_stage()
        except Exception as error:
            if not self.value_of("may_fail"):
                raise
            outputs = self._failed(error)
        if "record" in outputs:
            outputs["record"][PROVENANCE] = self._provenance(outputs)
        # The app runs a node again if it has left an error, even for a part of its work.
        for message in self._findings.messages:
            if message.code == STAGE_FAILED.code and not (self._folder / ERROR_FILE).exists():
                self.leave_error(message)
        return outputs

    def _failed(self, error: Exception) -> dict[str, Any]:
        cause = cause_of(error, self._folder)
        if not isinstance(error, EarlierFailure):
            report(STAGE_FAILED, purpose=self.stage.purpose, cause=cause)
        path = self.leave_error(cause)
        stand_ins = dict.fromkeys([*IMAGE_KINDS, "file"], path) | {"by_space": {ERROR_FILE: path}}
        gives = self.stage.gives.items()
        outputs = {name: stand_ins[p.kind] for name, p in gives if p.kind in stand_ins}
        return outputs | {"record": {"Failed": True}}

    def _provenance(self, outputs: dict[str, Any]) -> dict[str, Any]:
        stage, takes = self.stage, {}
        for name in stage.takes:
            if (value := self.value_of(name)) and not failure_in(value):
                takes[stage.candidates(name)[0].name] = digests_of(value)
        gives = digests_of([outputs.get(name) for name in stage.gives])
        return {"Stage": stage.key, "Takes": takes, "Gives": gives}

    def _run_stage(self) -> dict[str, Any]:
        stage = self.stage
        products = {name: stage.candidates(name)[0] for name in stage.takes}
        inputs = StageInputs(products, UnlessFailed(self.inputs.get_traitsfree()), self.settings())
        try:
            result = stage.run(inputs)
        except NotPossible as reason:
            if not self.value_of("if_possible"):
                raise
            why = reason.args[0]
            report(why if isinstance(why, Message) else Message(why))
            return {}
        self.also_read = result.record.get("Files", ())
        citations = list(stage.presentation.citations)
        record: dict[str, Any] = {"Citations": citations} if citations else {}
        outputs = self._saved(result, inputs)
        if result.solution:
            methods = stage.section.methods if isinstance(stage.section, MethodSection) else None
            convergence = getattr(result.solution, "convergence", None)
            record |= self.record(result.solution.parameters, convergence, methods)
        return outputs | {"record": record | dict(result.record)}

    def _saved(self, result: StageResult, inputs: StageInputs) -> dict[str, Any]:
        """The outputs, with the name of a file in place of each array or writing function."""
        outputs, products = dict(result.outputs), self.stage.gives
        images = [name for name in outputs if isinstance(outputs[name], np.ndarray)]
        grid = result.grid or inputs.grid if images else None
        paths = parallel_map(lambda name: self._save_image(name, outputs[name], grid), images)
        files = dict(zip(images, paths, strict=True))
        for name, value in result.outputs.items():
            if callable(value):
                outputs[name] = self._written(value, products[name].file)
            elif products[name].kind == "by_space":
                outputs[name] = {
                    space: self._written(write, f"{n}_{products[name].file}")
                    if callable(write)
                    else write
                    for n, (space, write) in enumerate(value.items())
                }
            elif products[name].kind == "names":
                outputs[name] = files | value
        return outputs | files

    def _written(self, write: Callable[[Path], object], name: str) -> str:
        stem, dot, extension = name.partition(".")
        write(path := self.free_path(stem, dot + extension))
        return str(path)

    def _save_image(self, name: str, values: np.ndarray, grid: Any) -> str:
        product = self.stage.gives[name]
        stem = product.file or name
        # The sidecar of a namesake would give a field the wrong units.
        while product.kind == "field" and sidecar_of(self._folder / stem).exists():
            stem += "_new"
        save = self.save_map if product is self.stage.main and self.stage.key else self.save
        return save(stem, values, grid)


def interface_of(stage: Stage) -> type[StageInterface]:
    """The class that runs a stage. Stages with the same function share one."""
    for interface in StageInterface.__subclasses__():
        if interface.stage.run is stage.run:
            return interface
    raise LookupError(f"qsmflow.interfaces has no class for the stage '{stage.node}'.")
