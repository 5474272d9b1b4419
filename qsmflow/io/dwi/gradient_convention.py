"""Which axes a bvec file is in.

BIDS asks for FSL's. QSIPrep stores its images LPS and gives directions along those axes, so FSL's
reversal of x would mirror its tensors. It also writes them in world axes, as a .b file.
"""

import contextlib
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np

from qsmflow.errors import InputError
from qsmflow.findings import Message
from qsmflow.findings.table.diffusion import BVEC_CONVENTION_GUESSED, GRADIENT_TABLES_DISAGREE
from qsmflow.io.bids.names import BidsName, sidecar_of
from qsmflow.io.dwi.gradient_table import read_gradients
from qsmflow.io.files.nifti import Image
from qsmflow.io.files.text import read_json

_SAME_DIRECTION = np.cos(np.radians(2))  # by judgement, above the rounding of a table


@dataclass(frozen=True)
class Convention:
    """'fsl', 'image' or 'world', how that is known, and a warning if it is not sure."""

    name: str
    basis: str
    warning: Message | None = None


def _world_table(image: Path) -> Path | None:
    table = sidecar_of(image).with_suffix(".b")
    return table if table.exists() else None


def _description(image: Path) -> Path | None:
    """Of the dataset whose sub-X[/ses-Y]/dwi folder holds the image."""
    folders = image.absolute().parents[:3]
    found = (f.parent / "dataset_description.json" for f in folders if f.name.startswith("sub-"))
    return next((path for path in found if path.exists()), None)


def convention_files(image: Path) -> list[Path]:
    """The files that `find_convention` consults, other than the image and its tables."""
    return [path for path in (_world_table(image), _description(image)) if path]


def _pipelines(image: Path) -> list[str]:
    """The names of those that made an image's dataset."""
    description = {}
    with contextlib.suppress(InputError):
        description = read_json(path) if (path := _description(image)) else {}
    # Early releases of QSIPrep use the second key.
    makers = description.get("GeneratedBy") or description.get("PipelineDescription") or []
    return [
        str(maker.get("Name", "") if isinstance(maker, dict) else maker).lower()
        for maker in (makers if isinstance(makers, list) else [makers])
    ]


def is_from_qsiprep(image: Path) -> bool:
    return any("qsiprep" in name for name in _pipelines(image))


def _is_lps(image: Image) -> bool:
    return bool(nib.aff2axcodes(image.grid.affine) == ("L", "P", "S"))


def _from_origin(image: Image, bvec: Path) -> Convention:
    pipelines, entities = _pipelines(image.path), BidsName.of(image.path).entities
    if is_from_qsiprep(image.path):
        return Convention("image", "the dataset is QSIPrep's")
    named_so = entities.get("desc") == "preproc" and entities.get("space") in ("ACPC", "T1w")
    if named_so and _is_lps(image) and not pipelines:
        return Convention(
            "image",
            "the series is named and stored as QSIPrep's are",
            BVEC_CONVENTION_GUESSED.message(bvec=bvec),
        )
    return Convention("fsl", "the default of BIDS")


def _agrees(image: Image, bval: Path, bvec: Path, convention: str, world_table: Path) -> bool:
    scan = (image.volumes, image.path, image.grid)
    own = read_gradients(bval, bvec, *scan, convention)
    try:
        world = read_gradients(world_table, world_table, *scan, "world")
    except InputError:
        return False
    cosines = (own.directions * world.directions).sum(1)[~own.is_b0 & ~own.is_trace]
    return bool(np.all(np.abs(cosines) > _SAME_DIRECTION))


def find_convention(image: Image, bval: Path, bvec: Path) -> Convention:
    """From the .b file beside the image if there is one, or else from who made the image."""
    if bvec.suffix == ".b":
        return Convention("world", "a .b table")
    likely, world_table = _from_origin(image, bvec), _world_table(image.path)
    if not world_table:
        return likely
    # Elsewhere, a .b file that fits the image's axes is more likely a bare copy of FSL's bvec.
    may_be_qsiprep = likely.name == "image" or _is_lps(image)
    for name in ("fsl", "image") if may_be_qsiprep else ("fsl",):
        if _agrees(image, bval, bvec, name, world_table):
            return Convention(name, "the .b table agrees")
    return replace(
        likely,
        warning=GRADIENT_TABLES_DISAGREE.message(bvec=bvec, name=world_table.name),
    )
