"""The alignment with the subject's T1w."""

from qsmflow.findings.declaration import Finding

T1W_UNUSABLE = Finding(
    "t1w-unusable",
    "The T1w cannot be read, or the scan shows too little to align it with.",
    "The scan was not aligned with {path}. {cause}",
)
T1W_MISMATCH = Finding(
    "t1w-mismatch",
    "The scan and the T1w could not be aligned, and may be of different people.",
    "The scan was not aligned with {path}, as only {support:.0%} of the brain matches it. Check "
    "that both are of this person and that neither is mirrored, or choose another image with `t1w`.",
)
PLACED_BY_HEADER = Finding(
    "placed-by-header",
    "A mask or labels that lie on a T1w could not be carried to the scan.",
    "{path} lies on {t1w}, with which the scan is not aligned, so only its header places it. If the "
    "head moved between the two, the regions' values are wrong. Look at the outlines.",
)
PLACEMENT_UNCERTAIN = Finding(
    "placement-uncertain",
    "The T1w that a mask or labels lie on is missing, or is one of several.",
    "{path} may be misplaced: {cause}. If the head moved between the images, the regions' values "
    "are wrong. Name the image that it was made on with `t1w`.",
)
