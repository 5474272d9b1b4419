"""The files of a gradient-echo scan."""

from qsmflow.findings.declaration import Finding, Kind

COILS_LOOK_LIKE_REPEATS = Finding(
    "coils-look-like-repeats",
    "The volumes that were named as coils look like repeats.",
    "{path} is taken to hold coils, but its volumes look like repeats, which are then "
    "averaged with no regard to motion. If they are, split them into runs.",
)
COILS_MISSING = Finding(
    "coils-missing",
    "Some coils' files are missing.",
    "{path} has no {missing} beside it. The other coils are combined, with more noise where "
    "they see little. Add the missing files if they exist.",
)
COIL_NAN_VOXELS = Finding(
    "coil-nan-voxels",
    "The coils' NaN or infinite voxels were left out.",
    "{path} and {others} more of the coils' files have NaN or infinite voxels, which are left out.",
    kind=Kind.NOTICE,
)
MAGNITUDE_OVERFLOW = Finding(
    "magnitude-overflow",
    "The magnitude overflowed, and was not restored.",
    "{files} overflowed int16 in {count} voxels, which are taken as 0. Switch "
    "`correct_overflow` on.",
)
MAGNITUDE_OVERFLOW_RESTORED = Finding(
    "magnitude-overflow-restored",
    "The magnitude overflowed, and was restored.",
    "{files} overflowed int16 in {count} voxels, which are restored.",
    kind=Kind.NOTICE,
)
ECHO_NAN_VOXELS = Finding(
    "echo-nan-voxels",
    "A few NaN or infinite voxels were left out.",
    "{path}: {count} voxels of this scan are NaN or infinite, and left out.",
    kind=Kind.NOTICE,
)
NAN_VOXELS_IN_TISSUE = Finding(
    "nan-voxels-in-tissue",
    "NaN or infinite voxels riddle the tissue.",
    "{path}: {count} voxels of this scan are NaN or infinite, and left out. They riddle the "
    "tissue, so χ is unreliable. Convert the scan again.",
)
PHASE_RANGE_WRONG = Finding(
    "phase-range-wrong",
    "The phase does not wrap at the range that was given.",
    "{path} wraps at {low:.5g} and {high:.5g}, not at the ends of the range that was given, "
    "so the field is wrong. Leave out --phase-range.",
)
PHASE_RANGE_INFERRED = Finding(
    "phase-range-inferred",
    "The phase has an unusual scale, which was inferred.",
    "{path} {description}. If that is wrong, set --phase-range.",
    kind=Kind.NOTICE,
)
NO_MAGNITUDE = Finding(
    "no-magnitude",
    "The scan has no magnitude.",
    "{path} has no magnitude, so the phase alone sets mask and weights. Check the mask's "
    "outline, or add the magnitude.",
)
PHASE_HIGH_PASS_FILTERED = Finding(
    "phase-high-pass-filtered",
    "The phase was high-pass filtered, as for SWI.",
    "{path} holds high-pass filtered phase, as made for SWI, from which χ comes out far too "
    "low. Export the unfiltered phase from the scanner for values that can be compared.",
)
SLICE_SIGN_ALTERNATES = Finding(
    "slice-sign-alternates",
    "The sign flips on every other slice, and was not restored.",
    "{path}: the signal's sign flips on every other slice along {axis}, which spoils the "
    "field map. Switch `correct_slice_sign` on.",
)
SLICE_SIGN_RESTORED = Finding(
    "slice-sign-restored",
    "The sign flipped on every other slice, and was restored.",
    "{path}: the signal's sign flips on every other slice along {axis}, which is undone.",
    kind=Kind.NOTICE,
)
B0_DIRECTION_ASSUMED = Finding(
    "b0-direction-assumed",
    "The header may not give the direction of B0.",
    "{path} {problem}. B0 is taken along z; if not, set --b0-direction.",
)
PHASE_SIGN_GE = Finding(
    "phase-sign-ge",
    "The phase is from a GE scanner, and may have the other sign.",
    "{path} is from a GE scanner, whose phase has the opposite sign unless the converter has "
    "turned it. If the veins come out dark, set --phase-sign -1.",
)
SIDECAR_OVERRIDDEN = Finding(
    "sidecar-overridden",
    "A flag contradicts the sidecars.",
    "{option} overrides the {listed} {unit} in the sidecars of {path}.",
)
SLICE_SPACING_MISMATCH = Finding(
    "slice-spacing-mismatch",
    "The header and the sidecar differ on the slices' spacing.",
    "{path} has slices {spacing:.3g} mm apart, but its SpacingBetweenSlices is {stated:.3g} "
    "mm. If the header leaves out gaps between the slices, χ is wrong: convert the scan "
    "again. If the scan was resampled, correct the sidecar.",
)
SLICE_GAPS = Finding(
    "slice-gaps",
    "There are gaps between the slices.",
    "{path} has gaps between its slices, which are {thickness:.3g} mm thick and {spacing:.3g} "
    "mm apart. The field in the gaps is unknown, so χ is unreliable, above all in small "
    "structures. Use a scan with contiguous slices.",
)
LOSSY_COMPRESSION = Finding(
    "lossy-compression",
    "The phase was compressed with loss.",
    "{path} has been through lossy compression, which smears the phase at its wraps and can "
    "lower χ by a quarter. Export the scan from the scanner without loss, and import that "
    "into a new dataset.",
)
DISTORTION_CORRECTION_MISMATCH = Finding(
    "distortion-correction-mismatch",
    "Only one of magnitude and phase was resampled.",
    "Only one part of this scan seems distortion-corrected or resampled: {corrected} is, and "
    "{uncorrected} is not. They do not line up, so the rim of the map is unreliable. Use the "
    "uncorrected (ND) series of both parts, or the corrected series of both.",
)
FIELD_UNITS_DOUBTFUL = Finding(
    "field-units-doubtful",
    "A given field is too small for its units.",
    "{path} varies too little to be in {units}. Check its Units.",
)
NO_R2STAR = Finding(
    "no-r2star",
    "The scan cannot give R2*.",
    "There is no R2* map, as that needs the magnitude of two echoes or more.",
    kind=Kind.NOTICE,
)
