"""Tell from an image's acquisition parameters what kind of scan it is.

Series descriptions and protocol names, which people type, play no part. The names of pulse
sequences, which the scanner writes, do.
"""

import re
from collections.abc import Sequence

import numpy as np

from qsmflow.io.dicom.converted import ConvertedImage
from qsmflow.io.dicom.image_type import DERIVED, FIELD_MAP
from qsmflow.io.dicom.siemens import echoes_in_name

# The limits in this file, named or not, are set by judgement; no scans that they were chosen on
# are recorded. Times are in s, flip angles in degrees and sizes in mm.
_FEWEST_SLICES = 6
_LONGEST_TRAIN = 16  # echoes; a longer one is taken to fill several lines of k-space
_LARGEST_B0 = 50  # s/mm²
MOST_REPEATS = 16  # more are a time series
_LEAST_EPI_SHIFT = 8  # pixels between fat and water; 14 to 17 in three real Philips EPI series
_LEAST_UNWEIGHTED = 0.8  # of the brightest volume's mean; b = 1000 leaves about 0.4
_SPIN_ECHO = re.compile(r"(^|[^A-Z])(T|F|FR|SS)?F?SE([^A-Z]|EPI|$)|EPSE|EP_B\d|SPC|TIR|CUBE")
_FLOW = re.compile(r"VASC(PC|TOF)|FL[23]D\d+R?_?[TV]\d|PC[23]D")
_PHASE_DIFFERENCE = re.compile(r"FM2D|GRE_FIELD_MAPPING")
# The inversion times that give T1 contrast. Shorter ones suppress fat.
_T1_INVERSIONS = (0.25, 1.6)


def _sequence(image: ConvertedImage) -> str:
    return image.text("SequenceName", "PulseSequenceName", "InternalPulseSequenceName")


def is_spin_echo(image: ConvertedImage) -> bool:
    technique = image.words("ScanningSequence")
    if technique & {"SE", "GR"}:
        return "SE" in technique
    return "SE" in image.image_type or bool(_SPIN_ECHO.search(_sequence(image)))


def is_echo_planar(image: ConvertedImage) -> bool:
    technique = image.words("ScanningSequence")
    # A research sequence says nothing of itself, but only this kind has such a bandwidth.
    is_research = "RM" in technique and image.number("BandwidthPerPixelPhaseEncode") > 0
    return "EP" in technique or is_research or "EPI" in _sequence(image)


def is_unweighted_epi(image: ConvertedImage) -> bool:
    """Whether it is a short series of spin-echo EPI without diffusion weighting."""
    # Philips calls its diffusion sequence a plain spin echo.
    is_epi = is_echo_planar(image) or image.number("WaterFatShift") > _LEAST_EPI_SHIFT
    is_kind = (is_epi and is_spin_echo(image)) or "DWI" in _sequence(image)
    if not is_kind or is_3d(image) or is_inverted(image) or image.image.volumes > MOST_REPEATS:
        return False
    if image.tables:
        return diffusion_table(image) is not None and not count_directions(image)[0]
    # A weighted series that has lost its table shows in its sequence's name, or in dim volumes.
    means = image.image.read().real.mean((1, 2, 3))
    is_even = bool(means.min() >= _LEAST_UNWEIGHTED * means.max())
    return is_even and not re.search(r"_B\d{3}", _sequence(image))


def phase_encoding(image: ConvertedImage) -> tuple[np.ndarray, bool]:
    """Its direction as a unit vector in the world, or zeros; and whether the polarity is known."""
    signed = image.text("PhaseEncodingDirection")
    stated = signed or image.text("PhaseEncodingAxis")
    if stated.rstrip("-") not in ("I", "J", "K"):
        return np.zeros(3), False
    axis = image.image.grid.affine[:3, "IJK".index(stated[0])]
    return axis / np.linalg.norm(axis) * (-1 if stated.endswith("-") else 1), bool(signed)


def is_in_hertz(image: ConvertedImage) -> bool:
    return image.text("Units") == "HZ" or image.stem.endswith("_fieldmaphz")


def is_3d(image: ConvertedImage) -> bool:
    return image.text("MRAcquisitionType") == "3D"


def is_inverted(image: ConvertedImage) -> bool:
    time = image.number("InversionTime")
    return time >= _T1_INVERSIONS[0] if time else "IR" in image.words("ScanningSequence")


def subtracts_phases(image: ConvertedImage) -> bool:
    """Whether its sequence is Siemens's for field maps."""
    return bool(
        _PHASE_DIFFERENCE.search(f"{_sequence(image)} {image.text('PulseSequenceDetails')}")
    )


def keeps_each_phase(image: ConvertedImage) -> bool:
    """Whether its sequence is known to save the phase of every echo."""
    return bool(echoes_in_name(_sequence(image))) and not subtracts_phases(image)


def stated_echoes(image: ConvertedImage) -> int:
    """How many echoes the scanner says that it acquired, or 0."""
    return max(image.stated_echoes, echoes_in_name(_sequence(image)))


def echo_train_length(image: ConvertedImage) -> int:
    """Of a plain gradient echo, where each echo of the train is an image; else 0."""
    is_plain = image.words("ScanningSequence") == {"GR"} and not is_echo_planar(image)
    length = int(image.number("EchoTrainLength"))
    return length if is_plain and length <= _LONGEST_TRAIN else 0


def diffusion_table(image: ConvertedImage) -> np.ndarray | None:
    """Rows of b, x, y and z, if there is a sound table."""
    try:
        numbers = " ".join(image.tables[e].read_text() for e in (".bval", ".bvec")).split()
        return np.array(numbers, float).reshape(4, image.image.volumes).T
    except KeyError, OSError, ValueError:
        return None


def count_directions(image: ConvertedImage) -> tuple[int, int]:
    """Its diffusion-weighted volumes, and those of them that have a direction."""
    if (table := diffusion_table(image)) is None:
        return 0, 0
    weighted = table[table[:, 0] > _LARGEST_B0, 1:]
    return len(weighted), int(np.count_nonzero(weighted.any(1)))


def _has_several_planes(series: Sequence[ConvertedImage]) -> bool:
    planes = [
        np.abs(np.array(stated, float))
        for image in series
        if isinstance(stated := image.sidecar.get("ImageOrientationPatientDICOM"), list)
        and len(stated) == 6
        and all(isinstance(cosine, int | float) for cosine in stated)
        and not image.product
    ]
    return bool(planes) and bool(np.ptp(planes, axis=0).max() > 0.3)


def why_unusable(image: ConvertedImage, series: Sequence[ConvertedImage]) -> str:
    """A phrase for what the image is, if no scan can be made of it; else empty."""
    if image.text("Modality") not in ("", "MR"):
        return "not an MR image"
    product = image.product
    # Siemens marks averaged and field-corrected diffusion scans as derived.
    if product and not (product == DERIVED and count_directions(image)[1] >= 6):
        return product
    if is_in_hertz(image):
        return FIELD_MAP
    if not image.echo_time and any(other.echo_time for other in series):
        return "a computed map"
    if _has_several_planes(series):
        return "a localiser"
    if min(image.image.grid.shape) < _FEWEST_SLICES and not (image.fault or image.lacks):
        return "a localiser, or another scan of a few slices"
    if _FLOW.search(f"{_sequence(image)} {image.text('ScanOptions')}"):
        return "a scan of flow"
    if "SINGLE-BAND REFERENCE" in image.text("ImageComments"):
        return "the reference image of a multi-band scan"
    return ""


def is_t1_weighted(image: ConvertedImage) -> bool:
    echo, repetition = image.echo_time, image.number("RepetitionTime")
    inversion = image.number("InversionTime")
    if is_echo_planar(image) or inversion > _T1_INVERSIONS[1]:
        return False
    if is_spin_echo(image):
        longest = 3.5 if is_inverted(image) else 0.9
        return (
            0 < echo < 0.03 and 0 < repetition < longest and (is_inverted(image) or not inversion)
        )
    if not is_3d(image) or echo > 0.008:
        return False
    if is_inverted(image) or "MP" in image.words("SequenceVariant"):
        return True
    # A spoiled scan, unlike a scout, a calibration or a balanced one, whose flip angle is larger.
    is_fine = max(image.image.grid.spacing) <= 2
    is_spoiled = "SP" in image.words("SequenceVariant") or "SPGR" in _sequence(image)
    largest_flip = 50 if is_spoiled else 25
    return (
        is_fine and 0.004 <= repetition <= 0.05 and 8 <= image.number("FlipAngle") <= largest_flip
    )


def is_t2_weighted(image: ConvertedImage) -> bool:
    """Whether a spin echo is T2-weighted."""
    is_plain = not is_inverted(image) and not is_echo_planar(image)
    return is_plain and image.echo_time >= 0.05 and image.number("RepetitionTime") >= 1.5
