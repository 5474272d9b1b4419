"""The echoes, and the field that they give."""

from qsmflow.findings.declaration import Finding, Kind

MOTION_GHOSTS = Finding(
    "motion-ghosts",
    "Ghosts show that the head moved.",
    "The head seems to have moved during the scan: its ghosts have {share:.1%} of the brain's "
    "signal. Motion blurs and ripples χ, and lowers it in small nuclei such as the pallidum. "
    "No setting undoes that. Look for ripples in the magnitude, and repeat the scan or "
    "consider excluding it.",
)
PHASE_INTERPOLATED = Finding(
    "phase-interpolated",
    "The phase was interpolated while it was wrapped.",
    "The phase seems to have been interpolated while it was wrapped: voxels at its wraps have "
    "false values, which become blotches in the map. Export it again with the scanner's "
    "interpolation and distortion correction off, or resample real and imaginary parts "
    "instead.",
)
SLICE_PHASE_JUMPS = Finding(
    "slice-phase-jumps",
    "The phase jumps between slices, and was not corrected.",
    "The phase jumps from slice to slice, which stripes the map. Switch `correct_slices` on.",
)
REFERENCE_ECHO_SUBTRACTED = Finding(
    "reference-echo-subtracted",
    "One echo's phase was subtracted from all.",
    "The phase of {echo} is flat, so it was taken to have been subtracted from all echoes. "
    "The phase offset was fitted in every voxel, which is somewhat noisier.",
    kind=Kind.NOTE,
)
FAT_IN_MASK = Finding(
    "fat-in-mask",
    "The mask holds fat.",
    "The mask seems to hold fat: {share:.0%} of its voxels show fat's chemical shift. That "
    "shift is not modelled, so the susceptibility in and around fat is wrong, even in sign. "
    "Give a mask without fat, or make the field map with a water-fat separation. A contrast "
    "agent of 2 ppm or more can look alike.",
)
ECHO_PHASE_ERROR = Finding(
    "echo-phase-error",
    "An echo has a smooth phase error, which was not corrected.",
    "The echoes fit poorly: a smooth phase error sets {echoes} apart, as a bipolar readout or "
    "eddy currents do. Switch `correct_echoes` on.",
)
ECHO_PHASE_ERROR_AMBIGUOUS = Finding(
    "echo-phase-error-ambiguous",
    "It is unclear which echo has the phase error.",
    "The echoes have smooth phase errors that are not mere ramps, and too few agree to tell "
    "which are right. The fault was taken to lie with {echoes}; if it does not, the field has "
    "a broad shading of about {shading:.2g} ppm. Look for it in the map, and leave out an "
    "echo that is known to be disturbed.",
)
ECHO_DUPLICATED = Finding(
    "echo-duplicated",
    "Two echoes have the very same phase.",
    "The phase of {echoes} is the same image, so the field is wrong. A file was copied or "
    "misnamed: convert the scan again.",
)
ECHOES_REVERSED = Finding(
    "echoes-reversed",
    "The signal rises with the echo time.",
    "The signal rises from the first echo to the last, where it should decay. If the echo "
    "times are in reverse order, χ is wrong, even in sign: correct EchoTime in the sidecars, "
    "or `echo_times`. If each magnitude was scaled on its own, R2* is wrong: convert the scan "
    "again.",
)
ECHO_TIMES_SWAPPED = Finding(
    "echo-times-swapped",
    "The times of some echoes are swapped.",
    "The times of {echoes} seem to be swapped: their phase fits {fitting}, not {stated}. "
    "Correct EchoTime in the sidecars, or `echo_times`, from the scanner's protocol.",
)
ECHO_TIME_WRONG = Finding(
    "echo-time-wrong",
    "An echo's phase belongs to another time.",
    "The phase of {echoes} does not fit the stated {stated}: by the other echoes it belongs "
    "to {fitting}. Correct EchoTime in the sidecars, or `echo_times`, from the scanner's "
    "protocol.",
)
ECHO_TIME_AMBIGUOUS = Finding(
    "echo-time-ambiguous",
    "One of three echo times is wrong.",
    "The phase does not fit the echo times {stated}. Three echoes cannot tell which is wrong: "
    "it would fit with {choices}. Correct EchoTime in the sidecars, or `echo_times`, from the "
    "scanner's protocol.",
)
ECHO_TIMES_WRONG = Finding(
    "echo-times-wrong",
    "Several echo times are wrong.",
    "The phase does not fit the echo times {stated}, and several are wrong. If the first and "
    "the last are right, it fits {fitting}. Correct EchoTime in the sidecars, or "
    "`echo_times`, from the scanner's protocol.",
)
# Each of these takes the echoes' phase off a line in time.
ECHO_FAULTS = (
    MOTION_GHOSTS,
    PHASE_INTERPOLATED,
    SLICE_PHASE_JUMPS,
    FAT_IN_MASK,
    ECHO_PHASE_ERROR,
    ECHO_PHASE_ERROR_AMBIGUOUS,
    ECHO_DUPLICATED,
    ECHOES_REVERSED,
    ECHO_TIMES_SWAPPED,
    ECHO_TIME_WRONG,
    ECHO_TIME_AMBIGUOUS,
    ECHO_TIMES_WRONG,
)
ECHO_MISFIT = Finding(
    "echo-misfit",
    "The echoes' phase is not linear in time.",
    "The echoes fit poorly: their phase is {misfit:.2f} rad off a line in time. Check the "
    "echo times and the phase range, and look for motion.",
    explained_by=ECHO_FAULTS,
)
