"""The brain mask."""

from qsmflow.findings.declaration import Finding, Kind

MASK_MISALIGNED = Finding(
    "mask-misaligned",
    "The given mask lies off the brain.",
    "The brain mask that was given lies about {displacement:.2g} mm off the brain. Register "
    "it to this scan, or leave it out to have the brain extracted.",
)
SIGNAL_FADES = Finding(
    "signal-fades",
    "One side of the brain is lost in noise.",
    "The signal fades into noise on one side of the head, as it does far from a single coil, "
    "and roughly {lost_to_noise:.0%} of the brain is lost there. Use images that combine all "
    "coils, or analyse only the side that has signal.",
)
SIGNAL_VOID = Finding(
    "signal-void",
    "A part of the brain has no usable phase.",
    "A hollow of about {amount} in the brain has no usable phase, as in a dense haematoma or "
    "near metal. It gets no susceptibility, and the values around it may be wrong. Earlier "
    "echoes would measure it.",
)
MASK_WIDER_THAN_FIELD = Finding(
    "mask-wider-than-field",
    "A given field is 0 at the surface of its mask.",
    "{path} is 0 in {share:.1%} of the mask, at its surface, so that part is left out. Give "
    "the mask that the field was made with.",
)
MASK_MISSES_BRAIN = Finding(
    "mask-misses-brain",
    "The mask leaves out a part of the brain.",
    "The {origin} brain mask leaves out about {amount} of the brain, which gets no "
    "susceptibility. Look at its outline in the report.",
    remedies={
        "given": "Unless that is meant, correct the mask, or give none so that the brain is "
        "extracted.",
        "extracted": "Lower `threshold`, or give a mask as `brain_mask`.",
    },
)
NOT_A_BRAIN = Finding(
    "not-a-brain",
    "The mask has not the shape or the R2* of a brain.",
    "The {origin} mask does not seem to be a brain: {faults}. Look at its outline in the "
    "report before you use any map.",
    remedies={
        "given": "Correct it, or give none so that the brain is extracted.",
        "extracted": "If the scan has a brain, or is of a specimen or another organ, give its mask "
        "as `brain_mask`.",
    },
)
MASK_NOT_SUPPLIED = Finding(
    "mask-not-supplied",
    "The derivatives have no mask for this scan.",
    "{scan} has no brain mask under --derivatives, so one is extracted.",
    kind=Kind.NOTICE,
)
_BETTER_MASK = {
    "given": "Check its outline, and correct it, or leave it out to have the brain extracted.",
    "extracted": "Check its outline, and give a better one with --brain-mask.",
}
MASK_TOO_WIDE = Finding(
    "mask-too-wide",
    "The mask holds more than the brain.",
    "The brain mask is doubtful: {signs}.",
    remedies=_BETTER_MASK,
)
MASK_CUTS_BRAIN = Finding(
    "mask-cuts-brain",
    "The mask's surface runs through bright tissue.",
    "The brain mask is doubtful: it seems to cut through the brain.",
    remedies=_BETTER_MASK,
)
LOW_COVERAGE = Finding(
    "low-coverage",
    "Much of the mask has no susceptibility.",
    "Only {share:.0%} of the brain mask has a susceptibility.",
    remedies={
        "threshold": "Lower --mask-quality-threshold towards its default of {default:g}.",
        "background": "This background removal takes off the edge, which --background lbv keeps.",
        "phase": "The rest has no usable phase. Look for noise or artefacts there in the images.",
    },
    explained_by=(MASK_TOO_WIDE,),
)
