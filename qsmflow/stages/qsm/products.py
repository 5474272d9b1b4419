"""What the stages of susceptibility mapping take and give."""

from dataclasses import replace

import numpy as np

from qsmflow.stages.products import Panel, Product


def rounded(value: float) -> float:
    return float(f"{value:.1g}") or 1.0


def around_zero(values: np.ndarray) -> tuple[float, float]:
    limit = rounded(np.percentile(np.abs(values), 99))
    return -limit, limit


def up_to_bright(values: np.ndarray) -> tuple[float, float]:
    return 0, float(np.percentile(values, 99))


def up_to_thrice_typical(values: np.ndarray) -> tuple[float, float]:
    return 0, rounded(3 * np.median(values))


PHASE_FILES = Product("phase_files", "Phase in any scale, 3-D or 4-D", "files")
MAGNITUDE_FILES = Product("magnitude_files", "The magnitude of each echo, or one 4-D file", "files")
REAL_FILES = Product("real_files", "Real parts, in place of phase and magnitude", "files")
IMAGINARY_FILES = Product("imaginary_files", "The imaginary part of each real file", "files")
PHASE_UNITS = Product("phase_units", "The Units in the phase's sidecar", "text")
ECHO_TIMES = Product("echo_times", "Echo times, one for each volume", "numbers", "s")
FIELD_STRENGTH = Product("field_strength", "Strength of B0", "number", "T")
REFERENCE_REGION = Product("reference_region", "Mask or labels in the same world space", "labels")
SEGMENTATION = Product("segmentation", "Labels on any grid in the same world space", "labels")
T1W_BRAIN_MASK = Product("t1w_brain_mask", "A brain mask that lies on the T1w", "file")
LABEL_NAMES = Product("label_names", "A table of the labels' names", "file")
LABEL_SETS = Product("label_sets", "Further segmentations and masks of lesions", "label_sets")

PHASE = Product(
    "phase", "Phase, one volume for each echo", "stack", "rad",
    panel=Panel("Phase of the first echo", (-3.14, 3.14), rank=3),
)  # fmt: skip
ECHO_MAGNITUDES = Product("echo_magnitudes", "Magnitude, one volume for each echo", "stack")
ECHO_MAGNITUDE_FILES = replace(MAGNITUDE_FILES, name=ECHO_MAGNITUDES.name)
MAGNITUDE = Product("magnitude", "Magnitude of the middle echo", units="arbitrary")
BRAIN_MASK = Product(
    "brain_mask", "The brain", "mask", bids="anat/desc-brain_mask", sidecar={"Type": "Brain"},
    panel=Panel(
        "Masks on the magnitude", up_to_bright, "Red: the brain. Yellow: where χ is valid, if that is less.",
        slices=11, over="echo_magnitudes", also=("qsm_mask",), rank=2,
    ),
)  # fmt: skip
QSM_MASK = Product(
    "qsm_mask", "Where the field and the susceptibility are valid", "mask",
    bids="anat/desc-qsm_mask", sidecar={"Type": "ROI"},
)  # fmt: skip
PHASE_QUALITY = Product(
    "phase_quality", "Phase quality, from 0 to 1", units="arbitrary",
    bids="anat/desc-reliable_probseg", intermediate=True,
)  # fmt: skip
TOTAL_FIELD = Product(
    "total_field", "Total field", "field", "ppm", "fmap/desc-total_fieldmap", intermediate=True,
    panel=Panel("Total field", around_zero),
)  # fmt: skip
NOISE = Product(
    "noise", "Standard deviation of the field; 0 or infinite where it is unknown", "field", "ppm",
    "fmap/desc-noise_fieldmap", intermediate=True,
)  # fmt: skip
LOCAL_FIELD = Product(
    "local_field", "Local field", "field", "ppm", "fmap/desc-local_fieldmap", intermediate=True,
    panel=Panel("Local field", around_zero),
)  # fmt: skip
EITHER_FIELD = (replace(LOCAL_FIELD, description="Local or total field"), TOTAL_FIELD)
RESIDUAL = Product(
    "residual", "The field less its model", units="ppm",
    panel=Panel("Residual of the inversion", around_zero),
)  # fmt: skip
CHI = Product(
    "chi", "Magnetic susceptibility", units="ppm", bids="anat/Chimap", measure="chi", file="susceptibility",
    panel=Panel("Susceptibility", (-0.15, 0.15), "The pallidum and veins should be bright.", 25, rank=1),
)  # fmt: skip
R2STAR = Product(
    "r2star", "R2*", units="1/s", bids="anat/R2starmap", measure="r2star",
    panel=Panel("R2*", up_to_thrice_typical, rank=6),
)  # fmt: skip
T2STAR = Product("t2star", "T2*", units="s", bids="anat/T2starmap")
CSF_MASK = Product(
    "csf_mask", "The fluid in the ventricles, without plexus and veins", "mask",
    bids="anat/label-CSF_mask", sidecar={"Type": "ROI"}, region="ventricular CSF",
    panel=Panel(
        "CSF reference on R2*", up_to_thrice_typical, "It must lie in the ventricles.",
        slices=21, over="r2star", rank=7,
    ),
)  # fmt: skip
