"""Open an atlas: a template, its labels and their names."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qsmflow.anatomy.atlas.model import Atlas
from qsmflow.anatomy.atlas.registration import require_greedy
from qsmflow.errors import InputError, Problems
from qsmflow.io.atlas.archive import NAME, from_templateflow
from qsmflow.io.atlas.credit import credit_for
from qsmflow.io.atlas.file_names import (
    AtlasPaths,
    atlas_named_by,
    entities_of,
    find_atlas,
)
from qsmflow.io.bids.names import EXTENSIONS
from qsmflow.io.bids.supplied_masks import labels_on_grid, read_brain_mask, read_whole_numbers
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import Image, open_image
from qsmflow.io.files.tsv import read_label_names

_GENERIC = {"template", "tpl", "t1w", "t1", "brain", "desc", "labels", "label", "dseg", "atlas"}
_LARGEST_BRAIN = 2600.0  # mL; the MNI brains, which are large, have 1900
_LEAST_IN_BRAIN = 0.8  # share of the labelled voxels in the template's brain; by judgement


def read_template(image: Image, mask: Path | None) -> np.ndarray:
    """A template's brain, with zeros around it."""
    template = np.nan_to_num(image.read_volume(), posinf=0, neginf=0)
    if mask:
        template *= read_brain_mask(mask, image)
    if not (template > 0).any():
        raise InputError(f"{image.path} has no positive voxel. Give a T1-weighted template.")
    tissue = template > 0.1 * np.percentile(template[template > 0][::7], 90)
    if (volume := tissue.sum() * np.prod(image.grid.spacing) / 1000) > _LARGEST_BRAIN:
        raise InputError(
            f"{image.path} shows {volume:.0f} mL of tissue, which is more than a brain. "
            "Put its brain mask beside it, with a name that ends in desc-brain_mask.nii.gz."
        )
    return template


@dataclass(frozen=True, eq=False)
class AtlasFiles:
    """An atlas whose headers and table have been checked, but not its voxels."""

    files: AtlasPaths
    template: Image
    space: str
    name: str
    names: dict[int, str]
    credit: str

    @property
    def grid(self) -> Grid:
        return self.template.grid

    @property
    def paths(self) -> list[Path]:
        return self.files.all

    def read(self) -> Atlas:
        """The brain's template, and the labels on its grid."""
        files = self.files
        template = read_template(self.template, files.mask)
        image = open_image(files.labels)
        labels = labels_on_grid(read_whole_numbers(image), image, self.grid, may_be_empty=True)
        labelled = labels > 0
        if not labelled.any() or np.mean(template[labelled] > 0) < _LEAST_IN_BRAIN:
            raise InputError(
                f"{files.labels} does not lie within the brain of {files.template}. Give the "
                "template that the labels were drawn on."
            )
        if unnamed := sorted(set(np.unique(labels[labelled]).tolist()) - self.names.keys()):
            raise InputError(
                f"{files.table} has no name for label {unnamed[0]} of {files.labels}. Add it, and "
                "check that the column 'index' holds the image's values."
            )
        return Atlas(template, labels, self.grid.array_affine, self.names)


def _label(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", text)


def _space_and_atlas_labels(files: AtlasPaths) -> tuple[str, str]:
    """The labels of the space and of the atlas."""
    entities = entities_of(files.labels) | entities_of(files.template)
    folder = files.labels.parent.name.removeprefix("atlas-").removeprefix("tpl-")

    def distinctive_words(path: Path) -> str:
        words = re.split(r"[^A-Za-z0-9]+", path.name.removesuffix(".gz").removesuffix(".nii"))
        return "".join(word for word in words if word.lower() not in _GENERIC)

    description = entities_of(files.labels).get("desc", "")
    name = atlas_named_by(files.labels) + description or distinctive_words(files.labels) or folder
    space = (
        entities.get("tpl") or entities.get("space") or distinctive_words(files.template) or name
    )
    if cohort := entities.get("cohort"):
        space += f"Cohort{cohort}"
    return _label(space) or "template", _label(name) or "custom"


def _locate(spec: str | Path) -> AtlasPaths:
    place = Path(os.path.expanduser(spec)).absolute()
    if str(spec) and (os.path.isdir(place) or place.name.endswith(EXTENSIONS)):
        if not os.path.isdir(place):
            open_image(place)
        return find_atlas(place)
    if NAME.fullmatch(str(spec)):
        return from_templateflow(str(spec))
    raise InputError(
        f"The atlas '{spec}' is not a folder, an image of labels, or the name of one of "
        "TemplateFlow's, such as MASSP20. Check --atlas."
    )


def open_volume(path: Path) -> Image:
    image = open_image(path)
    if image.volumes != 1:
        raise InputError(
            f"{path} has {image.volumes} volumes. An atlas's images are 3-D: from probabilities, "
            "make one image of the likeliest label."
        )
    if not image.grid.space_code:
        raise InputError(f"{path} has no qform or sform, so left and right are unknown. Set one.")
    return image


def open_atlas(spec: str | Path) -> AtlasFiles:
    """From a folder, its file of labels, or the name of one of TemplateFlow's.

    It reads no voxels. It also refuses if the library that registers is missing.
    """
    problems = Problems()
    with problems.noted():
        require_greedy()
    with problems.noted():
        files = _locate(spec)
        template, *_ = (open_volume(path) for path in files.all if path != files.table)
        names = {index: name for index, name in read_label_names(files.table).items() if index}
    problems.raise_any()
    return AtlasFiles(files, template, *_space_and_atlas_labels(files), names, credit_for(files))
