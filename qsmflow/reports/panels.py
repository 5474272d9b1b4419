"""Slices of volumes as small pictures that a page can hold."""

import base64
import colorsys
import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image

from qsmflow.compute.box import Box

# Name, the array axis that it cuts, and the sides to the picture's left and right.
_PLANES = (("axial", 0, "L", "R"), ("coronal", 1, "L", "R"), ("sagittal", 2, "P", "A"))
_OUTLINE_COLOURS = ((255, 70, 70), (255, 220, 0))
_SMALLEST_WIDTH = 160  # pixels; coarser slices are enlarged to it, or JPEG would smear them
_TALLEST_STRIP = 65_500  # pixels, the most that JPEG holds
_TINT = 0.16  # of a region's colour over its inside; the image must still show through
_BACKDROP_SHARE = 0.1  # of the brain; a larger label, such as white matter, only borders the others


def _label_colours(count: int) -> np.ndarray:
    """Steps of the golden ratio round the hues keep labels with near numbers apart."""
    hues = 0.618034 * np.arange(count) % 1
    return 255 * np.array([colorsys.hsv_to_rgb(hue, 0.85, 1) for hue in hues])


def _edges(ranks: np.ndarray) -> np.ndarray:
    """The pixels of a stack of slices that outrank a neighbour, so a border is one pixel wide."""
    beside = [np.roll(ranks, step, along) for step in (-1, 1) for along in (1, 2)]
    return np.asarray(np.any([ranks > other for other in beside], 0))


def _draw_labels(pixels: np.ndarray, labels: np.ndarray, sizes: np.ndarray) -> None:
    """Tint and outline each label in its colour. `sizes` are the labels' shares of the brain."""
    present = np.flatnonzero(sizes[1:]) + 1
    colours, ranks = np.zeros((len(sizes), 3), np.uint8), np.zeros(len(sizes), np.int32)
    colours[present] = _label_colours(len(present)).reshape(-1, 3)
    # A border takes the colour of the smaller label, so that a nucleus is outlined all round.
    ranks[present[np.argsort(-sizes[present])]] = np.arange(1, len(present) + 1)
    inside, edges = (labels > 0) & (sizes < _BACKDROP_SHARE)[labels], _edges(ranks[labels])
    pixels[inside] = (1 - _TINT) * pixels[inside] + _TINT * colours[labels[inside]]
    pixels[edges] = colours[labels[edges]]


class Slicer:
    """Cuts (z, y, x) volumes in three planes, at the same places within a mask's extent.

    With `through`, some places (n, 3) in voxels, the slices pass through those instead.
    """

    def __init__(
        self, mask: np.ndarray, spacing: Sequence[float], through: np.ndarray | None = None
    ) -> None:
        self._extent, self._spacing = Box.around(mask, 0).outer, spacing
        self._through, self._voxels = through, np.count_nonzero(mask)
        margins = (round(8 / h) for h in spacing)
        self._view = tuple(
            slice(max(0, s.start - m), s.stop + m)
            for s, m in zip(self._extent, margins, strict=True)
        )

    def _slices(self, volume: np.ndarray, axis: int, count: int) -> np.ndarray:
        """(slices, rows, columns, ...), with superior or anterior at the top."""
        first, stop = self._extent[axis].start, self._extent[axis].stop
        evenly = np.linspace(first, stop - 1, count + 2)[1:-1]
        places = evenly if self._through is None else self._through[:count, axis]
        chosen = np.unique(places.round().astype(int))
        view = tuple(slice(None) if a == axis else part for a, part in enumerate(self._view))
        return np.moveaxis(volume[view], axis, 0)[chosen, ::-1]

    def _plane(
        self,
        volume: np.ndarray,
        axis: int,
        limits: Sequence[float],
        count: int,
        outlines: Sequence[np.ndarray],
    ) -> dict[str, Any]:
        rows, columns = np.delete(volume[self._view].shape[:3], axis).tolist()
        # Labels are drawn larger, or their outlines would hide small nuclei.
        has_labels = any(mask.dtype != bool for mask in outlines)
        # A slab seen from its edge stays narrow, as it is on the page.
        repeats = math.ceil(_SMALLEST_WIDTH * (1 + has_labels) / max(columns, rows / 2))
        count = min(count, _TALLEST_STRIP // (rows * repeats))
        slices = self._slices(volume, axis, count)
        pixels = (255 * np.clip((slices - limits[0]) / (limits[1] - limits[0] or 1), 0, 1)).astype(
            np.uint8
        )

        def enlarged(stack: np.ndarray) -> np.ndarray:
            return stack.repeat(repeats, 1).repeat(repeats, 2)

        pixels = enlarged(pixels)
        if outlines:
            pixels = np.stack([pixels] * 3, -1)
        for mask, colour in reversed(list(zip(outlines, _OUTLINE_COLOURS, strict=False))):
            labels = enlarged(self._slices(mask, axis, count))
            if mask.dtype == bool:
                pixels[_edges(labels)] = colour
            else:
                _draw_labels(pixels, labels, np.bincount(mask.ravel()) / self._voxels)
        strip = Image.fromarray(pixels.reshape(-1, *pixels.shape[2:]))
        strip.save(encoded := io.BytesIO(), "JPEG", quality=72 if has_labels else 88, subsampling=0)
        height, width = np.delete(self._spacing, axis) * slices.shape[1:3]
        return {
            "count": len(slices),
            "width": float(width),
            "height": float(height),
            "jpeg": base64.b64encode(encoded.getvalue()).decode(),
        }

    def panel(
        self,
        title: str,
        volume: np.ndarray,
        limits: Sequence[float],
        units: str = "",
        *,
        note: str = "",
        count: int = 7,
        outlines: Sequence[np.ndarray] = (),
    ) -> dict[str, Any]:
        """One figure of the report. A last axis of three makes it a colour picture."""
        planes = [
            {
                "name": name,
                "left": left,
                "right": right,
                **self._plane(volume, axis, limits, count, outlines),
            }
            for name, axis, left, right in _PLANES
        ]
        return {
            "title": title,
            "note": note,
            "limits": list(map(float, limits)),
            "units": units,
            "planes": planes,
        }
