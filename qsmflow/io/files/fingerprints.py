"""Recognise an image by its noise, however it has been stored, scaled or masked since.

A fingerprint is the sign of the alternating sum over each of some 2 × 2 × 2 blocks of voxels. That
sum cancels what is smooth, such as anatomy and the field, so two scans of one head do not share it.
"""

import base64
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from qsmflow.errors import InputError
from qsmflow.io.files.nifti import Image, VolumeReader, open_image

# Shares of equal signs. Other echoes, parts and volumes of the real scans reach at most 0.85.
SAME, DIFFERENT = 0.99, 0.95
_BLOCKS = 512
_FEWEST_SIGNS = 64  # two unrelated images then agree by chance once in 10¹⁹
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_ROUNDING = 2e-6  # of the largest value: a sum of eight float32 numbers is no more exact
# A program that saves its result as scaled integers spreads it over all 16 bits. Scanners scale 12.
_MOST_LEVELS, _MOST_SCALED_LEVELS = 2**16, 2**13
_VALUES_FOR_LEVELS = 20_000


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """`is_unprocessed` says that the values are still whole steps, as a scanner gives them."""

    signs: np.ndarray  # -1, 1, or 0 where a block is flat or masked
    is_unprocessed: bool

    def agreement(self, other: Fingerprint) -> float | None:
        """The share of equal signs: 1 for one image or its negative, and about ½ for two.

        None if too few blocks have a sign in both.
        """
        products = self.signs * other.signs
        count = np.count_nonzero(products)
        return None if count < _FEWEST_SIGNS else 0.5 + abs(int(products.sum())) / (2 * count)

    def __str__(self) -> str:
        bits = np.packbits([self.signs > 0, self.signs < 0]).tobytes()
        return f"{'raw' if self.is_unprocessed else 'processed'}:{base64.b64encode(bits).decode()}"

    @classmethod
    def parse(cls, text: str) -> Self:
        """The inverse of `str`. Raises `ValueError` for any other text."""
        state, _, code = text.partition(":")
        bits = np.unpackbits(np.frombuffer(base64.b64decode(code, validate=True), np.uint8))
        positive, negative = bits.astype(np.int8).reshape(2, _BLOCKS)
        return cls(positive - negative, state == "raw")


def _spread(shape: tuple[int, ...], count: int) -> tuple[np.ndarray, ...]:
    """The indices of at most `count` different voxels. Stored fingerprints depend on this rule."""
    size = int(np.prod(shape))
    places = np.arange(size) if size <= count else np.arange(count) * _GOLDEN_RATIO % 1 * size
    return np.unravel_index(np.unique(places.astype(int)), shape)


def _is_unprocessed(stored: np.ndarray, image: Image) -> bool:
    levels = np.unique(stored[_spread(stored.shape, _VALUES_FOR_LEVELS)]).astype(float)
    levels = levels[np.isfinite(levels)]
    most = _MOST_LEVELS if image.slope == 1 else _MOST_SCALED_LEVELS
    return bool(np.ptp(levels) < most * np.diff(levels).min())


def _of_volume(stored: np.ndarray, image: Image) -> Fingerprint | None:
    # The middle of the image is tissue, which defacing spares.
    stored = stored[tuple(slice(n // 5, n - n // 5) for n in stored.shape)]
    stored = np.abs(stored) if stored.dtype.kind == "c" else stored
    corners = np.array(list(np.ndindex(*(min(n, 2) for n in stored.shape))))
    first = np.array(_spread(tuple(max(n - 1, 1) for n in stored.shape), _BLOCKS))
    blocks = np.array([stored[tuple(first + corner[:, None])] for corner in corners], float)
    blocks = np.nan_to_num(blocks, posinf=0, neginf=0)
    is_measured = ((blocks != 0) & (blocks * image.slope + image.intercept != 0)).all(0)
    sums = (-1.0) ** corners.sum(1) @ blocks
    signs = np.sign(sums) * (is_measured & (np.abs(sums) > _ROUNDING * np.abs(blocks).max()))
    if np.count_nonzero(signs) < max(_FEWEST_SIGNS, is_measured.sum() / 3):
        return None  # a mask, labels or a blank
    padded = np.pad(signs.astype(np.int8), (0, _BLOCKS - len(signs)))
    return Fingerprint(padded, _is_unprocessed(stored, image))


def fingerprints_in(image: Image) -> Iterator[Fingerprint]:
    """One for each volume that has noise, each read only when it is asked for."""
    with closing(VolumeReader()) as reader:
        for volume in range(image.volumes):
            if found := _of_volume(reader.read_stored(image, volume), image):
                yield found


def first_fingerprint(path: str | Path) -> Fingerprint | None:
    """None if the file has no noise, or is damaged, which whoever reads it will report."""
    with suppress(InputError):
        return next(fingerprints_in(open_image(path, allow_complex=True, allow_coils=True)), None)
    return None
