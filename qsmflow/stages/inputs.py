"""A stage's inputs, read from their files when it asks for them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from qsmflow.errors import InputError, naming_file
from qsmflow.findings import report
from qsmflow.findings.table.gradient_echo import B0_DIRECTION_ASSUMED, FIELD_UNITS_DOUBTFUL
from qsmflow.findings.table.masks import MASK_WIDER_THAN_FIELD
from qsmflow.io.bids.supplied_masks import read_labels
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import Image, open_image, open_on_grid, read_mask, read_on_grid
from qsmflow.io.gre.echoes import read_magnitudes
from qsmflow.io.gre.fields import read_field, stated_units
from qsmflow.qsm import Echoes, Field, Geometry
from qsmflow.qsm.field import radians_per_ppm
from qsmflow.qsm.multi_echo import checked_echo_times, unwrapping_time
from qsmflow.stages.products import IMAGE_KINDS, Product

# Standard deviations in ppm, set by judgement to catch a field in Hz. Air against tissue gives
# less than the first, and a bleed less than the second.
_LARGEST_TOTAL_FIELD, _LARGEST_LOCAL_FIELD = 10.0, 0.5
_SMALLEST_FIELD = 5e-4  # a twentieth of a brain's local field
_FEW_ZEROS = 0.002  # share of the mask, below which zeros in a field are ignored; by judgement


def _without_zeroed_rim(total: np.ndarray, mask: np.ndarray, image: Image) -> np.ndarray:
    """The mask without any rim where the field is 0, as that step would pass for strong sources."""
    zeros = mask & (total == 0)
    if zeros.sum() < _FEW_ZEROS * mask.sum() or not total[mask].any():
        return mask
    rim = zeros & ~scipy.ndimage.binary_fill_holes(mask & ~zeros)
    if 2 * rim.sum() < zeros.sum():  # a field in whole numbers has zeros all over
        return mask
    report(MASK_WIDER_THAN_FIELD, path=image.path, share=rim.sum() / mask.sum())
    return mask & ~rim


class StageInputs:
    """`inputs[name]` is an image's array, or another input's value; None if it is not given.

    All images must have the voxels of the first, but labels may lie on any grid.
    """

    def __init__(
        self, products: Mapping[str, Product], values: Mapping[str, Any], settings: dict[str, Any]
    ) -> None:
        self._products, self._values, self.settings = products, values, settings

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def path(self, name: str) -> Any:
        """An image's file in place of its array; None if it is not given."""
        return self._values.get(name)

    @cached_property
    def image(self) -> Image:
        images = (
            name for name, p in self._products.items() if p.kind in set(IMAGE_KINDS) - {"labels"}
        )
        return open_image(next(self._values[name] for name in images if name in self._values))

    @property
    def grid(self) -> Grid:
        return self.image.grid

    @property
    def geometry(self) -> Geometry:
        return self.grid.geometry(self._values.get("b0_direction"))

    def __getitem__(self, name: str) -> Any:
        value, product = self._values.get(name), self._products.get(name)
        if value is None or product is None or product.kind not in IMAGE_KINDS:
            return value
        if product.kind == "mask":
            return read_mask(value, self.image)
        if product.kind == "labels":
            return read_labels(value, self.grid)
        if product.kind == "field":
            return read_field(value, self.image, self["field_strength"], self._units(name))
        if product.kind == "image":
            return read_on_grid(value, self.image)
        return open_on_grid(value, self.image).read()

    def _units(self, name: str) -> str:
        """A noise map that states none has those of its field."""
        units = self["units"] or stated_units(self._values[name])
        return (
            self._units("field")
            if name == "noise" and not units and "field" in self._values
            else units
        )

    def volume(self, name: str, index: int) -> np.ndarray:
        """One volume of a stack."""
        image = open_on_grid(self._values[name], self.image)
        return image.scaled(image.read_stored()[index])

    def magnitudes(self, name: str) -> tuple[np.ndarray, Grid]:
        """All volumes of some files, as they may come from the scanner."""
        stack, image = read_magnitudes(self._values[name])
        self.image.require_grid_of(image)
        return stack, image.grid

    def check_orientation(self, image: Image) -> None:
        """Warn if the direction of B0 rests on a header that may be wrong."""
        if image.axes_problem and not self["b0_direction"]:
            report(B0_DIRECTION_ASSUMED, path=image.path, problem=image.axes_problem)

    def echoes(self) -> Echoes:
        """From the inputs phase, magnitude, echo_times and field_strength."""
        radians = self["phase"]
        sample = radians[-1, ::4]
        if not np.any(sample != np.rint(sample)) and sample.any():
            raise InputError(
                f"{self._values['phase']} holds whole numbers, not radians. Pass it through ReadEchoes."
            )
        tesla = self._values.get("field_strength", 3.0)  # a stage that depends on it demands it
        return Echoes(self["magnitude"], radians, self["echo_times"], tesla, self.geometry)

    def field(self, *, local: bool = False) -> Field:
        """From the inputs field and mask, with what is known of its noise and its acquisition."""
        self.check_orientation(self.image)
        times, tesla, radians = self["echo_times"], self["field_strength"], None
        if times and tesla:
            radians = radians_per_ppm(tesla, unwrapping_time(checked_echo_times(times, len(times))))
        values, mask, noise = self["field"], self["mask"], self["noise"]
        mask = mask if local else _without_zeroed_rim(values, mask, self.image)
        with naming_file(self.image.path):
            field = Field(values, mask, self.geometry, noise, radians, self["magnitude"])
        spread, units = field.values[mask][::16].std(), self._units("field")
        if spread < _SMALLEST_FIELD and units not in ("", "ppm"):
            report(FIELD_UNITS_DOUBTFUL, path=self.image.path, units=units)
        if spread > (_LARGEST_LOCAL_FIELD if local else _LARGEST_TOTAL_FIELD):
            raise InputError(
                f"{self.image.path} varies too much to be a {'local' if local else 'total'} field in "
                f"{units or 'ppm'}. Correct the Units in its sidecar, or give a verb --units Hz"
                f"{'; or else remove its background' * local}."
            )
        return field
