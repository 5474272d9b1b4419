"""What the stages of tensor imaging take and give."""

from dataclasses import replace
from typing import Any

from qsmflow.stages.products import Panel, Product
from qsmflow.stages.qsm.products import up_to_bright

DWI = Product("dwi", "The diffusion-weighted series", "file")
BVAL = Product("bval", "b-values in s/mm² (default: beside the image)", "file")
BVEC = Product("bvec", "Directions, or a .b table (default: beside the image)", "file")
NEIGHBOURS = Product("neighbours", "Other files whose change must rerun the fit", "files")
NOISE = Product("noise", "Standard deviation of the signal's noise", "number")
PHASE_ENCODING = Product(
    "phase_encoding", "As BIDS' PhaseEncodingDirection (default: the sidecar's, else found)", "text"
)
OPPOSITE = Product(
    "opposite",
    "Images with the opposite phase encoding, of which the first that fits is used",
    "files",
)
FIELD_MAP_FILES = Product(
    "field_map", "A field map's files with its magnitude, named with BIDS' suffixes", "files"
)
GRADIENT_ECHOES = Product("gradient_echoes", "A QSM scan's files, named as in BIDS", "files")
SOURCE_LINK = Product("source_link", "How those were chosen, for the record", "text")
SOURCE_SIDECARS = Product(
    "source_sidecars", "Files whose change must find the field again", "files"
)
DATASET = Product("dataset", "The BIDS folder within which sidecars are inherited", "text")
UNWARPING = Product(
    "unwarping", "ITK displacement field that corrects an image of the distorted scan", "file",
    bids="dwi/from-distorted_to-orig_mode-image_xfm", draft=True, file="unwarping.nii",
)  # fmt: skip
JACOBIAN = Product("jacobian", "The factor by which that correction multiplies signal and noise")
SHIFT = Product(
    "shift", "The distortion along the phase encoding", units="mm",
    panel=Panel("Distortion", (-8, 8), "Bright: to the front, right or top.", brain_only=True, rank=4),
)  # fmt: skip
FIELD = Product(
    "b0_field", "The field that distorted the scan", units="Hz", bids="fmap/desc-preproc_fieldmap"
)
FIELD_MAGNITUDE = Product(
    "b0_field_magnitude",
    "The corrected b = 0 image",
    units="arbitrary",
    bids="fmap/desc-preproc_magnitude",
)
DISTORTED_B0, CORRECTED_B0 = (
    Product(
        f"{name}_b0", f"The b = 0 image {when} the correction of its distortion", units="arbitrary",
        panel=Panel(
            f"b = 0 {when} the distortion is corrected", up_to_bright,
            "The outline is the corrected brain's.", also=("brain_mask",), rank=3,
        ),
    )
    for name, when in (("distorted", "before"), ("corrected", "after"))
)  # fmt: skip
CONFOUNDS = Product(
    "confounds", "Each volume's motion and outliers", "file",
    bids="dwi/desc-confounds_timeseries.tsv", draft=True, file="confounds.tsv",
)  # fmt: skip
CONFOUND_COLUMNS = Product(
    "confound_columns", "What that table's columns mean", "file",
    bids="dwi/desc-confounds_timeseries.json", draft=True, file="confounds.json",
)  # fmt: skip
CORRECTED_DWI = Product(
    "corrected_dwi", "The volumes to fit, realigned, with NaN for missing measurements", "stack",
    "arbitrary", "dwi/desc-preproc_dwi", intermediate=True, file="corrected",
)  # fmt: skip
CORRECTED_BVAL, CORRECTED_BVEC = (
    Product(
        f"corrected_{name}", description, "file", bids=f"dwi/desc-preproc_dwi.{name}",
        draft=True, intermediate=True, file=f"corrected.{name}",
    )
    for name, description in (
        ("bval", "The corrected series' b-values"),
        ("bvec", "The corrected series' directions, turned with the head, in FSL's axes"),
    )
)  # fmt: skip
ACQUIRED_NOISE = Product(
    "acquired_noise", "The noise of a series that moved, as acquired", "number"
)
OTHER_RUNS = (
    Product("other_dwi", "Further runs of the same head, to merge with the series", "files"),
    Product("other_bval", "Their b-values (default: beside each image)", "files"),
    Product("other_bvec", "Their directions (default: beside each image)", "files"),
)
RUN_WEIGHTS = (
    Product("run_lengths", "How many of the merged volumes each run gave", "numbers"),
    Product("run_weights", "How much each merged run counts in each voxel", "stack"),
    Product("run_noise", "Each merged run's noise in each voxel, over the first's as acquired", "stack"),
)  # fmt: skip
FLAT_IMAGE = Product("flat_image", "The image that the brain is found in")
BRAIN_MASK = Product(
    "brain_mask", "The brain", "mask", bids="dwi/desc-brain_mask", sidecar={"Type": "Brain"},
    panel=Panel("Brain mask on S0", up_to_bright, over="s0", rank=6),
)  # fmt: skip
MASK = Product(
    "mask", "Where there are tensors", "mask", bids="dwi/desc-dti_mask", sidecar={"Type": "ROI"}
)
RESIDUAL = Product(
    "residual", "Root mean square of the signal less its model", units="× noise",
    panel=Panel("Residual of the final fit", (0, 3)),
)  # fmt: skip

_DIFFUSIVITY = "mm^2/s"
_COLOURS = "Red: left-right. Green: front-back. Blue: up-down."


def _map(name: str, description: str, units: str, parameter: str = "", **more: Any) -> Product:
    bids = f"dwi/model-tensor_param-{parameter or name}_dwimap"
    return Product(name, description, units=units, bids=bids, draft=True, **more)


TENSOR = _map(
    "tensor",
    "Tensor in world (RAS) axes: xx, xy, xz, yy, yz, zz",
    _DIFFUSIVITY,
    "diffusivity",
    kind="stack",
)
S0 = _map("s0", "Signal without diffusion weighting", "arbitrary")
FA = _map(
    "fa", "Fractional anisotropy", "1", measure="fa",
    panel=Panel("FA after denoising", (0, 1), slices=11, brain_only=True, rank=1),
)  # fmt: skip
MD = _map("md", "Mean diffusivity", _DIFFUSIVITY, measure="md")
MAPS = (
    FA,
    MD,
    _map("ad", "Axial diffusivity", _DIFFUSIVITY),
    _map("rd", "Radial diffusivity", _DIFFUSIVITY),
    _map("v1", "Principal direction in world (RAS) axes", "1", kind="stack"),
    _map(
        "colorfa", "Principal direction times FA, as red, green and blue", "1", kind="colours",
        panel=Panel("Colour FA after denoising", (0, 0.8), _COLOURS, 11, brain_only=True, rank=2),
    ),
)  # fmt: skip
OTHER_LAYOUTS = tuple(
    _map(name, f"Tensor in {order}", _DIFFUSIVITY, f"diffusivity_desc-{name}", kind="stack")
    for name, order in (
        ("mrtrix", "world axes: xx, yy, zz, xy, xz, yz"),
        ("fsl", "FSL's axes: xx, xy, xz, yy, yz, zz"),
    )
)
FILES = Product("maps", "The files of the maps and the tensor, by name", "names")


def raw(product: Product) -> Product:
    """The same, of the plain fit."""
    panel = product.panel
    return replace(
        product,
        name=f"raw_{product.name}",
        description=f"{product.description}, before denoising",
        bids=product.bids.replace("_dwimap", "_desc-raw_dwimap"),
        measure=product.measure and f"{product.measure}_raw",
        panel=panel and replace(panel, title=panel.title.replace("after", "before")),
    )
