"""What the verbs of `qsmflow-tool` share: running an interface, and delivering its outputs."""

import argparse
import logging
import math
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qsmflow.cli.flags import add_flags, given_flags
from qsmflow.compute.device import DEVICES
from qsmflow.compute.gpu.status import resolve_device
from qsmflow.errors import InputError
from qsmflow.findings import Message, as_entries, messages_of_stages
from qsmflow.io.files.atomic import same_file
from qsmflow.io.files.text import require_file
from qsmflow.parameters import Setting
from qsmflow.stages.provenance import for_sidecar
from qsmflow.stages.sections import MethodSection, Section, flag

logger = logging.getLogger("qsmflow")


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def input_path(text: str) -> Path:
    return Path(text).absolute()


def output_path(text: str) -> Path:
    """An argument type for an image to write."""
    if not text.endswith((".nii", ".nii.gz")):
        raise argparse.ArgumentTypeError(f"{text} must end in .nii or .nii.gz")
    return Path(text).absolute()


def add_file(parser: Any, name: str, description: str, **details: Any) -> None:
    kind = output_path if name.lstrip("-").startswith("out") else input_path
    metavar = "FILE" if name.startswith("-") else name.upper()
    parser.add_argument(name, metavar=metavar, help=description, **{"type": kind, **details})


def add_verb(verbs: Any, name: str, run: Callable[[argparse.Namespace], None], summary: str) -> Any:
    parser = verbs.add_parser(
        name, help=summary, description=summary[0].upper() + summary[1:] + "."
    )
    parser.add_argument(
        "--nprocs", type=_positive, metavar="N", help="threads (default: all allowed)"
    )
    parser.set_defaults(run=run)
    return parser


def add_device_flag(parser: Any) -> None:
    parser.add_argument(
        "--device", choices=DEVICES, default="auto", help="where the solver runs (default: auto)"
    )


def add_method_flags(parser: Any, stage: MethodSection) -> None:
    if any(method.gpu for method in stage.methods.values()):
        add_device_flag(parser)
    group = parser.add_argument_group(stage.title)
    group.add_argument(
        "--method",
        choices=list(stage.methods),
        default=stage.default,
        help=f"(default: {stage.default})",
    )
    add_flags(group, stage.method_settings())


def checked_flags(arguments: argparse.Namespace, settings: Mapping[str, Setting]) -> dict[str, Any]:
    given = given_flags(arguments, settings)
    return {name: settings[name].checked(value, flag(name)) for name, value in given.items()}


def section_flags(
    arguments: argparse.Namespace, section: Section, without: Collection[str] = ()
) -> dict[str, Any]:
    """A section's settings, checked before any work is done."""
    values = given_flags(arguments, {n: s for n, s in section.own().items() if n not in without})
    section.check(values, flag)
    return values


def _solver_memory(step: Any) -> float:
    """A stage's need in bytes, as the app reckons it. Other steps check once they know their size."""
    from qsmflow.io.bids.names import EXTENSIONS
    from qsmflow.io.files.nifti import open_image
    from qsmflow.workflows.memory import stage_memory

    files = [file for file in step.input_files() if file.endswith(EXTENSIONS)]
    if not files or not hasattr(step, "stage"):
        return 0
    images = [open_image(file, allow_complex=True) for file in files]
    shape = max((image.grid.shape for image in images), key=math.prod)
    method = {step.section.name: step.value_of("method")} if step.section else {}
    return stage_memory(step.stage, method, shape, max(image.volumes for image in images))


def _choose_device(step: Any, wanted: str) -> None:
    device, why = resolve_device(wanted)
    if device == "gpu":
        from qsmflow.workflows.nodes import wants_gpu

        if not wants_gpu(step):
            return
        device, why = resolve_device(wanted, _solver_memory(step))
    if why:
        logger.info("Using the CPU: %s.", why)
    step.inputs.trait_set(use_gpu=device == "gpu", cpu_fallback=wanted == "auto")


class Workspace:
    """Runs interfaces in a scratch folder, and keeps what the outputs' sidecars are to say."""

    def __init__(self, scratch: Path, threads: int | None, device: str | None) -> None:
        self._scratch, self._threads, self._device = scratch, threads, device
        self._sources: list[Path] = []
        self.records: dict[str, Any] = {}
        self.metadata: dict[str, Any] = {}
        self.warnings: list[Message] = []

    def _as_input(self, value: Any) -> Any:
        if isinstance(value, Path):
            require_file(value)
            self._sources += [] if value in self._sources else [value]
            return str(value)
        return (
            [self._as_input(item) for item in value] if isinstance(value, list | tuple) else value
        )

    def run(self, stage: str, interface: Any, **inputs: Any) -> Any:
        """Run an interface and return its outputs. Paths are the user's files; None is unset."""
        from qsmflow.interfaces.base import quiet_libraries

        quiet_libraries()
        inputs = {k: self._as_input(v) for k, v in inputs.items() if v is not None}
        if self._threads:
            inputs["num_threads"] = self._threads
        step = interface(**inputs)
        if self._device and hasattr(step.inputs, "use_gpu"):
            _choose_device(step, self._device)
        outputs = step.run(cwd=tempfile.mkdtemp(dir=self._scratch)).outputs
        self.records[stage] = for_sidecar(outputs.record)
        self._as_input(list(map(Path, outputs.record.get("Files", ()))))
        return outputs

    def deliver(self, *products: tuple[str, Path | None, str]) -> None:
        """Write each (result, the user's name for it, units) that was asked for, with a sidecar."""
        from qsmflow.io.bids.derivatives import Derivative, write_derivatives
        from qsmflow.io.bids.names import sidecar_of
        from qsmflow.io.bids.provenance import record_of_origin

        about = {"Sources": [path.as_uri() for path in self._sources], **self.metadata}
        about |= record_of_origin(self._sources)
        about["Converged"] = all(record.get("Converged", True) for record in self.records.values())
        entries = as_entries([*self.warnings, *messages_of_stages(self.records)])
        about |= {key: listed for key, listed in entries.items() if listed}
        about["Processing"] = self.records
        items = [
            Derivative(result, target, ({"Units": units} if units else {}) | about)
            for result, target, units in products
            if target
        ]
        for n, item in enumerate(items):
            for other in (*self._sources, *(earlier.target for earlier in items[:n])):
                has_sidecar = item.source.endswith((".nii", ".nii.gz"))
                if same_file(item.target, other) or (
                    has_sidecar and same_file(*map(sidecar_of, (item.target, other)))
                ):
                    raise InputError(
                        f"Writing {item.target} would overwrite {other} or its sidecar. Choose another name."
                    )
        images = [item for item in items if item.source.endswith((".nii", ".nii.gz"))]
        tables = {
            item.target: Path(item.source).read_bytes() for item in items if item not in images
        }
        write_derivatives(images, documents=tables, protected=self._sources)


@contextmanager
def workspace(arguments: argparse.Namespace) -> Iterator[Workspace]:
    with tempfile.TemporaryDirectory(prefix="qsmflow-") as scratch:
        yield Workspace(Path(scratch), arguments.nprocs, getattr(arguments, "device", None))


def stand_in_field_strength(image: Path, flags: Mapping[str, Any]) -> dict[str, Any]:
    """A setting that lets a scan with no field strength be read, for a verb that can do without."""
    from qsmflow.io.bids.sidecars import read_metadata

    stated = read_metadata(image).values.keys() & {"MagneticFieldStrength", "ImagingFrequency"}
    return {} if stated or "field_strength" in flags else {"field_strength": 3}
