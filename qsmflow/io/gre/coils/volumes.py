"""Read the volumes of uncombined coils one at a time, as complex numbers."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qsmflow.compute.threads import parallel_map
from qsmflow.errors import InputError, Problems
from qsmflow.findings import report
from qsmflow.findings.table.gradient_echo import COIL_NAN_VOXELS
from qsmflow.io.files.nifti import VolumeReader
from qsmflow.io.gre.coils.layout import CoilLayout
from qsmflow.io.gre.echoes import CARTESIAN, Overflow, as_magnitude, phase_scale_of
from qsmflow.qsm.coils.object_phase import phasor
from qsmflow.qsm.phase import PhaseScale, contradicting_range

_FIRST, _SECOND = 0, 1  # phase and magnitude, or real and imaginary part


class CoilVolumes:
    """Going through the coils in order reads each file forwards. Close it afterwards."""

    def __init__(self, layout: CoilLayout, correct_overflow: bool) -> None:
        self._layout, self._overflow = layout, Overflow(correct_overflow)
        self._readers: dict[tuple[int, int], VolumeReader] = defaultdict(VolumeReader)
        self._broken: set[Path] = set()

    def close(self) -> None:
        for reader in self._readers.values():
            reader.close()

    def _part(self, coil: int, echo: int, part: int) -> np.ndarray:
        image, volume = self._layout.places[coil][echo][part]
        # Where the coils of one echo lie together, each echo keeps its own place in the file.
        lane = echo if self._layout.axis == 4 else 0
        stored = self._readers[part, lane].read_stored(image, volume)
        is_magnitude = part == _SECOND and not self._layout.cartesian
        values = (
            as_magnitude(image, stored, self._overflow) if is_magnitude else image.scaled(stored)
        )
        if not (finite := np.isfinite(values)).all():
            self._broken.add(image.path)
            return np.where(finite, values, np.float32(np.nan))
        return values

    def _volumes_of(self, part: int) -> Iterator[tuple[Path, np.ndarray]]:
        """One part's volumes, of which all that cannot be read are reported together."""
        problems = Problems()
        for coil, echoes in enumerate(self._layout.places):
            with problems.noted():
                for echo, places in enumerate(echoes):
                    yield places[part][0].path, self._part(coil, echo, part)
        problems.raise_any()

    def check(self) -> None:
        """Read the volumes that `phase_scale` does not, to refuse damaged files and false magnitudes."""
        for part in (_FIRST, _SECOND) if self._layout.cartesian else (_SECOND,):
            for _ in self._volumes_of(part):
                pass

    def phase_scale(self, units: str, phase_range: Sequence[float] | None) -> PhaseScale:
        """One scale for all coils, from the middle slices and the extremes of every volume."""
        if self._layout.cartesian:
            return CARTESIAN
        paths, slabs = [], []
        for path, phase in self._volumes_of(_FIRST):
            extremes = np.fmin.reduce(phase, None), np.fmax.reduce(phase, None)
            if extremes[0] < extremes[1]:  # a dead channel says nothing
                paths.append(path)
                slabs.append(phase[max(len(phase) // 2 - 1, 0) :][:2].copy())
                slabs[-1].flat[:2] = extremes
        if not slabs:
            raise InputError(
                f"{self._layout.image.path} has the same value everywhere, so it is not a phase image."
            )
        widest = int(np.argmax([np.nanmax(slab) - np.nanmin(slab) for slab in slabs]))
        whole = PhaseScale(float(np.nanmin(slabs[widest])), float(np.nanmax(slabs[widest])), "")
        for path, slab in zip(paths, slabs, strict=True):
            if found := contradicting_range(slab[None], whole):
                raise InputError(
                    f"{path} wraps at {found[0]:.5g} and {found[1]:.5g}, but {paths[widest]} holds "
                    f"values from {whole.low:.5g} to {whole.high:.5g}. Store the phase of all coils "
                    "in one scale."
                )
        return phase_scale_of(np.stack(slabs), self._layout.image, units, phase_range)

    def read(self, coil: int, echo: int, scale: PhaseScale) -> np.ndarray:
        """A complex volume, with 0 where either part is not finite."""
        first, second = parallel_map(lambda part: self._part(coil, echo, part), (_FIRST, _SECOND))
        if self._layout.cartesian:
            signal = first + 1j * second
        else:
            scale.apply(first)
            signal = phasor(first)
            signal *= second
        return np.nan_to_num(signal, copy=False) if self._broken else signal

    def report_repairs(self) -> None:
        """Of the volumes that were read."""
        self._overflow.report()
        if self._broken:
            report(COIL_NAN_VOXELS, path=min(self._broken), others=len(self._broken) - 1)

    def as_sequence(self, scale: PhaseScale) -> Sequence[Sequence[np.ndarray]]:
        """Indexed by coil and echo."""
        places = self._layout.places
        return [_Coil(self, scale, number, len(own)) for number, own in enumerate(places)]


@dataclass(frozen=True)
class _Coil(Sequence[np.ndarray]):
    volumes: CoilVolumes
    scale: PhaseScale
    number: int
    echoes: int

    def __len__(self) -> int:
        return self.echoes

    def __getitem__(self, echo: Any) -> Any:
        return self.volumes.read(self.number, echo, self.scale)
