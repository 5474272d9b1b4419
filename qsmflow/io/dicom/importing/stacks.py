"""Stacks of converted images: all echoes and coils of one part of one acquisition."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qsmflow.io.dicom.completeness import name_missing
from qsmflow.io.dicom.converted import ConvertedImage
from qsmflow.io.dicom.image_type import PART_NAMES, is_undistorted, processing_in
from qsmflow.io.dicom.importing.contrast import echo_train_length, stated_echoes
from qsmflow.io.files.limits import MOST_ECHOES

_ENDS = (("inferior", "superior"), ("posterior", "anterior"), ("left", "right"))
_TIMING = ("RepetitionTime", "FlipAngle", "InversionTime")


def _natural_sort_key(text: str) -> list[str]:
    return [piece.zfill(8) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", text)]


@dataclass(eq=False)
class Stack:
    images: list[ConvertedImage]

    @property
    def first(self) -> ConvertedImage:
        return self.images[0]

    @property
    def part(self) -> str:
        return self.first.part

    @property
    def number(self) -> int:
        return self.first.series_number

    @property
    def times(self) -> list[float]:
        return sorted({image.echo_time for image in self.images})

    @property
    def coils(self) -> list[str]:
        """Empty if they are combined."""
        names = {image.coil for image in self.images}
        return sorted(names, key=_natural_sort_key) if len(names) > 1 else []

    @property
    def processing(self) -> frozenset[str]:
        return processing_in(self.first.image_type)

    @property
    def is_undistorted(self) -> bool:
        return is_undistorted(self.first.image_type)

    @property
    def fault(self) -> str:
        """Why it cannot be imported, if it cannot."""
        if own := next((image.fault for image in self.images if image.fault), ""):
            return own
        places = {(image.echo_time, image.coil) for image in self.images}
        if len(places) < len(self.images):
            return "its echoes all state one echo time, so the others are unknown"
        if len(places) < len(self.times) * len(self.coils):
            return "an echo of one of its coils is missing"
        if not all(_share_voxels(image, self.first) for image in self.images):
            short, *_, whole = sorted(
                self.images, key=lambda i: i.image.volumes * sum(i.image.grid.shape)
            )
            part, time = PART_NAMES[self.part], 1000 * short.echo_time
            which = missing_slices(short, whole) or "slices are missing"
            return f"in the {part} at TE {time:g} ms (series {short.series_number}), {which}"
        return ""

    @property
    def stated_echoes(self) -> int:
        """How many echoes the scanner says that it acquired, or 0."""
        return max(map(stated_echoes, self.images))

    @property
    def missing_echoes(self) -> str:
        """A phrase for the echoes that the scanner's count or its numbers show to be missing."""
        numbers = {image.echo_number for image in self.images}
        total = self.stated_echoes
        if total < 2 and len(self.times) > 1 and not self.first.stated_echoes:
            total = echo_train_length(self.first)
        if 0 not in numbers and len(numbers) == len(self.times):
            absent = set(range(1, min(max(total, *numbers), MOST_ECHOES) + 1)) - numbers
            return name_missing("echo", absent, total * (total >= max(numbers))) if absent else ""
        times = ", ".join(f"{1000 * time:g}" for time in self.times)
        has_all = len(self.times) >= total
        return "" if has_all else f"echoes are missing: of {total}, it has those at {times} ms"

    @property
    def missing_coils(self) -> str:
        channels = {int(image.channel) for image in self.images if image.channel.isdecimal()}
        absent = (
            set(range(min(channels), max(channels))) - channels if self.coils and channels else ()
        )
        return name_missing("coil", absent, 0) if 0 < len(absent) < len(channels) else ""

    def shares_slab(self, other: Stack) -> bool:
        """Whether they have the same voxels, or would have but for lost slices."""
        if any(image.fault or image.lacks for image in (*self.images, *other.images)):
            return True
        one, two = self.first, other.first
        is_alike = np.allclose(one.image.grid.spacing, two.image.grid.spacing, rtol=0.01)
        is_cut = is_alike and bool(missing_slices(one, two) or missing_slices(two, one))
        return is_cut or one.image.grid.matches(two.image.grid)

    def shares_voxels(self, other: Stack) -> bool:
        return _share_voxels(self.first, other.first)

    def shares_protocol(self, other: Stack) -> bool:
        """Whether the acquisition type, TR, flip angle and inversion time agree."""
        one, two = self.first, other.first
        return one.text("MRAcquisitionType") == two.text("MRAcquisitionType") and all(
            abs(one.number(key) - two.number(key)) <= 0.01 * one.number(key) for key in _TIMING
        )

    def seconds_from(self, other: Stack) -> float | None:
        if self.first.series == other.first.series:
            return 0.0
        clocks = [[i.clock for i in stack.images if i.clock] for stack in (self, other)]
        return abs(min(clocks[0]) - min(clocks[1])) if all(clocks) else None


def _share_voxels(one: ConvertedImage, other: ConvertedImage) -> bool:
    return one.image.volumes == other.image.volumes and one.image.grid.matches(other.image.grid)


def missing_slices(short: ConvertedImage, whole: ConvertedImage) -> str:
    """Which slices of `whole` are not in `short`, as far as can be told; or nothing."""
    ours, theirs = short.image.grid, whole.image.grid
    lost = np.subtract(theirs.array_shape, ours.array_shape)
    if short.lacks or np.count_nonzero(lost) != 1 or lost.min() < 0:
        return short.lacks
    axis = int(lost.argmax())
    start = round(np.linalg.solve(theirs.array_affine, ours.array_affine[:, 3])[axis])
    ends = [end for end, n in zip(_ENDS[axis], (start, lost[axis] - start), strict=True) if n > 0]
    return (
        f"{lost[axis]} of {theirs.array_shape[axis]} slices {'is' if lost[axis] == 1 else 'are'} "
        f"missing at the {' and the '.join(ends)} end"
    )


def stacks_within_series(images: Iterable[ConvertedImage]) -> list[Stack]:
    """In the order of their series. An image that is there twice begins another stack."""
    within: dict[tuple[object, ...], list[ConvertedImage]] = defaultdict(list)
    copies: dict[tuple[object, ...], int] = defaultdict(int)
    for image in sorted(images, key=lambda image: (image.series_number, image.echo_time)):
        kind = (
            image.series,
            image.part,
            processing_in(image.image_type),
            bool(image.tables) and image.echo_time,
            bool(image.coil),
            image.number("InversionTime"),
            image.is_enhanced,
        )
        place = (*kind, image.echo_time, image.number("EchoNumber"), image.coil)
        copies[place] += 1
        within[*kind, copies[place]].append(image)
    return list(map(Stack, within.values()))
