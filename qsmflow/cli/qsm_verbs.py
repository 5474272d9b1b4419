"""One verb for each QSM stage. Heavy modules are imported by the verb that needs them."""

import argparse
import json
from typing import Any

from qsmflow.cli.flags import add_flags
from qsmflow.cli.verbs import (
    Workspace,
    add_file,
    add_method_flags,
    add_verb,
    checked_flags,
    method_flags,
    workspace,
)
from qsmflow.errors import InputError
from qsmflow.io.acquisition import Acquisition
from qsmflow.options import BACKGROUND, INVERSION, UNWRAP
from qsmflow.qsm.mask import MaskParameters

_ACQUISITION = Acquisition.settings()
_FIELD_ACQUISITION = {n: _ACQUISITION[n] for n in ("echo_times", "field_strength", "b0_direction")}


def _read_echoes(space: Workspace, arguments: argparse.Namespace, **assumed: Any) -> dict[str, Any]:
    """The inputs that the stages on echoes share. `assumed` values do not affect the result."""
    from qsmflow.interfaces import ReadEchoes
    from qsmflow.io.gre_scan import inspect_scan

    given = Acquisition(**assumed | checked_flags(arguments, _ACQUISITION))
    scan = inspect_scan(arguments.phase, arguments.magnitude or [], False, given, None)
    read = space.run(
        "Reading", ReadEchoes, phase_files=scan.files, magnitude_files=scan.partners or None,
        echo_times=scan.echo_times, phase_units=scan.phase_units, phase_range=given.phase_range,
        phase_sign=given.phase_sign,
    )  # fmt: skip
    if not assumed:
        space.metadata = {
            "MagneticFieldStrength": scan.field_strength,
            "SourceEchoTimes": read.echo_times,
        }
        space.metadata |= {"B0Direction": given.b0_direction} if given.b0_direction else {}
    return {
        "phase": read.phase, "magnitude": read.magnitude, "echo_times": read.echo_times,
        "field_strength": scan.field_strength,
    }  # fmt: skip


def _mask(arguments: argparse.Namespace) -> None:
    from qsmflow.interfaces import MakeMasks

    settings = checked_flags(arguments, MaskParameters.settings())
    with workspace(arguments) as space:
        masks = space.run(
            "Mask", MakeMasks, **_read_echoes(space, arguments, field_strength=3), **settings
        )
        space.deliver(
            (masks.brain_mask, arguments.out, "mask"),
            (masks.reliable_mask, arguments.out_reliable, "mask"),
            (masks.phase_quality, arguments.out_quality, "arbitrary"),
        )


def _fieldmap(arguments: argparse.Namespace) -> None:
    from qsmflow.interfaces import MapField

    settings = method_flags(arguments, UNWRAP)
    with workspace(arguments) as space:
        field = space.run(
            "Unwrapping",
            MapField,
            mask=arguments.mask,
            **_read_echoes(space, arguments),
            **settings,
        )
        space.deliver(
            (field.total_field, arguments.out, "ppm"), (field.noise, arguments.out_noise, "ppm")
        )


def _r2star(arguments: argparse.Namespace) -> None:
    from qsmflow.interfaces import FitR2star
    from qsmflow.io.echoes import open_together
    from qsmflow.io.gre_scan import echo_times_of
    from qsmflow.io.sidecars import read_metadata

    given = checked_flags(arguments, {"echo_times": _ACQUISITION["echo_times"]}).get("echo_times")
    files = arguments.magnitude
    times = echo_times_of(open_together(files), list(map(read_metadata, files)), given)
    with workspace(arguments) as space:
        fit = space.run(
            "Relaxation", FitR2star, magnitude=files, echo_times=times, mask=arguments.mask
        )
        space.deliver((fit.r2star, arguments.out, "1/s"), (fit.t2star, arguments.out_t2star, "s"))


def _field_inputs(space: Workspace, arguments: argparse.Namespace) -> dict[str, Any]:
    """Flags win over the field's sidecar, which an earlier verb will have written."""
    from qsmflow.io.sidecars import read_metadata

    sidecar = read_metadata(arguments.field)
    if (units := arguments.units or sidecar.text("Units")) not in ("", "ppm", "Hz"):
        raise InputError(
            f"{sidecar.source('Units')} gives the Units '{units}'. Convert the field to ppm."
        )
    stated: dict[str, Any] = {
        "echo_times": sidecar.numbers("SourceEchoTimes") or sidecar.numbers("EchoTime") or None,
        "field_strength": next(iter(sidecar.numbers("MagneticFieldStrength")), None),
        "b0_direction": sidecar.numbers("B0Direction") or None,
    }
    given = Acquisition(**stated | checked_flags(arguments, _FIELD_ACQUISITION))
    values = {name: getattr(given, name) for name in stated}
    keys = ("SourceEchoTimes", "MagneticFieldStrength", "B0Direction")
    space.metadata = {key: value for key, value in zip(keys, values.values(), strict=True) if value}
    files = {name: getattr(arguments, name) for name in ("field", "mask", "noise", "magnitude")}
    return files | values | {"units": units or "ppm"}


def _background(arguments: argparse.Namespace) -> None:
    from qsmflow.interfaces import RemoveBackground

    settings = method_flags(arguments, BACKGROUND)
    with workspace(arguments) as space:
        local = space.run(
            "Background", RemoveBackground, **_field_inputs(space, arguments), **settings
        )
        space.deliver(
            (local.local_field, arguments.out, "ppm"), (local.mask, arguments.out_mask, "mask")
        )


def _invert(arguments: argparse.Namespace) -> None:
    from qsmflow.interfaces import InvertField

    settings = method_flags(arguments, INVERSION)
    with workspace(arguments) as space:
        result = space.run("Inversion", InvertField, **_field_inputs(space, arguments), **settings)
        space.deliver((result.chi, arguments.out, "ppm"))


def _reference(arguments: argparse.Namespace) -> None:
    from qsmflow.interfaces import Reference

    inputs = {name: getattr(arguments, name) for name in ("chi", "mask", "region", "labels")}
    with workspace(arguments) as space:
        space.deliver((space.run("Reference", Reference, **inputs).chi, arguments.out, "ppm"))


def _metrics(arguments: argparse.Namespace) -> None:
    from qsmflow.io.companions import read_labels
    from qsmflow.io.nifti import open_image, read_mask, read_on_grid
    from qsmflow.qsm import compare

    truth = open_image(arguments.truth)
    labels = read_labels(arguments.labels, truth.grid) if arguments.labels else None
    volumes = (
        read_on_grid(arguments.chi, truth),
        truth.read_volume(),
        read_mask(arguments.mask, truth),
    )
    print(json.dumps(compare(*volumes, labels), indent=2))


def _add_echo_verbs(verbs: Any) -> None:
    mask = add_verb(verbs, "mask", _mask, "extract the brain and judge its phase")
    add_file(mask, "out", "the brain mask")
    add_file(mask, "--out-reliable", "also write the part with usable phase")
    add_file(mask, "--out-quality", "also write the phase quality")
    add_flags(mask, MaskParameters.settings())

    fieldmap = add_verb(
        verbs, "fieldmap", _fieldmap, "unwrap and combine echoes into the total field"
    )
    add_file(fieldmap, "out", "the total field, in ppm")
    add_file(fieldmap, "--mask", "where to unwrap", required=True)
    add_file(fieldmap, "--out-noise", "also write the field's standard deviation")
    add_method_flags(fieldmap, UNWRAP)
    for parser in (mask, fieldmap):
        add_file(
            parser, "--phase", "the phase of each echo, or one 4-D file", nargs="+", required=True
        )
        add_file(parser, "--magnitude", "the magnitudes, in the same order", nargs="+")
        add_flags(parser.add_argument_group("Acquisition"), _ACQUISITION)

    r2star = add_verb(verbs, "r2star", _r2star, "fit the decay of the magnitude")
    add_file(r2star, "out", "R2*, in 1/s")
    add_file(
        r2star,
        "--magnitude",
        "the magnitude of each echo, or one 4-D file",
        nargs="+",
        required=True,
    )
    add_file(r2star, "--mask", "where to fit", required=True)
    add_file(r2star, "--out-t2star", "also write T2*, in s")
    add_flags(r2star, {"echo_times": _ACQUISITION["echo_times"]})


def _add_field_verbs(verbs: Any) -> None:
    background = add_verb(
        verbs, "background", _background, "remove the background from a total field"
    )
    invert = add_verb(verbs, "invert", _invert, "compute susceptibility from a local field")
    for parser, stage, result in (
        (background, BACKGROUND, "the local field"),
        (invert, INVERSION, "χ"),
    ):
        add_file(parser, "field", "the field map")
        parser.add_argument(
            "--units", choices=["ppm", "Hz"], help="of the field (default: its sidecar's, else ppm)"
        )
        add_file(parser, "out", f"{result}, in ppm")
        add_file(parser, "--mask", "where the field is valid", required=True)
        add_file(parser, "--noise", "the field's standard deviation, in the same units")
        add_file(parser, "--magnitude", "a 3-D magnitude, for edges and in place of the noise")
        add_flags(parser.add_argument_group("Acquisition"), _FIELD_ACQUISITION)
        add_method_flags(parser, stage)
    add_file(background, "--out-mask", "also write where the local field is valid")


def add_to(verbs: Any) -> None:
    _add_echo_verbs(verbs)
    _add_field_verbs(verbs)
    reference = add_verb(
        verbs, "reference", _reference, "set the mean of the brain or a region to 0"
    )
    add_file(reference, "chi", "susceptibility")
    add_file(reference, "out", "the referenced map")
    add_file(reference, "--mask", "where the map is valid", required=True)
    add_file(reference, "--region", "mask or segmentation (default: the whole mask)")
    reference.add_argument("--labels", type=int, nargs="+", metavar="N", help="the region's labels")

    metrics = add_verb(verbs, "metrics", _metrics, "score a susceptibility map against the truth")
    add_file(metrics, "chi", "the map, in ppm")
    add_file(metrics, "truth", "the truth, in ppm")
    add_file(metrics, "--mask", "where to compare", required=True)
    add_file(metrics, "--labels", "a segmentation, for region means")
