"""The verb of a declared stage. Heavy modules are imported only when it runs."""

import argparse
from collections.abc import Collection
from contextlib import suppress
from functools import partial
from typing import Any

from qsmflow.cli.flags import add_flags
from qsmflow.cli.verbs.common import (
    Workspace,
    add_file,
    add_method_flags,
    add_verb,
    checked_flags,
    input_path,
    output_path,
    section_flags,
    stand_in_field_strength,
    workspace,
)
from qsmflow.errors import InputError
from qsmflow.io.gre.acquisition import Acquisition
from qsmflow.options import all_settings
from qsmflow.parameters import Setting
from qsmflow.stages import STAGES, TOOLS
from qsmflow.stages.declaration import Stage, Verb
from qsmflow.stages.products import Product
from qsmflow.stages.qsm import mapping
from qsmflow.stages.sections import MethodSection, flag

# How a verb's sidecar keeps these for the next verb.
_SIDECAR_KEYS = {
    "echo_times": "SourceEchoTimes",
    "field_strength": "MagneticFieldStrength",
    "b0_direction": "B0Direction",
}


def _reads_echoes(stage: Stage) -> bool:
    return "phase" in stage.takes


def _acquisition_settings(stage: Stage) -> dict[str, Setting]:
    taken = {*stage.takes, *stage.shared_settings}
    return {n: s for n, s in Acquisition.settings().items() if n in taken or _reads_echoes(stage)}


def _shared_settings(stage: Stage) -> dict[str, Setting]:
    return {
        n: all_settings()[in_run]
        for n, in_run in stage.shared_settings.items()
        if n not in Acquisition.settings()
    }


def _file_inputs(stage: Stage, verb: Verb) -> list[str]:
    return [n for n in stage.takes if n not in (*Acquisition.settings(), *verb.without)]


def _help(product: Product) -> str:
    text = product.help
    return text[0].lower() + text[1:] if text[1].islower() or text[1] == " " else text


def _output_arguments(stage: Stage, verb: Verb) -> dict[str, str]:
    """The argument that names each output's file."""
    first, *others = (
        name
        for name, p in stage.gives.items()
        if p.is_image or (p.kind == "file" and p.file and name not in stage.takes)
    )
    return {first: "out"} | {n: f"out_{verb.short_outputs.get(n, n)}" for n in others}


def _from_echoes(
    stage: Stage, space: Workspace, files: Any, flags: dict[str, Any]
) -> dict[str, Any]:
    from qsmflow import interfaces
    from qsmflow.io.gre.scan import inspect_scan

    is_optional = "field_strength" in stage.optional
    assumed = stand_in_field_strength(files["phase"][0], flags) if is_optional else {}
    given = Acquisition(**assumed | flags)
    scan = inspect_scan(files["phase"], files["magnitude"] or [], False, given, None)
    read = space.run(
        mapping.READ.key, interfaces.ReadEchoes, phase_files=scan.files,
        magnitude_files=scan.partners or None, echo_times=scan.echo_times,
        phase_units=scan.phase_units, **mapping.READ.settings_in({"b0_direction": (0, 0, 1)} | flags),
    )  # fmt: skip
    space.warnings += scan.warnings
    return {
        "phase": read.phase,
        "magnitude": read.magnitude,
        "echo_times": read.echo_times,
        "field_strength": None if assumed else scan.field_strength,
        "b0_direction": given.b0_direction,
    }


def _from_sidecars(names: Collection[str], files: Any, flags: dict[str, Any]) -> dict[str, Any]:
    """Flags win over the first input's sidecar, which an earlier verb will have written."""
    from qsmflow.io.bids.sidecars import read_metadata
    from qsmflow.io.gre.echoes import open_together
    from qsmflow.io.gre.scan import echo_times_of

    first = next(iter(files.values()))
    sidecars = list(map(read_metadata, first if isinstance(first, list) else [first]))
    stated: dict[str, Any] = {name: sidecars[0].numbers(_SIDECAR_KEYS[name]) for name in names}
    if "echo_times" in stated and isinstance(first, list):
        stated["echo_times"] = echo_times_of(
            open_together(first), sidecars, flags.get("echo_times")
        )
    elif stated.get("echo_times") == []:
        stated["echo_times"] = sidecars[0].numbers("EchoTime")
    if stated.get("field_strength"):
        stated["field_strength"] = stated["field_strength"][0]
    stated = {name: value for name, value in stated.items() if value}
    given = Acquisition(**stated | flags)
    return {name: getattr(given, name) for name in names}


def _run(stage: Stage, verb: Verb, arguments: argparse.Namespace) -> None:
    from qsmflow.interfaces.stage_interface import interface_of

    interface = interface_of(stage)
    settings = section_flags(arguments, stage.section, without=stage.takes) if stage.section else {}
    settings |= checked_flags(arguments, _shared_settings(stage))
    flags = checked_flags(arguments, own := _acquisition_settings(stage))
    files = {name: getattr(arguments, name) for name in _file_inputs(stage, verb)}
    with workspace(arguments) as space:
        if _reads_echoes(stage):
            inputs = _from_echoes(stage, space, files, flags)
        else:
            inputs = _from_sidecars(own, files, flags) if own else {}
            with suppress(InputError):  # these are only passed on to the next verb
                inputs |= _from_sidecars(_SIDECAR_KEYS.keys() - own, files, {})
        for name in own.keys() & stage.takes.keys() - set(stage.optional):
            if not inputs[name]:
                raise InputError(
                    f"The input's sidecar has no {_SIDECAR_KEYS[name]}. Give {flag(name)}."
                )
        space.metadata = {
            key: inputs[name] for name, key in _SIDECAR_KEYS.items() if inputs.get(name)
        }
        inputs = files | inputs | settings | {"units": getattr(arguments, "units", None)}
        taken = interface.input_spec.class_trait_names()
        outputs = space.run(stage.key, interface, **{n: v for n, v in inputs.items() if n in taken})
        products = []
        for name, out in _output_arguments(stage, verb).items():
            product, target = stage.gives[name], getattr(arguments, out)
            if target and not getattr(outputs, name):
                why = (
                    f"{flag(out)} needs {flag(name)}."
                    if name in stage.takes
                    else "Nothing is written."
                )
                raise InputError(why)
            units = product.units or "mask" * (product.kind == "mask")
            products.append((getattr(outputs, name), target, units))
        space.deliver(*products)


def _add(verbs: Any, stage: Stage, verb: Verb) -> None:
    parser = add_verb(verbs, verb.name, partial(_run, stage, verb), stage.purpose)
    for name in _file_inputs(stage, verb):
        product, required = stage.candidates(name)[0], name not in stage.optional
        if name == verb.positional:
            add_file(parser, name, _help(product))
        elif name in ("phase", "magnitude") and _reads_echoes(stage):
            about = f"the {name} of each echo, or one 4-D file"
            add_file(parser, flag(name), about, nargs="+", required=name == "phase")
        elif product.kind == "numbers":
            parser.add_argument(flag(name), type=float, nargs="+", metavar="X", help=_help(product))
        else:
            several = {"nargs": "+"} if product.kind == "files" else {}
            add_file(parser, flag(name), _help(product), required=required, **several)
    for name, out in _output_arguments(stage, verb).items():
        product = stage.gives[name]
        argument, action = (out, "write") if out == "out" else (flag(out), "also write")
        kind = input_path if product.file.endswith((".tsv", ".txt")) else output_path
        add_file(parser, argument, f"{action}: {_help(product)}", type=kind)
    if stage.takes_a_field:
        parser.add_argument(
            "--units", choices=["ppm", "Hz"], help="of the field (default: its sidecar's, else ppm)"
        )
    add_flags(parser, _shared_settings(stage))
    add_flags(parser.add_argument_group("Acquisition"), _acquisition_settings(stage))
    if isinstance(stage.section, MethodSection):
        add_method_flags(parser, stage.section)
    elif stage.section:
        own = {n: s for n, s in stage.section.own().items() if n not in stage.takes}
        add_flags(parser.add_argument_group(stage.section.title), own)


def add_to(verbs: Any) -> None:
    for stage in (*STAGES, *TOOLS):
        if stage.presentation.verb:
            _add(verbs, stage, stage.presentation.verb)
