"""Recognise a scan of uncombined coils among its files, and check their names and sidecars."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError, Problems
from qsmflow.findings import collecting, report
from qsmflow.findings.table.gradient_echo import COILS_MISSING
from qsmflow.io.bids.names import BidsName, plain_label
from qsmflow.io.bids.sidecars import read_metadata
from qsmflow.io.files.nifti import open_image
from qsmflow.io.gre.acquisition import Acquisition
from qsmflow.io.gre.coils.layout import CoilLayout, arrange_coils, coil_label
from qsmflow.io.gre.scan import GreScan, inspect_scan, pair_files

logger = logging.getLogger("qsmflow")


@dataclass(frozen=True, eq=False)
class CoilScan:
    """The `scan` has the files of all coils, and the echo times of one."""

    scan: GreScan
    layout: CoilLayout


def _part(name: BidsName) -> str:
    return name.entities.get("part", "mag")


def _complex_pair(names: Sequence[BidsName]) -> set[str]:
    """The two parts that make a complex image, if there are such."""
    parts = set(map(_part, names))
    return next((pair for pair in ({"phase", "mag"}, {"real", "imag"}) if pair <= parts), set())


def _prefer_single_coils(names: Sequence[BidsName]) -> list[BidsName]:
    """Choose the single coils' files over their combination, whose phase a scanner may spoil."""
    coils = [name for name in names if coil_label(name.path)]
    combined = [name for name in names if not coil_label(name.path)]
    if not coils or not combined:
        return list(names)
    if not _complex_pair(coils) and set(map(_part, combined)) != {"mag"}:
        logger.info("%s is used, as its single coils lack phase or magnitude.", combined[0].path)
        return combined
    logger.info(
        "%s is passed over, and its single coils are combined. To map it as well, give its files "
        "an entity of their own, such as rec-combined.", combined[0].path,
    )  # fmt: skip
    return coils


def _require_every_file(coils: dict[str, list[BidsName]]) -> None:
    def place(name: BidsName) -> tuple[str, str]:
        return plain_label("echo", name.entities.get("echo", "0")), _part(name)

    examples = {place(name): name for names in coils.values() for name in names}
    problems = Problems()
    for names in coils.values():
        for other in map(examples.__getitem__, sorted(examples.keys() - set(map(place, names)))):
            theirs, ours = (f"coil-{name.entities['coil']}_" for name in (other, names[0]))
            missing = other.path.with_name(other.path.name.replace(theirs, ours))
            problems.add(f"{missing} is missing. Add it, or remove all files of that coil.")
    problems.raise_any()
    numbers = {int(label) for label in coils if label.isdecimal()}
    if len(numbers) == len(coils) > 1 and max(numbers) < 2 * len(numbers) + 2:
        first = next(iter(coils.values()))[0]
        width = len(first.entities["coil"])
        if gaps := [f"coil-{n:0{width}}" for n in range(1, max(numbers)) if n not in numbers]:
            report(COILS_MISSING, path=first.path, missing=", ".join(gaps))


def pair_scan_files(names: Sequence[BidsName]) -> tuple[list[Path], list[Path], bool]:
    """As `pair_files`, and coil by coil if there are single coils."""
    names = _prefer_single_coils(names)
    if not coil_label(names[0].path):
        return pair_files(names)
    parts, coils = _complex_pair(names), defaultdict(list)
    for name in names:
        if not parts or _part(name) in parts:
            coils[coil_label(name.path)].append(name)
    _require_every_file(coils)
    pairs = [pair_files(coils[label]) for label in sorted(coils, key=lambda n: (len(n), n))]
    return (
        [f for pair in pairs for f in pair[0]],
        [f for pair in pairs for f in pair[1]],
        pairs[0][2],
    )


def _inspect_single_coils(
    files: list[Path],
    partners: list[Path],
    cartesian: bool,
    acquisition: Acquisition,
    root: Path | None,
) -> GreScan:
    def inspect(label: str) -> GreScan:
        own, beside = ([f for f in part if coil_label(f) == label] for part in (files, partners))
        return inspect_scan(own, beside, cartesian, acquisition, root)

    label, *others = dict.fromkeys(map(coil_label, files))
    first, problems = inspect(label), Problems()
    for label in others:
        with problems.noted(), collecting():  # the first coil's warnings stand for all
            other = inspect(label)
            ours, theirs = ([scan.field_strength, *scan.echo_times] for scan in (first, other))
            if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=1e-3):
                raise InputError(
                    f"{other.files[0]} is of a coil with {_protocol_text(other)}, but {first.files[0]} "
                    f"of one with {_protocol_text(first)}. Correct the sidecars, or remove the coil "
                    "that belongs to another scan."
                )
    problems.raise_any()
    return replace(first, files=files, partners=partners)


def _protocol_text(scan: GreScan) -> str:
    return f"EchoTime {', '.join(f'{t:g}' for t in scan.echo_times)} at {scan.field_strength:.4g} T"


def _echoes_beside_coils(
    files: list[Path], partners: list[Path], acquisition: Acquisition, root: Path | None
) -> int:
    """The number of echoes, if the files have an axis that is not of echoes; else 0."""
    with suppress(InputError):  # `inspect_scan` reports it, with all else that is wrong
        image = open_image(files[0], allow_coils=True)
        stated = (
            read_metadata(part[0], root).numbers("EchoTime") for part in (files, partners) if part
        )
        each = (
            len(acquisition.echo_times) // len(files)
            if acquisition.echo_times
            else max(map(len, stated))
        )
        if min(image.extents) > 1 or each == 1 < image.volumes:
            return max(each, 1) * len(files)
    return 0


def may_be_coils(
    files: list[Path], partners: list[Path], acquisition: Acquisition, root: Path | None
) -> bool:
    """Whether the files may hold uncombined coils, and so be too large to read together."""
    return bool(coil_label(files[0]) or _echoes_beside_coils(files, partners, acquisition, root))


def inspect_coils(
    files: list[Path],
    partners: list[Path],
    cartesian: bool,
    acquisition: Acquisition,
    root: Path | None,
    axis: int | None,
) -> CoilScan | None:
    """As `inspect_scan`, or None if the files are not of uncombined coils."""
    if all(map(coil_label, files)):
        scan = _inspect_single_coils(files, partners, cartesian, acquisition, root)
        return CoilScan(scan, arrange_coils(files, partners, cartesian, len(scan.echo_times)))
    if not (echoes := _echoes_beside_coils(files, partners, acquisition, root)):
        return None
    layout = arrange_coils(files, partners, cartesian, echoes, axis)
    return CoilScan(
        inspect_scan(files, partners, cartesian, acquisition, root, len(layout.places)), layout
    )
