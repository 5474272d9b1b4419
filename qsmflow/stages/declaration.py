"""A stage as plain data: what it computes, when it is scheduled, and how it is presented."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsmflow.stages.products import Product
from qsmflow.stages.sections import MethodSection, Section

if TYPE_CHECKING:  # NiBabel is slow to import, and not needed for help
    from qsmflow.io.files.grid import Grid
    from qsmflow.stages.inputs import StageInputs

Record = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class StageResult:
    """A stage's outputs by name, the solver's result, and more for the sidecar's record.

    An image is an array, and another file a function that writes it to a path. The record's
    `Files` lists any that it read beyond its inputs, so that they are not written over.
    """

    outputs: Mapping[str, Any]
    solution: Any = None  # with `parameters`, and perhaps `convergence`
    record: Record = field(default_factory=dict)
    grid: Grid | None = None  # if not that of the first image taken


@dataclass(frozen=True)
class ScanContext:
    """A scan in its dataset, with the run's settings and the inputs that are known of it."""

    root: Path
    entities: Mapping[str, str]
    derivatives: Sequence[Path]
    settings: Mapping[str, Any]
    inputs: Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Scheduling:
    """When a stage runs, and what it needs of the dataset and the machine."""

    if_setting: str = ""  # it runs only if this is set,
    equals: str = ""  # and if a value is named here, only to that
    when: Callable[[Mapping[str, Any]], bool] | None = None  # for what one setting does not decide
    remedy: str = ""  # for a user for whom it cannot run
    # Products that only it needs, and how the app finds and checks them before any solver starts.
    own_inputs: tuple[Product, ...] = ()
    find_inputs: Callable[[ScanContext], Mapping[str, Any]] | None = None
    # Float32 volumes alive at once when the mask fills the image, and more for each of the scan's.
    volumes: int = 8
    per_volume: float = 0
    fixed_bytes: float = 0
    gpu: bool = False  # for a stage with no table of methods
    transient: bool = False  # so quick to repeat that the app does not keep its files
    dispensable: bool = False  # if it fails, the app still writes what does not depend on it
    # It takes only what a subject's scans share, so the app runs it once for them all. Its outputs
    # are named by the `Entities` in its record.
    per_subject: bool = False


@dataclass(frozen=True)
class Figure:
    """A quality figure, for the report and the group table."""

    title: str
    description: str
    units: str = ""


@dataclass(frozen=True)
class Verb:
    """A stage in `qsmflow-tool`. Its first output is OUT, and each other has a flag.

    `without` names inputs that only a graph has a use for.
    """

    name: str
    positional: str = ""
    short_outputs: Mapping[str, str] = field(default_factory=dict)
    without: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Presentation:
    """How a stage appears in `qsmflow-tool` and in the report."""

    verb: Verb | None = None
    # For the methods text, from its record and the scan's summary; {method} is filled in.
    sentence: str | Callable[[Record, Record], str] = ""
    citations: tuple[str, ...] = ()
    figures: Mapping[str, Figure] = field(default_factory=dict)  # that its solver measures


@dataclass(frozen=True, kw_only=True, eq=False)
class Stage:
    """One step of a pipeline. `takes` and `gives` name its interface's inputs and outputs.

    An input is the product as the latest stage before gave it; of several, the first that
    exists. The first output is what the stage is for: with that supplied, it does not run,
    unless it also takes it.
    """

    key: str  # of its record in the sidecars, if it has one
    purpose: str
    node: str
    run: Callable[[StageInputs], StageResult]
    takes: Mapping[str, Product | tuple[Product, ...]]
    gives: Mapping[str, Product]
    optional: tuple[str, ...] = ()
    section: Section | None = None  # its own settings
    # Settings of other sections that it takes too: its own name for each, and the run's.
    shared_settings: Mapping[str, str] = field(default_factory=dict)
    scheduling: Scheduling = Scheduling()
    presentation: Presentation = field(default_factory=Presentation)

    def candidates(self, name: str) -> tuple[Product, ...]:
        taken = self.takes[name]
        return taken if isinstance(taken, tuple) else (taken,)

    @property
    def taken(self) -> set[str]:
        """The names of all products that it can take."""
        return {product.name for name in self.takes for product in self.candidates(name)}

    @property
    def main(self) -> Product:
        return next(iter(self.gives.values()))

    @property
    def takes_a_field(self) -> bool:
        return any(self.candidates(name)[0].kind == "field" for name in self.takes)

    def is_requested(self, settings: Mapping[str, Any]) -> bool:
        """Whether a run's settings switch it on, and leave it a method to run."""
        if self.scheduling.when:
            return self.scheduling.when(settings)
        if name := self.scheduling.if_setting:
            value = settings.get(name)
            return value == self.scheduling.equals if self.scheduling.equals else bool(value)
        if isinstance(self.section, MethodSection) and self.section.suited:
            return bool(self.section.suited(settings))
        return True

    def settings_in(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Its interface's inputs among a run's settings."""
        own = self.section.among(settings) if self.section else {}
        if isinstance(self.section, MethodSection):
            own["method"] = self.section.chosen(settings)
        for name, in_run in self.shared_settings.items():
            if in_run in settings:
                own[name] = settings[in_run]
        return {name: value for name, value in own.items() if name not in self.takes}


def same_names(*names: str) -> dict[str, str]:
    return {name: name for name in names}
