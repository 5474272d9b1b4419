"""Pair the files of a gradient-echo scan, and check their headers and sidecars."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError, Problems
from qsmflow.findings import Message, report
from qsmflow.findings.table.gradient_echo import (
    B0_DIRECTION_ASSUMED,
    PHASE_SIGN_GE,
    SIDECAR_OVERRIDDEN,
)
from qsmflow.io.bids.names import BidsName, plain_label
from qsmflow.io.bids.sidecars import Metadata, read_metadata
from qsmflow.io.dicom.image_type import part_in
from qsmflow.io.files import limits
from qsmflow.io.files.nifti import Image
from qsmflow.io.gre.acquisition import Acquisition
from qsmflow.io.gre.echoes import open_together
from qsmflow.io.gre.sidecar_checks import compression_warnings, distortion_warnings, slice_warnings
from qsmflow.qsm.field import PROTON_MHZ_PER_TESLA
from qsmflow.qsm.multi_echo import HIGHEST_FIELD, LONGEST_ECHO_TIME

_GE_NAMES = ("GE", "GEHC", "GEMS", "GENERAL")  # the first word of Manufacturer
_MAP_A_DIFFERENCE = (
    "map it as a single echo: keep one magnitude, name it like the phase, and set the EchoTime of "
    "both to the time between the echoes."
)


@dataclass(frozen=True, eq=False)
class GreScan:
    """Phase `files` and magnitude `partners`, or, if `cartesian`, real and imaginary ones."""

    files: list[Path]
    partners: list[Path]
    cartesian: bool
    image: Image
    echo_times: list[float]
    field_strength: float
    phase_units: str
    warnings: list[Message]
    scanner: dict[str, str]


def _refuse_differences(phases: dict[int, Path], magnitudes: dict[int, Path]) -> None:
    """The phase differences between echoes are one image fewer than their magnitudes."""
    if len(phases) != len(magnitudes) - 1:
        return
    unpaired = min(magnitudes.keys() - phases.keys())
    if len(phases) == 1:
        (phase,) = phases.values()
        advice = (
            f"If {phase} is the phase difference of the two echoes, as a field-map sequence saves "
            f"it, {_MAP_A_DIFFERENCE}"
        )
    elif unpaired == min(magnitudes):
        advice = "If the others are phase differences from that echo, give zeros as its phase."
    else:
        return
    raise InputError(
        f"{magnitudes[unpaired]} has no part-phase file. {advice} Otherwise add the missing file."
    )


def pair_files(names: Sequence[BidsName]) -> tuple[list[Path], list[Path], bool]:
    """The phase and magnitude files by echo number, or else the real and imaginary ones."""
    parts: dict[str, dict[int, Path]] = defaultdict(dict)
    for name in names:
        echo = plain_label("echo", name.entities.get("echo", "0"))
        if not echo.isdecimal():
            raise InputError(f"{name.path} has an echo- entity that is not a number. Rename it.")
        part = parts[name.entities.get("part", "mag")]
        if part.setdefault(int(echo), name.path) != name.path:
            raise InputError(f"{part[int(echo)]} and {name.path} are the same image. Remove one.")
    cartesian = not (parts["phase"] and parts["mag"]) and bool(parts["real"] and parts["imag"])
    first, second = ("real", "imag") if cartesian else ("phase", "mag")
    if not parts[first]:
        raise InputError(
            f"{names[0].path} has no part-phase file (nor part-real and part-imag) beside it. "
            "Add it, or leave this scan out with --bids-filter-file."
        )
    if not cartesian:
        _refuse_differences(parts["phase"], parts["mag"])
    problems = Problems()
    for part_name, other in ((first, second), (second, first)):
        for echo_number in (
            sorted(parts[part_name].keys() - parts[other].keys()) if parts[other] else ()
        ):
            problems.add(f"{parts[part_name][echo_number]} has no part-{other} file. Add it.")
    problems.raise_any()
    files, partners = (
        [path for _, path in sorted(parts[part].items())] for part in (first, second)
    )
    return files, partners, cartesian


def _stated_echo_times(
    image: Image, own: Metadata, partner: Metadata | None, instead: str
) -> list[float]:
    times, partner_times = own.numbers("EchoTime"), partner.numbers("EchoTime") if partner else []
    if (
        partner
        and times
        and partner_times
        and (len(times) != len(partner_times) or not np.allclose(times, partner_times, rtol=1e-3))
    ):
        raise InputError(
            f"{own.source('EchoTime')} and {partner.source('EchoTime')} disagree on EchoTime. "
            f"Correct one, or give {instead}."
        )
    source = (own if times or not partner else partner).source("EchoTime")
    times = times or partner_times
    if not times:
        raise InputError(f"{image.path} has no EchoTime. Add it to the sidecar, or give {instead}.")
    if min(times) <= 0:
        raise InputError(
            f"{source} has EchoTime {min(times):g}, which is no echo time. Correct it, or give "
            f"{instead}."
        )
    if max(times) > LONGEST_ECHO_TIME:
        raise InputError(
            f"{source} has EchoTime {', '.join(f'{t:g}' for t in times)}, which cannot be seconds. "
            f"If it is in milliseconds, divide it by 1000, or give {instead}."
        )
    if len(times) > 1 and len(times) != image.volumes:
        raise InputError(
            f"{source} lists {len(times)} echo times, but {image.path} has {image.volumes} "
            f"volume(s). List one for each volume of that file, or give {instead}."
        )
    if len(times) != image.volumes:
        raise InputError(
            f"{image.path} has {image.volumes} volume(s) but {len(times)} echo time(s), so its "
            "volumes seem to be repeats or coils. Split or combine them; if they are echoes, "
            f"give {instead}."
        )
    return times


def echo_times_of(
    images: Sequence[Image],
    metadata: Sequence[Metadata],
    override: Sequence[float] | None,
    instead: str = "--echo-times",
) -> list[float]:
    """One time for each volume of the images; further `metadata` belong to their partners.

    `instead` is the flag that an error offers in place of the sidecars.
    """
    owners = [image.path for image in images for _ in range(image.volumes)]
    times, problems = list(override or ()), Problems()
    if not override:
        for n, image in enumerate(images):
            with problems.noted():
                partner = metadata[len(images) + n] if len(metadata) > len(images) else None
                times += _stated_echo_times(image, metadata[n], partner, instead)
    problems.raise_any()
    if len(times) != len(owners):
        raise InputError(
            f"{owners[0]} is of {len(owners)} echoes, but --echo-times has {len(times)}."
        )
    if len(times) > limits.MOST_ECHOES:
        raise InputError(
            f"{owners[0]} is of {len(times)} echoes. Keep at most {limits.MOST_ECHOES}."
        )
    for n, time in enumerate(times):
        if (twin := times.index(time)) != n:
            raise InputError(
                f"{owners[twin]} and {owners[n]} have the same echo time, so they seem to be "
                f"repeats or coils. Name them as runs, or give {instead}."
            )
    return times


def field_strength_of(metadata: Sequence[Metadata]) -> float:
    """In tesla. The resonance frequency is more exact than the nominal strength."""

    def first(key: str) -> tuple[float, Path] | None:
        found = [(values[0], m.source(key)) for m in metadata if (values := m.numbers(key))]
        for value, source in found:
            if abs(value - found[0][0]) > 0.01 * abs(value):
                raise InputError(
                    f"{found[0][1]} and {source} disagree on {key}. Give --field-strength."
                )
        return found[0] if found else None

    frequency, nominal = first("ImagingFrequency"), first("MagneticFieldStrength")
    stated = (frequency[0] / PROTON_MHZ_PER_TESLA, frequency[1]) if frequency else nominal
    if stated is None:
        raise InputError(
            f"{metadata[0].image} has no MagneticFieldStrength or ImagingFrequency in its sidecar. "
            "Add one, or give --field-strength in tesla."
        )
    tesla, source = stated
    # A nominal 3 T is 2.89 T on some scanners, so 10% is allowed.
    if frequency and nominal and abs(tesla - nominal[0]) > 0.1 * abs(tesla):
        raise InputError(
            f"{source} has an ImagingFrequency of {frequency[0]:g} MHz ({tesla:.4g} T), but the "
            f"MagneticFieldStrength is {nominal[0]:g} T. Correct the wrong one, or give "
            "--field-strength."
        )
    if not 0 < tesla <= HIGHEST_FIELD:
        raise InputError(
            f"{source} gives no believable field strength ({tesla:.4g} T): MagneticFieldStrength is "
            "in tesla and ImagingFrequency in MHz. Correct it, or give --field-strength."
        )
    return tesla


def _require_phase(metadata: Metadata) -> None:
    kinds = metadata.words("ImageType")
    if part_in(kinds) not in ("", "phase"):
        raise InputError(
            f"{metadata.image} is named as phase, but its ImageType says "
            f"{', '.join(sorted(k for k in kinds if part_in([k])))}. Correct its part- entity or its sidecar."
        )
    if metadata.text("Units").lower() in ("hz", "rad/s", "ppm", "t"):
        raise InputError(
            f"{metadata.image} is in {metadata.text('Units')}, so it is a field map and not phase. "
            "Give it, in Hz or ppm, to `qsmflow-tool background`."
        )


def _refuse_mistimed_difference(metadata: Metadata, volumes: int) -> None:
    """A converter gives a phase difference the second echo's time, which would scale χ down."""
    first, second, stated = map(metadata.numbers, ("EchoTime1", "EchoTime2", "EchoTime"))
    if volumes == 1 and first and second:
        interval = abs(second[0] - first[0])
        if not stated or not np.isclose(stated[0], interval, rtol=0.01):
            raise InputError(
                f"{metadata.image} has EchoTime1 and EchoTime2, so it is the phase difference of "
                f"two echoes {interval:.4g} s apart. To use it, {_MAP_A_DIFFERENCE} If it is one "
                "echo's own phase, remove those keys."
            )


def _convention_warnings(
    image: Image, metadata: Metadata, acquisition: Acquisition
) -> list[Message]:
    warnings = []
    vendor = metadata.text("Manufacturer").upper()
    if acquisition.b0_direction is None and (image.axes_problem or "BRUKER" in vendor):
        problem = (
            image.axes_problem or "is from an animal scanner, whose axes may follow the animal"
        )
        warnings.append(B0_DIRECTION_ASSUMED.message(path=image.path, problem=problem))
    if acquisition.phase_sign is None and (vendor.split() or [""])[0] in _GE_NAMES:
        warnings.append(PHASE_SIGN_GE.message(path=image.path))
    return warnings


def _override_warnings(
    images: list[Image], metadata: list[Metadata], acquisition: Acquisition
) -> list[Message]:
    """Warnings for flags that contradict the sidecars, as a flag applies to every scan of a run."""
    warnings = []

    def compare(option: str, unit: str, values: Sequence[float], stated: list[float]) -> None:
        if not np.allclose(values, stated, rtol=0.01):
            listed = " ".join(f"{value:.4g}" for value in stated)
            warnings.append(
                SIDECAR_OVERRIDDEN.message(
                    option=option, listed=listed, unit=unit, path=images[0].path
                )
            )

    # Sidecars that give no usable value have nothing to contradict.
    if tesla := acquisition.field_strength:
        with suppress(InputError):
            compare("--field-strength", "T", [tesla], [field_strength_of(metadata)])
    if times := acquisition.echo_times:
        with suppress(InputError):
            compare(
                "--echo-times", "s", times, echo_times_of(images, metadata[: len(images)], None)
            )
    return warnings


def inspect_scan(
    files: list[Path],
    partners: list[Path],
    cartesian: bool,
    acquisition: Acquisition,
    root: Path | None,
    coils: int = 1,
) -> GreScan:
    """Check all that headers and sidecars can show, and report every problem at once.

    Each file holds that many `coils`.
    """
    problems = Problems()
    images: list[Image] = []
    metadata: list[Metadata] = []
    with problems.noted():
        opened = open_together([*files, *partners], allow_coils=coils > 1)[: len(files)]
        images = [replace(image, volumes=image.volumes // coils) for image in opened]
    for path in (*files, *partners):
        with problems.noted():
            metadata.append(read_metadata(path, root))
    if len(metadata) == len(files) + len(partners):
        for own in () if cartesian else metadata[: len(files)]:
            with problems.noted():
                _require_phase(own)
        if len(images) == 1 and not acquisition.echo_times:
            with problems.noted():
                _refuse_mistimed_difference(metadata[0], images[0].volumes)
        with problems.noted():
            tesla = acquisition.field_strength or field_strength_of(metadata)
        with problems.noted():
            paired = metadata if len(partners) == len(files) else metadata[: len(files)]
            times = echo_times_of(images, paired, acquisition.echo_times) if images else []
    problems.raise_any()
    warnings = _convention_warnings(images[0], metadata[0], acquisition)
    warnings += _override_warnings(images, metadata, acquisition)
    warnings += slice_warnings(images[0], metadata) + distortion_warnings(metadata)
    warnings += compression_warnings(metadata if cartesian else metadata[: len(files)])
    for warning in warnings:
        report(warning)
    units = metadata[0].text("Units")
    return GreScan(
        files, partners, cartesian, images[0], times, tesla, units, warnings, metadata[0].scanner
    )
