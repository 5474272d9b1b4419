"""How an echo-planar image was encoded, which says how far a field shifts it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qsmflow.errors import InputError
from qsmflow.io.bids.sidecars import Metadata
from qsmflow.io.dwi.provenance import phase_axis
from qsmflow.io.files.nifti import Image

_LONGEST_READOUT = 0.5  # s; a longer one was written in milliseconds


def _readout(metadata: Metadata, lines: int, prefix: str = "") -> float | None:
    """The time in s that the echoes of all `lines` span, which is the shift in voxels per Hz."""

    def stated(key: str) -> float | None:
        return next(iter(metadata.numbers(prefix + key)), None)

    # BIDS counts the readout from the first echo's centre to the last one's.
    factors = {"TotalReadoutTime": lines / max(lines - 1, 1), "EffectiveEchoSpacing": lines}
    times = {key: value * factor for key, factor in factors.items() if (value := stated(key))}
    if bandwidth := stated("BandwidthPerPixelPhaseEncode"):
        times["BandwidthPerPixelPhaseEncode"] = 1 / bandwidth
    key, time = next(iter(times.items()), ("", None))
    if time and not 0 < time < _LONGEST_READOUT:
        raise InputError(
            f"{metadata.source(prefix + key)} has {prefix}{key} = {stated(key):g}, which gives a "
            f"readout of {time:.3g} s. Write times in seconds."
        )
    return time


@dataclass(frozen=True, eq=False)
class Encoding:
    """An image's phase encoding, along an `axis` of its array. What is not known is None.

    `sign` is 1 if a higher field shifts the image up that axis, and `readout` the shift in voxels
    per Hz. Philips' sidecars have only an `estimate` of it, which serves to compare two images.
    """

    image: Image
    axis: int | None
    sign: int | None
    readout: float | None
    estimate: float | None

    @classmethod
    def of(cls, image: Image, metadata: Metadata, direction: str = "") -> Self:
        """A `direction`, as in 'j-', stands in for the sidecar's."""
        stated = metadata.text("PhaseEncodingDirection").replace("n/a", "")
        unsigned = metadata.text("PhaseEncodingAxis").replace("n/a", "")
        # A bare axis that merely repeats the sidecar's has no polarity.
        signed = direction if direction and (stated or direction != unsigned) else stated
        try:
            axis = phase_axis(signed or unsigned, image)
        except InputError as error:
            raise InputError(f"{image.path}: {error} Correct its sidecar.") from error
        if axis is None:
            return cls(image, None, None, None, None)
        grid, lines = image.grid, image.grid.array_shape[axis]
        flip = int(np.sign(grid.affine[:3, grid.stored_axes[axis]] @ grid.directions[:, axis]))
        sign = (-flip if signed.endswith("-") else flip) if signed else None
        return cls(image, axis, sign, *(_readout(metadata, lines, p) for p in ("", "Estimated")))

    @property
    def direction(self) -> np.ndarray:
        """The axis as a unit vector in the world."""
        return self.image.grid.directions[:, self.axis]

    @property
    def reach(self) -> float | None:
        """The size of the shift in mm per Hz, even if it is only estimated."""
        time = self.readout or self.estimate
        return time * self.image.grid.spacing[self.axis] if time and self.axis is not None else None

    @property
    def mm_per_hertz(self) -> float | None:
        """The shift along the axis with its sign, if that is truly known."""
        return self.sign * self.reach if self.sign and self.readout and self.reach else None

    def is_opposite_to(self, other: Encoding) -> bool | None:
        if not (self.sign and other.sign):
            return None
        return bool(self.sign * other.sign * (self.direction @ other.direction) < 0)

    def ratio_to(self, other: Encoding) -> float:
        """Its shift over the other's. They count as equal unless both are stated in one way."""
        is_comparable = bool(self.readout) == bool(other.readout)
        return self.reach / other.reach if self.reach and other.reach and is_comparable else 1.0
