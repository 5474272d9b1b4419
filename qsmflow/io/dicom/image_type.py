"""What the words of DICOM's ImageType say, in each vendor's dialect."""

import re
from collections.abc import Collection

DERIVED, FIELD_MAP, SWI = "a derived image", "a field map", "an SWI"
PART_NAMES = {"mag": "magnitude", "phase": "phase", "real": "real part", "imag": "imaginary part"}
_PARTS = {
    "phase": {"P", "PHASE", "PHASE MAP"},
    "real": {"R", "REAL"},
    "imag": {"I", "IMAGINARY"},
    "mag": {"M", "MAGNITUDE"},
}
_PRODUCTS = (
    (r"LOCALI[SZ]ER|SCOUT", "a localiser"),
    (r"M[NI]?IP(_\w+)?|MIN ?IP|M(AX|IN)_IP|PROJECTION IMAGE|PJN|COLLAPSE", "a projection"),
    (r"SWI?(_\w+)?|SWIP", SWI),
    (r"FIELDMAPHZ|FIELD_?MAP|B0([ _].*)?", FIELD_MAP),
    (r"PHASE_?DIFF\w*", "a phase difference"),
    (r"E?ADC([ _].*)?|TRACEW?|ISOTROPIC|(COL)?FA|TENSOR\w*|EXP|CALC_BVALUE", "a diffusion map"),
    (r"MPR|REFORMATTED|RESAMPLED", "a reformat"),
    (r"PCA|P_PCA|VELOCITY.*|FLOW_ENCODED|ANGIO|TOF|ASL|PERFUSION", "a scan of flow"),
    (r"B1([ _].*)?|QSM|(?!PHASE).+[ _]MAP|[TR][12]\w*_UNSPECIFIED", "a computed map"),
)
# The words of an image as it was acquired, beside those of its part and its processing.
_ORDINARY = re.compile(
    r"|ORIGINAL|DERIVED|PRIMARY|SECONDARY|OTHER|NONE|MIXED|UNKNOWN|ND|MFSPLIT|MOSAIC|MB|TE\d+"
    r"|DIFFUSION|T[12](_STAR)?|STAR|PROTON_DENSITY|([MRI]_)?(FFE|SE|IR)|MAP|GRE|CSA|RETRO"
)
_PROCESSING = re.compile(r"NORM|DIS[23]D|GDC|FM\d*(_\d+)?|FIL\w*|MOCO|MEAN|DR[BGS]")


def _is_dixon(words: Collection[str]) -> bool:
    """Whether it is an in-phase or opposed-phase magnitude. dcm2niix splits IN_PHASE in two."""
    pieces = {piece for word in words for piece in re.split(r"[_ -]", word)}
    is_marked = "PHASE" in pieces and not pieces.isdisjoint({"IN", "OUT", "OPP", "OPPOSED"})
    return is_marked and "P" not in words


def part_in(words: Collection[str]) -> str:
    """One of BIDS's parts, or nothing."""
    if _is_dixon(words):
        return "mag"
    return next((part for part, marks in _PARTS.items() if marks.intersection(words)), "")


def is_uniform(words: Collection[str]) -> bool:
    """Whether it is the T1-weighted image that Siemens makes of MP2RAGE's two inversions."""
    return not {"UNI", "UNIFORM"}.isdisjoint(words)


def product_in(words: Collection[str]) -> str:
    """What the scanner has made the image into, if it is not a plain acquisition."""
    if _is_dixon(words):
        return "a magnitude of a Dixon scan"
    for pattern, product in _PRODUCTS:
        if any(re.fullmatch(pattern, word) for word in words):
            return product
    return DERIVED if "DERIVED" in words and not is_uniform(words) else ""


def names_no_derivation(words: Collection[str]) -> bool:
    """Whether the words are those of an acquired image, but for DERIVED and SECONDARY."""
    return all(
        _ORDINARY.fullmatch(word) or _PROCESSING.fullmatch(word) or part_in([word])
        for word in words
    )


def processing_in(words: Collection[str]) -> frozenset[str]:
    """The filters and corrections, by which two reconstructions of one acquisition differ."""
    return frozenset(filter(_PROCESSING.fullmatch, words))


def is_undistorted(words: Collection[str]) -> bool:
    return not {"DIS2D", "DIS3D", "GDC"}.isdisjoint(words)
