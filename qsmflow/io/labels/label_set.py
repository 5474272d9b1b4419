"""A set of labels as it travels through a graph, and as it is read onto a scan's grid."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import scipy

from qsmflow.errors import InputError
from qsmflow.io.bids.supplied_masks import labels_on_grid, read_whole_numbers
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import open_image, positive_voxels
from qsmflow.io.files.tsv import read_label_names
from qsmflow.io.labels.freesurfer import built_in_names

_FILES = ("path", "table", "transform")


@dataclass(frozen=True)
class LabelSet:
    """An image of labels, with what is known of it.

    A segmentation has a region for each value. A mask of lesions has one for each connected piece.
    """

    name: str  # in the column label_set
    kind: Literal["segmentation", "lesions"]
    path: Path
    table: Path | None = None  # of the labels' names
    transform: Path | None = None  # an ITK affine from a point of the scan to the labels' world
    is_main: bool = False  # the one whose numbers --reference-labels and the column `label` mean

    @property
    def files(self) -> list[Path]:
        return [path for key in _FILES if (path := getattr(self, key))]

    def as_dict(self) -> dict[str, Any]:
        """Plain values for Nipype, with absolute paths. It has `transform` only if there is one."""
        files = {key: str(path.absolute()) for key in _FILES if (path := getattr(self, key))}
        return {key: value for key, value in vars(self).items() if key != "transform"} | files

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any]) -> Self:
        """The inverse of `as_dict`. Only `name` and `path` are needed."""
        entry, known = {"kind": "segmentation", **entry}, [field.name for field in fields(cls)]
        is_complete = entry.get("name") and entry.get("path") and entry.keys() <= set(known)
        if not is_complete or entry["kind"] not in ("segmentation", "lesions"):
            raise InputError(
                f"{entry} is no set of labels. Give its name and path; its kind may be "
                f"'segmentation' or 'lesions', and its other keys are {', '.join(known[3:])}."
            )
        entry |= {key: Path(entry[key]) for key in _FILES if entry.get(key)}
        return cls(**entry)


def _separate_lesions(mask: np.ndarray) -> np.ndarray:
    """Number the pieces from the largest down. Voxels that touch at a corner are one piece."""
    pieces, count = scipy.ndimage.label(mask, np.ones((3, 3, 3)))
    sizes = np.bincount(pieces[mask], minlength=count + 1)[1:]
    numbers = np.zeros(count + 1, np.int32)
    numbers[1 + np.argsort(-sizes, kind="stable")] = np.arange(1, count + 1)
    return numbers[pieces]


class Labels:
    """A set's voxels: `stored` on the file's own grid, and `values` on the scan's `grid`."""

    def __init__(self, source: LabelSet, grid: Grid) -> None:
        self.source, self.grid, self.image = source, grid, open_image(source.path)
        if source.kind == "lesions":
            self.stored = _separate_lesions(positive_voxels(self.image.read_volume(), source.path))
        else:
            self.stored = read_whole_numbers(self.image)
        counts = np.bincount(self.stored[self.stored > 0])
        voxels = {label: int(counts[label]) for label in np.flatnonzero(counts).tolist()}
        voxel_volume = abs(float(np.linalg.det(self.image.grid.affine)))
        self.volumes = {label: count * voxel_volume for label, count in voxels.items()}  # mm³
        table = read_label_names(source.table) if source.table else {}
        self.names = {**built_in_names(source.path, voxels), **table}
        # A person may have no lesion, or none within a slab.
        self.values = labels_on_grid(
            self.stored, self.image, grid, source.transform, may_be_empty=source.kind == "lesions"
        )
