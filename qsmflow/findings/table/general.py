"""Files, solvers and reports of any kind of scan."""

from qsmflow.findings.declaration import Finding, Kind

NAN_VOXELS_ZEROED = Finding(
    "nan-voxels-zeroed",
    "NaN or infinite values of an image became 0.",
    "{path} has {count} NaN or infinite values; they are left out and become 0.",
)
EXPORT_NAN_VOXELS = Finding(
    "export-nan-voxels",
    "NaN or infinite voxels were exported to DICOM as 0.",
    "{path} has {broken} NaN or infinite voxels, which are exported as 0.",
)
EXPORT_COARSE_STEPS = Finding(
    "export-coarse-steps",
    "Outliers make the exported DICOM's steps coarse.",
    "{path} reaches {largest:.3g}, so 16 bits store it in coarse steps of {step:.2g}. Mask "
    "its outliers first.",
)
REPORT_FAILED = Finding(
    "report-failed",
    "A check, picture or page could not be made.",
    "{part} could not be made ({cause}). {consequence}.",
)
STAGE_FAILED = Finding(
    "stage-failed",
    "A stage failed, and only the outputs that do not depend on it were written.",
    "qsmflow could not {purpose}, so the outputs that depend on that are missing. {cause}",
)
NAN_VOXELS = Finding(
    "nan-voxels",
    "NaN or infinite voxels of a mask or a tensor image were left out.",
    "{path}: {count} voxels are NaN or infinite, and left out.",
    kind=Kind.NOTICE,
)
TEXT_NOT_UTF8 = Finding(
    "text-not-utf8",
    "A text file is not in UTF-8.",
    "{path} is read as Windows-1252. If names look wrong, save it as UTF-8.",
    kind=Kind.NOTICE,
)
SCAN_SKIPPED = Finding(
    "scan-skipped",
    "A file is not a scan that can be processed.",
    "Skipped {path}: {reason}.",
    kind=Kind.NOTICE,
)
NOT_CONVERGED = Finding(
    "not-converged",
    "A solver did not converge.",
    "The solver of {name} did not converge in {iterations} iterations{measure}.",
    remedies={
        "limit": "Raise `max_iterations`.",
        "method": "Try another method.",
    },
)
