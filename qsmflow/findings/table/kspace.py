"""Raw k-space."""

from qsmflow.findings.declaration import Finding

KSPACE_OFF_CENTRE = Finding(
    "kspace-off-centre",
    "The data peak off the centre, which was not moved.",
    "The data peak {where} from where the file puts the centre of k-space, which spoils the "
    "estimated sensitivities. Leave out --no-correct-centre.",
)
KSPACE_RECENTRED = Finding(
    "kspace-recentred",
    "The centre was moved to the data's peak.",
    "The data peak {where} from where the file puts the centre of k-space, so the peak is "
    "taken as the centre. The phase may keep a slight ramp, the same in every echo. Correct "
    "the file's centre, or give --no-correct-centre if it is right.",
)
VOLUME_MIRRORED = Finding(
    "volume-mirrored",
    "A volume is the mirror image of the first.",
    "Counting from 1, volume {volumes} is a mirror image of volume 1, as if its readouts ran "
    "backwards and the file did not say so. Flag them with ACQ_IS_REVERSE, or reverse their "
    "samples, and reconstruct again.",
)
KSPACE_INCONSISTENT = Finding(
    "kspace-inconsistent",
    "The samples do not fit one image and smooth coils.",
    "In places, {share:.0%} of the signal cannot come from one image seen by smooth coils, "
    "which is far beyond the noise, so the image may have ghosts, streaks or false edges. "
    "Likely causes are {causes}; or {last}. Look at the image before you use it.",
)
SENSITIVITIES_MISFIT = Finding(
    "sensitivities-misfit",
    "The given sensitivities do not fit the data.",
    "The given sensitivities do not fit the data, so the image may be wrong. Check the order "
    "of their coils and axes, or leave out --sensitivities to have them estimated.",
)
REPETITION_INCOMPLETE = Finding(
    "repetition-incomplete",
    "The last repetition was cut short.",
    "Repetition {repetition} spans fewer lines than the first, as if the scan had been "
    "stopped, so its image may be wrong. Choose the whole ones with --repetitions.",
)
SENSITIVITIES_TOO_SMALL = Finding(
    "sensitivities-too-small",
    "The body reaches past the given sensitivities.",
    "The body reaches past the {size} pixels that {name} covers, which streaks the image. "
    "Give maps of {wider}, or leave out --sensitivities.",
)
EPI_NO_NAVIGATORS = Finding(
    "epi-no-navigators",
    "Alternating readouts have no navigators.",
    "Its readouts alternate in direction, as in EPI, but it has no navigators in both "
    "directions, so a ghost may lie half a field of view from the image. Unless the readouts "
    "have been aligned already, convert it again with its phase-correction lines.",
)
AVERAGES_DISAGREE = Finding(
    "averages-disagree",
    "Lines that were acquired twice differ.",
    "Lines that were acquired more than once differ by {share:.0%} of their signal, far "
    "beyond the noise, so their average may have ghosts or lose signal. Likely causes are "
    "motion, a drift of phase between averages, or different images under the same counters. "
    "Align the averages, or store each as a repetition of its own.",
)
AVERAGES_PHASE_DRIFT = Finding(
    "averages-phase-drift",
    "Interleaved averages differ in phase.",
    "Its averages hold different lines, and differ in phase, which puts a ghost in the image. "
    "Align the phase of the averages, and reconstruct again.",
)
