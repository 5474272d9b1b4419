"""Which volume of which file holds each coil's echoes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qsmflow.errors import InputError, Problems
from qsmflow.findings import report
from qsmflow.findings.table.gradient_echo import COILS_LOOK_LIKE_REPEATS
from qsmflow.io.bids.names import BidsName
from qsmflow.io.files import limits
from qsmflow.io.files.nifti import Image, VolumeReader
from qsmflow.io.gre.echoes import open_together
from qsmflow.qsm.coils.profiles import Verdict, classify_volumes

VolumeRef = tuple[Image, int]


@dataclass(frozen=True, eq=False)
class CoilLayout:
    """`places[coil][echo]` are those of the phase and magnitude, or the real and imaginary part.

    `axis` is the images' axis of coils, counted from 1, or None if each has files of its own.
    """

    places: list[list[tuple[VolumeRef, VolumeRef]]]
    cartesian: bool
    axis: int | None = None

    @property
    def image(self) -> Image:
        return self.places[0][0][0][0]

    def __str__(self) -> str:
        where = f"along axis {self.axis}" if self.axis else "in files of their own"
        return f"{len(self.places)}, {where}"


def coil_label(path: str | Path) -> str:
    """Empty for a file that is not one coil's. coil-01 is coil-1."""
    label = BidsName.of(path).entities.get("coil", "")
    return str(int(label)) if label.isdecimal() else label


def _in_own_files(images: Sequence[Image], echoes: int) -> dict[str, list[VolumeRef]]:
    coils: dict[str, list[VolumeRef]] = defaultdict(list)
    problems = Problems()
    for image in images:
        if not (label := coil_label(image.path)):
            raise InputError(f"{image.path} has no coil- entity, as the others have. Leave it out.")
        coils[label] += [(image, volume) for volume in range(image.volumes)]
    for label, places in coils.items():
        if len(places) != echoes:
            problems.add(
                f"{places[0][0].path} belongs to coil {label}, which has {len(places)} volume(s) "
                f"for {echoes} echo time(s). Give one for each."
            )
    problems.raise_any()
    return coils


def _along_axis(images: Sequence[Image], axis: int) -> list[list[VolumeRef]]:
    volumes = np.arange(images[0].volumes).reshape(images[0].extents, order="F")
    return [
        [(image, volume) for image in images for volume in own]
        for own in np.moveaxis(volumes, axis - 4, 0).tolist()
    ]


def _paired(
    first: list[list[VolumeRef]], second: list[list[VolumeRef]]
) -> list[list[tuple[VolumeRef, VolumeRef]]]:
    return [list(zip(*parts, strict=True)) for parts in zip(first, second, strict=True)]


def _coils_or_repeats(layout: CoilLayout) -> Verdict:
    def magnitudes() -> Iterator[np.ndarray]:
        with closing(VolumeReader()) as one, closing(VolumeReader()) as other:
            for first, second in (coil[0] for coil in layout.places):
                values = second[0].scaled(other.read_stored(*second))
                if layout.cartesian:
                    values = np.hypot(values, first[0].scaled(one.read_stored(*first)))
                yield np.abs(values)

    return classify_volumes(magnitudes()) if len(layout.places) <= limits.MOST_COILS else "repeats"


def _ambiguous_axis_error(
    image: Image, echoes: int, axes: Sequence[int], alike: bool
) -> InputError:
    sign = (
        f"More than {limits.MOST_COILS} are not taken for coils"
        if alike and image.volumes > limits.MOST_COILS * echoes
        else "They all show the same image, as repeats do"
        if alike
        else "Their magnitudes do not tell which"
    )
    return InputError(
        f"{image.path} has {image.volumes} volume(s) but {echoes} echo time(s), so its volumes seem "
        f"to be repeats or coils. {sign}. Split repeats into runs; if they are coils, give "
        f"--coil-axis {' or '.join(map(str, axes))}; if they are echoes, give --echo-times."
    )


def _with_coil_axis(
    first: Sequence[Image], second: Sequence[Image], cartesian: bool, echoes: int, axis: int | None
) -> CoilLayout:
    """The layout of images that have an axis of coils. `echoes` is the number in each file."""
    image, problems = first[0], Problems()
    for other in (*first, *second):
        if other.extents != image.extents:
            problems.add(
                f"{other.path} has {' × '.join(map(str, other.extents))} volumes, but {image.path} "
                f"has {' × '.join(map(str, image.extents))}. Give the same coils in every file."
            )
    problems.raise_any()
    axes = [
        n for n, size in enumerate(image.extents, 4) if size > 1 and size * echoes == image.volumes
    ]
    if not axes or (axis and axis not in axes and echoes > 1):
        raise InputError(
            f"{image.path} has {' × '.join(map(str, image.extents))} volumes, which are not "
            f"{echoes} echo(es) of several coils{f' along axis {axis}' * bool(axis)}. Check its "
            "EchoTime, which lists each echo's, or --echo-times; and --coil-axis. Files of single "
            "coils need a coil-NN entity in their names."
        )
    if len(second) != len(first):
        if not axis:
            raise _ambiguous_axis_error(image, echoes, axes, alike=False)
        raise missing_magnitude_error(image.path)
    axes = [axis] if axis in axes else axes
    layouts = [
        CoilLayout(_paired(_along_axis(first, n), _along_axis(second, n)), cartesian, n)
        for n in axes
    ]
    verdicts = list(map(_coils_or_repeats, layouts))
    if axis:
        if verdicts == ["repeats"]:
            report(COILS_LOOK_LIKE_REPEATS, path=image.path)
        return layouts[0]
    if verdicts.count("coils") != 1:
        raise _ambiguous_axis_error(image, echoes, axes, set(verdicts) == {"repeats"})
    return layouts[verdicts.index("coils")]


def missing_magnitude_error(path: Path) -> InputError:
    return InputError(
        f"{path} holds the phase of uncombined coils, which cannot be combined without the "
        "magnitude of each. Add those files."
    )


def arrange_coils(
    files: Sequence[str | Path],
    partners: Sequence[str | Path],
    cartesian: bool,
    echoes: int,
    axis: int | None = None,
) -> CoilLayout:
    """Find the coils by the files' coil- entities, or else along an axis of the images.

    Unless `axis` names that, the magnitudes must show that it is one of coils, and not of repeats.
    """
    images = open_together([*files, *partners], allow_coils=True)
    first, second = images[: len(files)], images[len(files) :]
    if not any(map(coil_label, files)):
        return _with_coil_axis(first, second, cartesian, echoes // len(files), axis)
    one, other = _in_own_files(first, echoes), _in_own_files(second, echoes)
    if not other:
        raise missing_magnitude_error(first[0].path)
    for label in sorted(one.keys() ^ other.keys()):
        lone = (one | other)[label][0][0]
        raise InputError(f"{lone.path} is only one part of coil {label}. Add the other.")
    if len(one) == 1:
        raise InputError(
            f"{first[0].path} is the only coil of its scan. Add the others; or, if it is their "
            "combination, take coil- out of the names."
        )
    return CoilLayout(_paired(list(one.values()), [other[label] for label in one]), cartesian)
