"""The distortion of a diffusion scan by susceptibility."""

from qsmflow.findings.declaration import Finding, Kind

DISTORTION_UNCORRECTED = Finding(
    "distortion-uncorrected",
    "The scan stays distorted along its phase encoding.",
    "Distortion by susceptibility is not corrected, as {reason}. The maps are warped near the "
    "sinuses and the ears, as the images are.",
    kind=Kind.NOTE,
)
FIELD_SOURCE_UNLINKED = Finding(
    "field-source-unlinked",
    "The source of the field was chosen without a link.",
    "The distortion is corrected with {path}, which fits the scan although no sidecar links them. "
    "To choose another source, set B0FieldIdentifier and B0FieldSource.",
    kind=Kind.NOTE,
)
FIELD_SOURCE_FOR_OTHERS = Finding(
    "field-source-for-others",
    "The session's field map is linked, but not to this scan.",
    "{path} is not used to correct the distortion, as its sidecar's links leave this scan out. If it "
    "was acquired for this scan too, add the scan to its IntendedFor.",
    kind=Kind.NOTE,
)
FIELD_SOURCE_AMBIGUOUS = Finding(
    "field-source-ambiguous",
    "Several field maps fit, and none is linked.",
    "Nothing says which of {paths} belongs to the scan, so none is used. Name the scan in the right "
    "one's IntendedFor.",
)
FIELD_SOURCE_UNUSABLE = Finding(
    "field-source-unusable",
    "A field map or a reversed scan is missing, damaged or unfit.",
    "{cause} It is not used to correct the distortion.",
)
FIELD_SOURCE_ELSEWHERE = Finding(
    "field-source-elsewhere",
    "A field map or a reversed scan seems to be from another session.",
    "{path} is not used to correct the distortion, as {reason}. If it is from another session, link "
    "the scan to its own session's.",
)
FIELD_SAME_POLARITY = Finding(
    "field-same-polarity",
    "A reversed scan has the scan's own polarity.",
    "{path} is distorted as the scan is, so it seems to have the same phase encoding and not the "
    "opposite, and is not used. Check that the right series was converted.",
)
FIELD_MAP_SIGN = Finding(
    "field-map-sign",
    "The field map fits the scan only with the opposite sign.",
    "{path} would double the distortion, and its negative would remove it, so it is not used. "
    "Reverse the scan's PhaseEncodingDirection if that is wrong, or else the field map's sign.",
)
FIELD_MAP_NO_BETTER = Finding(
    "field-map-no-better",
    "The field map does not improve the scan.",
    "The scan fits the magnitude of {path} no better when it is corrected with that field, so it is "
    "not used. The scanner may have removed the distortion already. Otherwise check the readout "
    "time, the field map's units or echo times, and that the shim was the same.",
)
DISTORTION_REMAINDER = Finding(
    "distortion-remainder",
    "The scanner had already removed most of the distortion.",
    "The scan and {path} differ in brightness as opposite images do, but their detail nearly "
    "coincides, so the scanner seems to have unwarped them. Only what it left is corrected.",
    kind=Kind.NOTE,
)
FIELD_NOT_IN_HERTZ = Finding(
    "field-not-in-hertz",
    "The distortion is corrected, but its field is not written.",
    "No field in Hz is written, as the sidecars do not give opposite polarities and true readout "
    "times. The correction needs neither.",
    kind=Kind.NOTE,
)
FIELD_SCALE_FITTED = Finding(
    "field-scale-fitted",
    "The size and sign of the shift were found from the images.",
    "The scan's sidecar lacks its polarity or a true readout time, so the shift per Hz was fitted to "
    "the magnitude of {path}.",
    kind=Kind.NOTE,
)
FIELD_OTHER_SHIM = Finding(
    "field-other-shim",
    "The source of the field had another shim.",
    "{path} has another ShimSetting than the scan, so a smooth part of the distortion may remain.",
    kind=Kind.NOTE,
)
MASK_UNWARPED = Finding(
    "mask-unwarped",
    "A supplied mask was corrected with the scan.",
    "{path} is taken to fit the distorted scan, and is corrected with it.",
    kind=Kind.NOTE,
)
LABELS_NOT_UNWARPED = Finding(
    "labels-not-unwarped",
    "Labels on the scan's own voxels are taken to fit the corrected scan.",
    "{path} has the scan's own voxels, and is taken to fit the scan once its distortion is corrected. "
    "If it was drawn on the distorted scan, carry it through the from-distorted_to-orig transform, "
    "or switch `dti_correct_distortion` off.",
    kind=Kind.NOTICE,
)
