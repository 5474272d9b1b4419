"""The templates that a run registers to, and the grids of the spaces that it writes in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qsmflow.anatomy.atlas.registration import require_greedy
from qsmflow.io.atlas.archive import template_at_resolution, template_from_templateflow
from qsmflow.io.atlas.reading import open_atlas, open_volume, read_template
from qsmflow.io.files.grid import Grid
from qsmflow.io.files.nifti import Image, open_image
from qsmflow.spaces.names import T1W, OutputSpace, output_spaces
from qsmflow.spaces.volume import Volume, spacing_of


@dataclass(frozen=True, eq=False)
class Template:
    image: Image
    mask: Path | None  # of its brain, unless it shows that alone

    @property
    def paths(self) -> list[Path]:
        return [Path(path).absolute() for path in (self.image.path, self.mask) if path]

    def read(self) -> Volume:
        return Volume(read_template(self.image, self.mask), self.image.grid.array_affine)


def templates_of(atlas: str | None, spaces: Sequence[str] | None) -> dict[str, Template]:
    """The atlas's, and then those of the output `spaces`, by their labels. Each space has one."""
    templates = {}
    if atlas:
        files = open_atlas(atlas)
        templates[files.space] = Template(files.template, files.files.mask)
    for wanted in output_spaces(spaces):
        if wanted.name != T1W and wanted.space not in templates:
            require_greedy()
            image, mask = template_from_templateflow(wanted.name, wanted.cohort)
            templates[wanted.space] = Template(open_volume(image), mask)
    return templates


def resolution_file(space: OutputSpace, reference: Image) -> Path | None:
    """The image that a template's own res- label stands for, if there is one beside the `reference`."""
    is_numbered = space.name != T1W and space.resolution.isdecimal()
    return template_at_resolution(Path(reference.path), space.resolution) if is_numbered else None


def template_files(atlas: str | None, spaces: Sequence[str] | None) -> list[Path]:
    """All that those templates and their resolutions need, fetched if they are not on disk."""
    templates = templates_of(atlas, spaces)
    paths = [path for template in templates.values() for path in template.paths]
    for space in (space for space in output_spaces(spaces) if space.name != T1W):
        paths += filter(None, [resolution_file(space, templates[space.space].image)])
    return paths


def grid_of(space: OutputSpace, reference: Image, scan: Grid) -> Grid:
    """That of the space's `reference` image, or one that covers it at the resolution asked for."""
    grid = reference.grid
    if path := resolution_file(space, reference):
        return open_image(path).grid
    if not space.resolution:
        return grid
    sizes = np.empty(3)
    sizes[grid.stored_axes] = scan.spacing if space.resolution == "native" else space.millimetres
    ratio = sizes / spacing_of(grid.affine)
    shape = np.ceil(grid.shape / ratio - 1e-3).astype(int)
    scaling = np.diag([*ratio, 1.0])
    scaling[:3, 3] = (np.subtract(grid.shape, 1) - ratio * (shape - 1)) / 2
    return replace(grid, shape=tuple(shape.tolist()), affine=grid.affine @ scaling)
