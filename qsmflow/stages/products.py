"""What passes between stages, and how it is written, drawn and tabled."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

# A field is an image in ppm that BIDS wants in Hz. A stack has several volumes, and colours
# have three. Names are the files of a stage's other outputs, by name. Label sets are a list of
# the dicts that `LabelSet.as_dict` gives. What is by_space has a file for each of several spaces,
# by what follows space- in its name.
ImageKind = Literal["image", "field", "stack", "colours", "mask", "labels"]
Kind = Literal[
    ImageKind, "files", "file", "numbers", "number", "text", "names", "label_sets", "by_space"
]
IMAGE_KINDS = ("image", "field", "stack", "colours", "mask", "labels")


@dataclass(frozen=True)
class Panel:
    """A picture in the report. `limits` may follow from the values within the mask.

    With `over`, that product is drawn, and on it the outline of this one. Those of `also` join it.
    """

    title: str
    limits: tuple[float, float] | Callable[[np.ndarray], tuple[float, float]]
    note: str = ""
    slices: int = 7
    over: str = ""
    also: tuple[str, ...] = ()
    brain_only: bool = False
    rank: int = 5  # lower comes first


@dataclass(frozen=True)
class Product:
    """What passes between stages, under its `name` in `inputnode` and `outputnode`.

    With no name, it is an interface's output alone, which no pipeline passes on.
    """

    name: str
    description: str
    kind: Kind = "image"
    units: str = ""
    # The folder and the end of the derivative's name, as in "anat/Chimap". {Key} is from the record
    # of the stage that gives it.
    bids: str = ""
    space: str = ""  # as in its name, unless it lies on the scan
    draft: bool = False  # BIDS has not yet adopted that name, so .bidsignore lists it
    intermediate: bool = False  # written only with --save-intermediate
    sidecar: Mapping[str, Any] = field(default_factory=dict, hash=False)
    panel: Panel | None = None
    measure: str = ""  # its name in the region tables
    region: str = ""  # a mask's row in them
    file: str = ""  # its name in the work folder, if not its output's

    @property
    def is_image(self) -> bool:
        return self.kind in IMAGE_KINDS

    def in_space(self, prefix: str, where: str) -> Product:
        """The same map in another space, under a name that starts with `prefix`."""
        return replace(
            self,
            name=f"{prefix}_{self.name}",
            description=f"{self.description} ({where})",
            space="{Space}",
            sidecar={**self.sidecar, "SpatialReference": "{Template}"},
            panel=None,
            measure="",
        )

    def bids_name(self, record: Mapping[str, Any]) -> str:
        """Its folder and the end of its name, from the record of the stage that gave it."""
        in_space = self.bids.replace("/", f"/space-{self.space}_") if self.space else self.bids
        return in_space.format_map(record)

    @property
    def scale_units(self) -> str:
        """The units beside its grey scale in a report. Without any, no scale is drawn."""
        return "" if self.units == "arbitrary" or self.kind == "colours" else self.units

    @property
    def help(self) -> str:
        return self.description + (
            f", in {self.units}" if self.units not in ("", "1", "arbitrary") else ""
        )
