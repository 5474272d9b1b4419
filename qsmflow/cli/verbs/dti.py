"""Verbs for the corrections, the tensor fit, its denoising, and the comparison of two tensor images."""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from qsmflow.cli.flags import add_flags
from qsmflow.cli.verbs.common import (
    Workspace,
    add_file,
    add_method_flags,
    add_verb,
    checked_flags,
    section_flags,
    workspace,
)
from qsmflow.errors import InputError
from qsmflow.options import DTI_DENOISE, Diffusion
from qsmflow.stages.dti.distortion import DISTORTION
from qsmflow.stages.dti.motion import MOTION
from qsmflow.stages.dti.tensors import JACOBIAN_ENDING, UNWARPED
from qsmflow.stages.sections import flag

_SETTINGS = Diffusion.settings()
_READING = {name: _SETTINGS[name] for name in MOTION.shared_settings}
# What is left out of a corrected series would be lost to every later step.
_ALL_SHELLS = 1e6
_SOURCES = {
    "opposite": "an image of the opposite phase encoding",
    "field_map": "a field map and its magnitude, named with BIDS' suffixes",
    "gradient_echoes": "the total field of a QSM scan, whose files are named as in BIDS",
}
_DISTORTION_FILES = {"field": "_fieldmap", "unwarping": "_xfm", "jacobian": JACOBIAN_ENDING}
_UNITS = {"fa": "1", "v1": "1", "colorfa": "1", "s0": "arbitrary", "brain_mask": "mask"}


def _series_inputs(arguments: argparse.Namespace) -> dict[str, Any]:
    from qsmflow.io.dwi.series import tables_of

    bval, bvec = tables_of(arguments.image, arguments.bval, arguments.bvec)
    return {"dwi": arguments.image, "mask": arguments.mask, "bval": bval, "bvec": bvec}


def _unwarping(space: Workspace, arguments: argparse.Namespace, inputs: dict[str, Any]) -> Any:
    """The distortion from the sources that the command names. If none serves, the command fails."""
    from qsmflow.interfaces import FindDistortion

    sources = {name: paths for name in _SOURCES if (paths := getattr(arguments, name, None))}
    if not sources:
        return None
    found = space.run("Distortion", FindDistortion, **inputs, **sources, correct_distortion=True)
    if not found.unwarping:
        raise InputError(
            f"Nothing that was given can correct the distortion of {arguments.image}, for the reasons "
            "above. Give another source of its field."
        )
    return found


def _unwarped(found: Any) -> dict[str, Any]:
    return {name: getattr(found, name) for name in UNWARPED} if found else {}


def _correct(arguments: argparse.Namespace) -> None:
    from qsmflow.interfaces import CorrectMotion

    inputs = {"max_b": _ALL_SHELLS} | _series_inputs(arguments) | checked_flags(arguments, _READING)
    out, stem = arguments.out, arguments.out.name.rpartition(".nii")[0]
    with workspace(arguments) as space:
        inputs["phase_encoding"] = arguments.phase_encoding
        found = _unwarping(space, arguments, inputs)
        made = space.run("Motion", CorrectMotion, **inputs, **_unwarped(found), correct_motion=True)
        tables = {".bval": made.bval, ".bvec": made.bvec, "_confounds.tsv": made.confounds}
        beside = [(file, out.with_name(stem + ending), "") for ending, file in tables.items()]
        for name, ending in _DISTORTION_FILES.items() if found else ():
            if file := getattr(found, name):
                target = out.with_name(stem + ending + out.name.removeprefix(stem))
                beside.append((file, target, DISTORTION.gives[name].units))
        space.deliver((made.dwi, out, "arbitrary"), *beside)


def _undistort(arguments: argparse.Namespace) -> None:
    if not any(getattr(arguments, name) for name in _SOURCES):
        raise InputError(
            "Give the source of the field: --opposite, --field-map or --gradient-echoes."
        )
    _correct(arguments)


def _fitted(space: Workspace, arguments: argparse.Namespace) -> tuple[Any, dict[str, Any]]:
    """The plain fit, and the inputs that name its series. Motion is measured even if not corrected."""
    from qsmflow.interfaces import CorrectMotion, FitTensors

    inputs, settings = _series_inputs(arguments), checked_flags(arguments, _SETTINGS)
    settings.pop("tensor_format", None)
    reading = inputs | checked_flags(arguments, _READING)
    unwarped = _unwarped(_unwarping(space, arguments, reading))
    motion = space.run(
        "Motion", CorrectMotion, **reading, **unwarped, correct_motion=arguments.correct_motion
    )
    inputs |= {f"corrected_{n}": getattr(motion, n) or None for n in ("dwi", "bval", "bvec")}
    fit = space.run(
        "Fit", FitTensors, **inputs, **unwarped, **settings, acquired_noise=motion.noise or None
    )
    return fit, inputs | {"jacobian": unwarped.get("jacobian")}


def _deliver(
    space: Workspace, arguments: argparse.Namespace, fit: Any, formats: tuple[str, ...], **more: str
) -> None:
    """The tensor, and beside it OUT_fa, OUT_md and so on."""
    from qsmflow.interfaces import MapTensors

    maps = space.run("Maps", MapTensors, tensor=fit.tensor, formats=list(formats)).files
    del maps["tensor"], space.records["Maps"]
    maps |= {name: getattr(fit, name) for name in ("s0", "brain_mask") if getattr(fit, name)}
    maps |= more
    out: Path = arguments.out
    stem, dot, extension = out.name.rpartition(".nii")
    others = [
        (file, out.with_name(f"{stem}_{name}{dot}{extension}"), _UNITS.get(name, "mm^2/s"))
        for name, file in maps.items()
    ]
    space.deliver((fit.tensor, out, "mm^2/s"), *others)


def _fit(arguments: argparse.Namespace) -> None:
    formats = checked_flags(arguments, _SETTINGS).get("tensor_format", ())
    with workspace(arguments) as space:
        _deliver(space, arguments, _fitted(space, arguments)[0], formats)


def _denoise(arguments: argparse.Namespace) -> None:
    from qsmflow.interfaces import DenoiseTensors
    from qsmflow.io.files.nifti import open_image

    settings = checked_flags(arguments, _SETTINGS) | section_flags(arguments, DTI_DENOISE)
    formats = settings.pop("tensor_format", ())
    is_tensor = open_image(arguments.image, allow_complex=True).volumes == 6  # a series has more
    with workspace(arguments) as space:
        if is_tensor:
            inputs, more = {"tensor": arguments.image, "mask": arguments.mask}, {}
        else:
            fit, inputs = _fitted(space, arguments)
            inputs |= {name: getattr(fit, name) for name in ("mask", "tensor", "s0", "noise")}
            more = {"raw": fit.tensor, "brain_mask": fit.brain_mask}
        denoised = space.run("Denoising", DenoiseTensors, **settings | inputs)
        _deliver(space, arguments, denoised, formats, **more)


def _compare(arguments: argparse.Namespace) -> None:
    from qsmflow.dti import tensor_errors
    from qsmflow.io.dwi.series import read_tensors
    from qsmflow.io.files.nifti import read_mask

    tensors, image = read_tensors(arguments.tensor)
    truth, reference = read_tensors(arguments.truth)
    image.require_grid_of(reference)
    mask: Any = read_mask(arguments.mask, reference) if arguments.mask else truth.any(0)
    if arguments.picture:
        from qsmflow.io.files.atomic import write_bytes
        from qsmflow.reports.tensor_picture import comparison_picture

        if arguments.picture.suffix != ".png":
            raise InputError(f"{arguments.picture} must end in .png.")
        middle = mask.sum((1, 2)).argmax()
        shown = {"truth": truth, arguments.tensor.name: tensors}
        write_bytes(
            arguments.picture,
            comparison_picture({n: (t * mask)[:, middle] for n, t in shown.items()}),
        )
    print(json.dumps(tensor_errors(tensors, truth, mask), indent=2))


def add_to(verbs: Any) -> None:
    motion = add_verb(verbs, "dti-motion", _correct, MOTION.purpose)
    distortion = add_verb(
        verbs, "dti-distortion", _undistort,
        "correct the distortion by susceptibility, with all that dti-motion does; the field and the "
        "transform go beside OUT",
    )  # fmt: skip
    every_shell = replace(_READING["max_b"], default=None, when_unset="all shells are kept")
    for parser, choices, what in (
        (motion, list("ijk"), "axis"),
        (distortion, [*"ijk", "i-", "j-", "k-"], "direction"),
    ):
        add_file(parser, "image", "the diffusion-weighted series")
        add_file(
            parser, "out", "the corrected series; its .bval, .bvec and _confounds.tsv go beside it"
        )
        add_file(parser, "--mask", "the brain, if extraction misses some of it")
        parser.add_argument(
            "--phase-encoding",
            choices=choices,
            help=f"its {what} (default: the sidecar's, else found)",
        )
        add_flags(parser, _READING | {"max_b": every_shell})
    fit = add_verb(verbs, "dti-fit", _fit, "fit diffusion tensors")
    add_file(fit, "image", "the diffusion-weighted series")
    denoise = add_verb(
        verbs, "dti-denoise", _denoise, "fit and denoise tensors; the plain fit goes to OUT_raw"
    )
    add_file(denoise, "image", "the series, or a tensor image of six volumes in world axes")
    add_method_flags(denoise, DTI_DENOISE)
    for parser in (fit, denoise):
        add_file(parser, "out", "the tensor; its maps go beside it, with _fa, _md and so on added")
        add_file(parser, "--mask", "where to fit (default: all tissue)")
        parser.add_argument(
            "--correct-motion", action=argparse.BooleanOptionalAction, default=False,
            help="first do what dti-motion does (default: only warn if the head moved)",
        )  # fmt: skip
        add_flags(parser, _SETTINGS)
    for parser in (distortion, fit, denoise):
        for name, about in _SOURCES.items():
            add_file(parser, flag(name), f"correct the distortion with {about}", nargs="+")
    for parser in (motion, distortion, fit, denoise):
        add_file(parser, "--bval", "b-values (default: beside the series)")
        add_file(parser, "--bvec", "directions, or a .b table (default: beside the series)")

    compare = add_verb(verbs, "dti-metrics", _compare, "score a tensor image against the truth")
    add_file(compare, "tensor", "six volumes in world axes")
    add_file(compare, "truth", "the same, on the same grid")
    add_file(compare, "--mask", "where to compare (default: where the truth is not 0)")
    add_file(compare, "--picture", "also draw directions and errors of the largest slice, as PNG")
